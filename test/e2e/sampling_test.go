package e2e

import (
	"fmt"
	"math"
	"net/http"
	"net/http/httptest"
	"strings"
	"sync/atomic"
	"testing"

	h "github.com/underspan/underspan/test/internal/harness"
)

// onTheWire returns the one context that the end of a chain of calls received.
func onTheWire(t *testing.T, call h.Call) h.Context {
	t.Helper()
	got := call.Echo(t).Traceparents
	parts := strings.Split(strings.Join(got, ","), "-")
	if len(parts) != 4 || parts[3] != "00" && parts[3] != "01" {
		t.Fatalf("%s led to a call with the traceparents %q", call.Path, got)
	}
	return h.Context{Trace: parts[1], Span: parts[2], Unsampled: parts[3] == "00"}
}

// decided has a Go relay pass on a request, claims its spans if the wire says that it is sampled, and reports that.
func decided(t *testing.T, agent *h.Agent, relay *h.Relay, r h.Request) bool {
	t.Helper()
	call := relay.Do(t, r)
	if onTheWire(t, call).Unsampled {
		return false
	}
	path, _, _ := strings.Cut(r.Path, "?")
	served := agent.Expect(t, r.Caller, relayed(relay.Name, "relay", strings.TrimPrefix(path, "/relay"), "go_context"))
	agent.Carried(t, call, served.Children[0])
	return true
}

// strategyServer answers as Jaeger's remote sampling endpoint does by HTTP.
func strategyServer(t *testing.T, strategy func(service string) string) (endpoint string) {
	server := httptest.NewServer(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		fmt.Fprint(w, strategy(r.FormValue("service")))
	}))
	t.Cleanup(server.Close)
	return server.URL + "/sampling"
}

// A span of a request that is not sampled fails the test at its end, as nothing has claimed it.
func TestAQuarterOfTheTracesIsExportedWhole(t *testing.T) {
	t.Parallel()
	fence, backend := h.NewFence(t), h.Outside.Backend(t)
	agent := fence.CustomAgent(t, h.Command{Env: []string{"OTEL_TRACES_SAMPLER=parentbased_traceidratio", "OTEL_TRACES_SAMPLER_ARG=0.25"}})
	third := fence.Relay(t, "go", "third", h.HTTP, h.Target{Scheme: h.HTTP, Addr: backend.Addr})
	second := fence.Relay(t, "go", "second", h.GRPC, third.Target())
	first := fence.Relay(t, "go", "first", h.HTTP, second.Target())
	relays := []*h.Relay{first, second, third}
	for _, relay := range relays {
		agent.Attached(t, relay.Name, "go")
	}

	// A request is relayed one to three times, so that the flag is seen on each wire. A tenth each come with 00 and 01.
	n := h.Count(3000, 300)
	calls := first.Load(t, 8, n, func(i int) h.Request {
		r := h.Request{Path: fmt.Sprintf("%s/echo/%d", strings.Repeat("/relay", 1+i%3), i)}
		if i%10 < 2 {
			r.Caller = h.NewCaller()
			r.Caller.Unsampled = i%10 == 0
		}
		return r
	})
	var roots, sampled float64
	for _, call := range calls {
		wire := onTheWire(t, call)
		if call.Caller != root && (wire.Trace != call.Caller.Trace || wire.Unsampled != call.Caller.Unsampled) {
			t.Fatalf("the caller's %s became %s", call.Caller.Traceparent(), wire.Traceparent())
		}
		if call.Caller == root {
			roots++
		}
		if wire.Unsampled {
			continue
		}
		if call.Caller == root {
			sampled++
		}
		parent, path := call.Caller, call.Path
		for _, relay := range relays {
			served := agent.Expect(t, parent, relay.Serves.Server(relay.Name, path, 200).From(byLink))
			var relays bool
			if path, relays = strings.CutPrefix(path, "/relay"); !relays {
				break
			}
			parent = agent.Expect(t, served.Context, relay.Calls.Client(relay.Name, path, 200).From("go_context")).Context
		}
		if parent != wire {
			t.Fatalf("%s: the last call had %v, but its span is %v", call.Path, wire, parent)
		}
	}
	t.Logf("%g of %g new traces are sampled", sampled, roots)
	if deviation := math.Sqrt(roots * 0.25 * 0.75); math.Abs(sampled-roots/4) > 5*deviation {
		t.Error("that is not a quarter")
	}

	for _, count := range []struct {
		family, service string
		want            int
	}{
		{"http_server_request", "first", n}, {"rpc_client_call", "first", n},
		{"rpc_server_call", "second", n}, {"http_client_request", "second", 2 * n / 3},
		{"http_server_request", "third", 2 * n / 3}, {"http_client_request", "third", n / 3},
	} {
		agent.AwaitMetric(t, count.want, count.family+"_duration_seconds_count", `="`+count.service+`"`)
	}
}

