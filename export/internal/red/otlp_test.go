package red

import (
	"fmt"
	"os"
	"slices"
	"strings"
	"testing"
	"testing/synctest"
	"time"

	commonpb "go.opentelemetry.io/proto/otlp/common/v1"

	"github.com/underspan/underspan/internal/conf"
	"github.com/underspan/underspan/internal/span"
	"github.com/underspan/underspan/internal/span/spantest"
)

// words quotes strings, and not values of other types.
func words(attrs []*commonpb.KeyValue) string {
	var all []string
	for _, a := range attrs {
		switch v := a.Value.Value.(type) {
		case *commonpb.AnyValue_StringValue:
			all = append(all, fmt.Sprintf("%s=%q", a.Key, v.StringValue))
		case *commonpb.AnyValue_IntValue:
			all = append(all, fmt.Sprintf("%s=%d", a.Key, v.IntValue))
		case *commonpb.AnyValue_BoolValue:
			all = append(all, fmt.Sprintf("%s=%t", a.Key, v.BoolValue))
		}
	}
	return strings.Join(all, " ")
}

func TestSnapshot(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		m, start := New(conf.Metrics{MaxSeries: 1, ServiceGraph: conf.ServiceGraph{NoSpanMetrics: true}}), uint64(time.Now().UnixNano())
		s := spanOf(span.HTTP, span.Server, "http.route=404", "http.response.status_code=200")
		s.Sizes = span.Sizes{Response: 300, HasResponse: true}
		m.Observe(s)
		time.Sleep(time.Minute)
		s.Sampled, s.ID, s.End = false, spantest.ID(2), s.Start+int64(time.Second)
		m.Observe(s)
		other := routed("/other")
		other.Sampled = false
		m.Observe(other)

		snapshot(m) // It resets nothing.
		var got []string
		for _, resource := range snapshot(m) {
			got = append(got, words(resource.Resource.Attributes))
			for _, metric := range resource.ScopeMetrics[0].Metrics {
				if sum := metric.GetSum(); sum != nil {
					p := sum.DataPoints[0]
					got = append(got, fmt.Sprintf("%s{%s} %d", metric.Name, words(p.Attributes), p.GetAsInt()))
					if !sum.IsMonotonic || sum.AggregationTemporality != cumulative || p.StartTimeUnixNano != start {
						t.Errorf("not a cumulative counter: %v", metric)
					}
					continue
				}
				for _, p := range metric.GetHistogram().DataPoints {
					line := fmt.Sprintf("%s %s{%s} %d %g %v +%s", metric.Name, metric.Unit, words(p.Attributes),
						p.Count, p.GetSum(), p.BucketCounts, time.Duration(p.TimeUnixNano-p.StartTimeUnixNano))
					for _, e := range p.Exemplars {
						line += fmt.Sprintf(" # %x %x %g", e.TraceId, e.SpanId, e.GetAsDouble())
					}
					got = append(got, line)
					if metric.GetHistogram().AggregationTemporality != cumulative || len(p.ExplicitBounds)+1 != len(p.BucketCounts) {
						t.Errorf("not a cumulative histogram: %v", metric)
					}
				}
			}
		}

		host, _ := os.Hostname()
		const (
			request  = `{http.response.status_code=200 http.route="404"}`
			edge     = `{client="user" server="shop" connection_type="virtual_node"}`
			exemplar = " # 00000000000000000000000000000001 0000000000000001 "
		)
		want := []string{
			`service.name="shop" service.instance.id="node-1" host.name="node-1"`,
			"http.server.request.duration s" + request + " 2 1.003 [1 0 0 0 0 0 0 0 0 1 0 0 0 0 0] +1m0s" + exemplar + "0.003",
			"http.server.request.duration s{otel.metric.overflow=true} 1 0.003 [1 0 0 0 0 0 0 0 0 0 0 0 0 0 0] +0s",
			"http.server.response.body.size By" + request + " 2 600 [0 0 2 0 0 0 0 0 0 0 0] +1m0s" + exemplar + "300",
			fmt.Sprintf(`service.name="underspan" service.instance.id=%q host.name=%[1]q`, host),
			"traces_service_graph_request_total" + edge + " 3",
			"traces_service_graph_request_failed_total" + edge + " 0",
			"traces_service_graph_request_server_seconds s" + edge + " 3 1.006 [0 2 0 0 0 0 0 0 0 0 1 0 0 0 0 0 0] +1m0s" + exemplar + "0.003",
		}
		if !slices.Equal(got, want) {
			t.Errorf("got\n%s\nwant\n%s", strings.Join(got, "\n"), strings.Join(want, "\n"))
		}
	})
}
