package e2e

import (
	"bytes"
	"encoding/json"
	"encoding/pem"
	"fmt"
	"io"
	"maps"
	"net/http"
	"net/http/httptest"
	"net/url"
	"os"
	"os/exec"
	"path/filepath"
	"slices"
	"strings"
	"sync"
	"sync/atomic"
	"testing"

	h "github.com/underspan/underspan/test/internal/harness"
)

// callReport is what a callee has received.
type callReport struct {
	Header http.Header
	// From is the connection, and Body a digest.
	From, Body string
	// Earlier has the traceparents of the call that was redirected to this one.
	Earlier []string
}

func reportCall(w http.ResponseWriter, r *http.Request) {
	if rest, ok := strings.CutPrefix(r.URL.Path, "/redirect"); ok {
		http.Redirect(w, r, rest+"?"+url.Values{"earlier": r.Header["Traceparent"]}.Encode(), http.StatusFound)
		return
	}
	body, _ := io.ReadAll(r.Body) // One that is cut short has another digest.
	_ = json.NewEncoder(w).Encode(callReport{r.Header, r.RemoteAddr, h.Digest(body), r.URL.Query()["earlier"]})
}

// startReporters starts an untraced server for each scheme, and returns the environment that leads a caller to them.
func startReporters(t *testing.T) []string {
	trusted := filepath.Join(t.TempDir(), "trusted.pem")
	env := []string{"TRUSTED=" + trusted, "NODE_EXTRA_CA_CERTS=" + trusted}
	for _, scheme := range []h.Scheme{h.HTTP, h.HTTPS, h.H2C, h.H2} {
		server := httptest.NewUnstartedServer(http.HandlerFunc(reportCall))
		if scheme == h.H2C {
			server.Config.Protocols = new(http.Protocols)
			server.Config.Protocols.SetUnencryptedHTTP2(true)
		}
		if server.EnableHTTP2 = scheme == h.H2; scheme.TLS() {
			server.StartTLS()
			h.Check(t, os.WriteFile(trusted, pem.EncodeToMemory(&pem.Block{Type: "CERTIFICATE", Bytes: server.Certificate().Raw}), 0o600))
		} else {
			server.Start()
		}
		t.Cleanup(func() { server.Config.Close() })
		env = append(env, strings.ToUpper(string(scheme))+"="+server.URL)
	}
	return env
}

var callerClasses = sync.OnceValue(func() string {
	path := h.Bin("helped")
	for _, jar := range strings.Fields("httpclient httpcore commons-logging commons-codec okhttp okio") {
		path += ":/usr/share/java/" + jar + ".jar"
	}
	return path
})

var compileCaller = sync.OnceValues(func() ([]byte, error) {
	return exec.Command("javac", "-J-XX:TieredStopAtLevel=1", "-source", "8", "-target", "8", "-cp", callerClasses(), h.Bin("helped/Caller.java")).CombinedOutput()
})

// javaCaller returns the command line of Caller.java.
func javaCaller(t *testing.T, java string, options ...string) []string {
	h.Tool(t, "javac")
	for _, jar := range filepath.SplitList(callerClasses()) {
		if _, err := os.Stat(jar); err != nil {
			h.Missing(t, jar+", which `scripts/deps test` installs")
		}
	}
	if out, err := compileCaller(); err != nil {
		t.Fatalf("javac: %v\n%s", err, out)
	}
	return slices.Concat([]string{java, "-XX:TieredStopAtLevel=1", "-XX:+UseSerialGC"}, options, []string{"-cp", callerClasses(), "Caller"})
}

// caller is a running caller.mjs or Caller.java. Each of its ways is a CLIENT/SCHEME.
type caller struct {
	*h.Process
	ways  []string
	agent *h.Agent
	// unseen has an entry for each connection to a callee. It is true if all its calls came before the agent.
	unseen map[string]bool
	calls  atomic.Int64
}

// request returns one whose call has a path of its own.
func (c *caller) request(way string, headers ...string) h.Request {
	r := h.Traced("/%s/%d", way, c.calls.Add(1))
	r.Headers = headers
	return r
}

// reportOf also tells whether the call's connection had been unseen. Of calls that overlap, any may be the first.
func (c *caller) reportOf(t *testing.T, call h.Call) (got callReport, first bool) {
	t.Helper()
	if err := json.Unmarshal(call.Answer, &got); err != nil {
		t.Fatalf("%s was answered with %d %.200q", call.Path, call.Status, call.Answer)
	}
	if got.Body != h.Digest(call.Body) {
		t.Errorf("the body of %s arrived as %s, not %s", call.Path, got.Body, h.Digest(call.Body))
	}
	first, c.unseen[got.From] = c.unseen[got.From], false
	return got, first
}

