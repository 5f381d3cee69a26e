package admin

import (
	"compress/gzip"
	"io"
	"iter"
	"net/http"
	"net/http/httptest"
	"strings"
	"sync"
	"testing"
	"time"

	"github.com/prometheus/client_golang/prometheus"
	dto "github.com/prometheus/client_model/go"
)

func always(families iter.Seq[*dto.MetricFamily]) Families {
	return func(time.Time) iter.Seq[*dto.MetricFamily] { return families }
}

var noRequests = always(func(func(*dto.MetricFamily) bool) {})

func scrapeOf(page *metricsPage, target, accept, encoding string) *httptest.ResponseRecorder {
	w, r := httptest.NewRecorder(), httptest.NewRequest(http.MethodGet, target, nil)
	r.Header = http.Header{"Accept": {accept}, "Accept-Encoding": {encoding}}
	page.ServeHTTP(w, r)
	return w
}

func TestScrapesGetWhatTheyAskFor(t *testing.T) {
	own := prometheus.NewRegistry()
	own.MustRegister(prometheus.NewGauge(prometheus.GaugeOpts{Name: "own", Help: "Ours."}))
	page := &metricsPage{own: own, log: quiet, requests: always(func(yield func(*dto.MetricFamily) bool) {
		yield(&dto.MetricFamily{Name: new("calls"), Type: dto.MetricType_GAUGE.Enum(), Metric: []*dto.Metric{{Gauge: &dto.Gauge{Value: new(1.5)}}}})
	})}
	const calls = "# TYPE calls gauge\ncalls 1.5\n"
	const both = calls + "# HELP own Ours.\n# TYPE own gauge\nown 0"
	for _, c := range []struct {
		target, accept, encoding, want string
		zipped                         bool
	}{
		{"/", "", "", both + "\n", false},
		{"/", "", "br, GZIP; q=0.5", both + "\n", true},
		{"/", "", "gzip;q=0", both + "\n", false},
		{"/", "application/openmetrics-text;version=1.0.0", "gzip", both + ".0\n# EOF\n", true},
		{"/?name[]=calls", "", "", calls, false},
	} {
		w := scrapeOf(page, c.target, c.accept, c.encoding)
		body, zipped := io.Reader(w.Body), w.Header().Get("Content-Encoding") == "gzip"
		if zipped {
			var err error
			if body, err = gzip.NewReader(body); err != nil {
				t.Fatal(err)
			}
		}
		got, err := io.ReadAll(body)
		if err != nil || string(got) != c.want || zipped != c.zipped || strings.HasPrefix(w.Header().Get("Content-Type"), "text/plain") != (c.accept == "") {
			t.Errorf("%+v: got %q with %v, %v", c, got, w.Header(), err)
		}
	}
}

func TestScrapesAreBounded(t *testing.T) {
	var started, ended sync.WaitGroup
	release := make(chan struct{})
	page := &metricsPage{own: prometheus.NewRegistry(), log: quiet, requests: always(func(func(*dto.MetricFamily) bool) {
		started.Done()
		<-release
	})}
	started.Add(maxScrapes)
	for range maxScrapes {
		ended.Go(func() { scrapeOf(page, "/", "", "") })
	}
	started.Wait()
	refused := scrapeOf(page, "/", "", "").Code
	close(release)
	ended.Wait()
	started.Add(1)
	if later := scrapeOf(page, "/", "", "").Code; refused != http.StatusServiceUnavailable || later != http.StatusOK {
		t.Errorf("one scrape too many got %d, and a later one %d", refused, later)
	}
}
