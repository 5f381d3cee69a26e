package memory

import (
	"encoding/binary"
	"fmt"
	"math/rand/v2"
	"reflect"
	"runtime"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/underspan/underspan/internal/span"
	"github.com/underspan/underspan/internal/span/spantest"
)

const ms = int64(time.Millisecond)

// fixture is a store with a clock that the test sets, in nanoseconds from spantest.Epoch.
type fixture struct {
	*Store
	clock     int64
	resources map[string]*span.Resource
}

func newFixture(t testing.TB, size int) *fixture {
	f := &fixture{resources: map[string]*span.Resource{}}
	var err error
	f.Store, err = New(Options{
		Size: size, OTLP: func(spans []*span.Span) ([]byte, error) {
			return fmt.Appendf(nil, "%s %+v", spans[0].Resource.Service, *spans[0]), nil
		},
		Since: time.Unix(0, spantest.Epoch), Step: 5 * time.Second,
		Now: func() time.Time { return time.Unix(0, spantest.Epoch+f.clock) },
	})
	if err != nil {
		t.Fatal(err)
	}
	return f
}

func traceID(n int) (id span.TraceID) {
	binary.BigEndian.PutUint64(id[8:], uint64(n))
	return id
}

// span takes "SERVICE NAME", with an arrow before the name of a call, and times in milliseconds.
func (f *fixture) span(trace, id, parent int, what string, start, end int64, attrs ...span.Attr) *span.Span {
	service, name, _ := strings.Cut(what, " ")
	if f.resources[service] == nil {
		f.resources[service] = &span.Resource{Service: service, Attrs: []span.Attr{span.Int("process.pid", 7)}}
	}
	s := &span.Span{
		TraceID: traceID(trace), ID: spantest.ID(id), Parent: spantest.ID(parent), Sampled: true, Kind: span.Server,
		Start: spantest.Epoch + start*ms, End: spantest.Epoch + end*ms, Resource: f.resources[service], Attrs: attrs,
	}
	var call bool
	if s.Name, call = strings.CutPrefix(name, ">"); call {
		s.Kind = span.Client
	}
	return s
}

func (f *fixture) add(spans ...*span.Span) {
	for _, s := range spans {
		f.Add(s, true, true)
	}
}

func failed(s *span.Span) *span.Span {
	s.Failed = true
	return s
}

func equal(t *testing.T, what string, got, want any) {
	t.Helper()
	if !reflect.DeepEqual(got, want) {
		t.Errorf("%s:\n got %+v\nwant %+v", what, got, want)
	}
}

// flood adds fast requests, one a trace, numbered from 1,000,000.
func (f *fixture) flood(n int) {
	s := spantest.Server(1)
	s.Name, s.Resource = "GET /cart", f.span(0, 0, 0, "shop", 0, 0).Resource
	for range n {
		f.clock += 20_000
		s.TraceID, s.Start, s.End = traceID(1_000_000+int(f.stored)), spantest.Epoch+f.clock, spantest.Epoch+f.clock+ms
		f.Add(s, true, true)
	}
}

func TestSpansComeBackAsTheyWent(t *testing.T) {
	random := rand.New(rand.NewPCG(1, 2))
	f := newFixture(t, 8<<20)
	for i := 1; i <= 500; i++ {
		s := f.span(i, i, random.IntN(3), fmt.Sprint("s", random.IntN(9), " name", i), 1, 2)
		s.Kind, s.Failed, s.RemoteParent = span.Kind(random.IntN(6)), random.IntN(2) == 0, random.IntN(2) == 0
		s.TraceState = strings.Repeat("a=b", random.IntN(2))
		for range random.IntN(3) {
			s.Links = append(s.Links, span.Link{TraceID: traceID(random.Int()), ID: spantest.ID(random.Int()), Sampled: random.IntN(2) == 0})
		}
		for range random.IntN(12) {
			key := strings.Repeat(fmt.Sprint("k", random.IntN(2*maxKeys)), random.IntN(3))
			s.Attrs = append(s.Attrs, []span.Attr{
				span.Int(key, int64(random.Uint64())), span.String(key, strings.Repeat("é", random.IntN(200))), {Key: key, Str: "a\nb", IsList: true},
				span.Float(key, random.NormFloat64()), span.Bool(key, random.IntN(2) == 0),
			}[random.IntN(5)])
		}
		for range random.IntN(3) {
			s.Events = append(s.Events, span.Event{Name: s.Name, Time: int64(random.Uint64()), Attrs: append([]span.Attr(nil), s.Attrs[:len(s.Attrs)/2]...)})
		}
		f.add(s)
		equal(t, "the span", f.load(s.TraceID).nodes[0].whole, s)
	}
}

func TestTheAttributeCacheChangesNothingStored(t *testing.T) {
	with, without := spantest.Cached(1, 2000)
	got, want := newFixture(t, 8<<20), newFixture(t, 8<<20)
	for i := range with {
		clock := int64(i) / 500 * int64(time.Hour) // Routes are forgotten in between.
		with[i].End, without[i].End = spantest.Epoch+clock, spantest.Epoch+clock
		got.clock, want.clock = clock, clock
		got.add(with[i])
		want.add(without[i])
		equal(t, "the span", got.load(with[i].TraceID).nodes[0].whole, want.load(with[i].TraceID).nodes[0].whole)
	}
	equal(t, "the overview", got.Overview(0, true), want.Overview(0, true))
}

