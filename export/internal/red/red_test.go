package red

import (
	"fmt"
	"iter"
	"runtime"
	"slices"
	"strconv"
	"strings"
	"sync"
	"testing"
	"testing/synctest"
	"time"

	"github.com/prometheus/client_golang/prometheus"
	"github.com/prometheus/client_golang/prometheus/testutil/promlint"
	dto "github.com/prometheus/client_model/go"
	"github.com/prometheus/common/expfmt"
	"github.com/prometheus/common/model"
	metricspb "go.opentelemetry.io/proto/otlp/metrics/v1"
	"google.golang.org/protobuf/proto"

	"github.com/underspan/underspan/internal/conf"
	"github.com/underspan/underspan/internal/span"
	"github.com/underspan/underspan/internal/span/spantest"
)

// shop is the labels of spantest's process.
const shop = `instance="node-1",job="shop"`

var noGraph = conf.Metrics{ServiceGraph: conf.ServiceGraph{Disabled: true}}

func gather(m *Metrics) []*dto.MetricFamily { return slices.Collect(m.Families) }

func snapshot(m *Metrics) []*metricspb.ResourceMetrics {
	return slices.Concat(slices.Collect(m.Snapshot)...)
}

func render(t *testing.T, gathered []*dto.MetricFamily, format expfmt.FormatType) string {
	t.Helper()
	var page strings.Builder
	encoder := expfmt.NewEncoder(&page, expfmt.NewFormat(format))
	for _, f := range gathered {
		if err := encoder.Encode(f); err != nil {
			t.Fatal(err)
		}
	}
	return page.String()
}

func scrape(t *testing.T, m *Metrics) string {
	t.Helper()
	gathered := gather(m)
	if problems, err := promlint.NewWithMetricFamilies(gathered).Lint(); err != nil || len(problems) > 0 {
		t.Errorf("lint: %v, %v", problems, err)
	}
	return render(t, gathered, expfmt.TypeTextPlain)
}

// total adds up a histogram's counts or a counter's values.
func total(t *testing.T, m *Metrics, name string) (sum, series int) {
	t.Helper()
	for _, f := range gather(m) {
		if f.GetName() == name {
			for _, metric := range f.Metric {
				sum += int(metric.GetHistogram().GetSampleCount()) + int(metric.GetCounter().GetValue())
			}
			series = len(f.Metric)
		}
	}
	return sum, series
}

func expectLines(t *testing.T, page string, lines ...string) {
	t.Helper()
	for _, line := range lines {
		if !strings.Contains(page, line+"\n") {
			t.Errorf("no line ends in %s", line)
		}
	}
}

func expectNone(t *testing.T, page string, words ...string) {
	t.Helper()
	for _, word := range words {
		if strings.Contains(page, word) {
			t.Errorf("the page has %s", word)
		}
	}
}

// spanOf takes its attributes as KEY=VALUE.
func spanOf(protocol span.Protocol, kind span.Kind, attrs ...string) *span.Span {
	s := spantest.Server(1)
	s.Protocol, s.Kind, s.Attrs = protocol, kind, attrsOf(attrs...)
	return s
}

func attrsOf(pairs ...string) (attrs []span.Attr) {
	for _, pair := range pairs {
		key, value, _ := strings.Cut(pair, "=")
		attr := span.String(key, value)
		if n, err := strconv.ParseInt(value, 10, 64); err == nil {
			attr = span.Int(key, n)
		}
		attrs = append(attrs, attr)
	}
	return attrs
}

func routed(route string) *span.Span { return spanOf(span.HTTP, span.Server, "http.route="+route) }

func TestHTTPLabelsAndBuckets(t *testing.T) {
	m := New(noGraph)
	for _, d := range []time.Duration{-time.Second, 5 * time.Millisecond, 5*time.Millisecond + 1, 11 * time.Second} {
		s := spantest.Server(1)
		s.End, s.Sampled = s.Start+int64(d), d > 0
		m.Observe(s)
	}
	call := spantest.Server(2)
	call.Kind, call.Attrs[4] = span.Client, span.String("error.type", "ECONNRESET")
	call.Attrs = append(call.Attrs, span.String("url.template", "/{id}"))
	m.Observe(call)
	call.Protocol = span.TCP
	m.Observe(call)

	const server = `{http_request_method="GET",http_response_status_code="200",` + shop +
		`,network_protocol_version="1.1",service_name="shop",url_scheme="http"`
	page := scrape(t, m)
	expectLines(t, page,
		"http_server_request_duration_seconds_count"+server+"} 4",
		"http_server_request_duration_seconds_sum"+server+"} 11.010000001",
		server+`,le="0.005"} 2`, server+`,le="+Inf"} 4`,
		`http_client_request_duration_seconds_count{error_type="ECONNRESET",http_request_method="GET",`+shop+
			`,network_protocol_version="1.1",server_address="shop.internal",server_port="8080",service_name="shop",url_template="/{id}"} 1`)
	for bound := range strings.FieldsSeq("0.01 0.025 0.05 0.075 0.1 0.25 0.5 0.75 1 2.5 5 7.5 10") {
		expectLines(t, page, fmt.Sprintf("%s,le=%q} 3", server, bound))
	}
	expectNone(t, page, "/cart", "10.0.0.7", "curl", "body_size", "traces_service_graph")
}

