package e2e

import (
	"fmt"
	"strings"
	"testing"
	"time"

	h "github.com/underspan/underspan/test/internal/harness"
)

// nowhere is the target of the last relay.
var nowhere h.Target

// relayedBy describes a relay that has served /route/REST by calling /REST, with success.
func relayedBy(relay *h.Relay, route, rest, source string) h.Want {
	return relay.Serves.Server(relay.Name, "/"+route+rest, 200).Over(relay.Calls.Client(relay.Name, rest, 200).From(source))
}

// goChain is three relays of one Go build. The first serves HTTP/1, and the others the given scheme.
type goChain struct{ front, middle, last *h.Relay }

func newGoChain(t *testing.T, fence h.Place, kind string, scheme h.Scheme) (c goChain) {
	c.last = fence.Relay(t, kind, string(scheme)+"-last", scheme, nowhere)
	c.middle = fence.Relay(t, kind, string(scheme)+"-middle", scheme, c.last.Target())
	c.front = fence.Relay(t, kind, string(scheme)+"-front", h.HTTP, c.middle.Target())
	return c
}

// check has the middle relay serve a route n times, and checks each trace and what the last relay was told.
func (c goChain) check(t *testing.T, agent *h.Agent, route, source string, concurrency, n int) {
	t.Helper()
	link := "header"
	if c.last.Serves.TLS() {
		link = byLink
	}
	// So many calls fill grpc-go's write buffer, which then cuts a HEADERS frame in two. That one cannot be given a
	// header safely, so it is linked in the kernel.
	mayBeCut, cut := concurrency > 100 && !c.last.Serves.TLS(), 0
	if mayBeCut {
		link = "header|same_node"
		defer func() {
			if t.Logf("%d of %d calls reached the last relay without a header", cut, n); cut > n/500 {
				t.Error("that is more than a full buffer explains")
			}
		}()
	}
	for i, call := range c.front.Load(t, concurrency, n, func(i int) h.Request { return h.Traced("/relay/%s/echo/%d", route, i) }) {
		rest := fmt.Sprint("/echo/", i)
		echo := call.Echo(t)
		client := agent.Expect(t, call.Caller, relayedBy(c.front, "relay", "/"+route+rest, "go_context")).Children[0]
		client = agent.Expect(t, client.Context, relayedBy(c.middle, route, rest, source).From(link)).Children[0]
		agent.Expect(t, client.Context, c.last.Serves.Server(c.last.Name, rest, 200).From(link))
		if link == "header" || echo.Traceparents != nil {
			agent.Carried(t, call, client)
		} else if mayBeCut {
			cut++
		}
	}
}

func TestGRPCChainIsOneTrace(t *testing.T) {
	t.Parallel()
	fence := h.NewFence(t)
	chain := newGoChain(t, fence, "go", h.GRPC)
	agent := fence.Agent(t)

	n := h.Count(10_000, 32)
	t.Run("one at a time", func(t *testing.T) { chain.check(t, agent, "relay", "go_context", 1, n) })
	t.Run("many at once", func(t *testing.T) { chain.check(t, agent, "relay", "go_context", h.Count(1000, 16), n) })

	labels := []string{`rpc_system_name="grpc"`, `rpc_method="` + h.Unary + `"`, `rpc_status_code="OK"`}
	agent.AwaitMetric(t, 4*n, "rpc_server_call_duration_seconds_count", labels...)
	agent.AwaitMetric(t, 4*n, "rpc_client_call_duration_seconds_count", labels...)
}

// In each of these libraries a goroutine other than the caller's writes the frames.
func TestGoParentsOverHTTP2(t *testing.T) {
	h.Long(t)
	t.Parallel()
	fence := h.NewFence(t)
	var chains []goChain
	for _, scheme := range []h.Scheme{h.GRPC, h.H2C, h.XH2C} {
		chains = append(chains, newGoChain(t, fence, "go", scheme))
	}
	agent := fence.Agent(t)

	for _, chain := range chains {
		scheme, n := chain.last.Serves, h.Count(100, 8)
		for _, c := range []struct{ route, source string }{
			{"relay", "go_context"}, {"pool", "go_context"}, {"inline", "goroutine"}, {"goroutine", "goroutine"},
		} {
			t.Run(fmt.Sprint(scheme, "/", c.route), func(t *testing.T) { chain.check(t, agent, c.route, c.source, 8, n) })
		}

		t.Run(fmt.Sprint(scheme, "/a pool without a context has no parent"), func(t *testing.T) {
			const route = "/pool-without-context"
			for i, call := range chain.front.Load(t, 8, n, func(i int) h.Request { return h.Traced("/relay%s/echo/%d", route, i) }) {
				rest := fmt.Sprint("/echo/", i)
				client := agent.Expect(t, call.Caller, relayedBy(chain.front, "relay", route+rest, "go_context")).Children[0]
				agent.Expect(t, client.Context, scheme.Server(chain.middle.Name, route+rest, 200))
				want := scheme.Client(chain.middle.Name, rest, 200).Over(scheme.Server(chain.last.Name, rest, 200))
				agent.Compare(t, agent.AwaitCarried(t, want.Key, call), root, want)
			}
		})
	}
}

