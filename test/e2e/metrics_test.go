package e2e

import (
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"strconv"
	"strings"
	"syscall"
	"testing"

	h "github.com/underspan/underspan/test/internal/harness"
)

func promtoolAccepts(t *testing.T, agent *h.Agent) {
	t.Helper()
	cmd := exec.Command(h.Tool(t, "promtool"), "check", "metrics")
	cmd.Stdin = strings.NewReader(agent.Page(t, "/metrics"))
	if out, err := cmd.CombinedOutput(); err != nil || len(out) > 0 {
		t.Errorf("promtool: %v: %.2000s", err, out)
	}
}

func TestPrometheusScrapesTheAgent(t *testing.T) {
	h.Long(t)
	t.Parallel()
	fence, backend := h.NewFence(t), h.Outside.Backend(t)
	stock := fence.Program(t, "stock", h.Bin("service"), backend.Addr)
	shop := fence.Program(t, "shop", h.Bin("service"), stock.Addr, "OTEL_RESOURCE_ATTRIBUTES=service.namespace=eu,service.version=1.2")
	agent := fence.Agent(t)
	// It asks for protobuf only when it wants native histograms.
	servers := map[string]h.Prometheus{"OpenMetrics": agent.Prometheus(t, ""), "protobuf": agent.Prometheus(t, "native-histograms")}

	// A quarter each: sampled, unsampled, an unsampled POST that fails, and with no caller.
	const n, posted = 200, 3000
	exported, answered := map[h.Context]bool{}, 0
	for _, call := range shop.Load(t, 8, n, func(i int) h.Request {
		request := h.Traced("/relay/relay/status/%d/%d", []int{200, 200, 503, 200}[i%4], i)
		request.Caller.Unsampled = i%4 != 0
		if i%4 == 2 {
			request.Body = h.Blob(posted)
		}
		if i%4 == 3 {
			request.Caller = h.Context{}
		}
		return request
	}) {
		if answered += len(call.Answer); !call.Caller.Unsampled {
			path := strings.TrimPrefix(call.Path, "/relay/relay")
			outer := agent.Expect(t, call.Caller, relayed("shop", "relay", "/relay"+path, "go_context"))
			inner := agent.Expect(t, outer.Children[0].Context, relayed("stock", "relay", path, "go_context").From(byLink))
			for _, s := range []*h.Span{outer, outer.Children[0], inner, inner.Children[0]} {
				exported[s.Context] = true
			}
		}
	}

	const served, graph = "http_server_request_duration_seconds", "traces_service_graph_request"
	for format, prometheus := range servers {
		t.Run(format, func(t *testing.T) {
			for query, want := range map[string]int{
				`sum(` + served + `_count{job="eu/shop"})`:                                                          n,
				`sum(` + served + `_bucket{job="stock",le="+Inf"})`:                                                 n,
				`sum(` + served + `_count{error_type="503"})`:                                                       2 * n / 4,
				`sum(http_client_request_duration_seconds_count)`:                                                   2 * n,
				graph + `_total{client="shop",server="stock"}`:                                                      n,
				graph + `_failed_total{client="shop",server="stock"}`:                                               n / 4,
				graph + `_server_seconds_count{client="shop",server="stock"}`:                                       n,
				graph + `_total{client="user",server="shop"}`:                                                       n / 4,
				graph + `_total{client="stock",server="` + backend.Addr + `"}`:                                      n,
				`sum(` + graph + `_server_seconds_count)`:                                                           2*n + n/4,
				`sum(traces_spanmetrics_calls_total{span_kind="SPAN_KIND_SERVER",status_code="STATUS_CODE_ERROR"})`: 2 * n / 4,
				`sum(traces_spanmetrics_latency_bucket{service="stock",le="+Inf"})`:                                 2 * n,
				`sum(` + graph + `_total)`:                                                                          2*n + n/4,
				`traces_service_graph_unpaired_spans_total{server="shop"}`:                                          3 * n / 4,

				`sum(` + served + `_count * on (job, instance) group_left target_info{service_version="1.2"})`: n,
			} {
				prometheus.Await(t, want, query)
			}
			// Both services pass the same bodies on.
			for _, side := range []string{"http_server", "http_client"} {
				for query, want := range map[string]int{
					`_request_body_size_bytes_count`:                   2 * n,
					`_request_body_size_bytes_sum`:                     2 * n / 4 * posted,
					`_request_body_size_bytes_bucket{le=~"1024(.0)?"}`: 2 * n * 3 / 4,
					`_response_body_size_bytes_count`:                  2 * n,
					`_response_body_size_bytes_sum`:                    2 * answered,
				} {
					prometheus.Await(t, want, "sum("+side+query+")")
				}
			}
			for _, name := range []string{served, "http_client_request_duration_seconds", graph + "_client_seconds", graph + "_server_seconds"} {
				exemplars := prometheus.Exemplars(t, name+"_bucket")
				if len(exemplars) == 0 {
					t.Errorf("%s has no exemplar", name)
				}
				for _, exemplar := range exemplars {
					if !exported[exemplar] {
						t.Errorf("%s has the exemplar %v, which was not exported", name, exemplar)
					}
				}
			}
		})
	}
	promtoolAccepts(t, agent)
}

