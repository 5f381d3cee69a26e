package admin

import (
	"fmt"
	"math/rand/v2"
	"net/http"
	"net/http/httptest"
	"testing"
	"time"
)

func scraperAt(address string) []scraper {
	r := httptest.NewRequest(http.MethodGet, "/metrics", nil)
	r.RemoteAddr, r.Header = address, http.Header{"X-Prometheus-Scrape-Timeout-Seconds": {"10"}}
	return scrapersOf(r)
}

func TestEachScraperGetsAZeroFirstAndNeverAgain(t *testing.T) {
	type client struct {
		// address has a verb for the port if the client connects anew each time.
		address string
		every   int
	}
	for name, clients := range map[string][]client{
		"one":                       {{"10.0.0.1:1", 15}},
		"a rare one":                {{"10.0.0.1:1", 300}},
		"no keep-alive":             {{"10.0.0.1:%d", 15}},
		"replicas":                  {{"10.0.0.1:1", 30}, {"10.0.0.2:1", 30}},
		"replicas behind a gateway": {{"10.0.0.1:1", 30}, {"10.0.0.1:2", 30}},
		"quick and slow":            {{"10.0.0.1:%d", 1}, {"10.0.0.2:1", 60}},
	} {
		for seed := range uint64(20) {
			var s scrapers
			random, epoch := rand.New(rand.NewPCG(seed, 0)), time.Now()
			const end, slowest = 1500, 300
			born := 2*slowest + random.IntN(slowest)
			phases, seen := []int{random.IntN(slowest), random.IntN(slowest)}, make([]string, len(clients))
			for second := range end {
				for i, c := range clients {
					if (second+phases[i])%c.every != 0 {
						continue
					}
					address, now := c.address, epoch.Add(time.Duration(second)*time.Second)
					if address[len(address)-1] == 'd' {
						address = fmt.Sprintf(address, second)
					}
					since := s.zeroSince(scraperAt(address), now)
					s.served(scraperAt(address), now)
					value := "1"
					if epoch.Add(time.Duration(born)*time.Second + time.Millisecond).After(since) {
						value = "0"
					}
					if second > born && (seen[i] == "" || seen[i][len(seen[i])-1:] != value) {
						seen[i] += value
					}
					if value == "0" && second > born+2*clients[len(clients)-1].every {
						t.Fatalf("%s, seed %d: still zero after %d s", name, seed, second-born)
					}
				}
			}
			for _, values := range seen {
				if values != "01" || len(s.known) > maxScrapers+2 {
					t.Errorf("%s, seed %d: a scraper got %s; %d are known", name, seed, values, len(s.known))
				}
			}
		}
	}
}

func TestAFirstScrapeHasOldCountsAsTheyAre(t *testing.T) {
	var s scrapers
	if now := time.Now(); now.Sub(s.zeroSince(scraperAt("10.0.0.1:1"), now)) != firstWait {
		t.Error("the counts of days would pass for those of one interval")
	}
}

func TestPeopleAreNoScrapers(t *testing.T) {
	for accept, want := range map[string]bool{
		"": false, "*/*": false, "text/html,application/signed-exchange;v=b3,*/*;q=0.8": false,
		"text/plain;version=0.0.4": true, "application/openmetrics-text": true,
		"application/vnd.google.protobuf;proto=io.prometheus.client.MetricFamily": true,
	} {
		r := httptest.NewRequest(http.MethodGet, "/metrics", nil)
		if r.Header.Set("Accept", accept); (scrapersOf(r) != nil) != want {
			t.Errorf("%q: want %t", accept, want)
		}
	}
}
