package e2e

import (
	"encoding/json"
	"fmt"
	"io"
	"maps"
	"net/http"
	"net/http/httptest"
	"slices"
	"strings"
	"testing"

	h "github.com/underspan/underspan/test/internal/harness"
)

const (
	someTrace = "4bf92f3577b34da6a3ce929d0e0e4736"
	someSpan  = "00f067aa0ba902b7"
	// shortTrace has 64 bits, and otherTrace is the one that must lose.
	shortTrace = "0000000000000000a3ce929d0e0e4736"
	otherTrace = "0af7651916cd43dd8448eb211c80319c"

	someParent = "traceparent: 00-" + someTrace + "-" + someSpan + "-01"
)

// mirror starts a backend that answers with the headers that it got.
func mirror(t *testing.T, scheme h.Scheme) h.Target {
	server := httptest.NewUnstartedServer(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		_ = json.NewEncoder(w).Encode(r.Header)
	}))
	if server.EnableHTTP2 = scheme == h.H2; scheme.TLS() {
		server.StartTLS()
	} else {
		server.Start()
	}
	t.Cleanup(server.Close)
	return h.Target{Scheme: scheme, Addr: server.Listener.Addr().String()}
}

// reflected sends header lines to a relay, and returns the headers that the mirror behind it got.
func reflected(t *testing.T, to h.Target, path string, lines ...string) (got http.Header) {
	t.Helper()
	request, err := http.NewRequestWithContext(t.Context(), http.MethodGet, to.URL(path), nil)
	h.Check(t, err)
	for _, line := range lines {
		name, value, _ := strings.Cut(line, ": ")
		request.Header.Add(name, value)
	}
	response, err := mirrorClients[to.Scheme].Do(request)
	h.Check(t, err)
	defer response.Body.Close()
	body, err := io.ReadAll(response.Body)
	if err != nil || json.Unmarshal(body, &got) != nil {
		t.Fatalf("%s was answered with %d %q, %v", path, response.StatusCode, body, err)
	}
	return got
}

var mirrorClients = func() map[h.Scheme]*http.Client {
	var h2c http.Protocols
	h2c.SetUnencryptedHTTP2(true)
	return map[h.Scheme]*http.Client{
		h.HTTP: {Transport: &http.Transport{}, Timeout: h.Patience},
		h.H2C:  {Transport: &http.Transport{Protocols: &h2c}, Timeout: h.Patience},
	}
}()

// formatCase is what a request comes with, and what its call must leave with.
type formatCase struct {
	lines []string
	// trace is empty if a new one must start. decision is as in B3.
	trace, decision     string
	tracestate, baggage string
}

// check compares every format that a call has with the others and with the case, and returns the call's span.
func (c formatCase) check(t *testing.T, got http.Header, allFormats bool) h.Context {
	t.Helper()
	parts := strings.Split(got.Get("Traceparent"), "-")
	if len(parts) != 4 {
		t.Fatalf("%q led to a call with %q", c.lines, got)
	}
	trace, id := parts[1], parts[2]
	if isNew := !strings.Contains(strings.Join(c.lines, ""), trace[16:]); c.trace == "" && !isNew || c.trace != "" && trace != c.trace || id == someSpan {
		t.Errorf("%q led to the span %s of the trace %s", c.lines, id, trace)
	}
	sampled := map[bool]string{true: "1", false: "0"}[c.decision != "0"]
	want := map[string]string{"Traceparent": "00-" + trace + "-" + id + "-0" + sampled, "Tracestate": c.tracestate, "Baggage": c.baggage}
	if allFormats {
		maps.Copy(want, map[string]string{
			"B3": trace + "-" + id + "-" + c.decision, "X-B3-Traceid": trace, "X-B3-Spanid": id, "X-B3-Sampled": sampled,
			"Uber-Trace-Id": trace + ":" + id + ":0:" + sampled,
		})
	}
	if c.decision == "d" {
		want["X-B3-Sampled"], want["X-B3-Flags"], want["Uber-Trace-Id"] = "", "1", trace+":"+id+":0:3"
	}
	for _, name := range []string{"Traceparent", "Tracestate", "Baggage", "B3", "X-B3-Traceid", "X-B3-Spanid", "X-B3-Sampled", "X-B3-Flags", "Uber-Trace-Id"} {
		if value := strings.Join(got[name], "|"); value != want[name] {
			t.Errorf("%.200q led to %s: %q, want %q", c.lines, name, value, want[name])
		}
	}
	return h.Context{Trace: trace, Span: id}
}

