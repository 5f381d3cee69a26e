package otlp

import (
	"log/slog"
	"math"
	"math/rand/v2"
	"slices"
	"strings"
	"testing"
	"time"

	collectorpb "go.opentelemetry.io/proto/otlp/collector/trace/v1"
	commonpb "go.opentelemetry.io/proto/otlp/common/v1"
	resourcepb "go.opentelemetry.io/proto/otlp/resource/v1"
	tracepb "go.opentelemetry.io/proto/otlp/trace/v1"
	"google.golang.org/protobuf/proto"

	"github.com/underspan/underspan/export/internal/settings"
	"github.com/underspan/underspan/export/internal/tally"
	"github.com/underspan/underspan/internal/span"
	"github.com/underspan/underspan/internal/span/spantest"
)

func newTally() *tally.Tally { return tally.New(slog.New(slog.DiscardHandler)) }

func valid(s string) string { return strings.ToValidUTF8(s, "\uFFFD") }

func modelAttrs(attrs []span.Attr) (out []*commonpb.KeyValue) {
	for _, a := range attrs {
		value := &commonpb.AnyValue{Value: &commonpb.AnyValue_StringValue{StringValue: valid(a.Str)}}
		if a.IsInt {
			value.Value = &commonpb.AnyValue_IntValue{IntValue: a.Int}
		}
		if a.IsFloat {
			value.Value = &commonpb.AnyValue_DoubleValue{DoubleValue: math.Float64frombits(uint64(a.Int))}
		}
		if a.IsBool {
			value.Value = &commonpb.AnyValue_BoolValue{BoolValue: a.Int != 0}
		}
		if a.IsList {
			list := &commonpb.ArrayValue{}
			for item := range strings.SplitSeq(valid(a.Str), "\n") {
				list.Values = append(list.Values, &commonpb.AnyValue{Value: &commonpb.AnyValue_StringValue{StringValue: item}})
			}
			value.Value = &commonpb.AnyValue_ArrayValue{ArrayValue: list}
		}
		out = append(out, &commonpb.KeyValue{Key: valid(a.Key), Value: value})
	}
	return out
}

func modelSpan(s *span.Span) *tracepb.Span {
	out := &tracepb.Span{
		TraceId: s.TraceID[:], SpanId: s.ID[:], Name: valid(s.Name), Attributes: modelAttrs(s.Attrs),
		StartTimeUnixNano: uint64(s.Start), EndTimeUnixNano: uint64(s.End),
		Kind: map[span.Kind]tracepb.Span_SpanKind{
			span.Server: tracepb.Span_SPAN_KIND_SERVER, span.Client: tracepb.Span_SPAN_KIND_CLIENT,
			span.Producer: tracepb.Span_SPAN_KIND_PRODUCER, span.Consumer: tracepb.Span_SPAN_KIND_CONSUMER,
			span.Internal: tracepb.Span_SPAN_KIND_INTERNAL,
		}[s.Kind],
		TraceState: valid(s.TraceState),
		Flags:      1 | uint32(tracepb.SpanFlags_SPAN_FLAGS_CONTEXT_HAS_IS_REMOTE_MASK),
	}
	if s.Parent != (span.ID{}) {
		out.ParentSpanId = s.Parent[:]
		if s.RemoteParent {
			out.Flags |= uint32(tracepb.SpanFlags_SPAN_FLAGS_CONTEXT_IS_REMOTE_MASK)
		}
	}
	for _, e := range s.Events {
		out.Events = append(out.Events, &tracepb.Span_Event{Name: valid(e.Name), TimeUnixNano: uint64(e.Time), Attributes: modelAttrs(e.Attrs)})
	}
	for _, l := range s.Links {
		out.Links = append(out.Links, &tracepb.Span_Link{TraceId: l.TraceID[:], SpanId: l.ID[:], Flags: map[bool]uint32{true: 1}[l.Sampled]})
	}
	if s.Failed {
		out.Status = &tracepb.Status{Code: tracepb.Status_STATUS_CODE_ERROR}
	}
	return out
}

