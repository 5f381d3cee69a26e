package red

import (
	"go.opentelemetry.io/otel/attribute"

	"github.com/underspan/underspan/internal/span"
)

// The names, labels and bounds in this file are those of Tempo's span metrics, which Grafana's table reads.
const (
	serviceAttr    attribute.Key = "service"
	spanKindAttr   attribute.Key = "span_kind"
	spanStatusAttr attribute.Key = "status_code"
)

// The instruments of spanFamily.
const (
	spanCalls = iota
	spanLatency
)

var spanFamily = family{attrs: []attribute.Key{serviceAttr, "span_name", spanKindAttr, spanStatusAttr}, instruments: []instrument{
	spanCalls: {name: "traces_spanmetrics_calls_total", help: "Spans by their name, kind and status."},
	spanLatency: {
		name: "traces_spanmetrics_latency", help: "Duration of spans, in seconds.", unit: seconds, unitless: true,
		bounds: []float64{0.002, 0.004, 0.008, 0.016, 0.032, 0.064, 0.128, 0.256, 0.512, 1.024, 2.048, 4.096, 8.192, 16.384},
	},
}}

var spanKinds = [...]string{
	0: "SPAN_KIND_INTERNAL", span.Internal: "SPAN_KIND_INTERNAL", span.Server: "SPAN_KIND_SERVER", span.Client: "SPAN_KIND_CLIENT",
	span.Producer: "SPAN_KIND_PRODUCER", span.Consumer: "SPAN_KIND_CONSUMER",
}

// spanSeries is a series of spanFamily, and what a span of the same target needs to belong to it.
type spanSeries struct {
	*series
	name   string
	kind   span.Kind
	failed bool
}

// countSpan takes the span's series of requests, or nil. Spans that share one nearly always share a name, so it
// remembers the answer.
func (m *Metrics) countSpan(s *span.Span, requests *series, source *target, from *origin) {
	last := &spanSeries{}
	if requests != nil && !requests.overflow {
		last = &requests.spans
	}
	if last.series == nil || last.removed || last.overflow || last.name != s.Name || last.kind != s.Kind || last.failed != s.Failed {
		name, status := clean(s.Name), "STATUS_CODE_UNSET"
		if s.Failed {
			status = "STATUS_CODE_ERROR"
		}
		m.key = append(m.key[:0], source.key...)
		for _, value := range [...]string{source.service, name, spanKinds[s.Kind], status} {
			m.key = appendValue(m.key, value)
		}
		*last = spanSeries{m.spans.ofTarget(m.key, source, m.now), name, s.Kind, s.Failed}
	} else {
		last.use(source, m.now)
	}
	nanos, _ := duration(s)
	last.add(spanCalls, 1)
	last.record(spanLatency, float64(nanos), from)
}
