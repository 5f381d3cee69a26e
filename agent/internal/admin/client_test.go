package admin

import (
	"context"
	"errors"
	"fmt"
	"net/http"
	"net/http/httptest"
	"strings"
	"testing"
	"time"

	"github.com/underspan/underspan/agent/internal/agenttest"
	"github.com/underspan/underspan/export"
	"github.com/underspan/underspan/internal/span"
	"github.com/underspan/underspan/internal/traces"
)

// serveStore returns a client of a server that needs a token, and what adds trace n to its store.
func serveStore(t *testing.T) (client Client, add func(n byte) string) {
	pipeline, err := export.New(export.Options{StoreSize: 1 << 20, Getenv: func(name string) string {
		return map[string]string{"OTEL_TRACES_EXPORTER": "none"}[name]
	}})
	agenttest.Must(t, err)
	t.Cleanup(func() { agenttest.Must(t, pipeline.Shutdown(context.Background())) })
	s, err := Listen(Options{Addr: "127.0.0.1:0", Token: "sesame", Traces: pipeline.Recent(), Log: quiet})
	agenttest.Must(t, err)
	t.Cleanup(func() { s.Close() })
	shop := &span.Resource{Service: "shop"}
	return Client{Addr: s.Addr(), Token: "sesame"}, func(n byte) string {
		now := time.Now().UnixNano()
		pipeline.Export(&span.Span{TraceID: span.TraceID{n}, ID: span.ID{n}, Sampled: true, Kind: span.Server, Name: "GET /a&b", Start: now - 5e6, End: now, Resource: shop})
		return span.TraceID{n}.String()
	}
}

func TestClientAsksTheStore(t *testing.T) {
	client, add := serveStore(t)
	id := add(1)
	overview, err := client.Overview(t.Context(), time.Minute)
	agenttest.Must(t, err)
	results, err := client.Search(t.Context(), traces.Query{Service: "shop", Route: "/a&b", Min: 1500 * time.Microsecond, Max: time.Second, Slowest: true, Limit: 3})
	agenttest.Must(t, err)
	trace, err := client.Trace(t.Context(), id)
	agenttest.Must(t, err)
	if overview.Services[0].Requests != 1 || results.Traces[0].ID != id || trace.Spans[0].Critical != 5*time.Millisecond {
		t.Errorf("got %+v, %+v and %+v", overview, results, trace)
	}

	for path, want := range map[string]string{
		"/api/traces/" + strings.Repeat("f", 32): "there is no trace", "/api/traces/abc": "not a trace ID", "/api/traces/" + id + "?format=xml": "otlp or jaeger",
		"/api/traces?min=5": `min: "5" is not a duration`, "/api/traces?limit=1001": "from 1 to 1000", "/api/traces?servce=a": "no known parameter",
		"/api/traces?min=2s&max=1s": "above max", "/api/traces?sort=up": "newest or slowest", "/api/services?window=-1s": "not a duration",
	} {
		_, err := ask(t.Context(), client, path, "", func(*any) bool { return true })
		agenttest.Contains(t, fmt.Sprint(err), want)
	}
	_, err = Client{Addr: client.Addr}.Trace(t.Context(), id)
	agenttest.Contains(t, fmt.Sprint(err), "UNDERSPAN_TOKEN")
	_, err = Client{Addr: listen(t).Addr()}.Trace(t.Context(), id)
	agenttest.Contains(t, fmt.Sprint(err), "--store-size")
}

func TestFollowGivesEachNewTraceOnce(t *testing.T) {
	client, add := serveStore(t)
	old := add(0xff)
	ctx, stop := context.WithCancel(t.Context())
	defer stop()
	go func() {
		for n := byte(1); ctx.Err() == nil && n < 0xff; n++ {
			add(n)
			time.Sleep(time.Duration(n) * time.Millisecond)
		}
	}()
	var got []string
	enough := errors.New("enough")
	err := client.Follow(ctx, traces.Query{Service: "shop"}, 5*time.Millisecond, func(r *traces.Results) error {
		for _, trace := range r.Traces {
			got = append(got, trace.ID)
		}
		if len(got) < 10 {
			return nil
		}
		return enough
	})
	if !errors.Is(err, enough) {
		t.Fatal(err)
	}
	first, _ := traces.ParseTraceID(got[0])
	for i, id := range got {
		if id == old || id != (span.TraceID{first[0] + byte(i)}).String() {
			t.Fatalf("got %v", got)
		}
	}
}

func TestGuard(t *testing.T) {
	const local, remote = "127.0.0.1:5000", "192.0.2.1:5000"
	loopback, open := guard{loopback: true}, guard{}
	locked, lockedLoopback := guard{token: "sesame"}, guard{token: "sesame", loopback: true}
	for _, c := range []struct {
		guard             guard
		from, url, header string
		want              int
	}{
		{loopback, local, "localhost:9464/api/map", "", 200},
		{loopback, local, "[::1]:9464/api/map", "Origin: http://[::1]:9464", 200},
		{loopback, local, "127.0.0.1/api/map", "Sec-Fetch-Site: same-origin", 200},
		{loopback, local, "localhost/", "Sec-Fetch-Site: cross-site", 200},
		{loopback, local, "localhost/api/map", "Sec-Fetch-Site: cross-site", 403},
		{loopback, local, "localhost.example:9464/status", "", 403},
		{loopback, local, "127.0.0.1.example/", "", 403},
		{loopback, local, "localhost:9464/api/map", "Origin: http://localhost:3000", 403},
		{loopback, local, "localhost:9464/api/map", "Origin: null", 403},
		{open, remote, "node/", "", 403},
		{open, remote, "localhost/status", "", 403},
		{open, remote, "node/api/map", "Authorization: Bearer ", 403},
		{open, local, "localhost/api/map", "", 403},
		{open, local, "site.example/status", "", 403},
		{open, local, "localhost/status", "", 200},
		{locked, remote, "node/", "", 401},
		{locked, local, "localhost/status", "", 401},
		{locked, remote, "node/api/map", "Authorization: Bearer sesam", 401},
		{locked, remote, "node/api/map", "Authorization: bearer sesame", 200},
		{locked, remote, "node/api/map", "Authorization: Basic bWU6c2VzYW1l", 200},
		{lockedLoopback, local, "localhost/api/map", "", 401},
	} {
		request, response := httptest.NewRequest(http.MethodGet, "http://"+c.url, nil), httptest.NewRecorder()
		if name, value, ok := strings.Cut(c.header, ": "); ok {
			request.Header.Set(name, value)
		}
		request.RemoteAddr, c.guard.next = c.from, http.HandlerFunc(func(http.ResponseWriter, *http.Request) {})
		c.guard.ServeHTTP(response, request)
		if response.Code != c.want || !strings.Contains(response.Header().Get("Content-Security-Policy"), "default-src 'none'") {
			t.Errorf("%+v: got %d with %v", c, response.Code, response.Header())
		}
	}
}

func TestHealthNeedsNoToken(t *testing.T) {
	client, _ := serveStore(t)
	for path, want := range map[string]int{"/healthz": 200, "/readyz": 503, "/status": 401, "/": 401, "/api/traces": 401} {
		if got, _ := agenttest.Get(t, client.Addr, path); got != want {
			t.Errorf("%s: got %d, want %d", path, got, want)
		}
	}
}
