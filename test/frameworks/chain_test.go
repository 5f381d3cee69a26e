package frameworks

import (
	"fmt"
	"net/http/httptest"
	"net/http/httputil"
	"path"
	"slices"
	"strconv"
	"strings"
	"sync"
	"testing"

	h "github.com/underspan/underspan/test/internal/harness"
)

// warmOrders are those that the chain has served before the agent starts.
const warmOrders = 200

// A balancer stands between two applications, and is not traced. It turns a call for stock into a request for that order.
type balancer struct {
	addr string
	// bare has the orders whose call was the first on its connection since the agent's start, and had no header.
	bare sync.Map
}

func startBalancer(t *testing.T, next string) *balancer {
	var b balancer
	var used sync.Map
	server := httptest.NewServer(&httputil.ReverseProxy{Rewrite: func(r *httputil.ProxyRequest) {
		order := path.Base(r.In.URL.Path)
		if id, _ := strconv.Atoi(order); id >= warmOrders {
			if _, again := used.LoadOrStore(r.In.RemoteAddr, true); !again && r.In.Header.Get("Traceparent") == "" {
				b.bare.Store(id, true)
			}
		}
		r.Out.URL.Scheme, r.Out.URL.Host, r.Out.URL.Path = "http", next, "/users/ann/orders/"+order
	}})
	t.Cleanup(server.Close)
	b.addr = strings.TrimPrefix(server.URL, "http://")
	return &b
}

func TestAChainOfFrameworksIsOneTrace(t *testing.T) {
	h.Long(t)
	services := []string{"spring-mvc-shop", "Shop", "node-shop", "django_shop", "go-gin"}
	s := newStage(t)
	var front *h.Process
	balancers := map[string]*balancer{}
	for _, service := range slices.Backward(services) {
		front = rows[slices.IndexFunc(rows, func(r row) bool { return r.service == service })].start(t, s)
		balancers[service] = startBalancer(t, front.Addr)
		s.backend = balancers[service].addr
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
			// The first call on each of Django's older connections has only the TCP option, which ends at the balancer.
			if _, bare := balancers[service].bare.Load(id); bare && service == "go-gin" {
				t.Logf("order %d came to %s without a header", id, service)
				parent = h.Context{}
			}
			server := agent.Await(t, h.Key{Service: service, Kind: "server", Path: order(id)})
			client := agent.Await(t, h.Key{Service: service, Kind: "client", Path: fmt.Sprint("/stock/", id)})
			if server.Parent != parent.Span || parent.Trace != "" && server.Trace != parent.Trace || client.Parent != server.Span || client.Trace != server.Trace {
				t.Fatalf("beneath %v are\n  %v\n  %v", parent, server, client)
			}
			parent = client.Context
		}
	}
}
