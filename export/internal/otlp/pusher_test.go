package otlp

import (
	"bytes"
	"context"
	"fmt"
	"log/slog"
	"slices"
	"strings"
	"testing"
	"testing/synctest"
	"time"

	metricspb "go.opentelemetry.io/proto/otlp/metrics/v1"
	"google.golang.org/protobuf/proto"

	"github.com/underspan/underspan/export/internal/red"
	"github.com/underspan/underspan/export/internal/tally"
	"github.com/underspan/underspan/internal/conf"
	"github.com/underspan/underspan/internal/span"
	"github.com/underspan/underspan/internal/span/spantest"
)

// pushing is a Pusher of real metrics with a scripted transport, in a bubble with a fake clock.
type pushing struct {
	*Pusher
	metrics *red.Metrics
	began   time.Time
	log     bytes.Buffer
	// refusal is the answer to every request, and limit the size of the largest that fits.
	refusal *failure
	limit   int
	// points describes each accepted one of the server's durations. calls has those of the service graph's count.
	points []string
	calls  []int64
	// sums has those of the metric named share.
	sums []float64
}

func push(t *testing.T, temporality string, script func(*pushing)) {
	synctest.Test(t, func(*testing.T) {
		p := &pushing{metrics: red.New(conf.Metrics{}), began: time.Now(), limit: maxBatchBytes}
		d := read(spantest.Env{"OTEL_EXPORTER_OTLP_METRICS_TEMPORALITY_PREFERENCE": temporality}).Metrics[0]
		p.Pusher = startPusher(d, p, "v1", p.metrics.Snapshot, slog.New(slog.NewTextHandler(&p.log, nil)))
		defer p.Shutdown(context.Background())
		script(p)
	})
}

func (p *pushing) close() {}

func (p *pushing) send(_ context.Context, request []byte) (receipt, *failure) {
	if p.refusal != nil {
		return receipt{}, new(*p.refusal)
	}
	if len(request) > p.limit {
		return receipt{}, &failure{reason: tally.TooLarge}
	}
	var data metricspb.MetricsData
	must(0, proto.Unmarshal(request, &data))
	since := func(nanos uint64) time.Duration { return time.Unix(0, int64(nanos)).Sub(p.began) }
	for _, point := range flatten(data.ResourceMetrics) {
		if h := point.histogram; point.metric.Name == "http.server.request.duration" {
			p.points = append(p.points, fmt.Sprintf("%d: %v-%v %d %d %.3f", point.metric.GetHistogram().AggregationTemporality,
				since(h.StartTimeUnixNano), since(h.TimeUnixNano), h.Count, h.BucketCounts[0], h.GetSum()))
		} else if strings.HasSuffix(point.metric.Name, "request_total") {
			p.calls = append(p.calls, point.number.GetAsInt())
		} else if value, ok := point.number.GetValue().(*metricspb.NumberDataPoint_AsDouble); ok && point.metric.Name == "share" {
			p.sums = append(p.sums, value.AsDouble)
		}
	}
	return receipt{}, nil
}

// minute has n requests served, and lets an export and its retries pass.
func (p *pushing) minute(n int) {
	for i := range n {
		p.metrics.Observe(spantest.Server(i + 1))
	}
	p.metrics.Flush()
	time.Sleep(time.Until(p.began.Add(time.Since(p.began).Truncate(time.Minute) + time.Minute + 40*time.Second)))
	synctest.Wait()
}

func TestTemporality(t *testing.T) {
	delta := []string{"1: 0s-1m0s 2 2 0.006", "1: 2m0s-4m0s 4 4 0.012", "1: 4m0s-4m40s 1 1 0.003"}
	for temporality, c := range map[string]struct {
		points []string
		calls  []int64
	}{
		"":          {[]string{"2: 0s-0s 0 0 0.000", "2: 0s-1m0s 2 2 0.006", "2: 0s-2m0s 2 2 0.006", "2: 0s-4m0s 6 6 0.018", "2: 0s-4m40s 7 7 0.021"}, []int64{0, 2, 2, 6, 7}},
		"delta":     {delta, []int64{2, 4, 1}},
		"LowMemory": {delta, []int64{2, 4, 1}},
	} {
		push(t, temporality, func(p *pushing) {
			p.minute(2)
			p.minute(0)
			p.refusal = &failure{cause: "down", retry: true}
			p.minute(3)
			p.refusal = nil
			p.minute(1)
			p.metrics.Observe(spantest.Server(1))
			p.metrics.Flush()
			p.Shutdown(context.Background())
			if !slices.Equal(p.points, c.points) || !slices.Equal(p.calls, c.calls) || p.Failed() == 0 {
				t.Errorf("%q: got %q and %v, with %d failed", temporality, p.points, p.calls, p.Failed())
			}
		})
	}
}