func TestGRPCCalls(t *testing.T) {
	h.Long(t)
	t.Parallel()
	fence := h.NewFence(t)
	chain := newGoChain(t, fence, "go", h.GRPC)
	front, middle, last := chain.front.Name, chain.middle.Name, chain.last.Name
	agent := fence.Agent(t)

	// ask has the front make one call, and returns the spans of that call's two ends.
	ask := func(t *testing.T, path string, status int, client, server h.Want) (c, s *h.Span) {
		t.Helper()
		call := chain.front.Do(t, h.Traced("%s", path))
		c = agent.Expect(t, call.Caller, h.Server(front, path, status).Over(client.From("go_context").Over(server))).Children[0]
		return c, c.Children[0]
	}

	t.Run("attributes", func(t *testing.T) {
		at := func(w h.Want) h.Want {
			return w.With("server.address", "127.0.0.1").With("server.port", chain.middle.Port())
		}
		client, server := ask(t, "/relay/echo/", 200, at(h.RPCClient(front, h.Unary, 0)), at(h.RPCServer(middle, h.Unary, 0)))
		if client.Name != h.Unary || server.Name != h.Unary {
			t.Errorf("the spans are named %q and %q", client.Name, server.Name)
		}
		inOrder(t, client.Start, server.Start, client.End)
	})

	t.Run("every status", func(t *testing.T) {
		// The second time round, the status is no more than an index into the HPACK table.
		for range 2 {
			for code := 1; code < len(h.Codes); code++ {
				ask(t, fmt.Sprintf("/relay/status/%d/", code), 502, h.RPCClient(front, h.Unary, code), h.RPCServer(middle, h.Unary, code))
			}
		}
		agent.AwaitMetric(t, 2, "rpc_client_call_duration_seconds_count", `error_type="NOT_FOUND"`)
		agent.AwaitMetric(t, 2, "rpc_server_call_duration_seconds_count", `error_type="UNAVAILABLE"`)
	})

	t.Run("a stream lasts until its trailers", func(t *testing.T) {
		client, server := ask(t, "/stream/50/sleep/300", 200, h.RPCClient(front, h.Streaming, 0), h.RPCServer(middle, h.Streaming, 0))
		inOrder(t, client.Start.Add(300*time.Millisecond), client.End)
		inOrder(t, server.Start.Add(300*time.Millisecond), server.End)
	})

	t.Run("a stream that fails after many messages", func(t *testing.T) {
		ask(t, "/stream/50/status/15/", 502, h.RPCClient(front, h.Streaming, 15), h.RPCServer(middle, h.Streaming, 15))
	})

	t.Run("calls from streams", func(t *testing.T) {
		for _, call := range chain.front.Load(t, 8, h.Count(200, 8), func(i int) h.Request { return h.Traced("/stream/3/pool/echo/%d", i) }) {
			onward := h.RPCClient(middle, h.Unary, 0).From("go_context").Over(h.RPCServer(last, h.Unary, 0))
			span := agent.Expect(t, call.Caller, h.Server(front, call.Path, 200).Over(
				h.RPCClient(front, h.Streaming, 0).From("go_context").Over(h.RPCServer(middle, h.Streaming, 0).Over(onward))))
			agent.Carried(t, call, span.Children[0].Children[0].Children[0])
		}
	})

	t.Run("cancel", func(t *testing.T) {
		client, server := h.RPCClient(front, h.Unary, h.NoCode), h.RPCServer(middle, h.Unary, h.NoCode)
		ask(t, "/cancel/hang/", 502, client.Failing("CANCEL"), server.With("underspan.reset", "CANCEL"))
	})

	// Both ends watch the deadline, so the stream ends by trailers or by a reset from either.
	t.Run("deadline", func(t *testing.T) {
		late := func(w h.Want) h.Want {
			return w.With("rpc.status_code", "|CANCELLED|DEADLINE_EXCEEDED").Failing("CANCEL|CANCELLED|DEADLINE_EXCEEDED")
		}
		server := late(h.RPCServer(middle, h.Unary, h.NoCode)).Failing("|CANCEL|DEADLINE_EXCEEDED")
		client, _ := ask(t, "/impatient/hang/", 502, late(h.RPCClient(front, h.Unary, h.NoCode)), server)
		inOrder(t, client.Start.Add(time.Second/2), client.End)
	})
}

