package red

import (
	"cmp"
	"maps"
	"slices"
	"strconv"
	"time"

	"go.opentelemetry.io/otel/attribute"
	semconv "go.opentelemetry.io/otel/semconv/v1.45.0"
	commonpb "go.opentelemetry.io/proto/otlp/common/v1"
	metricspb "go.opentelemetry.io/proto/otlp/metrics/v1"
	resourcepb "go.opentelemetry.io/proto/otlp/resource/v1"

	"github.com/underspan/underspan/internal/span"
)

const (
	scopeName  = "github.com/underspan/underspan"
	cumulative = metricspb.AggregationTemporality_AGGREGATION_TEMPORALITY_CUMULATIVE
)

// integerAttrs are the labels that the conventions give as numbers.
var integerAttrs = []attribute.Key{semconv.HTTPResponseStatusCodeKey, semconv.ServerPortKey}

// snapshotPart is the most series in one part of a snapshot.
const snapshotPart = 256

// Snapshot yields every series as cumulative OTLP data, with a resource for each instance of a service. The
// series of no one service, such as the graph's, are under the agent's own. It comes in parts, each made as it is asked for.
// A part is the caller's, but points share their attributes and bounds, which must not be written to.
func (m *Metrics) Snapshot(yield func([]*metricspb.ResourceMetrics) bool) {
	tables, newest := m.list(m.currentTables())
	owned := map[string][]*series{}
	for _, s := range slices.Concat(tables...) {
		var key string
		m.locked(func() { key = cmp.Or(s.target, m.agent).key })
		owned[key] = append(owned[key], s)
	}

	var part []*metricspb.ResourceMetrics
	room := snapshotPart
	for _, key := range slices.Sorted(maps.Keys(owned)) {
		for rest := owned[key]; len(rest) > 0; {
			g, n := group{}, min(len(rest), room)
			for _, s := range rest[:n] {
				m.locked(func() { g.add(s, time.Now()) })
			}
			part = append(part, &metricspb.ResourceMetrics{
				Resource: cmp.Or(newest[key], m.agent).otlpResource(),
				ScopeMetrics: []*metricspb.ScopeMetrics{{
					Scope: &commonpb.InstrumentationScope{Name: scopeName}, SchemaUrl: semconv.SchemaURL, Metrics: g.metrics,
				}},
			})
			if rest, room = rest[n:], room-n; room == 0 {
				if !yield(part) {
					return
				}
				part, room = nil, snapshotPart
			}
		}
	}
	if part != nil {
		yield(part)
	}
}

// group is the metrics of one resource.
type group struct{ metrics []*metricspb.Metric }

func (g *group) add(s *series, now time.Time) {
	attrs := s.otlpAttrs()
	for i := range s.points {
		in, p := &s.of.instruments[i], &s.points[i]
		if p.count == 0 {
			continue
		}
		// The clock can have been set back.
		start, end := uint64(min(p.start.UnixNano(), now.UnixNano())), uint64(now.UnixNano())
		switch data := g.metric(in).Data.(type) {
		case *metricspb.Metric_Sum:
			point := &metricspb.NumberDataPoint{Attributes: attrs, StartTimeUnixNano: start, TimeUnixNano: end}
			if in.fractional {
				point.Value = &metricspb.NumberDataPoint_AsDouble{AsDouble: in.inUnit(p.sum)}
			} else {
				point.Value = &metricspb.NumberDataPoint_AsInt{AsInt: int64(p.sum)}
			}
			data.Sum.DataPoints = append(data.Sum.DataPoints, point)
		case *metricspb.Metric_Histogram:
			point := p.otlpHistogram(in)
			point.Attributes, point.StartTimeUnixNano, point.TimeUnixNano = attrs, start, end
			data.Histogram.DataPoints = append(data.Histogram.DataPoints, point)
		}
	}
}

func (g *group) metric(in *instrument) *metricspb.Metric {
	for _, metric := range g.metrics {
		if metric.Name == in.name {
			return metric
		}
	}
	metric := &metricspb.Metric{Name: in.name, Unit: in.statedUnit(), Description: in.help}
	if in.bounds == nil {
		metric.Data = &metricspb.Metric_Sum{Sum: &metricspb.Sum{AggregationTemporality: cumulative, IsMonotonic: true}}
	} else {
		metric.Data = &metricspb.Metric_Histogram{Histogram: &metricspb.Histogram{AggregationTemporality: cumulative}}
	}
	g.metrics = append(g.metrics, metric)
	return metric
}

func (p *point) otlpHistogram(in *instrument) *metricspb.HistogramDataPoint {
	out := &metricspb.HistogramDataPoint{
		Count: p.count, Sum: new(in.inUnit(p.sum)), ExplicitBounds: in.bounds, BucketCounts: slices.Clone(p.buckets),
	}
	for _, e := range p.exemplars {
		out.Exemplars = append(out.Exemplars, &metricspb.Exemplar{
			TraceId: e.trace[:], SpanId: e.id[:], TimeUnixNano: uint64(e.end),
			Value: &metricspb.Exemplar_AsDouble{AsDouble: in.inUnit(e.value)},
		})
	}
	return out
}

func (s *series) otlpAttrs() (attrs []*commonpb.KeyValue) {
	if s.overflow {
		attrs = append(attrs, keyValue(span.Bool(overflowAttr, true)))
	}
	for i, value := range s.values {
		key := s.of.attrs[i]
		attr := span.String(string(key), value)
		if slices.Contains(integerAttrs, key) {
			if n, err := strconv.ParseInt(value, 10, 64); err == nil {
				attr = span.Int(attr.Key, n)
			}
		}
		attrs = append(attrs, keyValue(attr))
	}
	return attrs
}

func (t *target) otlpResource() *resourcepb.Resource {
	attrs := []*commonpb.KeyValue{keyValue(span.String(string(semconv.ServiceNameKey), t.service))}
	if t.instance != "" {
		attrs = append(attrs, keyValue(span.String(string(semconv.ServiceInstanceIDKey), t.instance)))
	}
	for a := range t.attrs {
		attrs = append(attrs, keyValue(a))
	}
	return &resourcepb.Resource{Attributes: attrs}
}

func keyValue(a span.Attr) *commonpb.KeyValue {
	value := &commonpb.AnyValue{}
	switch number, _ := a.Number(); {
	case a.IsInt:
		value.Value = &commonpb.AnyValue_IntValue{IntValue: a.Int}
	case a.IsFloat:
		value.Value = &commonpb.AnyValue_DoubleValue{DoubleValue: number}
	case a.IsBool:
		value.Value = &commonpb.AnyValue_BoolValue{BoolValue: a.Int != 0}
	default:
		value.Value = &commonpb.AnyValue_StringValue{StringValue: a.Str}
	}
	return &commonpb.KeyValue{Key: a.Key, Value: value}
}