// spanOf claims the span of the call that a request led to, which must be beneath the request's.
func (c *caller) spanOf(t *testing.T, call h.Call) *h.Span {
	t.Helper()
	method := map[bool]string{true: "GET", false: "POST"}[call.Body == nil]
	client := h.Client(c.Name, "/"+filepath.Base(call.Path), http.StatusOK).Method(method).From("helper")
	return c.agent.Expect(t, call.Caller, h.Server(c.Name, call.Path, http.StatusOK).Method(method).Over(client)).Children[0]
}

// carried checks that each call has one header, which names its span. The first on an older connection may have none.
func (c *caller) carried(t *testing.T, name string, value func(*h.Span) string, calls ...h.Call) {
	t.Helper()
	excused := maps.Clone(c.unseen)
	for _, call := range calls {
		if got, _ := c.reportOf(t, call); got.Header[name] == nil && excused[got.From] {
			delete(excused, got.From)
		} else if want := value(c.spanOf(t, call)); !slices.Equal(got.Header[name], []string{want}) {
			t.Errorf("%s arrived with %s: %q, want %q", call.Path, name, got.Header[name], want)
		}
	}
}

func (c *caller) startAgent(t *testing.T, fence h.Place, flags ...string) {
	t.Helper()
	for from := range c.unseen {
		c.unseen[from] = true
	}
	c.agent = fence.Agent(t, flags...)
	c.agent.IgnoreSpans()
}

func (c *caller) allCarry(t *testing.T, name string, value func(*h.Span) string) {
	t.Helper()
	var calls []h.Call
	for _, way := range c.ways {
		calls = append(calls, c.Do(t, c.request(way)))
		calls = append(calls, c.Load(t, 4, 24, func(int) h.Request { return c.request(way) })...)
	}
	c.carried(t, name, value, calls...)
}

func (c *caller) noneCarries(t *testing.T, n int) {
	t.Helper()
	for _, call := range c.Load(t, 2, n, func(i int) h.Request { return c.request(c.ways[i*len(c.ways)/n]) }) {
		if got, _ := c.reportOf(t, call); got.Header["Traceparent"] != nil {
			t.Errorf("%s arrived with %q", call.Path, got)
		}
	}
}

// lookAlike is a body of which each part could be taken for a request.
var lookAlike = bytes.Repeat([]byte("GET /inner HTTP/1.1\r\nHost: inner\r\n\r\n"), 8)

func (c *caller) keepsTheRules(t *testing.T, way string) {
	client, _, _ := strings.Cut(way, "/")
	// A pool may turn to a connection that the agent has yet to see.
	do := func(r h.Request) (call h.Call, got callReport) {
		for first := true; first; {
			r.Path = c.request(way).Path
			call = c.Do(t, r)
			got, first = c.reportOf(t, call)
		}
		return call, got
	}
	has := func(what string, got callReport, name string, want ...string) {
		t.Helper()
		if !slices.Equal(got.Header[name], want) {
			t.Errorf("%s: the call has %s: %.200q, want %.200q", what, name, got.Header[name], want)
		}
	}

	own, padding := h.NewCaller().Traceparent(), "call-cookie: "+strings.Repeat("c", 6000)
	_, got := do(c.request(way, padding, "call-traceparent: "+own))
	has("with its own", got, "Traceparent", own)
	call, got := do(c.request(way, padding, "call-authorization: Bearer token"))
	has("with a long head and a token", got, "Traceparent", c.spanOf(t, call).Traceparent())

	// Into plaintext HTTP/2 the kernel may insert a field all the same.
	if !strings.HasSuffix(way, "/h2c") {
		for _, line := range []string{"call-authorization: AWS4-HMAC-SHA256 Credential=a", "call-signature-input: sig=()"} {
			call, got = do(c.request(way, line))
			has(line, got, "Traceparent")
			c.spanOf(t, call)
		}
	}

	unsampled := c.request(way)
	unsampled.Caller.Unsampled = true
	_, got = do(unsampled)
	formatCase{trace: unsampled.Caller.Trace, decision: "0"}.check(t, got.Header, false)

	call, got = do(c.request(way, "tracestate: a=1", "baggage: "+baggageOf(1024)))
	has("with lists", got, "Traceparent", c.spanOf(t, call).Traceparent())
	has("with lists", got, "Tracestate", "a=1")
	has("with lists", got, "Baggage", baggageOf(1024))
	_, got = do(c.request(way, "baggage: a=1", "call-baggage: b=2"))
	has("with its own baggage", got, "Baggage", "b=2")

	post := c.request(way)
	post.Body = lookAlike
	if client == "url" || client == "apache" || client == "okhttp" {
		// The body then follows a read, as a new request would.
		post.Headers = []string{"call-expect: 100-continue"}
	}
	call, got = do(post)
	has("with a body", got, "Traceparent", c.spanOf(t, call).Traceparent())

	if client != "agent" && client != "once" && client != "http2" {
		call = c.Do(t, h.Traced("/%s/redirect/%d", way, c.calls.Add(1)))
		got, _ = c.reportOf(t, call)
		has("after a redirection", got, "Traceparent", c.spanOf(t, call).Traceparent())
		first := c.agent.Await(t, h.Key{Service: c.Name, Kind: "client", Path: "/redirect/" + filepath.Base(call.Path)})
		if !slices.Equal(got.Earlier, []string{first.Traceparent()}) {
			t.Errorf("%v arrived with %q", first, got.Earlier)
		}
	}
}

