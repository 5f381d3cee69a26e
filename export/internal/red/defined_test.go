package red

import (
	"fmt"
	"math"
	"slices"
	"strings"
	"sync"
	"testing"

	"github.com/underspan/underspan/internal/conf"
	"github.com/underspan/underspan/internal/span"
	"github.com/underspan/underspan/internal/span/spantest"
)

var (
	orders     = conf.Family{Name: "orders", Unit: "{order}", Attribute: "value", Labels: []string{"tenant", "paid"}}
	revenue    = conf.Family{Name: "revenue", Attribute: "value", Measure: conf.Value}
	orderValue = conf.Family{Name: "order.value", Attribute: "value", Measure: conf.Value, Bounds: []float64{0.5, 10}}
)

func define(t *testing.T, m *Metrics, all ...conf.Family) {
	t.Helper()
	if err := m.Define(all); err != nil {
		t.Fatal(err)
	}
}

func order(attrs ...span.Attr) *span.Span {
	s := spantest.Server(1)
	s.Sampled, s.Attrs = false, append(s.Attrs, attrs...)
	return s
}

func TestDefinedFamilies(t *testing.T) {
	m := New(noGraph)
	define(t, m, orders, revenue, orderValue,
		conf.Family{Name: "order.time", Unit: "s", Attribute: "value", Measure: conf.Duration},
		conf.Family{Name: "order.wait", Unit: "s", Attribute: "wait", Measure: conf.Value, Bounds: []float64{0.075}})
	m.Observe(order())
	m.Observe(order(span.Float("value", 0.5), span.String("tenant", "a\n"), span.Bool("paid", false), span.Float("wait", 0.075)))
	m.Observe(order(span.Int("value", 7), span.Float("tenant", 1.5)))
	const service = shop + `,service_name="shop"`
	expectLines(t, scrape(t, m),
		`orders_total{`+shop+`,paid="false",service_name="shop",tenant="a\\n"} 1`, `orders_total{`+service+`,tenant="1.5"} 1`,
		`revenue_total{`+service+`} 7.5`, `order_value_bucket{`+service+`,le="0.5"} 1`, `order_value_sum{`+service+`} 7.5`,
		`order_time_seconds_total{`+service+`} 0.006`, `order_wait_seconds_bucket{`+service+`,le="0.075"} 1`)
	got := map[string]float64{}
	for _, metric := range snapshot(m)[0].ScopeMetrics[0].Metrics {
		for _, p := range metric.GetSum().GetDataPoints() {
			got[metric.Name] += p.GetAsDouble() + float64(p.GetAsInt())
		}
	}
	if fmt.Sprint(got) != "map[order.time:0.006 orders:2 revenue:7.5]" {
		t.Errorf("OTLP has %v", got)
	}

	define(t, m, revenue)
	for _, a := range []span.Attr{
		span.Int("value", -1), span.Float("value", math.NaN()), span.Float("value", math.MaxFloat64), span.String("value", "1"), span.Bool("value", true),
	} {
		m.Observe(order(a))
	}
	page := scrape(t, m)
	expectLines(t, page, `revenue_total{`+service+`} 7.5`)
	if expectNone(t, page, "order"); m.BadValues() != 5 {
		t.Errorf("%d bad values", m.BadValues())
	}
}

func TestADefinedFamilyIsBounded(t *testing.T) {
	const spans = 5000
	m := New(conf.Metrics{MaxSeries: 10, ServiceGraph: noGraph.ServiceGraph})
	labels := []string{"tenant", "status_code", "service", "error.type"}
	define(t, m, conf.Family{Name: "orders", Attribute: "tenant", Labels: labels})
	for i := range spans {
		s := order()
		for _, label := range labels {
			s.Attrs = append(s.Attrs, span.Int(label, int64(i)))
		}
		s.Protocol = 0
		m.Observe(s)
	}
	sum, series := total(t, m, "orders_total")
	if define(t, m); sum != spans || series > 10+overflowRoom[byOutcome]+1 || m.Overflowed() != spans-10 {
		t.Errorf("%d counted in %d series, and %d overflowed", sum, series, m.Overflowed())
	}
}

func TestABadDefinitionChangesNothing(t *testing.T) {
	m := New(noGraph)
	define(t, m, orders)
	m.Observe(order(span.Int("value", 1)))
	for want, spoil := range map[string]func(*conf.Family){
		"its name must":                       func(f *conf.Family) { f.Name = "order value" },
		"the agent's own":                     func(f *conf.Family) { f.Name = "underspan.spans" },
		"with the metric http.server.request": func(f *conf.Family) { f.Name = "http_server_request_duration_seconds_count" },
		"with the metric traces_spanmetrics":  func(f *conf.Family) { f.Name = "traces.spanmetrics.calls" },
		"with the metric order.value":         func(f *conf.Family) { f.Name = "Order_Value" },
		`its unit is "ms"`:                    func(f *conf.Family) { f.Unit = "ms" },
		"its unit must be s":                  func(f *conf.Family) { f.Measure = conf.Duration },
		"its unit cannot be By":               func(f *conf.Family) { f.Measure, f.Unit = conf.Count, "By" },
		"its attribute":                       func(f *conf.Family) { f.Attribute = "" },
		"label a_b twice":                     func(f *conf.Family) { f.Labels = []string{"a.b", "a_b"} },
		"label service_name twice":            func(f *conf.Family) { f.Labels = []string{"service.name"} },
		"9 labels":                            func(f *conf.Family) { f.Labels = strings.Split("abcdefghi", "") },
		"32 bounds":                           func(f *conf.Family) { f.Bounds = make([]float64, 32) },
		"must be finite":                      func(f *conf.Family) { f.Bounds = []float64{1, math.NaN()} },
		"and rise":                            func(f *conf.Family) { f.Bounds = []float64{2, 2} },
	} {
		f := revenue
		spoil(&f)
		if err := m.Define([]conf.Family{orderValue, f}); err == nil || !strings.Contains(err.Error(), want) || !strings.Contains(err.Error(), f.Name) {
			t.Errorf("want %q, got %v", want, err)
		}
	}
	if err := m.Define(slices.Repeat([]conf.Family{revenue}, 33)); err == nil || !strings.Contains(err.Error(), "32 may be") {
		t.Errorf("got %v", err)
	}
	if sum, _ := total(t, m, "orders_total"); sum != 1 {
		t.Errorf("%d orders are left", sum)
	}
}

func TestFamiliesChangeWhileTheyAreRead(t *testing.T) {
	m := New(noGraph)
	define(t, m, orders)
	var readers sync.WaitGroup
	readers.Go(func() {
		for range 200 {
			gather(m)
			snapshot(m)
			m.sweep(0)
		}
	})
	for i := range 200 {
		define(t, m, []conf.Family{orders, revenue, orderValue}[:1+i%3]...)
		m.Observe(order(span.Int("value", 1)))
	}
	readers.Wait()
	if sum, _ := total(t, m, "orders_total"); sum != 200 {
		t.Errorf("counted %d", sum)
	}
}
