package memory

import (
	"fmt"
	"math"
	"math/rand/v2"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/underspan/underspan/internal/span"
	"github.com/underspan/underspan/internal/traces"
)

func TestSelfTimeAndCriticalPath(t *testing.T) {
	f := newFixture(t, MinSize)
	f.add(
		f.span(1, 5, 4, "bank POST /pay", 45, 95), // outlasts its parent
		f.span(1, 3, 1, "shop >GET", 12, 20, span.String("server.address", "::1"), span.Int("server.port", 80)),
		f.span(1, 2, 1, "shop >SELECT", 10, 30, span.String("url.full", "x"), span.String("db.query.text", "SELECT ?")),
		failed(f.span(1, 4, 1, "shop >POST", 40, 90, span.String("error.type", "503"), span.Int("http.response.status_code", 503))),
		f.span(1, 1, 99, "shop GET /cart", 0, 100),
	)
	trace := f.Trace(traceID(1))
	var rows []string
	for _, s := range trace.Spans {
		rows = append(rows, fmt.Sprint(s.Depth, " ", s.Name, "|", s.Detail, "|", s.Status, "|", s.Self, s.Critical, s.Path))
	}
	equal(t, "rows", rows, []string{
		"0 GET /cart|||30ms 30ms [[0s 10ms] [30ms 40ms] [90ms 100ms]]",
		"1 SELECT|SELECT ?||20ms 20ms [[10ms 30ms]]",
		"1 GET|[::1]:80||8ms 0s []",
		"1 POST||503|5ms 5ms [[40ms 45ms]]",
		"2 POST /pay|||50ms 45ms [[45ms 90ms]]",
	})
	equal(t, "summary", []any{trace.Longest.Name, trace.Errors, trace.Services, trace.Duration, len(trace.Resources)},
		[]any{"POST /pay", 1, []string{"shop", "bank"}, 100 * time.Millisecond, 2})
}

func TestAnyParentsMakeAWaterfall(t *testing.T) {
	random := rand.New(rand.NewPCG(7, 8))
	f := newFixture(t, 8<<20)
	for id := 1; id <= 300; id++ {
		n := 1 + random.IntN(20)
		for range n { // with circles, orphans and IDs that occur twice
			f.add(f.span(id, random.IntN(n+1), random.IntN(n+2), "shop x", random.Int64N(50), random.Int64N(100)))
		}
		trace := f.Trace(traceID(id))
		var path [][2]time.Duration
		depth := -1
		for _, s := range trace.Spans {
			if s.Depth > depth+1 || s.Self < 0 || s.Self > s.Duration || s.Critical > s.Self {
				t.Fatalf("trace %d has %+v after depth %d", id, s, depth)
			}
			path, depth = append(path, s.Path...), s.Depth
		}
		slices.SortFunc(path, func(a, b [2]time.Duration) int { return int(a[0] - b[0]) })
		for i := 1; i < len(path); i++ {
			if path[i][0] < path[i-1][1] {
				t.Fatalf("the path of trace %d overlaps itself: %v", id, path)
			}
		}
		equal(t, "spans", len(trace.Spans), n)
	}
}

