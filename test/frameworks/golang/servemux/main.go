// A shop on net/http alone.
package main

import (
	"net/http"
	"time"

	"github.com/underspan/underspan/test/frameworks/golang/internal/shop"
)

func main() {
	s, users, root := shop.WithSQL(), http.NewServeMux(), http.NewServeMux()
	users.HandleFunc("GET /{name}/orders/{id}", func(w http.ResponseWriter, r *http.Request) {
		w.WriteHeader(s.Order(r.Context(), r.PathValue("id")))
	})
	users.HandleFunc("GET /{name}/receipts/{id}", func(w http.ResponseWriter, r *http.Request) {
		w.WriteHeader(s.Receipt(r.Context(), r.PathValue("id")))
	})
	root.Handle("/users/", http.StripPrefix("/users", users))
	shop.Serve(shop.Authenticate(http.TimeoutHandler(root, time.Minute, "")))
}