func TestOnlyKnownSizesAreObserved(t *testing.T) {
	for kind, side := range map[span.Kind]string{span.Server: "http_server", span.Client: "http_client"} {
		m, s := New(noGraph), spanOf(span.HTTP, kind)
		for _, s.Sizes = range []span.Sizes{
			{Request: 7, Response: 7}, {HasRequest: true}, {Request: 257, Response: 1 << 30, HasRequest: true, HasResponse: true},
		} {
			m.Observe(s)
		}
		const labels = `{` + shop + `,service_name="shop"`
		request, response := side+"_request_body_size_bytes", side+"_response_body_size_bytes"
		expectLines(t, scrape(t, m), side+"_request_duration_seconds_count"+labels+"} 3",
			request+"_bucket"+labels+`,le="0"} 1`, request+"_bucket"+labels+`,le="256"} 1`,
			request+"_count"+labels+"} 2", request+"_sum"+labels+"} 257",
			response+"_bucket"+labels+`,le="1.6777216e+07"} 0`, response+"_count"+labels+"} 1")
	}
}

func TestRPC(t *testing.T) {
	for protocol, system := range map[span.Protocol]string{span.GRPC: "grpc", span.RPC: "thrift"} {
		m := New(noGraph)
		s := spanOf(protocol, span.Server, "rpc.system.name="+system, "rpc.method=a.B/C", "rpc.status_code=OK", "server.address=a", "server.port=1")
		for _, d := range []time.Duration{100 * time.Microsecond, 100*time.Microsecond + 1, time.Minute, time.Hour} {
			s.End = s.Start + int64(d)
			m.Observe(s)
		}
		s.Kind = span.Client
		m.Observe(s)

		call := shop + `,rpc_method="a.B/C",rpc_status_code="OK",rpc_system_name="` + system + `",`
		server := "rpc_server_call_duration_seconds_bucket{" + call + `service_name="shop",le=`
		page := scrape(t, m)
		expectLines(t, page, server+`"0.0001"} 1`, server+`"0.00025"} 2`, server+`"30"} 2`, server+`"60"} 3`, server+`"+Inf"} 4`,
			`rpc_client_call_duration_seconds_count{`+call+`server_address="a",server_port="1",service_name="shop"} 1`)
		expectNone(t, page, "http_")
	}
}

func TestDatabase(t *testing.T) {
	m := New(conf.Metrics{})
	m.Observe(spanOf(span.Database, span.Client, "db.system.name=postgresql", "db.namespace=sales", "db.operation.name=SELECT",
		"db.collection.name=orders", "db.response.status_code=42P01", "error.type=42P01", "db.query.text=SELECT marker"))
	const series = `db_client_operation_duration_seconds_bucket{db_collection_name="orders",db_namespace="sales",db_operation_name="SELECT",` +
		`db_response_status_code="42P01",db_system_name="postgresql",error_type="42P01",` + shop + `,service_name="shop",le=`
	page := scrape(t, m)
	expectLines(t, page, series+`"0.001"} 0`, series+`"0.005"} 1`)
	expectNone(t, page, "marker")
}

func TestMessaging(t *testing.T) {
	m := New(noGraph)
	const count = "messaging.batch.message_count="
	m.Observe(spanOf(span.Messaging, span.Producer, "messaging.system.name=kafka", "messaging.destination.name=orders", count+"3"))
	m.Observe(spanOf(span.Messaging, span.Client, "messaging.operation.type=receive", count+"5"))
	m.Observe(spanOf(span.Messaging, span.Consumer, count+"2"))
	m.Observe(spanOf(span.Messaging, span.Consumer))
	expectLines(t, scrape(t, m), `messaging_client_sent_messages_total{`+shop+
		`,messaging_destination_name="orders",messaging_system_name="kafka",service_name="shop"} 3`)
	for name, want := range map[string]int{"operation_duration_seconds": 4, "sent_messages_total": 3, "consumed_messages_total": 7} {
		if got, _ := total(t, m, "messaging_client_"+name); got != want {
			t.Errorf("%s is %d, want %d", name, got, want)
		}
	}
}

