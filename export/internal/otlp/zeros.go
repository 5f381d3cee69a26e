package otlp

import (
	"time"

	metricspb "go.opentelemetry.io/proto/otlp/metrics/v1"
)

// zeros returns a point of zero, as of its start, for each cumulative series that the receiver has not been told of.
// Prometheus passes over start times, so its rate() would miss what a series has counted by its first export.
func (s sent) zeros(points []point) (zeros []point) {
	for _, p := range points {
		start, end := p.number.GetStartTimeUnixNano(), p.number.GetTimeUnixNano()
		if p.histogram != nil {
			start, end = p.histogram.StartTimeUnixNano, p.histogram.TimeUnixNano
		}
		p.series = p.identify()
		if old := s[p.series]; old != nil && old.startedAt(start) {
			old.live = true
			continue
		}
		p.total = &total{start: start, time: end, live: true}
		at := min(start, end-uint64(time.Millisecond)) // Prometheus takes one sample for each millisecond.
		if h := p.histogram; h != nil {
			p.histogram = &metricspb.HistogramDataPoint{
				Attributes: h.Attributes, StartTimeUnixNano: at, TimeUnixNano: at,
				Sum: new(0.0), ExplicitBounds: h.ExplicitBounds, BucketCounts: make([]uint64, len(h.BucketCounts)),
			}
		} else {
			zero := &metricspb.NumberDataPoint{Attributes: p.number.Attributes, StartTimeUnixNano: at, TimeUnixNano: at}
			setLike(zero, p.number, 0, 0)
			p.number = zero
		}
		zeros = append(zeros, p)
	}
	return zeros
}