// modelRequest builds with the generated types what a batch of spans must decode to.
func modelRequest(spans []*span.Span) *collectorpb.ExportTraceServiceRequest {
	request := &collectorpb.ExportTraceServiceRequest{}
	scopes := map[*span.Resource]*tracepb.ScopeSpans{}
	for _, s := range spans {
		r := s.Resource
		if scopes[r] == nil {
			scopes[r] = &tracepb.ScopeSpans{Scope: &commonpb.InstrumentationScope{Name: "github.com/underspan/underspan", Version: "v1"}}
			attrs := append([]span.Attr{span.String("service.name", r.Service)}, r.Attrs...)
			request.ResourceSpans = append(request.ResourceSpans, &tracepb.ResourceSpans{
				Resource: &resourcepb.Resource{Attributes: modelAttrs(attrs)}, ScopeSpans: []*tracepb.ScopeSpans{scopes[r]},
			})
		}
		scopes[r].Spans = append(scopes[r].Spans, modelSpan(s))
	}
	return request
}

// grouped returns spans in the order that a request has them.
func grouped(spans []*span.Span) []*span.Span {
	first := func(s *span.Span) int {
		return slices.IndexFunc(spans, func(other *span.Span) bool { return other.Resource == s.Resource })
	}
	return slices.SortedStableFunc(slices.Values(spans), func(a, b *span.Span) int { return first(a) - first(b) })
}

// checkEncoding passes spans through a queue, and compares each request that comes out with the model's.
func checkEncoding(t *testing.T, batchSize int, spans []*span.Span) {
	t.Helper()
	d := otlpTo(nil)
	d.QueueSize, d.BatchSize, d.Delay = 1<<20, batchSize, time.Hour
	q := newQueue(d, newTally())
	drain := func() {
		for b, _, _ := q.next(); b != nil; b, _, _ = q.next() {
			var got collectorpb.ExportTraceServiceRequest
			if err := proto.Unmarshal(b.appendRequest(nil, encodeScope("v1")), &got); err != nil {
				t.Fatal(err)
			}
			if want := modelRequest(spans[:b.spans]); b.spans == 0 || b.spans > batchSize || !proto.Equal(&got, want) {
				t.Fatalf("batch of %d:\n got %v\nwant %v", b.spans, &got, want)
			}
			from, to := b.spans/3, b.spans-b.spans/4
			if err := proto.Unmarshal(slice(b.appendRequest(nil, encodeScope("v1")), from, to), &got); err != nil {
				t.Fatal(err)
			}
			if want := modelRequest(grouped(spans[:b.spans])[from:to]); !proto.Equal(&got, want) {
				t.Fatalf("spans %d to %d:\n got %v\nwant %v", from, to, &got, want)
			}
			spans = spans[b.spans:]
			q.recycle(b)
		}
	}
	for _, s := range slices.Clone(spans) {
		q.add(s)
		drain()
	}
	q.close()
	if drain(); len(spans) > 0 || q.spans != 0 || q.bytes != 0 {
		t.Fatalf("%d spans never came out; the queue says it holds %d in %d bytes", len(spans), q.spans, q.bytes)
	}
}

