//go:build go1.24

package main

import (
	"net"
	"net/http"

	"golang.org/x/net/http2"
	"golang.org/x/net/http2/h2c" //nolint:staticcheck // Programs still use it.
)

func init() {
	var only http.Protocols
	only.SetUnencryptedHTTP2(true)
	protocols["h2c"] = protocol{
		func(l net.Listener) error { return (&http.Server{Handler: handler, Protocols: &only}).Serve(l) },
		dialHTTP("http", &http.Transport{Protocols: &only}),
	}
	//nolint:staticcheck // Nothing else in Go accepts an upgrade.
	protocols["upgrade"] = protocol{serve: func(l net.Listener) error { return http.Serve(l, h2c.NewHandler(handler, &http2.Server{})) }}
}