func list(members int, each string) string {
	all := make([]string, members)
	for i := range all {
		all[i] = fmt.Sprintf("k%02d=%s", i, each)
	}
	return strings.Join(all, ",")
}

func w3cCases() []formatCase {
	parent := func(value string) []string { return []string{"traceparent: " + value} }
	with := func(lines ...string) []string { return append([]string{someParent}, lines...) }
	ids, wide := someTrace+"-"+someSpan, strings.Repeat("x", 95)
	return []formatCase{
		{nil, "", "1", "", ""},
		{with(), someTrace, "1", "", ""},
		{parent("00-" + ids + "-00"), someTrace, "0", "", ""},
		{parent("00-" + ids + "-f1"), someTrace, "1", "", ""},
		{parent("7e-" + ids + "-01-future"), someTrace, "1", "", ""},
		{parent("00-" + ids + "-01-future"), "", "1", "", ""},
		{parent("ff-" + ids + "-01"), "", "1", "", ""},
		{parent("00-" + someTrace + "-0000000000000000-01"), "", "1", "", ""},
		{with(someParent, "tracestate: a=1"), "", "1", "", ""},
		{[]string{"tracestate: a=1", "baggage: b=2"}, "", "1", "", "b=2"},
		{with("tracestate: a=1", "tracestate: ", "tracestate: t@v=2 3", "baggage: b=%20;p", "baggage: c="), someTrace, "1", "a=1,t@v=2 3", "b=%20;p,c="},
		{with("tracestate: a=1,B=2", "baggage: novalue"), someTrace, "1", "", ""},
		{with("tracestate: " + list(32, "v")), someTrace, "1", list(32, "v"), ""},
		{with("tracestate: " + list(33, "v")), someTrace, "1", "", ""},
		{with("tracestate: "+list(6, wide), "baggage: "+list(40, wide)), someTrace, "1", list(5, wide), list(10, wide)},
	}
}

func otherCases() []formatCase {
	one := func(lines ...string) []string { return lines }
	b3 := func(rest ...string) []string {
		return append([]string{"X-B3-TraceId: " + someTrace, "X-B3-SpanId: " + someSpan}, rest...)
	}
	ids := someTrace + "-" + someSpan
	return []formatCase{
		{lines: one("b3: " + ids + "-1-" + someSpan), trace: someTrace, decision: "1"},
		{lines: one("b3: " + ids + "-0"), trace: someTrace, decision: "0"},
		{lines: one("b3: " + ids + "-d"), trace: someTrace, decision: "d"},
		{lines: one("b3: " + ids), trace: someTrace, decision: "1"},
		{lines: one("b3: " + ids[16:] + "-" + someSpan), trace: shortTrace, decision: "1"},
		{lines: one("b3: 0"), decision: "0"},
		{lines: one("b3: " + ids + "-2"), decision: "1"},
		{lines: one("b3: " + ids[1:] + "-0"), decision: "1"},
		{lines: b3(), trace: someTrace, decision: "1"},
		{lines: b3("X-B3-Sampled: 0"), trace: someTrace, decision: "0"},
		{lines: b3("X-B3-Sampled: false"), trace: someTrace, decision: "0"},
		{lines: b3("X-B3-Flags: 1", "X-B3-Sampled: 0"), trace: someTrace, decision: "d"},
		{lines: one("X-B3-TraceId: " + someTrace), decision: "1"},
		{lines: one("uber-trace-id: " + someTrace + ":" + someSpan + ":0:1"), trace: someTrace, decision: "1"},
		{lines: one("uber-trace-id: " + someTrace[16:] + "%3Af0%3A" + someSpan + "%3A00"), trace: shortTrace, decision: "0"},
		{lines: one("uber-trace-id: " + someTrace + ":" + someSpan + ":0:3"), trace: someTrace, decision: "d"},
		{lines: one("uber-trace-id: " + someTrace + ":0:0:0"), decision: "1"},
		// The later of the propagators wins, and B3's single header beats its others.
		{lines: one("b3: "+otherTrace+"-"+someSpan+"-0", someParent), trace: someTrace, decision: "1"},
		{lines: b3("uber-trace-id: " + otherTrace + ":" + someSpan + ":0:0"), trace: someTrace, decision: "1"},
		{lines: b3("b3: " + otherTrace + "-" + someSpan + "-0"), trace: otherTrace, decision: "0"},
		{lines: one("traceparent: broken", "b3: "+ids+"-0"), trace: someTrace, decision: "0"},
	}
}

