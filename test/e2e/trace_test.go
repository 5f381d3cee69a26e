package e2e

import (
	"fmt"
	"strconv"
	"strings"
	"testing"
	"time"

	h "github.com/underspan/underspan/test/internal/harness"
)

func TestOneRequest(t *testing.T) {
	t.Parallel()
	fence, backend := h.NewFence(t), h.Outside.Backend(t)
	service := fence.Service(t, "go", backend.Addr)
	agent := fence.Agent(t)

	request := h.Traced("/relay/status/503/one?page=2")
	request.Headers = []string{"User-Agent: tester/1"}
	before := time.Now()
	call := service.Do(t, request)

	_, backendPort, _ := strings.Cut(backend.Addr, ":")
	server := agent.Expect(t, call.Caller, h.Server("go", "/relay/status/503/one", 503).
		With("url.scheme", "http").With("url.query", "page=REDACTED").With("user_agent.original", "tester/1").
		With("network.protocol.version", "1.1").With("network.peer.address", "127.0.0.1").
		With("server.port", service.Port()).With("process.pid", strconv.Itoa(service.PID)).
		Over(h.Client("go", "/status/503/one", 503).From("go_context").
			With("url.full", "http://"+backend.Addr+"/status/503/one").
			With("server.address", "127.0.0.1").With("server.port", backendPort)))
	client := server.Children[0]
	agent.Carried(t, call, client)
	inOrder(t, before, server.Start, client.Start, client.End, server.End, time.Now())
	if !strings.HasPrefix(server.Name, "GET") || !strings.HasPrefix(client.Name, "GET") {
		t.Errorf("the spans are named %q and %q", server.Name, client.Name)
	}

	agent.AwaitMetric(t, 1, "http_server_request_duration_seconds_count", `http_response_status_code="503"`)
	agent.AwaitMetric(t, 1, "http_client_request_duration_seconds_count", `error_type="503"`)
	agent.AwaitMetric(t, 2, "underspan_spans_exported_total")
}

// inOrder checks that the moments follow one another, within the error of turning kernel time into wall time.
func inOrder(t *testing.T, moments ...time.Time) {
	t.Helper()
	const clockError = 20 * time.Millisecond
	for i := 1; i < len(moments); i++ {
		if moments[i].Round(0).Add(clockError).Before(moments[i-1].Round(0)) {
			t.Errorf("moment %d is before moment %d in %v", i, i-1, moments)
		}
	}
}

// statusOf varies the answers, so that a response paired with another request shows.
func statusOf(i int) int { return []int{200, 404, 200, 503, 200}[i%5] }

func TestEveryRequestIsInItsCallersTrace(t *testing.T) {
	t.Parallel()
	fence, backend := h.NewFence(t), h.Outside.Backend(t)
	services := fence.Services(t, backend.Addr, "go", "python")
	agent := fence.Agent(t)

	for _, service := range services {
		t.Run(service.Name, func(t *testing.T) {
			calls := service.Load(t, 16, h.Count(10_000, 64), func(i int) h.Request {
				return h.Traced("/relay/status/%d/%d", statusOf(i), i)
			})
			carried := 0
			for i, call := range calls {
				server := agent.Expect(t, call.Caller, h.Server(service.Name, call.Path, statusOf(i)).Over(
					h.Client(service.Name, strings.TrimPrefix(call.Path, "/relay"), statusOf(i)).From(sourceOf(service.Name))))
				// Python's sockets block, so only the first call on each may have a header.
				if service.Name == "go" || call.Echo(t).Traceparents != nil {
					agent.Carried(t, call, server.Children[0])
					carried++
				}
			}
			if carried < 16 {
				t.Errorf("%d calls had a header, want the first on each of 16 connections", carried)
			}
		})
	}
}

func TestEventLoops(t *testing.T) {
	t.Parallel()
	fence, backend := h.NewFence(t), h.Outside.Backend(t)
	services := []*h.Process{fence.Service(t, "nginx", backend.Addr)}
	if !testing.Short() {
		services = append(services, fence.Services(t, backend.Addr, "node", "asyncio")...)
	}
	agent := fence.Agent(t, guessing, noHelpers)

	for _, service := range services {
		name := service.Name
		hasHeader := agent.Attached(t, name, "").Carrier == "header"
		if !hasHeader && name != "nginx" {
			t.Errorf("%s does not get a header", name)
		}

		t.Run(name+"/server spans", func(t *testing.T) {
			calls := service.Load(t, 16, h.Count(2000, 48), func(i int) h.Request {
				return h.Traced("/status/%d/%d", statusOf(i), i)
			})
			for i, call := range calls {
				agent.Expect(t, call.Caller, h.Server(name, call.Path, statusOf(i)))
			}
		})

		t.Run(name+"/the only request in flight is the parent", func(t *testing.T) {
			for i, call := range service.Load(t, 1, 5, func(i int) h.Request { return h.Traced("/relay/echo/alone/%d", i) }) {
				server := agent.Expect(t, call.Caller, relayed(name, "relay", fmt.Sprint("/echo/alone/", i), sourceOf(name)))
				if hasHeader {
					agent.Carried(t, call, server.Children[0])
				}
			}
		})

		t.Run(name+"/among many it is the right one or none", func(t *testing.T) {
			calls := service.Load(t, 16, h.Count(2000, 48), func(i int) h.Request { return h.Traced("/relay/echo/many/%d", i) })
			for i, call := range calls {
				server := agent.Expect(t, call.Caller, h.Server(name, call.Path, 200))
				client := childOrRoot(t, agent, server.Context, h.Client(name, fmt.Sprint("/echo/many/", i), 200).From(sourceOf(name)))
				if hasHeader {
					agent.Carried(t, call, client)
				}
			}
		})
	}
}