func TestRandomBatchesDecodeAsTheGeneratedTypes(t *testing.T) {
	random := rand.New(rand.NewPCG(3, 4))
	str := func() string {
		// Lengths lie around the points where a varint grows.
		n := []int{0, 0, 0, 0, 0, 110, 110, 16370}[random.IntN(8)] + random.IntN(24)
		return strings.Repeat("x", n) + []string{"", "", "é", "\xff\xfe", "\x00", "\xe6\x97"}[random.IntN(6)]
	}
	attrs := func() (out []span.Attr) {
		for range random.IntN(3) {
			out = append(out, span.String(str(), str()), span.Int("n", int64(random.Uint64())>>random.IntN(64)),
				span.Attr{Key: "list", Str: str() + strings.Repeat("\n"+str(), random.IntN(3)), IsList: true},
				span.Float("f", math.Float64frombits(random.Uint64())), span.Bool("b", random.IntN(2) == 0))
		}
		return out
	}
	for range 60 {
		resources := make([]*span.Resource, 1+random.IntN(4))
		for i := range resources {
			resources[i] = &span.Resource{Service: str(), Attrs: attrs()}
		}
		spans := make([]*span.Span, 1+random.IntN(60))
		for i := range spans {
			s := spantest.Server(i + 1)
			s.Parent, s.RemoteParent, s.Failed = spantest.ID(random.IntN(3)), random.IntN(2) == 0, random.IntN(2) == 0
			s.Kind, s.Name, s.Attrs = span.Kind(1+random.IntN(5)), str(), attrs()
			for range random.IntN(3) {
				s.Events = append(s.Events, span.Event{Name: str(), Time: random.Int64(), Attrs: attrs()})
			}
			if s.TraceState = str(); random.IntN(2) == 0 {
				s.Links = []span.Link{{TraceID: span.TraceID{1}, ID: spantest.ID(i), Sampled: true}, {TraceID: span.TraceID{2}, ID: s.ID}}
			}
			s.Resource = resources[random.IntN(len(resources))]
			spans[i] = s
		}
		checkEncoding(t, 1<<random.IntN(12), spans)
	}
}

func TestTheAttributeCacheChangesNoEncoding(t *testing.T) {
	with, without := spantest.Cached(1, 2000)
	for _, limits := range []settings.Limits{{Attributes: 128, ValueLength: 128}, {Attributes: 2, ValueLength: 2}} {
		e := encoder{limits: limits}
		for i := range with {
			if got, want := e.appendSpan(nil, with[i]), e.appendSpan(nil, without[i]); !slices.Equal(got, want) {
				t.Fatalf("span %d within %+v:\ngot  %q\nwant %q", i, limits, got, want)
			}
		}
	}
}

func TestSpanLimits(t *testing.T) {
	s := spantest.Server(1)
	s.Attrs = []span.Attr{span.String("long key", "héllo"), {Key: "list", Str: "a\nbcde", IsList: true}, span.Int("n", 12345), span.Int("late", 1)}
	s.Links = []span.Link{{ID: spantest.ID(1)}, {ID: spantest.ID(2)}, {ID: spantest.ID(3)}}
	var got tracepb.Span
	e := encoder{limits: settings.Limits{Attributes: 3, ValueLength: 2, Links: 1}}
	if err := proto.Unmarshal(e.appendSpan(nil, s), &got); err != nil {
		t.Fatal(err)
	}
	s.Attrs, s.Links = s.Attrs[:3], s.Links[:1]
	s.Attrs[0].Str, s.Attrs[1].Str = "hé", "a\nbc"
	want := modelSpan(s)
	if want.DroppedAttributesCount, want.DroppedLinksCount = 1, 2; !proto.Equal(&got, want) {
		t.Errorf(" got %v\nwant %v", &got, want)
	}
}

func TestEventLimits(t *testing.T) {
	s := spantest.Rich(2)
	slices.Reverse(s.Events)
	var got tracepb.Span
	e := encoder{limits: settings.Limits{Attributes: 9, ValueLength: 4, Events: 1, EventAttributes: 3}}
	must(0, proto.Unmarshal(e.appendSpan(nil, s), &got))
	s.Events, s.Events[0].Attrs, s.Events[0].Attrs[0].Str = s.Events[:1], s.Events[0].Attrs[:3], "Type"
	want := modelSpan(s)
	if want.DroppedEventsCount, want.Events[0].DroppedAttributesCount = 1, 1; !proto.Equal(&got, want) {
		t.Errorf(" got %v\nwant %v", &got, want)
	}
}