func metricsAgent(t *testing.T, fence h.Place, section string) *h.Agent {
	t.Helper()
	file := filepath.Join(t.TempDir(), "underspan.yaml")
	h.Check(t, os.WriteFile(file, []byte("metrics: "+section), 0o600))
	agent := fence.Agent(t, "--config", file)
	agent.IgnoreSpans()
	return agent
}

func TestOneFailureShowsInARate(t *testing.T) {
	h.Long(t)
	t.Parallel()
	const requests = "http_server_request_duration_seconds_count"
	fence := h.NewFence(t)
	shop, brief := fence.Program(t, "shop", h.Bin("service"), ""), fence.Program(t, "brief", h.Bin("service"), "")
	agent := metricsAgent(t, fence, "{idle_timeout: 1s}")
	replicas := []h.Prometheus{agent.Prometheus(t, ""), agent.Prometheus(t, "")}
	for _, prometheus := range replicas {
		prometheus.Await(t, 1, `count_over_time(up[1m]) >= bool 2`)
	}
	shop.Do(t, h.Request{Path: "/status/500/1"})
	brief.Do(t, h.Traced("/status/200/1"))
	for _, prometheus := range replicas {
		for _, failures := range []string{
			requests + `{job="shop",error_type="500"}`, `traces_service_graph_request_failed_total{server="shop"}`,
			`traces_spanmetrics_calls_total{service="shop",status_code="STATUS_CODE_ERROR"}`,
		} {
			prometheus.Await(t, 1, "rate("+failures+"[5m]) > bool 0")
			prometheus.Await(t, 0, "resets("+failures+"[5m])")
		}
	}

	// Both are idle by now, and only one ends.
	brief.Signal(t, syscall.SIGKILL)
	agent.AwaitMetric(t, 0, requests, `job="brief"`)
	agent.AwaitMetric(t, 1, requests, `job="shop"`)
}

func TestHealthChecksCanBeLeftOutOfMetrics(t *testing.T) {
	t.Parallel()
	fence := h.NewFence(t)
	shop := fence.Program(t, "shop", h.Bin("service"), "")
	agent := metricsAgent(t, fence, `{ignore: [{route: "/status/204/{probe}"}]}`)
	check := shop.Do(t, h.Traced("/status/204/live"))
	shop.Do(t, h.Traced("/status/200/1"))
	agent.AwaitMetric(t, 1, "http_server_request_duration_seconds_count", `code="200"`)
	agent.AwaitMetric(t, 1, "http_server_request_duration_seconds_count")
	agent.AwaitMetric(t, 1, "traces_spanmetrics_calls_total")
	mentions(t, agent.Page(t, "/api/services"), `"outgoing":false,"requests":1,`)
	mentions(t, agent.Page(t, "/api/traces"), check.Caller.Trace)
}

func TestTwoAgentsCountACallOnce(t *testing.T) {
	h.OnlyIfSlow(t)
	t.Parallel()
	near, far := h.NewFence(t), h.NewFence(t)
	stock := far.Program(t, "stock", h.Bin("service"), "")
	shop := near.Program(t, "shop", h.Bin("service"), stock.Addr)
	nearAgent, farAgent := near.Agent(t), far.Agent(t)

	// The shop passes the header on, so the context crosses whatever carriers this kernel has.
	const n, requests = 20, "traces_service_graph_request_total"
	shop.Load(t, 2, n, func(int) h.Request { return unsampled("/forward/status/200/") })
	nearAgent.AwaitMetric(t, n, requests, `client="shop"`, `server="`+stock.Addr+`"`)
	farAgent.AwaitMetric(t, n, "traces_service_graph_unpaired_spans_total", `server="stock"`)
	if got, _ := farAgent.Metric(t, requests); got != 0 {
		t.Errorf("the server's agent counted %d requests too", got)
	}
}

func TestMetricsStayBounded(t *testing.T) {
	h.Long(t)
	t.Parallel()
	const calls, maxSeries, maxOverflows = "http_client_request_duration_seconds_count", 2000, 1024 + 2
	hosts, processes := 2500, 50
	if h.Slow {
		hosts, processes = 25_000, 1000
	}
	fence, backend := h.NewFence(t), h.Outside.Backend(t)
	agent := fence.CustomAgent(t, h.Command{Env: []string{"OTEL_TRACES_EXPORTER=none"}})
	agent.Tolerate("metrics_overflow", "store_routes_full")
	run := func(args ...string) {
		if status := fence.Start(t, h.Command{Args: args, Env: []string{"BACKEND=" + backend.Addr}}).Wait(t); status != 0 {
			t.Fatalf("%s ended with status %d", args[0], status)
		}
	}

	sent := 0
	agent.ForgetPeak(t)
	stayFlat(t, agent, 4, func() {
		run(h.Tool(t, h.Python), "-S", h.Bin("hosts.py"), strconv.Itoa(sent), strconv.Itoa(hosts))
		run("/bin/sh", "-ec", fmt.Sprintf(`for i in $(seq %d); do OTEL_SERVICE_NAME=job-%d-$i "$0" call; done`, processes, sent), h.Bin("native"))
		sent += hosts + processes
		agent.AwaitMetric(t, sent, calls)
	})
	if _, series := agent.Metric(t, calls); series <= maxSeries || series > maxSeries+maxOverflows {
		t.Errorf("%s has %d series", calls, series)
	}
	t.Logf("resident memory was at most %d MiB", agent.MiB(t, "VmHWM"))
	promtoolAccepts(t, agent)
}
