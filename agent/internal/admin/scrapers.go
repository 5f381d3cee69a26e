package admin

import (
	"hash/maphash"
	"maps"
	"net/http"
	"strings"
	"sync"
	"time"
)

const (
	// firstWait is how long a new series stays at zero while no scraper is known: two of Prometheus's default intervals.
	// What it has counted by then would otherwise pass for the work of one interval.
	firstWait = 2 * time.Minute
	// maxInterval is the longest between a scraper's visits. Prometheus takes a series for gone after that.
	maxInterval = 5*time.Minute + 10*time.Second
	maxScrapers = 256
)

// scrapers decides which series are still shown as zero. rate() sees only differences between samples, so it would
// miss what a series has counted before its first one.
//
// A series stays at zero until each regular scraper has had it. The decision is the same for all of them and is never
// taken back: a scraper that was mistaken for another must not see a counter fall, which it would take for a restart.
// The zero value is ready.
type scrapers struct {
	mu    sync.Mutex
	known map[scraper]visits
	// since is the time from which new series are at zero.
	since time.Time
}

// scraper is a host or one of its connections. Only the connection tells two replicas behind one address apart, and
// only the host is left of a scraper that connects anew each time.
type scraper uint64

var scraperSeed = maphash.MakeSeed()

type visits struct {
	// last is when its latest whole scrape began. interval is 0 until it has come twice.
	last     time.Time
	interval time.Duration
}

// scrapersOf returns nil for a person's request, as from curl or a browser, which gets the counts as they are.
func scrapersOf(r *http.Request) []scraper {
	accept := r.Header.Get("Accept")
	if r.Header.Get("X-Prometheus-Scrape-Timeout-Seconds") == "" && !strings.Contains(accept, "openmetrics") &&
		!strings.Contains(accept, "io.prometheus.client") && !strings.Contains(accept, "version=") {
		return nil
	}
	at := func(address string) scraper {
		return scraper(maphash.Comparable(scraperSeed, [...]string{address, r.UserAgent(), r.URL.RawQuery}))
	}
	return []scraper{at(hostOf(r.RemoteAddr)), at(r.RemoteAddr)}
}

// zeroSince returns the time from which new series are at zero, in a scrape that begins now.
func (s *scrapers) zeroSince(asking []scraper, now time.Time) time.Time {
	s.mu.Lock()
	defer s.mu.Unlock()
	maps.DeleteFunc(s.known, func(_ scraper, v visits) bool { return now.Sub(v.last) > maxInterval })
	var earliest time.Time
	await := func(v visits) {
		if earliest.IsZero() || v.last.Before(earliest) {
			earliest = v.last
		}
	}
	for _, v := range s.known {
		if now.Sub(v.last) < 2*v.interval {
			await(v)
		}
	}
	for _, who := range asking {
		if v, ok := s.known[who]; ok {
			await(v)
		}
	}
	if earliest.IsZero() {
		earliest = now.Add(-firstWait)
	}
	if earliest.After(s.since) {
		s.since = earliest
	}
	return s.since
}

// served notes a scrape that was written whole.
func (s *scrapers) served(asking []scraper, began time.Time) {
	s.mu.Lock()
	defer s.mu.Unlock()
	if len(s.known) >= maxScrapers {
		maps.DeleteFunc(s.known, func(_ scraper, v visits) bool { return v.interval == 0 })
	}
	if s.known == nil || len(s.known) >= maxScrapers {
		s.known = map[scraper]visits{}
	}
	for _, who := range asking {
		v := visits{last: began}
		if before, ok := s.known[who]; ok {
			v.interval = began.Sub(before.last)
		}
		s.known[who] = v
	}
}