func TestExemplarsAreOfSampledSpans(t *testing.T) {
	m := New(conf.Metrics{})
	for i, d := range []time.Duration{time.Millisecond, 2 * time.Millisecond, time.Minute, 3 * time.Millisecond, time.Second} {
		s := spantest.Server(i + 1)
		s.Attrs, s.Start, s.End, s.Sampled = nil, 1e11-int64(d), 1e11, i < 3
		m.Observe(s)
	}
	page := render(t, gather(m), expfmt.TypeOpenMetrics)
	const labels = `duration_seconds_bucket{` + shop + `,service_name="shop",le=`
	expectLines(t, page,
		labels+`"0.005"} 3 # {trace_id="00000000000000000000000000000002",span_id="0000000000000002"} 0.002 100.0`,
		labels+`"1.0"} 4`,
		labels+`"+Inf"} 5 # {trace_id="00000000000000000000000000000003",span_id="0000000000000003"} 60.0 100.0`)
	expectNone(t, page, `4",span_id`, `5",span_id`)
}

func TestProcessesOfAnInstanceShareTheirSeries(t *testing.T) {
	m := New(noGraph)
	for _, attrs := range [][]string{
		{"process.pid=1", "host.name=n", "service.version=old"},
		{"process.pid=2", "host.name=n", "service.version=new"},
		{"k8s.pod.name=pod", "container.id=c", "host.name=n"},
		{"service.namespace=eu", "service.instance.id=i", "k8s.pod.name=pod", "a.b=x", "a-b=2", "job=j", "9=y", "__name__=z", "service_name=no"},
	} {
		s := spanOf(span.HTTP, span.Server)
		s.Resource = &span.Resource{Service: "shop", Attrs: attrsOf(attrs...)}
		m.Observe(s)
	}
	page := scrape(t, m)
	expectLines(t, page,
		`seconds_count{instance="n",job="shop",service_name="shop"} 2`,
		`seconds_count{instance="i",job="eu/shop",service_name="shop"} 1`,
		`target_info{host_name="n",instance="n",job="shop",service_name="shop",service_version="new"} 1`,
		`target_info{container_id="c",host_name="n",instance="pod",job="shop",k8s_pod_name="pod",service_name="shop"} 1`,
		`target_info{a_b="x;2",instance="i",job="eu/shop",k8s_pod_name="pod",key_9="y",key_job="j",name="z",service_name="shop",service_namespace="eu"} 1`)
	expectNone(t, page, "old", "pid")
}

func TestTracedTextStaysText(t *testing.T) {
	m, long := New(noGraph), strings.Repeat("a", maxLabel)
	for _, route := range []string{"/\xff", "/\xfe", "/\"\n\x1b", "/é", long + "1", long + "2"} {
		m.Observe(routed(route))
	}
	const rest = `",` + shop + `,service_name="shop"} `
	expectLines(t, scrape(t, m), `_count{http_route="/�`+rest+"2", `_count{http_route="/\"\\n\\x1b`+rest+"1",
		`_count{http_route="/é`+rest+"1", `_count{http_route="`+long+`…`+rest+"2")
}

func FuzzAnyTextCanBeExported(f *testing.F) {
	f.Add("shop", "a.b", "\xff\"\n\\", "\x00")
	f.Add("", "", "", "le")
	f.Add("shop", "a\xffb", "a\ufffdb", "a\xfeb")
	f.Fuzz(func(t *testing.T, a, b, c, d string) {
		m := New(conf.Metrics{})
		for _, words := range [][3]string{{a, b, c}, {b, c, d}, {a, d, b}} {
			s := spanOf(span.HTTP, span.Client, "server.address="+words[1], "error.type="+words[2])
			s.Resource = &span.Resource{Service: words[0], Attrs: []span.Attr{
				span.String(words[1], words[2]), span.String(words[2], words[1]), span.String("host.name", d),
			}}
			m.Observe(s)
		}
		m.Flush()
		// A registry refuses series that have the same labels, and a label that comes twice.
		if _, err := (prometheus.Gatherers{prometheus.GathererFunc(func() ([]*dto.MetricFamily, error) { return gather(m), nil })}).Gather(); err != nil {
			t.Error(err)
		}
		parser := expfmt.NewTextParser(model.LegacyValidation)
		if _, err := parser.TextToMetricFamilies(strings.NewReader(render(t, gather(m), expfmt.TypeTextPlain))); err != nil {
			t.Error(err)
		}
		for _, resource := range snapshot(m) {
			if _, err := proto.Marshal(resource); err != nil {
				t.Error(err)
			}
		}
	})
}