// childOrRoot expects a span that has the given parent or none.
func childOrRoot(t *testing.T, agent *h.Agent, parent h.Context, want h.Want) *h.Span {
	t.Helper()
	span := agent.Await(t, want.Key)
	if span.Parent == "" {
		parent = root
	}
	agent.Compare(t, span, parent, want)
	return span
}

func TestChainOfServicesIsOneTrace(t *testing.T) {
	h.Long(t)
	t.Parallel()
	fence, backend := h.NewFence(t), h.Outside.Backend(t)
	next := backend.Addr
	for _, kind := range []string{"python", "c", "go", "nginx", "node"} {
		next = fence.Service(t, kind, next).Addr
	}
	agent := fence.Agent(t, guessing, noHelpers)

	const path = "/relay/relay/relay/relay/relay/echo/chain"
	curl := fence.Start(t, h.Command{Name: "curl", Args: []string{h.Tool(t, "curl"), "--config", "-"}})
	agent.Attached(t, "curl", "curl")
	fmt.Fprintf(curl.Stdin, "silent\nfail\nurl=http://%s%s\n", next, path)
	curl.Stdin.Close()
	if status := curl.Wait(t); status != 0 {
		t.Fatalf("curl ended with status %d", status)
	}

	span, rest := agent.Expect(t, root, h.Client("curl", path, 200)), path
	for _, kind := range []string{"node", "nginx", "go", "c", "python"} {
		rest = strings.TrimPrefix(rest, "/relay")
		span = agent.Expect(t, span.Context, relayed(kind, "relay", rest, sourceOf(kind)).From(byLink)).Children[0]
	}
	agent.Carried(t, h.Call{Answer: []byte(curl.Stdout.String())}, span)
}

func TestConnectionsOlderThanTheAgent(t *testing.T) {
	h.Long(t)
	t.Parallel()
	fence, backend := h.NewFence(t), h.Outside.Backend(t)
	conns := map[string]*h.Conn{}
	for _, kind := range []string{"go", "python", "nginx"} {
		conns[kind] = fence.Service(t, kind, backend.Addr).Connect(t)
		conns[kind].Do(t, h.Traced("/relay/echo/before"))
	}
	agent := fence.Agent(t)

	for kind, conn := range conns {
		call := conn.Do(t, h.Traced("/relay/echo/after"))
		server := agent.Expect(t, call.Caller, relayed(kind, "relay", "/echo/after", sourceOf(kind)))
		if call.Echo(t).Traceparents != nil {
			agent.Carried(t, call, server.Children[0])
		}
	}
}

func TestIncomingTraceparent(t *testing.T) {
	h.Long(t)
	t.Parallel()
	fence, backend := h.NewFence(t), h.Outside.Backend(t)
	service := fence.Service(t, "go", backend.Addr)
	agent := fence.Agent(t)
	caller := h.Context{Trace: "0af7651916cd43dd8448eb211c80319c", Span: "b7ad6b7169203331"}
	ids := caller.Trace + "-" + caller.Span

	for i, c := range []struct {
		name, header string
		parent       h.Context
	}{
		{"upper-case name", "TRACEPARENT: 00-" + ids + "-01", caller},
		{"no space", "traceparent:00-" + ids + "-01", caller},
		{"white space around", "TraceParent: \t 00-" + ids + "-01 \t", caller},
		{"more flags", "traceparent: 00-" + ids + "-03", caller},
		{"later version", "traceparent: 01-" + ids + "-01-more", caller},
		{"none", "Accept: */*", root},
		{"empty", "traceparent:", root},
		{"version ff", "traceparent: ff-" + ids + "-01", root},
		{"zero trace ID", "traceparent: 00-" + strings.Repeat("0", 32) + "-" + caller.Span + "-01", root},
		{"zero span ID", "traceparent: 00-" + caller.Trace + "-" + strings.Repeat("0", 16) + "-01", root},
		{"upper-case digits", "traceparent: 00-" + strings.ToUpper(ids) + "-01", root},
		{"not hexadecimal", "traceparent: 00-g" + ids[1:] + "-01", root},
		{"bad flags", "traceparent: 00-" + ids + "-0x", root},
		{"too short", "traceparent: 00-" + ids + "-1", root},
		{"too long", "traceparent: 00-" + ids + "-01-more", root},
		{"wrong separator", "traceparent: 00_" + ids + "_01", root},
		{"longer name", "x-traceparent: 00-" + ids + "-01", root},
		{"inside a value", "X-Note: traceparent: 00-" + ids + "-01", root},
	} {
		t.Run(c.name, func(t *testing.T) {
			rest := fmt.Sprint("/echo/", i)
			call := service.Do(t, h.Request{Path: "/relay" + rest, Headers: []string{c.header}})
			server := agent.Expect(t, c.parent, relayed("go", "relay", rest, "go_context"))
			if c.parent == root && server.Trace == caller.Trace {
				t.Errorf("the span took its trace ID from the header: %v", server)
			}
			// Flags other than the sampling bit may be passed on.
			want := strings.TrimSuffix(server.Children[0].Traceparent(), "1")
			if got := call.Echo(t).Traceparents; len(got) != 1 || got[0] != want+"1" && got[0] != want+"3" {
				t.Errorf("the backend received the traceparents %q for %v", got, server.Children[0])
			}
		})
	}

	t.Run("unsampled", func(t *testing.T) {
		request := h.Traced("/relay/status/418/")
		request.Caller.Unsampled = true
		got := service.Do(t, request).Echo(t).Traceparents
		if len(got) != 1 || !strings.HasPrefix(got[0], "00-"+request.Caller.Trace) || !strings.HasSuffix(got[0], "-00") {
			t.Errorf("the backend received the traceparents %q below %s", got, request.Caller.Traceparent())
		}
		agent.AwaitMetric(t, 1, "http_server_request_duration_seconds_count", `="418"`)
		agent.AwaitMetric(t, 1, "http_client_request_duration_seconds_count", `="418"`)
	})
}

