// A shop on gin.
package main

import (
	"github.com/gin-gonic/gin"

	"github.com/underspan/underspan/test/frameworks/golang/internal/shop"
)

func main() {
	s, router := shop.WithPgx(), gin.Default()
	user := router.Group("/users/:name")
	user.GET("/orders/:id", func(c *gin.Context) { c.JSON(s.Order(c.Request.Context(), c.Param("id")), gin.H{}) })
	user.GET("/receipts/:id", func(c *gin.Context) { c.JSON(s.Receipt(c.Request.Context(), c.Param("id")), gin.H{}) })
	// It is the last of a chain.
	router.GET("/stock/:id", func(c *gin.Context) { c.JSON(s.Order(c.Request.Context(), c.Param("id")), gin.H{}) })
	shop.Serve(router)
}
