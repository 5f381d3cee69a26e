//go:build go1.24

package main

import (
	"net"
	"net/http"
)

func init() {
	var only http.Protocols
	only.SetUnencryptedHTTP2(true)
	protocols["h2c"] = protocol{
		func(l net.Listener) error { return (&http.Server{Handler: handler, Protocols: &only}).Serve(l) },
		dialHTTP("http", &http.Transport{Protocols: &only}),
	}
}