func TestSamplersAndRules(t *testing.T) {
	h.Long(t)
	t.Parallel()
	fence, backend := h.NewFence(t), h.Target{Scheme: h.HTTP, Addr: h.Outside.Backend(t).Addr}
	shop := fence.Relay(t, "go", "shop", h.HTTP, backend)
	batch := fence.Relay(t, "go", "batch-7", h.HTTP, backend)
	mirrored := fence.Relay(t, "go", "mirrored", h.H2C, mirror(t, h.HTTP))
	rpc := fence.Relay(t, "go", "rpc", h.GRPC, backend)
	agent := configure(t, fence, "{}")

	t.Run("rules", func(t *testing.T) {
		agent.hangUp(t, reloadApplied, `
sampling:
  services: [{service: batch-*, ratio: 0}]
  rules:
    - {header: X-Force-Trace, ratio: 1, override_caller: true}
    - {route: /relay/echo/healthz, ratio: 0, override_caller: true}
    - {route: "/relay/echo/{id}/poll", method: get, ratio: 0}
    - {route: "/relay/echo/writes", method: POST, ratio: 0}
    - {header: user-agent, header_value: kube-probe/*, ratio: 0}
    - {service: batch-*, route: "/relay/echo/pay/{rest...}", ratio: 1}
    - {service: batch-*, header: x-tenant, header_value: blue, ratio: 1}
    - {service: rpc, route: test.Relay/Call, ratio: 0}
`)
		const none, yes, no = "", "01", "00"
		for _, c := range []struct {
			relay                *h.Relay
			rest, header, caller string
			want                 bool
		}{
			{shop, "a", "", none, true},
			{batch, "a", "", none, false},
			{batch, "a", "", yes, true},
			{shop, "healthz", "", none, false},
			{shop, "healthz", "", yes, false},
			{shop, "healthz?deep=1", "", none, false},
			{shop, "healthzz", "", none, true},
			{shop, "healthz/x", "", none, true},
			{shop, "healthz", "x-force-trace: 1", none, true},
			{batch, "a", "X-FORCE-TRACE: any", no, true},
			{batch, "a", "x-force-traces: 1", none, false},
			{shop, "17/poll", "", none, false},
			{shop, "17/poll", "", yes, true},
			{shop, "17/18/poll", "", none, true},
			{shop, "writes", "", none, true},
			{shop, "a", "User-Agent: kube-probe/1.31", none, false},
			{shop, "a", "User-Agent: curl/8", none, true},
			{batch, "pay/a/b", "", none, true},
			{batch, "pay/a/b", "", no, false},
			{batch, "a", "x-tenant: blue", none, true},
			{batch, "a", "x-tenant: blueish", none, false},
		} {
			r := h.Request{Path: "/relay/echo/" + c.rest}
			if c.header != "" {
				r.Headers = []string{c.header}
			}
			if c.caller != none {
				r.Caller = h.NewCaller()
				r.Caller.Unsampled = c.caller == no
			}
			if got := decided(t, agent.Agent, c.relay, r); got != c.want {
				t.Errorf("%s %+v: sampled is %v", c.relay.Name, r, got)
			}
		}

		if !onTheWire(t, fence.Door(t, rpc.Target()).Do(t, h.Request{Path: "/relay/echo/"})).Unsampled {
			t.Error("the rule for a gRPC method is passed over")
		}
		// From the second time on, HTTP/2 sends an index in the place of each field.
		for range 3 {
			for _, lines := range [][]string{{"/relay/echo/healthz"}, {"/relay/echo/a", "user-agent: kube-probe/1.31"}} {
				if got := reflected(t, mirrored.Target(), lines[0], lines[1:]...).Get("Traceparent"); !strings.HasSuffix(got, "-00") {
					t.Errorf("in HTTP/2, %q led to %q", lines, got)
				}
			}
			reflected(t, mirrored.Target(), "/relay/echo/healthz", "x-force-trace: 1")
			agent.Expect(t, root, relayed("mirrored", "relay", "/echo/healthz", "go_context"))
		}
	})

	t.Run("tracestate survives each sampler", func(t *testing.T) {
		const state = "ot=th:8;rv:0123456789abcd,vendor=a b"
		endpoint := strategyServer(t, func(string) string { return `{"probabilisticSampling": {"samplingRate": 0.5}}` })
		// The end of the first ID puts it inside any ratio, and that of the second outside.
		low, high := someTrace[:16]+"0000000000000001", someTrace[:16]+"ffffffffffffffff"
		for kind, c := range map[string]struct {
			keys      string
			low, high bool
		}{
			"always_on":     {"", true, true},
			"always_off":    {"", false, false},
			"traceidratio":  {"ratio: 0.5", true, false},
			"rate_limiting": {"rate_limit: 1000", true, true},
			"adaptive":      {"target_rate: 100000", true, true},
			"jaeger_remote": {"jaeger_remote: {endpoint: '" + endpoint + "'}", true, false},
		} {
			for _, prefix := range []string{"", "parentbased_"} {
				agent.hangUp(t, reloadApplied, fmt.Sprintf("sampling: {sampler: %s%s, %s}", prefix, kind, c.keys))
				for i := range 4 {
					caller := h.Context{Trace: []string{low, high}[i/2], Span: someSpan, Unsampled: i%2 == 0}
					want := []bool{c.low, c.high}[i/2]
					if prefix != "" {
						want = !caller.Unsampled
					}
					got := reflected(t, mirrored.Target(), "/relay/state", "traceparent: "+caller.Traceparent(), "tracestate: "+state)
					if got.Get("Tracestate") != state || strings.HasSuffix(got.Get("Traceparent"), "-01") != want {
						t.Fatalf("%s%s: %s led to %q", prefix, kind, caller.Traceparent(), got)
					}
					if !want {
						continue
					}
					served := agent.Expect(t, caller, relayed("mirrored", "relay", "/state", "go_context"))
					if served.TraceState != state || served.Children[0].TraceState != state {
						t.Errorf("%s%s: the spans have %q and %q", prefix, kind, served.TraceState, served.Children[0].TraceState)
					}
				}
			}
		}
		agent.hangUp(t, reloadApplied, "{}") // before the server goes
	})

	t.Run("a remote strategy is followed", func(t *testing.T) {
		var strategy atomic.Value
		strategy.Store(`{"operationSampling": {"defaultSamplingProbability": 0, "perOperationStrategies": [
			{"operation": "GET /relay/echo/pay/{id}", "probabilisticSampling": {"samplingRate": 1}}]}}`)
		endpoint := strategyServer(t, func(service string) string {
			if service == "shop" {
				return strategy.Load().(string)
			}
			return `{"probabilisticSampling": {"samplingRate": 0}}`
		})
		sampled := func(relay *h.Relay, rest string) bool {
			return decided(t, agent.Agent, relay, h.Request{Path: "/relay/echo/" + rest})
		}
		await := func(pay, other bool) {
			t.Helper()
			h.Eventually(t, func() error {
				if a, b, c := sampled(shop, "pay/1"), sampled(shop, "other"), sampled(batch, "pay/1"); a != pay || b != other || c {
					return fmt.Errorf("the decisions are %v, %v and %v", a, b, c)
				}
				return nil
			})
		}
		agent.hangUp(t, reloadApplied, "sampling: {jaeger_remote: {polling_interval: 100ms, endpoint: '"+endpoint+"'}}")
		await(true, false)
		strategy.Store(`{"strategyType": "RATE_LIMITING", "rateLimitingSampling": {"maxTracesPerSecond": 1000}}`)
		await(true, true)

		agent.Tolerate("strategy_fetch_failed")
		strategy.Store("<html>")
		h.Eventually(t, func() error {
			if agent.Status(t).Losses.Faults["strategy_fetch_failed"] == 0 {
				return fmt.Errorf("%s has given no bad answer", endpoint)
			}
			return nil
		})
		await(true, true)
		agent.hangUp(t, reloadApplied, "{}")
	})
}