func TestHugeSpanIsCutAndCounted(t *testing.T) {
	f := newFixture(t, MinSize)
	s := f.span(1, 1, 0, "shop "+strings.Repeat("n", 1<<17), 0, 1, span.String("long", strings.Repeat("x", 1<<20)), span.Int("status", 200))
	s.Links = make([]span.Link, 5000)
	for i := range 1000 {
		s.Attrs = append(s.Attrs, span.String(strings.Repeat("k", i), strings.Repeat("v", i)))
	}
	f.add(s)
	got := f.Trace(s.TraceID).Spans[0].Attributes
	equal(t, "cut, status and the long value", []any{f.Cut(), got["status"], got["long"]}, []any{uint64(1), int64(200), strings.Repeat("x", 2048) + "…"})
}

func TestSlowAndFailedTracesOutlastTheRest(t *testing.T) {
	f := newFixture(t, 1<<20)
	f.flood(100)
	f.add(f.span(1, 2, 1, "bank GET /slow", 1, 800), f.span(1, 1, 0, "shop GET /cart", 0, 900))
	f.add(failed(f.span(2, 1, 0, "shop GET /cart", 5, 5)), f.span(3, 1, 0, "shop GET /rare", 5, 5), f.span(4, 1, 0, "shop GET /cart", 5, 5))
	f.flood(100_000)
	for id, want := range map[int]int{1: 2, 2: 1, 3: 1} {
		if trace := f.Trace(traceID(id)); trace == nil || trace.SpanCount != want || trace.Partial {
			t.Errorf("trace %d: got %+v, want %d spans", id, trace, want)
		}
	}
	if f.Trace(traceID(4)) != nil {
		t.Error("an ordinary trace has outlasted 100,000 others")
	}

	f.add(f.span(5, 1, 0, "shop GET /cart", 0, 3000))
	if !f.Trace(traceID(5)).Partial {
		t.Error("a trace that began before the oldest span is not marked as partial")
	}
	f.clock += staleAfter + 5000*ms
	f.flood(20_000)
	if f.Trace(traceID(5)) != nil {
		t.Error("a stale spike still holds its place")
	}
}

func TestMemoryIsBoundedUnderAnyLoad(t *testing.T) {
	heap := func() int {
		var stats runtime.MemStats
		runtime.GC()
		runtime.ReadMemStats(&stats)
		return int(stats.HeapAlloc)
	}
	const size, spans = 8 << 20, 300_000
	before, random := heap(), rand.New(rand.NewPCG(3, 4))
	f := newFixture(t, size)
	for i := range spans {
		// Every process and most routes are new, a third of the spans fail, and one trace never ends.
		f.clock += 4 * ms
		s := spantest.Server(i + 1)
		s.Resource = &span.Resource{Service: fmt.Sprint("service", i%200), Attrs: slices.Clone(s.Resource.Attrs)}
		s.Name, s.Failed, s.End = fmt.Sprint("GET /", random.IntN(i/100+1)), i%3 == 0, spantest.Epoch+f.clock
		s.Start = s.End - 1<<random.IntN(34)
		s.Attrs = append(s.Attrs, span.String(fmt.Sprint("key", i), strings.Repeat("x", random.IntN(2000))))
		if s.TraceID = traceID(i / 4); i%5 == 0 {
			s.TraceID = traceID(-1)
		}
		f.add(s)
	}
	grown, usage := heap()-before, f.Overview(0, true).Store
	t.Logf("%d KiB beside the ring; %+v", grown>>10, usage)
	if grown > 5<<20 || usage.Bytes > size || usage.Bytes < size/2 || usage.Spans+int(usage.Evicted) != spans {
		t.Errorf("the heap has grown by %d bytes, and the ring is at %+v", grown, usage)
	}
	held := 0
	f.each(func(record) { held++ })
	equal(t, "records", held, usage.Spans)
	equal(t, "the newest span's service", f.Trace(traceID((spans - 1) / 4)).Spans[0].Service[:7], "service")
}

func TestStoringAllocatesNothing(t *testing.T) {
	f := newFixture(t, 1<<20)
	f.flood(20_000)
	if n := testing.AllocsPerRun(3, func() { f.flood(20_000) }); n > 20 {
		t.Errorf("%v allocations for 20,000 spans", n)
	}
}

// BenchmarkAdd has the times of 50,000 spans a second, over 3 services with 8 routes each, of which 1% fail.
func BenchmarkAdd(b *testing.B) {
	f, random := newFixture(b, 8<<20), rand.New(rand.NewPCG(5, 6))
	spans := make([]*span.Span, 24)
	for i := range spans {
		spans[i] = f.span(0, 1, 0, fmt.Sprint("service", i%3, " GET /route/", i), 0, 0, spantest.Server(1).Attrs...)
	}
	b.ReportAllocs()
	for i := 0; b.Loop(); i++ {
		s, r := spans[i%len(spans)], random.Uint64()
		order.PutUint64(s.TraceID[:], r)
		s.End, s.Failed = spantest.Epoch+int64(i)*20_000, r%100 == 0
		s.Start = s.End - int64(r>>41)
		f.Add(s, true, true)
	}
}

func TestALargeSpanKeepsItsFirstEvents(t *testing.T) {
	f, long := newFixture(t, MinSize), span.String("exception.stacktrace", strings.Repeat("x", 100_000))
	s := f.span(1, 1, 0, "shop GET", 0, 1, slices.Repeat([]span.Attr{long}, 50)...)
	s.Events = slices.Repeat([]span.Event{{Name: "exception", Attrs: []span.Attr{long}}}, 5000)
	f.add(s)
	if got := f.load(s.TraceID).nodes[0].whole; f.Cut() != 1 || len(f.scratch) > maxRecord || len(got.Attrs) == 0 || len(got.Events[0].Attrs) != 1 {
		t.Errorf("%d bytes, with %d attributes and %d events", len(f.scratch), len(got.Attrs), len(got.Events))
	}
}
