package stores

import (
	"fmt"
	"strings"
	"testing"

	h "github.com/underspan/underspan/test/internal/harness"
)

// testMidway starts an agent of its own on connections that never rest.
func (w *world) testMidway(t *testing.T) {
	fence, postgres := h.NewFence(t), w.postgresURL("sslmode=disable")
	window := func(args ...string) *h.Process {
		return fence.Start(t, h.Command{Name: args[0], Args: append([]string{h.Tool(t, h.Python), "testdata/window.py"}, args...)}).Ready(t)
	}
	windows := []*h.Process{window("postgresql", postgres), window("redis", w.redis.Addr, secret)}
	bench := fence.Start(t, h.Command{Name: "pgbench", Args: []string{"/bin/sh", "-c", `echo 'SELECT pg_sleep(0.001)' | "$@"`, "sh",
		postgresBin + "pgbench", "-n", "-T", "120", "-f", "-", postgres}})
	agent := fence.Agent(t)
	agent.Tolerate("position_unknown", "framing_lost", "statement_unknown")
	agent.IgnoreSpans()

	// This one does not pipeline, so it is picked up while it runs.
	agent.Await(t, h.Key{Service: "pgbench", Kind: "client"})
	bench.Kill()

	for _, p := range windows {
		before := len(p.Stdout.String())
		h.Eventually(t, func() error {
			if n := len(p.Stdout.String()) - before; n < 20 {
				return fmt.Errorf("%s has made %d calls", p.Name, n)
			}
			return nil
		})
		fmt.Fprintln(p.Stdin)
		p.Wait(t)
		for n := 0; ; n++ {
			key := h.Key{Service: p.Name, Kind: "client"}
			s := agent.Take(key)
			if s == nil && n >= 10 {
				t.Logf("%s has %d spans", p.Name, n)
				break
			} else if s == nil {
				s = agent.Await(t, key)
			}
			if s.Failed != (s.Name == "INCR" || strings.HasSuffix(s.Attrs["db.query.text"], "bad")) {
				t.Fatalf("a span has another call's outcome: %v", s)
			}
		}
	}
	if lost := agent.Status(t).Losses.Requests; lost["position_unknown"] < 20 {
		t.Errorf("the losses are %v", lost)
	}
}