func FuzzEncode(f *testing.F) {
	f.Add("GET", "url.path", "/\xff", int64(math.MinInt64))
	f.Add("", "", "", int64(0))
	f.Fuzz(func(t *testing.T, name, key, value string, n int64) {
		if len(name)+len(key)+len(value) > maxBatchBytes/32 {
			t.Skip("too large for a request")
		}
		s := spantest.Server(1)
		s.Name, s.Start, s.Attrs = name, n, []span.Attr{span.String(key, value), span.Int(key, n), {Key: key, Str: value, IsList: true}}
		s.Attrs = append(s.Attrs, span.Float(key, math.Float64frombits(uint64(n))), span.Bool(key, n > 0))
		s.Events = []span.Event{{Name: name, Time: n, Attrs: s.Attrs}}
		s.Resource = &span.Resource{Service: value, Attrs: s.Attrs}
		checkEncoding(t, 8, []*span.Span{s, spantest.Server(2), s})
	})
}

func FuzzPartialSuccess(f *testing.F) {
	f.Add(int64(3), "too old", []byte{0x0a, 0xff, 0xff})
	f.Add(int64(-1), "", []byte{0x0a, 0x01, 0x08})
	f.Fuzz(func(t *testing.T, rejected int64, message string, junk []byte) {
		if _, got := partialSuccess(junk); !strings.Contains(string(junk), got) {
			t.Fatalf("read %q out of %q", got, junk)
		}
		message = valid(message)
		if n, got := partialSuccess(partial(rejected, message)); n != rejected || got != message {
			t.Fatalf("got %d, %q; want %d, %q", n, got, rejected, message)
		}
	})
}

func TestATruncatedResponseRejectsNothing(t *testing.T) {
	random := rand.New(rand.NewPCG(5, 6))
	for range 200 {
		rejected, message := random.Int64()>>random.IntN(63), strings.Repeat("m", random.IntN(300))
		whole := partial(rejected, message)
		if n, got := partialSuccess(whole); n != rejected || got != message {
			t.Fatalf("got %d, %q from %x", n, got, whole)
		}
		cut := whole[:random.IntN(len(whole))]
		if n, got := partialSuccess(cut); n != 0 || got != "" {
			t.Fatalf("got %d, %q from %x", n, got, cut)
		}
	}
}

func partialSuccess(response []byte) (int64, string) {
	r := readReceipt(response)
	return r.rejected, r.message
}

func partial(rejected int64, message string) []byte {
	response, _ := proto.Marshal(&collectorpb.ExportTraceServiceResponse{
		PartialSuccess: &collectorpb.ExportTracePartialSuccess{RejectedSpans: rejected, ErrorMessage: message},
	})
	return response
}

func TestAttributesOfEveryShortLength(t *testing.T) {
	var spans []*span.Span
	for n := range shortField + 8 {
		s, plain := spantest.Server(n+1), strings.Repeat("x", n)
		s.Attrs = []span.Attr{span.String(plain, ""), span.String("", plain), span.Int(plain, -1), span.Int(plain, int64(n))}
		for at := range n {
			bad := plain[:at] + "\x80" + plain[at+1:]
			s.Attrs = append(s.Attrs, []span.Attr{span.String("k", bad), span.Int(bad, 1)}[(at+n)%2])
		}
		for attrs := range slices.Chunk(s.Attrs, 100) {
			part := *s
			part.Attrs = attrs
			spans = append(spans, &part)
		}
	}
	checkEncoding(t, 10, spans)
}

// BenchmarkEncode is all that happens to a span before the transport.
func BenchmarkEncode(b *testing.B) {
	q, s, scope := newQueue(otlpTo(nil), newTally()), spantest.Server(1), encodeScope("v1")
	var body []byte
	b.ReportAllocs()
	for b.Loop() {
		if q.add(s); len(q.full) > 0 {
			batch, _, _ := q.next()
			body = batch.appendRequest(body[:0], scope)
			q.recycle(batch)
		}
	}
}
