package admin

import (
	"compress/gzip"
	"fmt"
	"io"
	"iter"
	"log/slog"
	"net/http"
	"slices"
	"strconv"
	"strings"
	"sync/atomic"
	"time"

	"github.com/prometheus/client_golang/prometheus"
	dto "github.com/prometheus/client_model/go"
	"github.com/prometheus/common/expfmt"
)

// Families yields metrics one at a time. What began to count at or after a time is zero, unless that is the zero time.
type Families = func(zeroSince time.Time) iter.Seq[*dto.MetricFamily]

// metricsPage is /metrics. It writes each family before it asks for the next. promhttp would first gather them all,
// which at the cap on series takes a third of the agent's memory.
type metricsPage struct {
	own      prometheus.Gatherer
	requests Families
	log      *slog.Logger
	scrapes  atomic.Int32
	scrapers scrapers
}

func (p *metricsPage) ServeHTTP(w http.ResponseWriter, r *http.Request) {
	defer p.scrapes.Add(-1)
	if p.scrapes.Add(1) > maxScrapes {
		http.Error(w, fmt.Sprintf("%d scrapes are already under way", maxScrapes), http.StatusServiceUnavailable)
		return
	}
	format := expfmt.NegotiateAccept(r.Header, expfmt.DefaultOpenMetricsAcceptedFormats()...)
	w.Header().Set("Content-Type", string(format))
	w.Header().Add("Vary", "Accept, Accept-Encoding")
	out := io.Writer(w)
	if acceptsGzip(r.Header.Get("Accept-Encoding")) {
		w.Header().Set("Content-Encoding", "gzip")
		zipped := gzip.NewWriter(w)
		defer zipped.Close()
		out = zipped
	}
	var zeroSince time.Time
	asking, began := scrapersOf(r), time.Now()
	if asking != nil {
		zeroSince = p.scrapers.zeroSince(asking, began)
	}
	if err := p.write(expfmt.NewEncoder(out, format), zeroSince, r.URL.Query()["name[]"]); err != nil {
		p.log.Debug("a scrape was cut short", "error", err)
		panic(http.ErrAbortHandler) // The scraper must not take a part for the whole.
	}
	p.scrapers.served(asking, began)
}

// write encodes the families that have one of the names, or all if there is no name.
func (p *metricsPage) write(encoder expfmt.Encoder, zeroSince time.Time, names []string) error {
	own, err := p.own.Gather()
	if err != nil {
		p.log.Warn("some of the agent's own metrics are missing", "error", err)
	}
	for _, families := range []iter.Seq[*dto.MetricFamily]{p.requests(zeroSince), slices.Values(own)} {
		for f := range families {
			if len(names) > 0 && !slices.Contains(names, f.GetName()) {
				continue
			}
			if err := encoder.Encode(f); err != nil {
				return err
			}
		}
	}
	if closer, ok := encoder.(expfmt.Closer); ok {
		return closer.Close()
	}
	return nil
}

func acceptsGzip(header string) bool {
	for coding := range strings.SplitSeq(strings.ToLower(strings.ReplaceAll(header, " ", "")), ",") {
		if name, weight, weighted := strings.Cut(coding, ";q="); name == "gzip" {
			q, _ := strconv.ParseFloat(weight, 64) // What is no number counts as 0.
			return !weighted || q > 0
		}
	}
	return false
}