func TestForwardedTraceparent(t *testing.T) {
	h.Long(t)
	t.Parallel()
	fence, backend := h.NewFence(t), h.Outside.Backend(t)
	services := fence.Services(t, backend.Addr, "go", "asyncio", "nginx")
	agent := fence.Agent(t)

	for _, service := range services {
		hasHeader := agent.Attached(t, service.Name, "").Carrier == "header"
		t.Run(service.Name+"/is an exact link", func(t *testing.T) {
			calls := service.Load(t, 16, h.Count(1000, 48), func(i int) h.Request { return h.Traced("/forward/echo/%d", i) })
			for i, call := range calls {
				server := agent.Expect(t, call.Caller, relayed(service.Name, "forward", fmt.Sprint("/echo/", i), "forwarded_header"))
				if hasHeader {
					agent.Carried(t, call, server.Children[0])
				} else {
					passedOnUnchanged(t, call)
				}
			}
		})

		for name, signature := range map[string]string{
			"sigv4":   "Authorization: AWS4-HMAC-SHA256 Credential=test, SignedHeaders=host;traceparent;x-amz-date, Signature=00",
			"rfc9421": `Signature-Input: sig1=("@method" "traceparent");keyid="test"`,
		} {
			t.Run(service.Name+"/is left alone when signed/"+name, func(t *testing.T) {
				request := h.Traced("/forward/echo/%s", name)
				request.Headers = []string{signature}
				passedOnUnchanged(t, service.Do(t, request))
				agent.Expect(t, request.Caller, relayed(service.Name, "forward", "/echo/"+name, "forwarded_header"))
			})
		}
	}
}

func passedOnUnchanged(t *testing.T, call h.Call) {
	t.Helper()
	if got := call.Echo(t).Traceparents; len(got) != 1 || got[0] != call.Caller.Traceparent() {
		t.Fatalf("%s: the backend received the traceparents %q, want only %s", call.Path, got, call.Caller.Traceparent())
	}
}

func TestPropagationOff(t *testing.T) {
	h.Long(t)
	t.Parallel()
	fence, backend := h.NewFence(t), h.Outside.Backend(t)
	inner := fence.Service(t, "python", backend.Addr)
	outer := fence.Service(t, "go", inner.Addr)
	untraced := outer.Do(t, h.Traced("/relay/relay/close/chain")).Echo(t)
	agent := fence.Agent(t, "--propagation", "off")

	call := relayUntouched(t, outer, "/relay/close/chain")
	if got := call.Echo(t); got.Digest != untraced.Digest {
		t.Errorf("the backend received %+v, but %+v without the agent", got, untraced)
	}
	client := agent.Expect(t, call.Caller, relayed("go", "relay", "/relay/close/chain", "go_context")).Children[0]
	agent.Expect(t, client.Context, relayed("python", "relay", "/close/chain", "thread").From("same_node"))

	call = inner.Do(t, h.Traced("/forward/echo/forwarded"))
	passedOnUnchanged(t, call)
	agent.Expect(t, call.Caller, relayed("python", "forward", "/echo/forwarded", "forwarded_header"))

	// Each of many requests on one connection finds its own other end.
	ends := arrangement{
		agent: agent, client: fence.Peer(t, "client"), server: fence.Peer(t, "server"),
		addr: "127.0.0.1:0", link: "same_node",
	}
	agent.Attached(t, "client", "go")
	agent.Attached(t, "server", "go")
	ends.play(t, scenario{"pipelining", pipelining})
}
