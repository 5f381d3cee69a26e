package frameworks

import (
	"fmt"
	"net/http/httptest"
	"net/http/httputil"
	"path"
	"slices"
	"strings"
	"testing"

	h "github.com/underspan/underspan/test/internal/harness"
)

// balancer stands between two applications, and is not traced. It turns a call for stock into a request for that order.
func balancer(t *testing.T, next string) string {
	server := httptest.NewServer(&httputil.ReverseProxy{Rewrite: func(r *httputil.ProxyRequest) {
		r.Out.URL.Scheme, r.Out.URL.Host, r.Out.URL.Path = "http", next, "/users/ann/orders/"+path.Base(r.In.URL.Path)
	}})
	t.Cleanup(server.Close)
	return strings.TrimPrefix(server.URL, "http://")
}

func TestAChainOfFrameworksIsOneTrace(t *testing.T) {
	h.Long(t)
	services := []string{"spring-mvc-shop", "Shop", "node-shop", "django_shop", "go-gin"}
	s := newStage(t)
	var front *h.Process
	for _, service := range slices.Backward(services) {
		front = rows[slices.IndexFunc(rows, func(r row) bool { return r.service == service })].start(t, s)
		s.backend = balancer(t, front.Addr)
	}
	order := func(id int) string { return fmt.Sprint("/users/ann/orders/", id) }
	send := func(first, n int) []h.Call {
		return (&run{load: front.Load}).request(t, 4, n, func(i int) string { return order(first + i) })
	}
	send(0, 200)
	agent := s.Agent(t)
	agent.IgnoreSpans()
	agent.Tolerate("statement_unknown", "attach_failed") // As in the rows of Python.
	// The first call on each of Django's older connections has only the TCP option, which ends at the balancer.
	send(200, 100)

	for i, call := range send(300, 40) {
		parent := call.Caller
		for _, service := range services {
			server := agent.Await(t, h.Key{Service: service, Kind: "server", Path: order(300 + i)})
			client := agent.Await(t, h.Key{Service: service, Kind: "client", Path: fmt.Sprint("/stock/", 300+i)})
			if server.Parent != parent.Span || parent.Trace != "" && server.Trace != parent.Trace || client.Parent != server.Span || client.Trace != server.Trace {
				t.Fatalf("beneath %v are\n  %v\n  %v", parent, server, client)
			}
			parent = client.Context
		}
	}
}
