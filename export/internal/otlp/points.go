package otlp

import (
	"crypto/sha256"
	"slices"

	commonpb "go.opentelemetry.io/proto/otlp/common/v1"
	metricspb "go.opentelemetry.io/proto/otlp/metrics/v1"
	"google.golang.org/protobuf/proto"
)

// point is one data point of a snapshot, and what it stands under. It is either a number or a histogram.
type point struct {
	resource  *metricspb.ResourceMetrics
	scope     *metricspb.ScopeMetrics
	metric    *metricspb.Metric
	number    *metricspb.NumberDataPoint
	histogram *metricspb.HistogramDataPoint
	// series and total are set for a delta or a zero: its series is at total once it has been sent.
	series seriesID
	total  *total
}

// flatten lists the counters and histograms of a snapshot, so that requests can be cut anywhere.
func flatten(snapshot []*metricspb.ResourceMetrics) (points []point) {
	for _, r := range snapshot {
		for _, s := range r.ScopeMetrics {
			for _, m := range s.Metrics {
				for _, p := range m.GetSum().GetDataPoints() {
					points = append(points, point{resource: r, scope: s, metric: m, number: p})
				}
				for _, p := range m.GetHistogram().GetDataPoints() {
					points = append(points, point{resource: r, scope: s, metric: m, histogram: p})
				}
			}
		}
	}
	return points
}

// assemble returns a message that is encoded as an ExportMetricsServiceRequest is.
func assemble(points []point, version string, temporality metricspb.AggregationTemporality) *metricspb.MetricsData {
	var (
		data     metricspb.MetricsData
		last     point
		resource *metricspb.ResourceMetrics
		scope    *metricspb.ScopeMetrics
		metric   *metricspb.Metric
	)
	for _, p := range points {
		if p.resource != last.resource {
			resource = &metricspb.ResourceMetrics{Resource: p.resource.Resource, SchemaUrl: p.resource.SchemaUrl}
			data.ResourceMetrics = append(data.ResourceMetrics, resource)
		}
		if p.scope != last.scope {
			scope = &metricspb.ScopeMetrics{
				Scope: &commonpb.InstrumentationScope{Name: p.scope.GetScope().GetName(), Version: version}, SchemaUrl: p.scope.SchemaUrl,
			}
			resource.ScopeMetrics = append(resource.ScopeMetrics, scope)
		}
		if p.metric != last.metric {
			metric = &metricspb.Metric{Name: p.metric.Name, Description: p.metric.Description, Unit: p.metric.Unit}
			if p.number != nil {
				metric.Data = &metricspb.Metric_Sum{Sum: &metricspb.Sum{AggregationTemporality: temporality, IsMonotonic: p.metric.GetSum().IsMonotonic}}
			} else {
				metric.Data = &metricspb.Metric_Histogram{Histogram: &metricspb.Histogram{AggregationTemporality: temporality}}
			}
			scope.Metrics = append(scope.Metrics, metric)
		}
		if last = p; p.number != nil {
			metric.GetSum().DataPoints = append(metric.GetSum().DataPoints, p.number)
		} else {
			metric.GetHistogram().DataPoints = append(metric.GetHistogram().DataPoints, p.histogram)
		}
	}
	return &data
}

type seriesID [16]byte

// total is a series as it stood at some time.
type total struct {
	start, time uint64
	count       uint64
	sum         float64
	buckets     []uint64
	// live is set if the series is in the snapshot that is being sent.
	live bool
}

// startedAt reports whether t is of a series with this start. While the clock stands before the start of a series, a
// snapshot gives its own time as the start.
func (t *total) startedAt(start uint64) bool { return t.start == start || t.start == t.time }

// sent holds the totals that a receiver has been told of, for the series of the last snapshot alone. Unless it takes
// deltas, those are the zeros that the series began with.
type sent map[seriesID]*total

// deltas turns cumulative points into what has been added since, in place, and leaves out those with nothing.
func (s sent) deltas(points []point) (changed []point) {
	for _, p := range points {
		p.series = p.identify()
		old := s[p.series]
		if old != nil {
			old.live = true
		}
		if p.subtract(old) {
			changed = append(changed, p)
		} else {
			s[p.series] = p.total
		}
		p.total.live = true
	}
	return changed
}

// forgetGone removes the series that neither deltas nor zeros has seen since the last call.
func (s sent) forgetGone() {
	for id, t := range s {
		if !t.live {
			delete(s, id)
		}
		t.live = false
	}
}

// identify goes by the service and its instance alone: the rest of a resource can change while a series lives on.
func (p *point) identify() seriesID {
	id := commonpb.KeyValueList{Values: slices.Concat(p.number.GetAttributes(), p.histogram.GetAttributes())}
	for _, a := range p.resource.GetResource().GetAttributes() {
		if a.Key == "service.name" || a.Key == "service.namespace" || a.Key == "service.instance.id" {
			id.Values = append(id.Values, a)
		}
	}
	encoded, _ := proto.MarshalOptions{}.MarshalAppend(append([]byte(p.metric.Name), 0), &id) // A bad string fails the request.
	sum := sha256.Sum256(encoded)
	return seriesID(sum[:len(seriesID{})])
}

// subtract takes an earlier total off p, unless the series has started anew, and reports whether anything is left.
func (p *point) subtract(old *total) bool {
	n, h := p.number, p.histogram
	if n != nil {
		p.total = &total{start: n.StartTimeUnixNano, time: n.TimeUnixNano, count: uint64(n.GetAsInt()), sum: n.GetAsDouble()}
	} else {
		p.total = &total{start: h.StartTimeUnixNano, time: h.TimeUnixNano, count: h.Count, sum: h.GetSum(), buckets: slices.Clone(h.BucketCounts)}
	}
	if old == nil || !old.startedAt(p.total.start) || old.count > p.total.count || old.sum > p.total.sum || len(old.buckets) != len(p.total.buckets) {
		return true
	}
	since := min(old.time, p.total.time)
	if n != nil {
		n.StartTimeUnixNano = since
		setLike(n, n, int64(p.total.count-old.count), p.total.sum-old.sum)
	} else {
		h.StartTimeUnixNano, h.Count, h.Sum, h.Min, h.Max = since, h.Count-old.count, new(h.GetSum()-old.sum), nil, nil
		for i := range h.BucketCounts {
			h.BucketCounts[i] -= old.buckets[i]
		}
		h.Exemplars = slices.DeleteFunc(h.Exemplars, func(e *metricspb.Exemplar) bool { return e.TimeUnixNano <= since })
	}
	return p.total.count > old.count || p.total.sum > old.sum
}

// setLike gives n whichever of two values is of the type that model has.
func setLike(n, model *metricspb.NumberDataPoint, whole int64, fraction float64) {
	if _, ok := model.Value.(*metricspb.NumberDataPoint_AsDouble); ok {
		n.Value = &metricspb.NumberDataPoint_AsDouble{AsDouble: fraction}
	} else {
		n.Value = &metricspb.NumberDataPoint_AsInt{AsInt: whole}
	}
}
