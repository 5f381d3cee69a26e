package e2e

import (
	"fmt"
	"strings"
	"testing"

	h "github.com/underspan/underspan/test/internal/harness"
)

// statusIn is statusOf for a scheme.
func statusIn(scheme h.Scheme, i int) int {
	if scheme.RPC() {
		return []int{200, 5, 200, 14, 200}[i%5]
	}
	return statusOf(i)
}

// servedSince checks the relay's own count of requests.
func servedSince(t *testing.T, relay *h.Relay, before, n int) {
	t.Helper()
	h.Eventually(t, func() error {
		if got := relay.Served(t) - before; got != n {
			return fmt.Errorf("%s counts %d requests, but has %d spans", relay.Name, got, n)
		}
		return nil
	})
}

// callMany has a traced Go relay call a peer many times at once, and checks both ends of each call.
func callMany(t *testing.T, agent *h.Agent, front, peer *h.Relay, link string) {
	t.Helper()
	scheme, before := peer.Serves, peer.Served(t)
	calls := front.Load(t, 16, h.Count(300, 20), func(i int) h.Request { return h.Traced("/relay/status/%d/%d", statusIn(scheme, i), i) })
	for i, call := range calls {
		rest, status := strings.TrimPrefix(call.Path, "/relay"), statusIn(scheme, i)
		outcome := status
		if status < 100 {
			outcome = 502
		}
		agent.Expect(t, call.Caller, h.Server(front.Name, call.Path, outcome).Over(
			scheme.Client(front.Name, rest, status).From("go_context").Over(scheme.Server(peer.Name, rest, status).From(link))))
	}
	servedSince(t, peer, before, len(calls))
}

// Each peer decodes the blocks that the agent has added to, and has its own added to. No call is retried, so
// a protocol error fails one.
func TestHTTP2Peers(t *testing.T) {
	h.Long(t)
	t.Parallel()
	fence := h.NewFence(t)
	type pair struct{ front, peer *h.Relay }
	var pairs []pair
	for _, c := range []struct {
		kind   string
		scheme h.Scheme
	}{{"grpcio", h.GRPC}, {"node", h.GRPC}, {"node", h.H2C}} {
		name := c.kind + "-" + string(c.scheme)
		peer := fence.Relay(t, c.kind, name, c.scheme, h.Outside.Relay(t, "go", untraced, c.scheme, nowhere).Target())
		pairs = append(pairs, pair{fence.Relay(t, "go", "to-"+name, h.HTTP, peer.Target()), peer})
	}
	nginx := fence.Relay(t, "nginx", "nginx", h.H2C, nowhere)
	toNginx := fence.Relay(t, "go", "to-nginx", h.HTTP, nginx.Target())
	agent := fence.Agent(t, guessing, noHelpers)

	t.Run("nginx/serves", func(t *testing.T) { callMany(t, agent, toNginx, nginx, "header") })
	for _, p := range pairs {
		front, peer := p.front, p.peer
		t.Run(peer.Name+"/serves", func(t *testing.T) { callMany(t, agent, front, peer, "header") })

		t.Run(peer.Name+"/reads the header", func(t *testing.T) {
			call := front.Do(t, h.Traced("/relay/echo/"))
			client := agent.Expect(t, call.Caller, relayedBy(front, "relay", "/echo/", "go_context")).Children[0]
			agent.Expect(t, client.Context, peer.Serves.Server(peer.Name, "/echo/", 200))
			agent.Carried(t, call, client)
		})

		// through has the peer serve a route, and yields each call with the peer's server span.
		through := func(t *testing.T, route string, concurrency, n int, check func(h.Call, *h.Span, h.Want)) {
			before := peer.Served(t)
			for i, call := range front.Load(t, concurrency, n, func(i int) h.Request { return h.Traced("/relay/%s/echo/%d/%d", route, concurrency, i) }) {
				rest := fmt.Sprintf("/echo/%d/%d", concurrency, i)
				client := agent.Expect(t, call.Caller, relayedBy(front, "relay", "/"+route+rest, "go_context")).Children[0]
				server := agent.Expect(t, client.Context, peer.Serves.Server(peer.Name, "/"+route+rest, 200))
				check(call, server, peer.Calls.Client(peer.Name, rest, 200))
			}
			servedSince(t, peer, before, n)
		}

		t.Run(peer.Name+"/the only request in flight is the parent", func(t *testing.T) {
			if strings.HasPrefix(peer.Name, "grpcio") {
				t.Skip("one thread reads the request and another makes the call")
			}
			through(t, "relay", 1, h.Count(20, 3), func(call h.Call, server *h.Span, want h.Want) {
				agent.Carried(t, call, agent.Expect(t, server.Context, want.From("guessed")))
			})
		})

		t.Run(peer.Name+"/among many it is the right one or none", func(t *testing.T) {
			through(t, "relay", 16, h.Count(150, 16), func(call h.Call, server *h.Span, want h.Want) {
				client, parent := agent.AwaitCarried(t, want.Key, call), server.Context
				if client.Parent == "" {
					parent = root
				}
				agent.Compare(t, client, parent, want.From("guessed"))
			})
		})

		t.Run(peer.Name+"/a forwarded traceparent is an exact link", func(t *testing.T) {
			through(t, "forward", 16, h.Count(150, 16), func(call h.Call, server *h.Span, want h.Want) {
				agent.Expect(t, server.Context, want.From("forwarded_header"))
				call.Caller = h.Context{Trace: server.Trace, Span: server.Parent}
				passedOnUnchanged(t, call)
			})
		})
	}
}

