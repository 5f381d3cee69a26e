package main

import (
	"context"
	"crypto/tls"
	"errors"
	"io"
	"net"
	"net/http"

	"golang.org/x/net/http2"
)

var handler = http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
	body, err := answer(r.Context(), request{path: r.URL.Path, traceparents: r.Header["Traceparent"]})
	var s statusError
	if errors.As(err, &s) && !s.grpc {
		w.WriteHeader(s.code)
	} else if err != nil {
		http.Error(w, err.Error(), http.StatusBadGateway)
	}
	_, _ = w.Write(body)
})

func init() {
	const idle = 64
	overTLS := func(alpn string) protocol {
		return protocol{
			func(l net.Listener) error { return http.Serve(tls.NewListener(l, identity(alpn)), handler) },
			dialHTTP("https", &http.Transport{MaxIdleConnsPerHost: idle, TLSClientConfig: trusting.Clone(), ForceAttemptHTTP2: alpn == "h2"}),
		}
	}
	protocols["https"], protocols["h2"] = overTLS("http/1.1"), overTLS("h2")
	//nolint:staticcheck // Programs still use it.
	protocols["xh2"] = protocol{protocols["h2"].serve, dialHTTP("https", &http2.Transport{TLSClientConfig: trusting.Clone()})}
	protocols["http"] = protocol{
		func(l net.Listener) error { return http.Serve(l, handler) },
		dialHTTP("http", &http.Transport{MaxIdleConnsPerHost: idle}),
	}
	//nolint:staticcheck // Programs still use it.
	protocols["xh2c"] = protocol{serveXNet, dialHTTP("http", &http2.Transport{
		AllowHTTP: true,
		DialTLS:   func(network, addr string, _ *tls.Config) (net.Conn, error) { return net.Dial(network, addr) },
	})}
}

//nolint:staticcheck // Programs still use it.
func serveXNet(l net.Listener) error {
	server := &http2.Server{}
	for {
		conn, err := l.Accept()
		if err != nil {
			return err
		}
		go server.ServeConn(conn, &http2.ServeConnOpts{Handler: handler})
	}
}

func dialHTTP(scheme string, transport http.RoundTripper) func(string) caller {
	client := &http.Client{Transport: transport}
	return func(addr string) caller {
		return func(ctx context.Context, r request) ([]byte, error) {
			req, err := http.NewRequestWithContext(ctx, http.MethodGet, scheme+"://"+addr+r.path, nil)
			if err != nil {
				return nil, err
			}
			req.Header["Traceparent"] = r.traceparents
			resp, err := client.Do(req)
			if err != nil {
				return nil, err
			}
			defer resp.Body.Close()
			body, err := io.ReadAll(resp.Body)
			if err == nil && resp.StatusCode != http.StatusOK {
				err = statusError{code: resp.StatusCode}
			}
			return body, err
		}
	}
}
