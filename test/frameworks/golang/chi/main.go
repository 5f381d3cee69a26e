// A shop on chi.
package main

import (
	"net/http"
	"time"

	"github.com/go-chi/chi/v5"
	"github.com/go-chi/chi/v5/middleware"

	"github.com/underspan/underspan/test/frameworks/golang/internal/shop"
)

func main() {
	s, router := shop.WithPgx(), chi.NewRouter()
	router.Use(middleware.RequestID, middleware.Logger, middleware.Recoverer, middleware.Timeout(time.Minute))
	router.Route("/users/{name}", func(user chi.Router) {
		user.Use(shop.Authenticate)
		user.Get("/orders/{id}", func(w http.ResponseWriter, r *http.Request) {
			w.WriteHeader(s.Order(r.Context(), chi.URLParam(r, "id")))
		})
		user.Get("/receipts/{id}", func(w http.ResponseWriter, r *http.Request) {
			w.WriteHeader(s.Receipt(r.Context(), chi.URLParam(r, "id")))
		})
	})
	shop.Serve(router)
}
