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

// warmOrders are those that the chain has served before the agent starts.
const warmOrders = 200

// startBalancer returns the address of a proxy that is not traced, so only a header crosses it. It turns a call for stock
// into a request for that order.
func startBalancer(t *testing.T, next string) string {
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
		// Django calls gin directly: the first call on each of its older connections has only the TCP option.
		if s.backend = front.Addr; service != "go-gin" {
			s.backend = startBalancer(t, front.Addr)
		}
	}
	order := func(id int) string { return fmt.Sprint("/users/ann/orders/", id) }
	send := func(first, n int) []h.Call {
		return (&run{load: front.Load}).request(t, 4, n, func(i int) string { return order(first + i) })
	}
	send(0, warmOrders)
	agent := s.Agent(t)
	agent.IgnoreSpans()
	agent.Tolerate("statement_unknown", "attach_failed") // As in the rows of Python.

	for i, call := range send(warmOrders, 100) {
		id, parent := warmOrders+i, call.Caller
		for _, service := range services {
			served := order(id)
			if service == "go-gin" {
				served = fmt.Sprint("/stock/", id)
			}
			server := agent.Await(t, h.Key{Service: service, Kind: "server", Path: served})
			client := agent.Await(t, h.Key{Service: service, Kind: "client", Path: fmt.Sprint("/stock/", id)})
			if server.Parent != parent.Span || parent.Trace != "" && server.Trace != parent.Trace || client.Parent != server.Span || client.Trace != server.Trace {
				t.Fatalf("beneath %v are\n  %v\n  %v", parent, server, client)
			}
			parent = client.Context
		}
	}
}
