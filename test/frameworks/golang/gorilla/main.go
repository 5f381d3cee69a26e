// A shop on gorilla/mux.
package main

import (
	"net/http"

	"github.com/gorilla/mux"

	"github.com/underspan/underspan/test/frameworks/golang/internal/shop"
)

func main() {
	s, router := shop.WithSQL(), mux.NewRouter()
	router.Use(shop.Authenticate)
	user := router.PathPrefix("/users/{name}").Methods(http.MethodGet).Subrouter()
	user.HandleFunc("/orders/{id}", func(w http.ResponseWriter, r *http.Request) { w.WriteHeader(s.Order(r.Context(), mux.Vars(r)["id"])) })
	user.HandleFunc("/receipts/{id}", func(w http.ResponseWriter, r *http.Request) { w.WriteHeader(s.Receipt(r.Context(), mux.Vars(r)["id"])) })
	shop.Serve(router)
}