func TestChannelsOlderThanTheAgent(t *testing.T) {
	h.Long(t)
	t.Parallel()
	fence := h.NewFence(t)
	chains := []goChain{newGoChain(t, fence, "go", h.GRPC), newGoChain(t, fence, "go", h.H2C)}
	node, grpcio := fence.Relay(t, "node", "node", h.H2C, nowhere), fence.Relay(t, "grpcio", "grpcio", h.GRPC, nowhere)
	nodeDoor, grpcioDoor := fence.Door(t, node.Target()), fence.Door(t, grpcio.Target())
	// These fill the HPACK tables.
	for _, chain := range chains {
		chain.front.Do(t, h.Traced("/relay/echo/warm"))
		chain.front.Do(t, h.Traced("/stream/1/echo/warm"))
	}
	for i := range 5 {
		nodeDoor.Do(t, h.Traced("/status/%d/%d", statusOf(i), i))
	}
	grpcioDoor.Do(t, h.Traced("/echo/"))
	agent := fence.Agent(t, noHelpers)
	agent.Tolerate("method_unknown", "status_unknown")

	for _, chain := range chains {
		scheme := chain.last.Serves
		t.Run("Go keeps its names/"+string(scheme), func(t *testing.T) {
			for i := range h.Count(20, 4) {
				path, client, server := "/relay/echo/warm", scheme.Client(chain.front.Name, "/echo/warm", 200),
					scheme.Server(chain.middle.Name, "/echo/warm", 200)
				if scheme.RPC() {
					if i%2 == 1 {
						path, client.Path, server.Path = "/stream/1/echo/warm", h.Streaming, h.Streaming
					}
				}
				call := chain.front.Do(t, h.Traced("%s", path))
				span := agent.Expect(t, call.Caller, h.Server(chain.front.Name, path, 200).Over(client.From("go_context")))
				if childOrRoot(t, agent, span.Children[0].Context, server.From(byLink)); i > 0 {
					agent.Carried(t, call, span.Children[0])
				}
			}
		})
	}

	// unknownOrRight claims the span of a call, in which each of these attributes is as given or absent.
	unknownOrRight := func(t *testing.T, service string, call h.Call, attrs map[string]string) (span *h.Span) {
		t.Helper()
		h.Eventually(t, func() error {
			if span = agent.TakeAny(service, "server"); span == nil {
				return fmt.Errorf("no span arrived for %s", call.Path)
			}
			return nil
		})
		for key, value := range attrs {
			if got := span.Attrs[key]; got != value && got != "" && got != "_OTHER" {
				t.Errorf("%s is %q, not %q, in %v", key, got, value, span)
			}
		}
		if span.Parent != "" && (span.Parent != call.Caller.Span || span.Trace != call.Caller.Trace) {
			t.Errorf("the caller was %v, but the span is %v", call.Caller, span)
		}
		return span
	}

	t.Run("Node", func(t *testing.T) {
		// Paths 0 to 4 are known only by their places in the table, which the new ones move.
		for _, i := range []int{0, 1, 5, 3, 6, 2, 5, 4, 8, 0, 6} {
			call := nodeDoor.Do(t, h.Traced("/status/%d/%d", statusOf(i), i))
			span := unknownOrRight(t, "node", call, map[string]string{
				"url.path": call.Path, "http.response.status_code": fmt.Sprint(statusOf(i)), "http.request.method": "GET", "rpc.method": "",
			})
			if known := strings.HasPrefix(span.Path, "/"); known != (i >= 5) {
				t.Errorf("%s gave %v", call.Path, span)
			}
		}
	})

	t.Run("grpcio", func(t *testing.T) {
		for _, code := range []int{0, 5, 0, 14} {
			call := grpcioDoor.Do(t, h.Traced("/status/%d/", code))
			unknownOrRight(t, "grpcio", call, map[string]string{"rpc.method": h.Unary, "url.path": "", "rpc.status_code": h.Codes[code]})
		}
	})
}
