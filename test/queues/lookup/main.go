// Answers GET /dns/ID with lookups by Go's resolver. protocols_test.go lists their spans.
package main

import (
	"fmt"
	"log"
	"net"
	"net/http"
	"os"
)

func main() {
	http.HandleFunc("/dns/{id}", func(w http.ResponseWriter, r *http.Request) {
		// The resolver makes one lookup of those for the same name at the same time.
		_, err := net.DefaultResolver.LookupIPAddr(r.Context(), r.PathValue("id")+".ok.test.")
		if _, missing := net.DefaultResolver.LookupTXT(r.Context(), "missing.test."); err != nil || missing == nil {
			http.Error(w, fmt.Sprint(err, missing), http.StatusBadGateway)
		}
	})
	listener, err := net.Listen("tcp", "127.0.0.1:0")
	if err != nil {
		log.Fatal(err)
	}
	fmt.Fprintf(os.Stderr, "ready listen=%s\n", listener.Addr())
	log.Fatal(http.Serve(listener, nil))
}
