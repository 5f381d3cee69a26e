package e2e

import (
	"fmt"
	"strconv"
	"testing"

	h "github.com/underspan/underspan/test/internal/harness"
)

// stayFlat runs a round of churn several times. After each, map entries and descriptors must go back to where they
// were; after the first, which warms the agent up, so must its memory.
func stayFlat(t *testing.T, agent *h.Agent, rounds int, churn func()) {
	t.Helper()
	const (
		// A runtime may have started threads, and the test has a connection to the agent.
		spare = 16
		// The garbage collector lets the heap swing between one and two times what is live.
		swing = 16 << 20
	)
	before, memory := agent.Usage(t), 0
	for round := range rounds {
		churn()
		h.Eventually(t, func() error {
			for name, n := range agent.Usage(t) {
				// Those are kept for an executable, and a process may be seen in the test's own before its exec.
				if n > before[name]+spare && name != "us_job_sites" {
					return fmt.Errorf("round %d: %s went from %d to %d", round, name, before[name], n)
				}
			}
			return nil
		})
		now := agent.Memory(t)
		t.Logf("round %d: the agent has %d KiB", round, now>>10)
		if round == 0 {
			memory = now
		} else if now > memory+memory/4+swing {
			t.Errorf("the agent's memory grew from %d to %d KiB", memory>>10, now>>10)
		}
	}
}

func unsampled(path string) h.Request {
	request := h.Traced("%s", path)
	request.Caller.Unsampled = true
	return request
}

func TestUseStaysFlat(t *testing.T) {
	h.Long(t)
	t.Parallel()
	fence, backend := h.NewFence(t), h.Outside.Backend(t)
	service := fence.Service(t, "go", backend.Addr)
	agent := fence.Agent(t)
	const served = "http_server_request_duration_seconds_count"
	requests := 0

	t.Run("open connections", func(t *testing.T) {
		stayFlat(t, agent, h.Count(3, 2), func() {
			conns := make([]*h.Conn, h.Rounds(10_000, 2000, 150))
			for i := range conns {
				conns[i] = service.Connect(t)
				conns[i].Do(t, unsampled("/status/200/"))
			}
			requests += len(conns)
			agent.AwaitMetric(t, requests, served)
			if n := agent.Usage(t)["us_conns"]; n < len(conns) {
				t.Errorf("us_conns has %d entries for %d open connections", n, len(conns))
			}
			for _, conn := range conns {
				conn.Reset(t) // No TIME_WAIT, which would use up the ports.
			}
		})
	})

	t.Run("short-lived processes", func(t *testing.T) {
		stayFlat(t, agent, 2, func() {
			n := h.Rounds(5000, 1000, 50)
			// It has no OTEL_SERVICE_NAME, as a process may be gone before its environment can be read.
			spawner := fence.Start(t, h.Command{
				Args: []string{h.Bin("native"), "spawn", strconv.Itoa(n)}, Env: []string{"BACKEND=" + backend.Addr},
			})
			for range n / 10 {
				agent.Expect(t, root, h.Client("native", "/echo/spawned", 200))
			}
			if status := spawner.Wait(t); status != 0 {
				t.Fatalf("the spawner ended with status %d", status)
			}
			agent.AwaitMetric(t, 1, "underspan_traced_processes")
		})
	})

	t.Run("distinct paths", func(t *testing.T) {
		// It has no patterns of its own, so each route is a guess.
		nginx := fence.Service(t, "nginx", backend.Addr)
		agent.Attached(t, "nginx", "")
		agent.Tolerate("routes_full")
		stayFlat(t, agent, 2, func() {
			first := requests
			requests += len(nginx.Load(t, 16, h.Rounds(50_000, 20_000, 300), func(i int) h.Request {
				return unsampled("/status/200/" + word(1+i%30) + "/" + word(first+i))
			}))
			agent.AwaitMetric(t, requests, served)
		})
		const maxRoutes = 200
		if _, routes := agent.Metric(t, served, `service_name="nginx"`, "http_route="); routes == 0 || routes > maxRoutes {
			t.Errorf("%s has %d routes", served, routes)
		}
	})
}

// word spells n in syllables, so that it does not look like an ID.
func word(n int) (text string) {
	const consonants, vowels = "bdgklmnprs", "aeiou"
	for ; n > 0; n /= 50 {
		text += string([]byte{consonants[n%10], vowels[n/10%5]})
	}
	return text
}