func TestAValueCannotPassForTwo(t *testing.T) {
	m := New(noGraph)
	m.Observe(spanOf(span.HTTP, span.Server, "url.scheme=a", "http.route=b"))
	for range 2 {
		m.Observe(spanOf(span.HTTP, span.Server, "url.scheme=a"+separator+"b"))
	}
	expectLines(t, scrape(t, m), `,url_scheme="a"} 1`, ",url_scheme=\"a\ufffdb\"} 2")
}

func TestSeriesOverflowAndExpire(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		m := New(conf.Metrics{MaxSeries: 10, IdleTimeout: time.Minute})
		go m.Expire(t.Context())
		for i := range 100 {
			m.Observe(routed(strconv.Itoa(i)))
		}
		time.Sleep(59 * time.Second)
		m.Observe(routed("0"))
		const rest = `",` + shop + `,service_name="shop"} `
		expectLines(t, scrape(t, m), `_count{`+shop+`,otel_metric_overflow="true",service_name="shop"} 90`, `_count{http_route="0`+rest+"2", `_count{http_route="9`+rest+"1")
		if m.Overflowed() != 90 {
			t.Errorf("%d overflowed", m.Overflowed())
		}

		time.Sleep(10 * time.Second)
		m.Observe(routed("new"))
		page := scrape(t, m)
		expectLines(t, page, `_count{http_route="0`+rest+"2", `_count{http_route="new`+rest+"1")
		expectNone(t, page, `http_route="9"`)

		time.Sleep(70 * time.Second)
		expectNone(t, scrape(t, m), "shop", "target_info")
	})
}

func TestTheAttributeCacheChangesNoSeries(t *testing.T) {
	for _, limit := range []int{5, 1000} {
		synctest.Test(t, func(t *testing.T) {
			settings := conf.Metrics{MaxSeries: limit, IdleTimeout: time.Minute}
			got, want := New(settings), New(settings)
			go got.Expire(t.Context())
			go want.Expire(t.Context())
			with, without := spantest.Cached(1, 2000)
			for i := range with {
				got.Observe(with[i])
				want.Observe(without[i])
				if i%200 != 199 {
					continue
				}
				if a, b := scrape(t, got), scrape(t, want); a != b || got.Overflowed() != want.Overflowed() {
					t.Fatalf("after %d spans, with room for %d series:\n%s\nwant\n%s", i, limit, a, b)
				}
				time.Sleep(time.Duration(i%400)*time.Second/4 + time.Millisecond) // Every other time, all series expire.
				synctest.Wait()
			}
		})
	}
}

func TestAnEdgeFromTheUserComesBackAfterItExpires(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		m := New(conf.Metrics{IdleTimeout: time.Minute})
		go m.Expire(t.Context())
		for range 2 {
			m.Observe(spantest.Server(1))
			if sum, _ := total(t, m, "traces_service_graph_request_total"); sum != 1 {
				t.Errorf("the graph has %d requests", sum)
			}
			time.Sleep(2 * time.Minute)
		}
	})
}

func liveHeap() int {
	runtime.GC()
	var stats runtime.MemStats
	runtime.ReadMemStats(&stats)
	return int(stats.HeapAlloc)
}

// churn observes a server span and a call that nothing answers, each with labels and a process of its own.
func churn(m *Metrics, from, to int) {
	for i := from; i < to; i++ {
		name := "n" + strconv.Itoa(i)
		s := spanOf(span.HTTP, span.Server, "http.route=/"+name, "server.address="+name)
		s.ID, s.Sizes = spantest.ID(i+1), span.Sizes{HasRequest: true, HasResponse: true}
		s.Resource = &span.Resource{Service: name, Attrs: attrsOf("host.name=node-1", "process.pid="+name)}
		m.Observe(s)
		s.Kind = span.Client
		m.Observe(s)
	}
}