var allPropagators = []string{"--propagators", "jaeger,b3,b3multi,tracecontext,baggage"}

// Each request is sent twice, as in HTTP/2 its fields are then indexes. The relays write and read both versions.
func TestContextCrossesInEveryFormat(t *testing.T) {
	t.Parallel()
	for name, flags := range map[string][]string{"default": nil, "all": allPropagators} {
		t.Run(name, func(t *testing.T) {
			cases := w3cCases()
			if flags == nil {
				h.Long(t)
				cases = append(cases, formatCase{lines: []string{"b3: " + someTrace + "-" + someSpan + "-0"}, decision: "1"})
			} else {
				cases = append(cases, otherCases()...)
			}
			fence := h.NewFence(t)
			agent := fence.Agent(t, flags...)
			agent.Tolerate("carried_cut")
			agent.IgnoreSpans()
			last := fence.Relay(t, "go", "last", h.GRPC, mirror(t, h.HTTP))
			for _, scheme := range []h.Scheme{h.HTTP, h.H2C} {
				first := fence.Relay(t, "go", "first-"+string(scheme), scheme, last.Target())
				agent.Attached(t, first.Name, "go")
				for i, c := range slices.Concat(cases, cases) {
					path := fmt.Sprintf("/%s/%d", scheme, i)
					call := c.check(t, reflected(t, first.Target(), "/relay/relay"+path, c.lines...), flags != nil)
					if c.decision == "0" {
						continue
					}
					if s := agent.Await(t, h.Key{Service: "last", Kind: "client", Path: path}); s.Context != call || s.TraceState != c.tracestate {
						t.Errorf("%.200q: the call had %v, but its span is %v with the tracestate %q", c.lines, call, s, s.TraceState)
					}
				}
				got := reflected(t, first.Target(), "/relay/relay/random", "traceparent: 00-"+someTrace+"-"+someSpan+"-03")
				if !strings.HasSuffix(got.Get("Traceparent"), "-03") {
					t.Errorf("the random flag is lost in %q", got)
				}
			}
		})
	}
}

func TestEveryFormatIsWrittenUnderTLS(t *testing.T) {
	t.Parallel()
	if !allowsUserWrites(t) {
		t.Skip("needs user writes")
	}
	fence := h.NewFence(t)
	agent := fence.Agent(t, allPropagators...)
	agent.Tolerate("carried_cut")
	agent.IgnoreSpans()
	for _, scheme := range []h.Scheme{h.HTTPS, h.H2} {
		relay := fence.Relay(t, "go", string(scheme), h.HTTP, mirror(t, scheme))
		agent.Attached(t, relay.Name, "go") // An HTTP/2 connection from before then would never get a header.
		h.Eventually(t, func() error {
			if got := reflected(t, relay.Target(), "/relay/"); got.Get("B3") == "" {
				return fmt.Errorf("a call has only %q", got)
			}
			return nil
		})
		for _, c := range slices.Concat(w3cCases(), otherCases()) {
			c.check(t, reflected(t, relay.Target(), "/relay/", c.lines...), true)
		}
	}
}

// passingOn starts a proxy, which sends on every header that it gets.
func passingOn(t *testing.T, fence h.Place, agent *h.Agent) h.Target {
	proxy := fence.Start(t, h.Command{
		Name: "proxy", Args: []string{h.Tool(t, "node"), h.Bin("passing.mjs")}, Env: []string{"BACKEND=" + mirror(t, h.HTTP).Addr},
	}).Ready(t)
	agent.Attached(t, "proxy", "node")
	return h.Target{Scheme: h.HTTP, Addr: proxy.Addr}
}