func TestSearch(t *testing.T) {
	f := newFixture(t, MinSize)
	f.add(
		f.span(1, 2, 1, "bank POST /pay", 1, 40, span.String("url.path", "/Pay/Ärger")), f.span(1, 1, 0, "shop GET /cart", 0, 50),
		failed(f.span(2, 1, 0, "shop GET /cart", 100, 105, span.Int("http.response.status_code", 503))),
		f.span(3, 1, 0, "shop GET /", 200, 220), f.span(4, 2, 1, "bank POST /pay", 301, 302),
	)
	f.Add(f.span(5, 1, 0, "shop GET /unsampled", 0, 1), true, false)
	f.add(f.span(4, 1, 0, "shop GET /cart", 300, 310))
	for q, want := range map[traces.Query]string{
		{}: "4321", {Slowest: true}: "1342", {Limit: 2}: "43+", {Limit: 1, Slowest: true}: "1+", {Limit: 4}: "4321",
		{Service: "bank"}: "41", {Service: "ban"}: "", {Route: "GET /cart"}: "421", {Route: "/cart"}: "421", {Route: "/"}: "3",
		{Service: "bank", Route: "/cart"}: "", {Failed: true}: "2", {Min: 20 * time.Millisecond}: "31", {Service: "shop", Max: 9 * time.Millisecond}: "2",
		{Text: "pay/äRG"}: "1", {Text: "status_code=503"}: "2", {Text: traceID(3).String()}: "3", {Text: "000"}: "",
		{After: 2, Until: 5}: "32", {After: 5, Until: 6, Service: "bank"}: "4", {After: 4}: "4", {After: 1, Until: 1}: "",
	} {
		results, got := f.Search(q), ""
		for _, trace := range results.Traces {
			got += trace.ID[31:]
		}
		if results.More {
			got += "+"
		}
		equal(t, fmt.Sprintf("%+v", q), []any{got, results.Cursor}, []any{want, uint64(6)})
	}
}

func TestOverviewCountsWhatIsNotSampled(t *testing.T) {
	f := newFixture(t, MinSize)
	for i := range int64(10_000) { // 100 a second, which take from 1 to 100 ms
		s := f.span(1, 1, 0, "shop GET /cart", 10*i-1-i%100, 10*i)
		s.Failed = i%10 == 0
		f.Add(s, true, false)
	}
	f.add(f.span(1, 1, 0, "shop >SELECT", 0, 99_999), f.span(2, 1, 0, "curl >GET", 99_000, 99_007))
	f.Add(f.span(3, 1, 0, "shop GET /cart", 0, 1), false, true)
	f.clock = 100_000 * ms

	o := f.Overview(time.Minute, true)
	curl, shop := o.Services[0], o.Services[1]
	equal(t, "curl", []any{curl.Outgoing, curl.P50, curl.P99}, []any{true, 7 * time.Millisecond, 7 * time.Millisecond})
	equal(t, "shop", []any{shop.Outgoing, shop.Requests, shop.Errors, shop.Rate, shop.Max, shop.Routes[0].Stats, shop.Routes[1].Name},
		[]any{false, uint64(6000), uint64(600), 100.0, 100 * time.Millisecond, shop.Stats, "SELECT"})
	if math.Abs(shop.P50.Seconds()/0.050-1) > 0.07 || math.Abs(shop.P99.Seconds()/0.099-1) > 0.07 {
		t.Errorf("p50 is %v and p99 %v", shop.P50, shop.P99)
	}
	equal(t, "points", []any{len(shop.Points), shop.Points[3].Rate, o.Step}, []any{13, 100.0, 5 * time.Second})
	equal(t, "all requests", f.Overview(0, false).Services[1].Requests, uint64(10_000))

	f.clock += int64(time.Hour)
	equal(t, "services an hour later", len(f.Overview(0, false).Services), 0)
	f.clock = 0
	f.Overview(0, false)
	f.add(f.span(4, 1, 0, "shop GET /cart", 0, 1))
	equal(t, "requests after the clock is set back", f.Overview(time.Minute, true).Services[0].Requests, uint64(1))
}

func TestEachDurationIsNearItsBin(t *testing.T) {
	for d := 10_000.0; d < float64(4*time.Hour); d *= 1.01 {
		if middle := middleOf(binOf(int64(d))); math.Abs(float64(middle)/d-1) > 0.063 {
			t.Fatalf("%v is taken for %v", time.Duration(d), time.Duration(middle))
		}
	}
}