// survivesAKill has the agent killed amid calls that have bodies and long answers from the kernel.
func (c *caller) survivesAKill(t *testing.T) {
	n, baggage, body := 16*len(c.ways), baggageOf(1024), slices.Concat(lookAlike, h.Blob(20000))
	for _, call := range c.Load(t, 4, n, func(i int) h.Request {
		if i == n/2 {
			c.agent.Kill()
		}
		r := c.request(c.ways[i%len(c.ways)], "baggage: "+baggage)
		r.Body = body
		return r
	}) {
		got, _ := c.reportOf(t, call)
		if lists := got.Header["Baggage"]; len(got.Header["Traceparent"]) > 1 || lists != nil && !slices.Equal(lists, []string{baggage}) {
			t.Errorf("%s arrived with %q", call.Path, got)
		}
	}
}

func TestHelpersWriteHeaders(t *testing.T) {
	t.Parallel()
	const (
		nodeWays     = "agent/http agent/https once/https fetch/http fetch/https http2/h2c http2/h2"
		blockingWays = "url/http url/https apache/http apache/https okhttp/http okhttp/https"
		javaWays     = blockingWays + " client/http client/https client/h2"
	)
	type row struct {
		name, ways string
		args       func(*testing.T) []string
		env        []string
	}
	node := func(t *testing.T) []string {
		return []string{h.Tool(t, "node"), "--inspect-port=0", h.Bin("helped/caller.mjs")}
	}
	rows := []row{
		{"Node", nodeWays, node, nil},
		{"Java", javaWays, func(t *testing.T) []string { return javaCaller(t, h.Tool(t, "java")) }, nil},
	}
	if h.Slow {
		rows = append(rows, row{"Node without IPv6", "agent/https", node, []string{"SETUP=ipv4"}},
			row{"Java without IPv6", "url/https", func(t *testing.T) []string {
				return javaCaller(t, h.Tool(t, "java"), "-Djava.net.preferIPv4Stack=true")
			}, nil})
		for version, ways := range map[int]string{8: blockingWays, 11: javaWays, 21: javaWays, 25: javaWays} {
			rows = append(rows, row{fmt.Sprint("Java ", version), ways, func(t *testing.T) []string {
				// The JDK's own classes, which the helper patches, are otherwise taken on trust.
				return javaCaller(t, h.OtherJava(t, version), "-Xverify:all")
			}, nil})
		}
	}
	for _, row := range rows {
		t.Run(row.name, func(t *testing.T) {
			t.Parallel()
			fence := h.NewFence(t)
			command := h.Command{Name: "caller", Args: row.args(t), Env: append(startReporters(t), row.env...)}
			c := &caller{Process: fence.Start(t, command).Ready(t), ways: strings.Fields(row.ways), unseen: map[string]bool{}}
			t.Cleanup(func() { _ = os.Remove(attachSocket(c.Process)) })
			c.noneCarries(t, 200)

			c.startAgent(t, fence)
			c.allCarry(t, "Traceparent", (*h.Span).Traceparent)
			for _, way := range c.ways {
				t.Run(way, func(t *testing.T) { c.keepsTheRules(t, way) })
			}
			c.survivesAKill(t)
			c.noneCarries(t, 2*len(c.ways))

			c.startAgent(t, fence, "--propagators", "b3,tracecontext")
			c.allCarry(t, "B3", func(s *h.Span) string { return s.Trace + "-" + s.Span + "-1" })
			c.agent.Finish(t)

			c.startAgent(t, fence, "--propagation", "tcp-option")
			c.noneCarries(t, 4*len(c.ways))
		})
	}
}
