package red

import (
	"testing"

	"github.com/underspan/underspan/internal/conf"
	"github.com/underspan/underspan/internal/span"
)

func TestSpanMetrics(t *testing.T) {
	m, s := New(conf.Metrics{}), routed("/cart")
	// All of these share a series of requests.
	for _, s.Name = range []string{"GET /cart", "GET /cart", "\x1b", "\x1b", "GET /cart"} {
		m.Observe(s)
	}
	s.Failed = true
	m.Observe(s)
	m.Observe(spanOf(span.TCP, span.Client))

	const name = `{` + shop + `,service="shop",service_name="shop",span_kind="SPAN_KIND_SERVER",span_name=`
	const cart = name + `"GET /cart",status_code="STATUS_CODE_UNSET"`
	expectLines(t, scrape(t, m), "traces_spanmetrics_calls_total"+cart+"} 3", "traces_spanmetrics_latency_sum"+cart+"} 0.009",
		"traces_spanmetrics_latency_bucket"+cart+`,le="0.002"} 0`, "traces_spanmetrics_latency_bucket"+cart+`,le="0.004"} 3`,
		name+`"GET /cart",status_code="STATUS_CODE_ERROR"} 1`, name+`"\\x1b",status_code="STATUS_CODE_UNSET"} 2`,
		`span_kind="SPAN_KIND_CLIENT",span_name="GET",status_code="STATUS_CODE_UNSET"} 1`)

	// Prometheus would add a unit to the name, and Grafana would not find it.
	units := map[string]string{}
	for _, metric := range snapshot(m)[0].ScopeMetrics[0].Metrics {
		units[metric.Name] = metric.Unit
	}
	if unit, ok := units["traces_spanmetrics_latency"]; !ok || unit != "" {
		t.Errorf("the units are %q", units)
	}

	m = New(conf.Metrics{ServiceGraph: conf.ServiceGraph{NoSpanMetrics: true}})
	m.Observe(s)
	expectNone(t, scrape(t, m), "spanmetrics")
}