func TestMap(t *testing.T) {
	f := newFixture(t, MinSize)
	bank := []span.Attr{span.String("server.address", "10.0.0.1"), span.Int("server.port", 80)}
	consume := f.span(3, 9, 0, "mailer process", 0, 1, span.String("messaging.system.name", "kafka"))
	consume.Kind = span.Consumer
	f.add(
		f.span(1, 1, 0, "shop GET /", 0, 50), f.span(1, 2, 1, "shop >GET", 0, 10, bank...), failed(f.span(1, 3, 2, "bank GET", 1, 9)),
		f.span(2, 4, 77, "shop >GET", 0, 30, bank...), f.span(4, 10, 78, "bank GET", 0, 1), // each without its other end
		f.span(1, 5, 3, "bank >SELECT", 2, 3, span.String("db.system.name", "redis")),
		f.span(1, 6, 1, "shop >GET", 2, 4, span.String("server.address", "tax.example")),
		f.span(1, 7, 1, "shop >send", 2, 3, span.String("messaging.system", "kafka")), consume,
	)
	m := f.Map()
	var edges []string
	for _, e := range m.Edges {
		edges = append(edges, fmt.Sprint(m.Nodes[e.From].Name, "{", m.Nodes[e.To].Name, " ", m.Nodes[e.To].Kind, "} ", e.Calls, e.Errors, e.Mean))
	}
	equal(t, "edges", strings.Join(edges, "; "), "bank{redis database} 1 0 1ms; callers{shop service} 1 0 50ms; kafka{mailer service} 1 0 1ms; "+
		"shop{bank service} 2 1 20ms; shop{kafka broker} 1 0 1ms; shop{tax.example peer} 1 0 2ms")
}

func TestDownloads(t *testing.T) {
	f := newFixture(t, MinSize)
	s := failed(f.span(1, 2, 1, "shop >GET", 0, 3, span.Int("n", 5), span.Attr{Key: "l", Str: "a\nb", IsList: true}))
	s.Start, s.End = 1_000_000, 4_000_000
	f.add(s)
	for format, want := range map[traces.Format][]string{
		traces.OTLP: {"shop {", " End:4000000 ", " Failed:true "},
		traces.Jaeger: {
			`{"data":[{"traceID":"` + traceID(1).String(), `"refType":"CHILD_OF"`, `"startTime":1000,"duration":3000`, `"p1":{"serviceName":"shop"`,
			`{"key":"n","type":"int64","value":5}`, `"value":"[\"a\",\"b\"]"`, `{"key":"error","type":"bool","value":true}`, `"logs":[]`,
		},
	} {
		got, err := f.Download(traceID(1), format)
		for _, part := range want {
			if err != nil || !strings.Contains(string(got), part) {
				t.Errorf("%s lacks %s: %s (%v)", format, part, got, err)
			}
		}
		if got, _ := f.Download(traceID(2), format); got != nil {
			t.Errorf("a trace that is not there gives %s", got)
		}
	}
}

func TestFindings(t *testing.T) {
	f := newFixture(t, MinSize)
	f.add(
		failed(f.span(1, 1, 0, "shop GET /cart", 0, 1000, span.Int(span.CPUTime, 900), span.Int(span.CPUWait, 250_000))),
		failed(f.span(1, 2, 1, "shop >GET gives up", 10, 50)), f.span(1, 3, 2, "proxy GET", 11, 70), failed(f.span(1, 4, 3, "bank GET late", 12, 60)),
		failed(f.span(1, 5, 1, "shop >GET lossy", 100, 900, span.Int(span.Retransmissions, 3), span.Int(span.RoundTrip, 80))),
		f.span(2, 1, 0, "shop GET /", 0, 9, span.Int(span.Retransmissions, 0)), f.span(2, 2, 1, "shop >A", 0, 4), f.span(2, 3, 1, "shop >B", 4, 7),
	)
	for id, want := range map[int][]string{
		1: {"First to fail 0s GET late", "Most of the time 800ms GET lossy", "3 TCP retransmissions 0s GET lossy", "Waiting for a CPU 250ms GET /cart"},
		2: {"Largest share of the time 4ms A"},
	} {
		var got []string
		trace := f.Trace(traceID(id))
		for _, found := range trace.Findings {
			got = append(got, fmt.Sprint(found.Text, " ", found.Duration, " ", trace.Spans[found.Span].Name))
		}
		equal(t, "findings", got, want)
	}
}
