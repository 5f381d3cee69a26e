// Package sdks runs the agent against services that have real tracing libraries. It needs root.
package sdks

import (
	"encoding/json"
	"fmt"
	"os"
	"path/filepath"
	"slices"
	"testing"

	h "github.com/underspan/underspan/test/internal/harness"
)

func TestMain(m *testing.M) { os.Exit(h.Main(m)) }

func TestServicesKeepTheirTraces(t *testing.T) {
	h.Long(t)
	fence, backend, collector, dir := h.NewFence(t), h.Outside.Backend(t), newCollector(t), t.TempDir()
	h.Build(t, ".", dir, "./otel", "./zipkin")
	config := filepath.Join(dir, "underspan.yaml")
	h.Check(t, os.WriteFile(config, []byte("spans:\n  sdk:\n    trace_anyway: [twice]\n"), 0o600))

	// Nothing but their executables gives the SDKs away.
	start := func(name, program, next, protocol string) *h.Process {
		return fence.Program(t, name, filepath.Join(dir, program), next,
			"COLLECTOR="+collector.addr, "EXPORT="+protocol, "OTEL_BSP_SCHEDULE_DELAY=500")
	}
	last := start("last", "zipkin", backend.Addr, "")
	middle := fence.Program(t, "middle", h.Bin("service"), last.Addr)
	first := start("first", "otel", middle.Addr, "http")
	plain := fence.Program(t, "plain", h.Bin("service"), backend.Addr)
	partial, twice := start("partial", "otel", plain.Addr, "grpc"), start("twice", "otel", plain.Addr, "http")
	agent := fence.CustomAgent(t, h.Command{Args: []string{"--config", config}, Env: []string{
		"OTEL_PROPAGATORS=tracecontext,baggage,b3multi", "OTEL_EXPORTER_OTLP_ENDPOINT=http://" + collector.addr,
		"UNDERSPAN_SDK_WAIT=" + h.Patience.String(),
	}})
	agent.IgnoreSpans() // An export may be on its way as the agent stops.

	load := func(t *testing.T, service *h.Process, n int, path string) {
		for _, call := range service.Load(t, 4, n, func(int) h.Request { return h.Request{Path: path} }) {
			if call.Status != 200 {
				t.Fatalf("%s answered %d: %s", service.Name, call.Status, call.Answer)
			}
		}
	}

	t.Run("a chain is one trace before the first export and after", func(t *testing.T) {
		const n = 40
		for range 2 {
			load(t, first, n, "/relay/relay/relay/echo/")
			collector.await(t, map[string]int{"first server by otel > first client by otel > middle server by underspan > " +
				"middle client by underspan > last server by zipkin > last client by zipkin": n})
		}
		for _, service := range []string{"first", "middle", "last"} {
			agent.AwaitMetric(t, 2*n, "http_server_request_duration_seconds_count", `"`+service+`"`)
		}
	})

	t.Run("a call that the SDK does not see leaves no orphan", func(t *testing.T) {
		load(t, partial, 1, "/bypass/status/200/")
		collector.await(t, map[string]int{
			"partial server by otel": 1,
			"partial server by underspan > partial client by underspan > plain server by underspan": 1,
		})
		awaitSDKs(t, agent, "first", "last", "partial")
		load(t, partial, 1, "/bypass/status/200/")
		collector.await(t, map[string]int{"partial server by otel": 1, "plain server by underspan": 1})
	})

	t.Run("a service can be traced anyway", func(t *testing.T) {
		for range 2 {
			load(t, twice, 1, "/relay/status/200/")
			collector.await(t, map[string]int{
				"twice server by otel > twice client by otel > plain server by underspan": 1, "twice server by underspan": 1,
			})
		}
	})

	agent.Finish(t) // It exports whatever it still holds.
	collector.await(t, map[string]int{})
}

// awaitSDKs waits until status says that just these services, in alphabetical order, export their own spans.
func awaitSDKs(t *testing.T, agent *h.Agent, want ...string) {
	t.Helper()
	h.Eventually(t, func() error {
		var status struct {
			Processes []struct {
				Service string
				SDK     bool
			}
		}
		h.Check(t, json.Unmarshal([]byte(agent.Page(t, "/status")), &status))
		var got []string
		for _, p := range status.Processes {
			if p.SDK {
				got = append(got, p.Service)
			}
		}
		if slices.Sort(got); !slices.Equal(got, want) {
			return fmt.Errorf("status shows an SDK in %q, want %q", got, want)
		}
		return nil
	})
}
