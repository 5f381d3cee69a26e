package admin

import (
	"errors"
	"fmt"
	"io"
	"log/slog"
	"net/http"
	"net/http/httptest"
	"reflect"
	"strings"
	"testing"

	"github.com/prometheus/client_golang/prometheus"
	"github.com/prometheus/client_golang/prometheus/testutil"

	"github.com/underspan/underspan/agent/internal/agenttest"
	"github.com/underspan/underspan/agent/internal/discovery"
	"github.com/underspan/underspan/agent/internal/sampling"
	"github.com/underspan/underspan/internal/report"
)

var (
	quiet  = slog.New(slog.DiscardHandler)
	sample = Status{
		Version: "v1", Hooks: "tracepoints", Destination: "console", SpansExported: 7,
		Features: []report.Feature{{Name: "btf", Available: true}},
		Processes: []discovery.Process{{PID: 42, Service: "shop\x1b[2J", Attachment: report.Attachment{
			Runtime: "node", Carrier: "header", Why: "safe", Note: "no TLS",
		}, Traffic: report.Traffic{Parents: report.Parents{Calls: 4, Linked: 3}, SDK: true}}},
		Parents:  report.Parents{Calls: 8, Linked: 7},
		Samplers: []sampling.Status{{Service: "shop", Sampler: "adaptive", Ratio: 0.12345, RateLimit: 10, Rules: 2, Note: "late"}},
		Config:   Config{File: "u.yaml", Tracing: true, Reloads: 2, Refused: 1, Error: "line 1", RestartNeeded: []string{"hooks"}},
		Losses: Sum(
			report.Losses{Requests: map[string]uint64{"ring_full": 1, "framing_lost": 0}},
			report.Losses{Requests: map[string]uint64{"ring_full": 2, "export_failed": 1}, Faults: map[string]uint64{"map_full": 0}},
		),
	}
)

func listen(t *testing.T) *Server {
	s, err := Listen(Options{Addr: "127.0.0.1:0", Metrics: prometheus.NewRegistry(), Requests: noRequests, Log: quiet})
	agenttest.Must(t, err)
	t.Cleanup(func() { s.Close() })
	return s
}

func TestRoutesThroughTheAgentsLife(t *testing.T) {
	s := listen(t)
	expect := func(want map[string]int) {
		t.Helper()
		for route, code := range want {
			method, path, _ := strings.Cut(route, " ")
			response, err := http.DefaultClient.Do(mustRequest(t, method, "http://"+s.Addr()+path))
			agenttest.Must(t, err)
			response.Body.Close()
			if response.StatusCode != code {
				t.Errorf("%s: got %d, want %d", route, response.StatusCode, code)
			}
		}
	}
	expect(map[string]int{"GET /healthz": 200, "GET /metrics": 200, "GET /readyz": 503, "GET /status": 503})
	s.SetStatus(func() Status { return sample })
	s.SetReady(true)
	expect(map[string]int{"GET /readyz": 200, "HEAD /readyz": 200, "GET /status": 200, "POST /status": 405, "GET /debug/pprof/": 404})
	s.SetReady(false)
	expect(map[string]int{"GET /healthz": 200, "GET /readyz": 503})
}

func mustRequest(t *testing.T, method, url string) *http.Request {
	request, err := http.NewRequestWithContext(t.Context(), method, url, nil)
	agenttest.Must(t, err)
	return request
}

func TestPortInUseHasARemedy(t *testing.T) {
	_, err := Listen(Options{Addr: listen(t).Addr(), Metrics: prometheus.NewRegistry(), Requests: noRequests, Log: quiet})
	agenttest.Contains(t, fmt.Sprint(err), "in use", "--listen off")
}

func TestSelfMetrics(t *testing.T) {
	metrics := SelfMetrics{
		Losses: func() report.Losses { return sample.Losses }, Exported: func() uint64 { return 7 }, Processes: func() int { return 2 },
		Config: func() Config { return sample.Config },
	}
	if problems, err := testutil.CollectAndLint(metrics); err != nil || len(problems) > 0 {
		t.Errorf("lint: %v (%v)", problems, err)
	}
	registry := prometheus.NewPedanticRegistry()
	registry.MustRegister(metrics)
	s, err := Listen(Options{Addr: "127.0.0.1:0", Metrics: registry, Requests: noRequests, Log: quiet})
	agenttest.Must(t, err)
	defer s.Close()
	_, body := agenttest.Get(t, s.Addr(), "/metrics")
	agenttest.Contains(t, body,
		`underspan_requests_lost_total{reason="ring_full"} 3`, `underspan_requests_lost_total{reason="framing_lost"} 0`,
		`underspan_faults_total{reason="map_full"} 0`, "underspan_spans_exported_total 7", "underspan_traced_processes 2",
		`underspan_config_reloads_total{result="refused"} 1`, "underspan_config_last_reload_successful 0", "underspan_config_restart_needed 1",
		`underspan_switch_on{switch="tracing"} 1`, `underspan_switch_on{switch="injection"} 0`)
}

func TestFetchAndPrint(t *testing.T) {
	s := listen(t)
	s.SetStatus(func() Status { return sample })
	for _, addr := range []string{s.Addr(), "http://" + s.Addr() + "/"} {
		if got, err := (Client{Addr: addr}).Status(t.Context()); err != nil || !reflect.DeepEqual(*got, sample) {
			t.Errorf("%s: got %+v (%v)", addr, got, err)
		}
	}
	var got strings.Builder
	agenttest.Must(t, sample.Print(&got))
	const want = `Version             v1
Hooks               tracepoints
Destination         console
Tracing             on
Injection           OFF
Configuration       u.yaml (reloads: 2, refused: 1)
                    REFUSED, so the old settings stay in force: line 1
Restart needed for  hooks
Spans exported      7
Calls linked        87.5% of 8
Requests lost       1 export_failed, 3 ring_full
Faults              none

PID  SERVICE      RUNTIME  LINKED    CARRIER  WHY
42   shop\x1b[2J  node     75% of 4  header   safe
                                              note: no TLS
                                              note: exports through its own SDK, so its requests feed only the metrics

SERVICE  SAMPLER   IN FORCE
shop     adaptive  ratio 0.123, at most 10/s, rules: 2
                   note: late

FEATURE  STATE  DETAIL
btf      ok
`
	if got.String() != want {
		t.Errorf("got:\n%s\nwant:\n%s", &got, want)
	}
}

func TestFetchExplainsFailures(t *testing.T) {
	serve := func(handler http.HandlerFunc) string {
		server := httptest.NewServer(handler)
		t.Cleanup(server.Close)
		return server.URL
	}
	agent := listen(t)
	agent.SetStatus(func() Status { return sample })
	for addr, want := range map[string]string{
		listen(t).Addr():     "is starting",
		serve(http.NotFound): "(HTTP 404) gave no agent's status",
		serve(func(w http.ResponseWriter, _ *http.Request) { _, _ = io.WriteString(w, "{}") }):    "gave no agent's status",
		serve(func(http.ResponseWriter, *http.Request) { panic(http.ErrAbortHandler) }):           "no agent answers",
		serve(http.RedirectHandler("http://"+agent.Addr()+"/status", http.StatusFound).ServeHTTP): "(HTTP 302)",
	} {
		_, err := (Client{Addr: addr}).Status(t.Context())
		agenttest.Contains(t, fmt.Sprint(err), want)
	}
	for _, addr := range []string{"9464", "off", "a b:1"} {
		if _, err := (Client{Addr: addr}).Status(t.Context()); !errors.Is(err, ErrAddress) {
			t.Errorf("%q: got %v", addr, err)
		}
	}
}
