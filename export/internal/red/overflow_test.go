package red

import (
	"fmt"
	"math/rand/v2"
	"slices"
	"strings"
	"testing"

	"github.com/underspan/underspan/internal/conf"
	"github.com/underspan/underspan/internal/span"
)

const served = "http_server_request_duration_seconds"

// sumOf adds up the series of a metric that have these labels, written as NAME=VALUE. An empty value means none.
func sumOf(m *Metrics, name string, labels ...string) (sum int) {
	for _, f := range gather(m) {
		for _, metric := range f.Metric {
			has := map[string]string{}
			for _, l := range metric.Label {
				has[l.GetName()] = l.GetValue()
			}
			if f.GetName() == name && !slices.ContainsFunc(labels, func(label string) bool {
				key, value, _ := strings.Cut(label, "=")
				return has[key] != value
			}) {
				sum += int(metric.GetHistogram().GetSampleCount()) + int(metric.GetCounter().GetValue())
			}
		}
	}
	return sum
}

func answered(service, route string, status int) *span.Span {
	s := spanOf(span.HTTP, span.Server, "http.route="+route, fmt.Sprint("http.response.status_code=", status))
	s.Name, s.Resource = "GET "+route, &span.Resource{Service: service}
	if s.Failed = status >= 500; s.Failed {
		s.Attrs = append(s.Attrs, span.String("error.type", fmt.Sprint(status)))
	}
	return s
}

func TestAFailureOnAFullNodeKeepsItsServiceAndError(t *testing.T) {
	m := New(conf.Metrics{})
	for i := range 50 * 20 * 2 {
		m.Observe(answered(fmt.Sprint("s", i%50), fmt.Sprint("/", i/100), []int{200, 404}[i/50%2]))
	}
	m.Observe(answered("s7", "/3", 503))
	m.Observe(answered("late", "/", 500))
	const rest = `,otel_metric_overflow="true",service_name=`
	expectLines(t, scrape(t, m),
		served+`_count{error_type="503",http_response_status_code="503",job="s7"`+rest+`"s7"} 1`,
		served+`_count{error_type="500",http_response_status_code="500",job="late"`+rest+`"late"} 1`)
	if m.Overflowed() != 2 {
		t.Errorf("%d overflowed", m.Overflowed())
	}
}

func TestOverflowNeverHidesAFailure(t *testing.T) {
	for seed, services := range []int{3, 40, 200, 3000} {
		random, m := rand.New(rand.NewPCG(uint64(seed), 0)), New(conf.Metrics{MaxSeries: 2})
		const requests = 6000
		failures, ofFirst := 0, 0
		for range requests {
			s := answered(fmt.Sprint("s", random.IntN(services)), fmt.Sprint("/", random.IntN(9)), 200+random.IntN(400))
			if m.Observe(s); s.Failed {
				if failures++; s.Resource.Service == "s0" {
					ofFirst++
				}
			}
		}
		const calls, failed = "traces_spanmetrics_calls_total", "status_code=STATUS_CODE_ERROR"
		got := []int{
			sumOf(m, served), requests - sumOf(m, served, "error_type="), sumOf(m, calls, failed, "span_kind=SPAN_KIND_SERVER"),
			sumOf(m, "traces_service_graph_request_failed_total", "connection_type=virtual_node"),
		}
		want := []int{requests, failures, failures, failures}
		if services <= 200 {
			got = append(got, sumOf(m, served, "job=s0")-sumOf(m, served, "job=s0", "error_type="), sumOf(m, calls, "service=s0", failed),
				sumOf(m, "traces_service_graph_request_failed_total", "server=s0"))
			want = append(want, ofFirst, ofFirst, ofFirst)
		}
		if _, series := total(t, m, served); !slices.Equal(got, want) || series > 2+overflowRoom[byService]+2 {
			t.Errorf("%d services: got %v in %d series, want %v", services, got, series, want)
		}
	}
}

func TestAnOverflowEdgeKeepsItsTracedEnds(t *testing.T) {
	m := New(conf.Metrics{MaxSeries: 1})
	m.Observe(routed("/"))
	client, server := ends(1, "cart", "stock")
	alone, _ := ends(2, "cart", "")
	for _, s := range []*span.Span{client, server, alone} {
		m.Observe(s)
	}
	m.Flush()
	expectCounts(t, m, "request", counts{"user>shop virtual_node": 1, "cart>stock": 1, "cart> virtual_node": 1})
}
