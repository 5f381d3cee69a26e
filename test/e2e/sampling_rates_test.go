package e2e

import (
	"fmt"
	"math"
	"testing"
	"time"

	h "github.com/underspan/underspan/test/internal/harness"
)

// metered is a service whose traces are counted.
type metered struct {
	*h.Process
	agent *h.Agent
}

// phase is a time of steady traffic. A slow machine takes longer over it.
type phase struct {
	path     string
	requests int
	seconds  float64
}

func (m metered) send(t *testing.T, name string, perSecond, seconds float64, headers ...string) phase {
	t.Helper()
	p, began := phase{path: "/status/200/" + name, requests: int(perSecond * seconds)}, time.Now()
	m.Load(t, 16, p.requests, func(i int) h.Request {
		time.Sleep(time.Until(began.Add(time.Duration(float64(i+1) / perSecond * float64(time.Second)))))
		return h.Request{Path: p.path, Headers: headers}
	})
	p.seconds = time.Since(began).Seconds()
	return p
}

// traces claims and counts those of a phase. They have all arrived once that of a later request has.
func (m metered) traces(t *testing.T, p phase) (n float64) {
	t.Helper()
	last := m.Do(t, h.Traced("/status/200/last"))
	m.agent.Expect(t, last.Caller, h.Server(m.Name, last.Path, 200))
	for m.agent.Take(h.Key{Service: m.Name, Kind: "server", Path: p.path}) != nil {
		n++
	}
	t.Logf("%s: %.0f requests and %.1f traces a second", p.path, float64(p.requests)/p.seconds, n/p.seconds)
	return n
}

// It runs alone, as it needs steady traffic.
func TestRatesHold(t *testing.T) {
	h.OnlyIfSlow(t)
	fence := h.NewFence(t)
	steered := fence.Program(t, "steered", h.Bin("service"), "")
	limited := fence.Program(t, "limited", h.Bin("service"), "")
	neighbour := fence.Program(t, "neighbour", h.Bin("service"), "")
	agent := configure(t, fence, `
sampling:
  rate_limit: 50
  services: [{service: steered, target_rate: 10}]
  rules: [{header: x-force-trace, rate_limit: 5}]
`)

	t.Run("limit", func(t *testing.T) {
		// A second's worth can come at once. The slack below is for the time before the first request and after the last.
		within := func(m metered, p phase, limit float64) {
			t.Helper()
			if n, most := m.traces(t, p), limit*(p.seconds+1); n > most+2 || n < 0.7*min(most, float64(p.requests)) {
				t.Errorf("%g traces in %.2f s, at a limit of %g a second", n, p.seconds, limit)
			}
		}
		m, other := metered{limited, agent.Agent}, metered{neighbour, agent.Agent}
		within(m, m.send(t, "flood", 500, 1.5), 50)
		if p := other.send(t, "own", 1000, 0.04); other.traces(t, p) != float64(p.requests) {
			t.Error("one service has spent the budget of another")
		}
		within(m, m.send(t, "forced", 200, 0.5, "x-force-trace: 1"), 5)
	})

	t.Run("adaptive", func(t *testing.T) {
		if h.Guest {
			t.Skip("an emulated machine cannot carry the traffic")
		}
		const target, calm, seconds = 10, 20, 4
		m := metered{steered, agent.Agent}
		// The first phase spends what an idle service has saved up.
		phases := []phase{m.send(t, "start", 2*calm, 1), m.send(t, "calm", calm, seconds),
			m.send(t, "flood", 100*calm, seconds), m.send(t, "calm-again", calm, seconds)}
		requests := 0
		for i, p := range phases {
			if rate := m.traces(t, p) / p.seconds; i > 0 && math.Abs(rate/target-1) > 0.2 {
				t.Errorf("%s: %.1f traces a second, for a target of %d", p.path, rate, target)
			}
			requests += p.requests + 1
		}
		agent.AwaitMetric(t, requests, servedCount, fmt.Sprintf("=%q", m.Name))
	})
}