// h2load loads a relay once ready has returned, and checks its own count against the spans of both.
func h2load(t *testing.T, fence h.Place, agent *h.Agent, relay *h.Relay, ready func(*h.Process)) {
	t.Helper()
	const path = "/status/200/"
	name, n := "h2load-"+relay.Name, h.Count(1000, 40)
	load := fence.Start(t, h.Command{Name: name, Args: []string{h.Tool(t, "h2load"), "-n", fmt.Sprint(n), "-c", "4", "-m", "32", "-i", "-"}})
	ready(load)
	fmt.Fprintln(load.Stdin, relay.Target().URL(path))
	load.Stdin.Close()
	load.Wait(t)
	if want := fmt.Sprintf("%d done, %[1]d succeeded, 0 failed, 0 errored", n); !strings.Contains(load.Stdout.String(), want) {
		t.Fatalf("h2load does not report %q:\n%s", want, &load.Stdout)
	}
	for range n {
		agent.Expect(t, root, relay.Serves.Client(name, path, 200).Over(relay.Serves.Server(relay.Name, path, 200).From(byLink).Common()))
	}
}

func TestH2Load(t *testing.T) {
	h.Long(t)
	t.Parallel()
	fence := h.NewFence(t)
	var relays []*h.Relay
	for _, kind := range []string{"go", "nginx", "node"} {
		relays = append(relays, fence.Relay(t, kind, kind, h.H2C, nowhere))
	}
	agent := fence.Agent(t)

	for _, relay := range relays {
		t.Run(relay.Name, func(t *testing.T) {
			h2load(t, fence, agent, relay, func(p *h.Process) { agent.Attached(t, p.Name, "") })
		})
	}
}

// All requests reach a proxy on one connection, and must not become one trace.
func TestHTTP2AtAProxy(t *testing.T) {
	h.Long(t)
	t.Parallel()
	fence, backend := h.NewFence(t), h.Target{Scheme: h.HTTP, Addr: h.Outside.Backend(t).Addr}
	proxies := []*h.Relay{fence.Relay(t, "go", "go", h.H2C, backend), fence.Relay(t, "nginx", "nginx", h.H2C, backend)}
	grpcProxy := fence.Relay(t, "nginx", "nginx", h.GRPC, h.Outside.Relay(t, "go", untraced, h.GRPC, nowhere).Target())
	agent := fence.Agent(t)
	n := h.Count(200, 16)

	for _, proxy := range proxies {
		name, door := proxy.Name, fence.Door(t, proxy.Target())
		hasHeader := agent.Attached(t, name, "").Carrier == "header"

		t.Run(name+"/HTTP/1 out, with the traceparent", func(t *testing.T) {
			for i, call := range door.Load(t, 16, n, func(i int) h.Request { return h.Traced("/forward/echo/%d", i) }) {
				server := agent.Expect(t, call.Caller, relayedBy(proxy, "forward", fmt.Sprint("/echo/", i), "forwarded_header"))
				if hasHeader {
					agent.Carried(t, call, server.Children[0])
				} else {
					passedOnUnchanged(t, call)
				}
			}
		})

		t.Run(name+"/HTTP/1 out, with no caller", func(t *testing.T) {
			traces := map[string]bool{}
			for i, call := range door.Load(t, 16, n, func(i int) h.Request { return h.Request{Path: fmt.Sprint("/relay/echo/", i)} }) {
				server := agent.Expect(t, root, h.H2C.Server(name, call.Path, 200))
				traces[server.Trace] = true
				if want := h.HTTP.Client(name, fmt.Sprint("/echo/", i), 200).From(sourceOf(name)); name == "go" {
					agent.Carried(t, call, agent.Expect(t, server.Context, want))
				} else {
					childOrRoot(t, agent, server.Context, want)
				}
			}
			if len(traces) != n {
				t.Errorf("%d requests made %d traces", n, len(traces))
			}
		})
	}

	t.Run("nginx/gRPC out", func(t *testing.T) {
		for _, call := range fence.Door(t, grpcProxy.Target()).Load(t, 16, n, func(int) h.Request { return h.Traced("/echo/") }) {
			passedOnUnchanged(t, call)
			agent.Expect(t, call.Caller, relayedBy(grpcProxy, "", "", "forwarded_header"))
		}
		servedSince(t, grpcProxy, 0, n)
	})
}
