package red

import (
	"slices"
	"sync/atomic"
	"testing"
	"testing/synctest"
	"time"

	"github.com/prometheus/common/expfmt"

	"github.com/underspan/underspan/internal/conf"
	"github.com/underspan/underspan/internal/span"
)

func TestSeriesLastAsLongAsTheirService(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		m := New(conf.Metrics{})
		var ended atomic.Bool
		m.KeepWhileRunning(func(yield func(*span.Resource) bool) {
			if !ended.Load() {
				yield(&span.Resource{Service: "quiet"})
			}
		})
		go m.Expire(t.Context())
		// No process of "busy" is ever found running, as with a program that is started for each request.
		for _, service := range []string{"quiet", "busy", "gone"} {
			m.Observe(answered(service, "/", 500))
		}
		expect := func(want map[string]int) {
			t.Helper()
			for service, n := range want {
				got := []int{
					sumOf(m, served, "job="+service, "error_type=500"), sumOf(m, "traces_service_graph_request_failed_total", "server="+service),
					sumOf(m, "traces_spanmetrics_calls_total", "service="+service, "status_code=STATUS_CODE_ERROR"),
				}
				if !slices.Equal(got, []int{n, n, n}) {
					t.Errorf("%s has %v failures, want %d", service, got, n)
				}
			}
		}
		for range 6 {
			time.Sleep(10 * time.Minute)
			m.Observe(answered("busy", "/", 200))
		}
		expect(map[string]int{"quiet": 1, "busy": 1, "gone": 0})
		ended.Store(true)
		time.Sleep(defaultIdleTimeout + 2*time.Minute)
		if left := gather(m); len(left) > 0 {
			t.Errorf("%d metrics are left", len(left))
		}
	})
}

func TestWhatIsNewIsScrapedAsZero(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		m, old := New(conf.Metrics{}), answered("shop", "/", 200)
		m.Observe(old)
		time.Sleep(time.Second)
		since := time.Now()
		old.Sizes = span.Sizes{Response: 9, HasResponse: true}
		m.Observe(old)
		m.Observe(answered("shop", "/", 500))

		const ok = `{http_response_status_code="200",http_route="/",job="shop",service_name="shop"} `
		const failed = `{error_type="500",http_response_status_code="500",http_route="/",job="shop",service_name="shop"`
		expectLines(t, render(t, slices.Collect(m.Scrape(since)), expfmt.TypeOpenMetrics),
			served+"_count"+ok+"2", "http_server_response_body_size_bytes_count"+ok+"0",
			served+"_count"+failed+"} 0", served+"_sum"+failed+"} 0.0", served+"_bucket"+failed+`,le="0.005"} 0`,
			`status_code="STATUS_CODE_ERROR"} 0.0`)
		expectLines(t, render(t, slices.Collect(m.Scrape(since.Add(1))), expfmt.TypeTextPlain), served+"_count"+failed+"} 1")
	})
}
