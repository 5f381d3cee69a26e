// A shop on echo 4.
package main

import (
	"github.com/labstack/echo/v4"
	"github.com/labstack/echo/v4/middleware"

	"github.com/underspan/underspan/test/frameworks/golang/internal/shop"
)

func main() {
	s, e := shop.WithPgx(), echo.New()
	e.Pre(middleware.RemoveTrailingSlash())
	e.Use(middleware.RequestID(), middleware.Recover())
	user := e.Group("/users/:name", echo.WrapMiddleware(shop.Authenticate))
	user.GET("/orders/:id", func(c echo.Context) error { return c.NoContent(s.Order(c.Request().Context(), c.Param("id"))) })
	user.GET("/receipts/:id", func(c echo.Context) error { return c.NoContent(s.Receipt(c.Request().Context(), c.Param("id"))) })
	shop.Serve(e)
}