func TestAProxyPassesOnEachHeaderOnce(t *testing.T) {
	h.Long(t)
	t.Parallel()
	fence := h.NewFence(t)
	agent := fence.Agent(t, append([]string{guessing, noHelpers}, allPropagators...)...)
	proxy := passingOn(t, fence, agent)
	lines := []string{
		someParent, "tracestate: a=1", "baggage: b=2", "b3: " + someTrace + "-" + someSpan + "-1", "X-B3-TraceId: " + someTrace,
		"X-B3-SpanId: " + someSpan, "X-B3-Sampled: 1", "uber-trace-id: " + someTrace + ":" + someSpan + ":0:1",
	}
	call := formatCase{lines, someTrace, "1", "a=1", "b=2"}.check(t, reflected(t, proxy, "/all", lines...), true)
	served := agent.Expect(t, h.Context{Trace: someTrace, Span: someSpan}, h.Server("proxy", "/all", 200).Over(h.Client("proxy", "/all", 200)))
	if served.Children[0].Context != call {
		t.Errorf("the call had %v, but its span is %v", call, served.Children[0])
	}

	// Baggage alone is passed on by the proxy, and the rest is added.
	formatCase{decision: "1", baggage: "b=2"}.check(t, reflected(t, proxy, "/baggage", "baggage: b=2"), true)
	agent.Expect(t, h.Context{}, h.Server("proxy", "/baggage", 200).Over(h.Client("proxy", "/baggage", 200)))
}

func TestContextCountsOnlyFromTrustedNetworks(t *testing.T) {
	h.Long(t)
	t.Parallel()
	lines := []string{"traceparent: 00-" + someTrace + "-" + someSpan + "-00", "tracestate: a=1", "baggage: b=2"}
	t.Run("trusted", func(t *testing.T) {
		fence := h.NewFence(t)
		agent := fence.Agent(t, "--trusted-networks", "10.0.0.0/8,127.0.0.0/31")
		relay := fence.Relay(t, "go", "edge", h.HTTP, mirror(t, h.HTTP))
		agent.Attached(t, "edge", "go")
		formatCase{lines, someTrace, "0", "a=1", "b=2"}.check(t, reflected(t, relay.Target(), "/relay/", lines...), false)
	})
	t.Run("not trusted", func(t *testing.T) {
		fence := h.NewFence(t)
		agent := fence.Agent(t, "--trusted-networks", "10.0.0.0/8,127.0.0.2/31,::1/128", noHelpers)
		inner := fence.Relay(t, "go", "inner", h.HTTP, mirror(t, h.HTTP))
		edge := fence.Relay(t, "go", "edge", h.HTTP, inner.Target())
		agent.Attached(t, "inner", "go")
		agent.Attached(t, "edge", "go")
		for _, route := range []string{"/relay", "/forward"} {
			call := formatCase{lines: lines, decision: "1"}.check(t, reflected(t, edge.Target(), route+"/relay"+route, lines...), false)
			root := agent.Expect(t, h.Context{}, h.Server("edge", route+"/relay"+route, 200).Over(h.Client("edge", "/relay"+route, 200).Over(
				h.Server("inner", "/relay"+route, 200).From("same_node").Over(h.Client("inner", route, 200)))))
			if root.Trace != call.Trace {
				t.Errorf("the last call is in the trace %s, and not in %s", call.Trace, root.Trace)
			}
		}

		// What a proxy passes on is replaced, for servers that trust the proxy.
		got := reflected(t, passingOn(t, fence, agent), "/", lines[0])
		call := formatCase{lines: lines, decision: "1"}.check(t, got, false)
		if served := agent.Expect(t, h.Context{}, h.Server("proxy", "/", 200).Over(h.Client("proxy", "/", 200))); served.Children[0].Context != call {
			t.Errorf("the call had %v, but its span is %v", call, served.Children[0])
		}
	})
}