func TestEndlessLabelsAndProcessesLeaveMemoryFlatAndTotalsExact(t *testing.T) {
	const n = 100_000
	m := New(conf.Metrics{})
	churn(m, 0, n/4)
	full := liveHeap()
	churn(m, n/4, n)
	// The caches are emptied when they are full, so they swing a little.
	if grown := liveHeap() - full; grown > 3<<20 {
		t.Errorf("the heap grew by %d KiB after every cap was reached", grown>>10)
	}
	m.Flush()
	mostSeries := defaultMaxSeries + overflowRoom[byService] + 1
	var exported, points uint64
	for _, resource := range snapshot(m) {
		for _, metric := range resource.ScopeMetrics[0].Metrics {
			for _, p := range metric.GetHistogram().GetDataPoints() {
				if metric.Name == "http.server.request.duration" {
					exported, points = exported+p.Count, points+1
				}
			}
		}
	}
	if exported != n || int(points) != mostSeries {
		t.Errorf("a snapshot has %d requests in %d points", exported, points)
	}
	for name, want := range map[string]int{
		"http_server_request_duration_seconds": n, "http_client_response_body_size_bytes": n, "traces_service_graph_request_total": 2 * n,
	} {
		if sum, series := total(t, m, name); sum != want || series != mostSeries {
			t.Errorf("%s is %d in %d series", name, sum, series)
		}
	}
}

func TestReadingWhileObserving(t *testing.T) {
	m := New(conf.Metrics{MaxSeries: 20, ServiceGraph: conf.ServiceGraph{MaxPending: 20}})
	var all sync.WaitGroup
	for i := range 4 {
		all.Go(func() { churn(m, i*500, i*500+500) })
	}
	for range 10 {
		gather(m)
		snapshot(m)
		m.advance()
	}
	all.Wait()
	if sum, _ := total(t, m, "http_client_request_duration_seconds"); sum != 2000 {
		t.Errorf("%d requests were counted", sum)
	}
}

// traffic returns a function for each way through Observe, which observes the next span or two.
func traffic() map[string]func() {
	next := func(parent bool, kinds ...span.Kind) func() {
		m, s, n := New(conf.Metrics{}), spantest.Server(1), 0
		s.Sizes = span.Sizes{Response: 1000, HasRequest: true, HasResponse: true}
		return func() {
			n++
			if s.ID = spantest.ID(n); parent {
				s.Parent = s.ID
			}
			for _, s.Kind = range kinds {
				m.Observe(s)
			}
		}
	}
	// Here no span has the process or the series of the one before it.
	var spans []*span.Span
	for i := range 200 {
		s := spantest.Server(i + 1)
		s.Resource, s.Attrs = &span.Resource{Service: fmt.Sprint("service-", i%10)}, append(s.Attrs, span.String("http.route", fmt.Sprint("/carts/", i)))
		s.Sizes = span.Sizes{Response: 1000, HasRequest: true, HasResponse: true}
		spans = append(spans, s)
	}
	m, n := New(conf.Metrics{}), 0
	return map[string]func(){
		"varied": func() { n++; m.Observe(spans[n%len(spans)]) },
		"root":   next(false, span.Server), "pair": next(true, span.Server, span.Client), "unpaired": next(true, span.Client),
	}
}

func TestObservingAllocatesNothing(t *testing.T) {
	for name, observe := range traffic() {
		for range 2 * defaultMaxPending {
			observe()
		}
		if n := testing.AllocsPerRun(1000, observe); n != 0 {
			t.Errorf("%s: %v allocations", name, n)
		}
	}
}

func BenchmarkObserve(b *testing.B) {
	for name, observe := range traffic() {
		b.Run(name, func(b *testing.B) {
			b.ReportAllocs()
			for b.Loop() {
				observe()
			}
		})
	}
}

// mostAlive returns the size that the heap reaches while it holds one value of all at a time.
func mostAlive[T any](all iter.Seq[T]) (most int) {
	for value := range all {
		most = max(most, liveHeap())
		runtime.KeepAlive(value)
	}
	return most
}

// BenchmarkFull measures the memory of metrics whose HTTP families and graph are at their caps, and of reading them.
func BenchmarkFull(b *testing.B) {
	const mib = 1 << 20
	for b.Loop() {
		empty, m := liveHeap(), New(conf.Metrics{})
		churn(m, 0, 100_000)
		full := liveHeap()
		b.ReportMetric(float64(full-empty)/mib, "MiB-held")
		b.ReportMetric(float64(mostAlive(m.Families)-full)/mib, "MiB-scrape")
		b.ReportMetric(float64(mostAlive(m.Snapshot)-full)/mib, "MiB-snapshot")
	}
}