func TestACounterOfFractions(t *testing.T) {
	for temporality, want := range map[string][]float64{"": {0, 0.25, 0.25, 0.75}, "delta": {0.25, 0.5}} {
		push(t, temporality, func(p *pushing) {
			must(0, p.metrics.Define([]conf.Family{{Name: "share", Attribute: "share", Measure: conf.Value}}))
			for _, spans := range []int{1, 0, 2} {
				for range spans {
					p.metrics.Observe(spantest.Rich(2))
				}
				p.minute(0)
			}
			if !slices.Equal(p.sums, want) {
				t.Errorf("%q: got %v", temporality, p.sums)
			}
		})
	}
}

func TestWhatADenialMissesIsSentLater(t *testing.T) {
	for temporality, want := range map[string][]string{"": {"2: 0s-0s 0 0 0.000", "2: 0s-2m0s 3 3 0.009"}, "delta": {"1: 0s-2m0s 3 3 0.009"}} {
		push(t, temporality, func(p *pushing) {
			p.refusal = &failure{denied: true}
			p.minute(2)
			p.refusal = nil
			if p.minute(1); !slices.Equal(p.points, want) {
				t.Errorf("%q: got %q", temporality, p.points)
			}
		})
	}
}

func TestTroubleIsLoggedOnce(t *testing.T) {
	for want, refusal := range map[string]*failure{
		"takes no metrics": {unserved: true}, "cannot export metrics": {retry: true}, "were refused": {},
	} {
		push(t, "", func(p *pushing) {
			p.refusal = refusal
			for range 20 {
				p.minute(1)
			}
			p.refusal = nil
			p.minute(1)
			log := p.log.String()
			if strings.Count(log, "\n") != 2 || !strings.Contains(log, want) || !strings.Contains(log, "accepted again") || (p.Failed() == 0) != refusal.unserved {
				t.Errorf("%d failed; log:\n%s", p.Failed(), log)
			}
		})
	}
}

func TestManyPointsAreSplitToFit(t *testing.T) {
	push(t, "delta", func(p *pushing) {
		const series = maxPoints + 100
		p.limit = 100_000
		for i := range series {
			s := spantest.Server(1)
			s.Resource = &span.Resource{Service: fmt.Sprint("service-", i%3)}
			s.Attrs = append(s.Attrs, span.String("http.route", fmt.Sprint("/", i)))
			p.metrics.Observe(s)
		}
		p.minute(0)
		p.minute(0)
		if len(p.points) != series || p.Failed() > 0 {
			t.Errorf("%d points came, and %d failed", len(p.points), p.Failed())
		}
	})
}

func TestASeriesThatStartsAnewIsSentWhole(t *testing.T) {
	s, resource, metric := sent{}, &metricspb.ResourceMetrics{}, &metricspb.Metric{}
	at := func(start, now, count uint64) uint64 {
		p := s.deltas([]point{{resource: resource, metric: metric, histogram: &metricspb.HistogramDataPoint{
			StartTimeUnixNano: start, TimeUnixNano: now, Count: count,
		}}})[0]
		s[p.series] = p.total
		s.forgetGone()
		return p.histogram.Count
	}
	if got := []uint64{at(1, 2, 5), at(1, 3, 6), at(4, 5, 9)}; !slices.Equal(got, []uint64{5, 1, 9}) {
		t.Errorf("got %v", got)
	}
	if s.forgetGone(); len(s) > 0 {
		t.Error("a series that has gone is remembered")
	}
}
