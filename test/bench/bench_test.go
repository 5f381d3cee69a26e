package main

import (
	"fmt"
	"math/rand/v2"
	"regexp"
	"strings"
	"testing"
	"time"

	tracepb "go.opentelemetry.io/proto/otlp/trace/v1"
	"google.golang.org/protobuf/proto"
)

// randomExport has the wire form of an export request, and holds the returned number of spans.
func randomExport(t testing.TB, r *rand.Rand) ([]byte, uint64) {
	var data tracepb.TracesData
	var spans uint64
	for range r.IntN(4) {
		resource := &tracepb.ResourceSpans{SchemaUrl: "schema"}
		for range r.IntN(4) {
			scope := &tracepb.ScopeSpans{SchemaUrl: "schema"}
			for range r.IntN(50) {
				scope.Spans = append(scope.Spans, &tracepb.Span{Name: strings.Repeat("x", r.IntN(300))})
				spans++
			}
			resource.ScopeSpans = append(resource.ScopeSpans, scope)
		}
		data.ResourceSpans = append(data.ResourceSpans, resource)
	}
	wire, err := proto.Marshal(&data)
	if err != nil {
		t.Fatal(err)
	}
	return wire, spans
}

func TestTheSinkCountsEverySpan(t *testing.T) {
	r := rand.New(rand.NewPCG(1, 2))
	for range 200 {
		wire, want := randomExport(t, r)
		if got, err := countFields(wire, pathToSpans); got != want || err != nil {
			t.Fatalf("counted %d, %v; want %d", got, err, want)
		}
		if len(wire) == 0 {
			continue
		}
		if _, err := countFields(wire[:len(wire)-1], pathToSpans); err == nil {
			t.Fatal("a truncated export was accepted")
		}
	}
}

func FuzzCountFields(f *testing.F) {
	f.Add([]byte("\x0a\x04\x12\x02\x12\x00"))
	f.Fuzz(func(t *testing.T, wire []byte) {
		if n, _ := countFields(wire, pathToSpans); n > uint64(len(wire)/2) {
			t.Errorf("%d spans in %d bytes", n, len(wire))
		}
	})
}

func TestParseLoad(t *testing.T) {
	const totals, rate = "  120034 requests in 3.00s, 14.88MB read\n", "Requests/sec:  40011.33\n"
	const h2load = "finished in 3.00s, 40011.33 req/s, 1MB/s\nrequests: 9 total, 9 started, 9 done, 120034 succeeded, %d failed, 0 errored\n"
	for pattern, out := range map[*regexp.Regexp]string{wrkTotals: totals + rate, h2loadTotals: fmt.Sprintf(h2load, 0)} {
		if got, err := parseLoad(pattern, out); err != nil || got != (load{120034, 40011.33}) {
			t.Errorf("got %+v, %v", got, err)
		}
	}
	for out, pattern := range map[string]*regexp.Regexp{
		"": wrkTotals,
		"  0 requests in 3.00s, 0.00B read\nRequests/sec:      0.00\n":             wrkTotals,
		totals + "  Socket errors: connect 0, read 2, write 0, timeout 0\n" + rate: wrkTotals,
		totals + "  Non-2xx or 3xx responses: 7\n" + rate:                          wrkTotals,
		fmt.Sprintf(h2load, 10): h2loadTotals,
	} {
		if _, err := parseLoad(pattern, out); err == nil {
			t.Errorf("accepted %q", out)
		}
	}
}

func TestLatencyLeavesOutTheStart(t *testing.T) {
	log := strings.Repeat("1\t200\t90000\n", 250) + strings.Repeat("2\t200\t100\n", 985) + strings.Repeat("3\t200\t700\n", 15)
	if got, err := parseLatencies(log); err != nil || got != 700*time.Microsecond {
		t.Errorf("got %v, %v", got, err)
	}
}

func TestTheReportChargesTheAgentToTheTracedSide(t *testing.T) {
	untraced, traced := &result{side: sides[0]}, &result{side: sides[1]}
	for _, agentMillis := range []int{8, 2, 4} {
		s := sample{load: load{1000, 300}, serviceCPU: 22 * time.Millisecond,
			agentCPU: time.Duration(agentMillis) * time.Millisecond, due: 1000, received: 990}
		s.status.Losses.Requests = map[string]uint64{"ring_full": 10, "shutdown": 0}
		traced.samples = append(traced.samples, s)
		untraced.samples = append(untraced.samples, sample{load: load{1000, 400}, serviceCPU: 20 * time.Millisecond})
	}
	var out strings.Builder
	if err := printReport(&out, "example", []*result{untraced, traced}, false); err != nil {
		t.Fatal(err)
	}
	got := strings.Join(strings.Fields(out.String()), " ")
	for _, want := range []string{
		"underspan 26.0 [24.0-30.0] 4.00 1.30 [1.20-1.50] 300 0.75 [0.75-0.75]", "2970 spans received, of 3000", "lost: 30 ring_full;",
	} {
		if !strings.Contains(got, want) {
			t.Errorf("no %q in\n%s", want, &out)
		}
	}
}

func TestManyRoundsGiveTheMiddleHalf(t *testing.T) {
	var r result
	for _, rate := range []float64{8, 1, 7, 2, 6, 3, 5, 4} {
		r.samples = append(r.samples, sample{load: load{perSecond: rate}})
	}
	if _, got := r.spread(1, func(_ int, s sample) float64 { return s.perSecond }); got != "4.5 [3.0-6.0]" {
		t.Errorf("got %s", got)
	}
}

func TestARunMustAccountForEverySpan(t *testing.T) {
	for _, c := range []struct {
		received, counted, lost uint64
		ratio                   float64
		valid                   bool
	}{
		{100, 100, 0, 1, true}, {108, 108, 0, 1, true}, {90, 90, 10, 1, true}, {90, 100, 9, 1, false}, {0, 0, 100, 1, false},
		{1, 100, 0, 0.01, true}, {1, 99, 0, 0.01, false},
	} {
		s := sample{due: 100, received: c.received, counted: c.counted}
		s.status.Losses.Requests = map[string]uint64{"ring_full": c.lost}
		if err := s.accountForSpans(c.ratio); (err == nil) != c.valid {
			t.Errorf("%+v: %v", c, err)
		}
	}
}
