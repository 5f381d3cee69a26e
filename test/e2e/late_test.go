package e2e

import (
	"fmt"
	"slices"
	"strings"
	"testing"
	"time"

	h "github.com/underspan/underspan/test/internal/harness"
)

// linger is how long after its response a request can be referred to.
const linger = 35 * time.Second

// lateRows returns a row for each service of programs/late-service, which calls so many milliseconds after its response.
func lateRows(ms int) []parentRow {
	command := func(t *testing.T, s *parentStage, name string, scheme h.Scheme, args ...string) h.Command {
		args[0] = h.Tool(t, args[0])
		return h.Command{Name: fmt.Sprint(name, "-late-", scheme, ms), Args: args, Env: []string{"BACKEND=" + s.backend, "SERVE=" + string(scheme)}}
	}
	over := func(t *testing.T, s *parentStage, scheme h.Scheme, service *h.Process) *h.Process {
		if scheme != h.HTTP {
			s.door = new(h.Outside.Door(t, h.Target{Scheme: scheme, Addr: service.Addr}))
		}
		return service
	}
	var rows []parentRow
	for _, scheme := range []h.Scheme{h.HTTP, h.H2C} {
		rows = append(rows,
			parentRow{name: "Go, " + string(scheme), sources: "go_context", start: func(t *testing.T, s *parentStage) *h.Process {
				return over(t, s, scheme, s.Start(t, command(t, s, "go", scheme, h.Bin("late-service"))).Ready(t))
			}},
			parentRow{name: "Node, " + string(scheme), sources: "helper", start: func(t *testing.T, s *parentStage) *h.Process {
				return over(t, s, scheme, s.exec(t, command(t, s, "node", scheme, "node", h.Bin("late/late.mjs"))))
			}},
		)
	}
	rows = append(rows,
		parentRow{name: "Python, FastAPI", sources: "python_task", start: func(t *testing.T, s *parentStage) *h.Process {
			return s.Start(t, command(t, s, "python", h.HTTP, h.Python, "-B", h.Bin("late/late.py"))).Ready(t)
		}},
		parentRow{name: "Java, a scheduled executor", sources: "helper", start: func(t *testing.T, s *parentStage) *h.Process {
			return s.exec(t, command(t, s, "java", h.HTTP, "java", "-XX:TieredStopAtLevel=1", h.Bin("late/Late.java")))
		}},
		parentRow{name: "PHP-FPM, fastcgi_finish_request", sources: "thread", start: func(t *testing.T, s *parentStage) *h.Process {
			return startPHP(t, s, "Unix socket", "late/late.php")
		}},
	)
	for i := range rows {
		rows[i].name += ", after the response"
		rows[i].route = fmt.Sprint("/late/", ms)
	}
	return rows
}

func init() { addParentRows(lateRows(20)...) }

// All services wait at once, while other requests come and go on the same connections and reuse their memory.
func TestRequestsLingerForTheStatedTime(t *testing.T) {
	h.OnlyIfSlow(t)
	shared := parentStage{Place: h.NewFence(t), backend: h.Outside.Backend(t).Addr}
	shared.agent = shared.Agent(t)
	shared.agent.IgnoreSpans()

	type waiting struct {
		*parentRun
		late []h.Call
		poll string
	}
	var all []waiting
	for _, row := range lateRows(20) {
		all = append(all, waiting{parentRun: startParentRow(t, row, shared)})
	}
	for i := range all {
		w := &all[i]
		w.warmUp(t)
		w.poll = w.request(t, "/poll", 1, 1)[0].Path
		// Each call that waits keeps one of PHP-FPM's 16 workers.
		inFlight := map[bool]int{true: 8, false: 256}[w.front != ""]
		w.late = w.request(t, "/late/30000", inFlight, inFlight)
	}
	for _, w := range all {
		w.measure(t, 16, 512)
	}

	for _, w := range all {
		t.Run(w.name, func(t *testing.T) {
			server := w.agent.Await(t, h.Key{Service: w.service, Kind: "server", Path: w.poll})
			var joined []int
			for n := 1; n <= int(linger/time.Second)+2; n++ {
				call := w.agent.Await(t, h.Key{Service: w.service, Kind: "client", Path: fmt.Sprint(strings.TrimPrefix(w.poll, "/poll"), "/", n)})
				if call.Parent == server.Span {
					joined = append(joined, n)
				} else if call.Parent != "" {
					t.Errorf("wrong parent: %v\n  was made for %v", call, server)
				}
			}
			// Python's task is in a loop, and so taken for a worker from the start.
			if slices.Contains(joined, int(linger/time.Second)+1) || len(joined) < 25 && !strings.HasPrefix(w.name, "Python") {
				t.Errorf("the poller's calls of the seconds %v joined its request, want those of the first %v", joined, linger)
			}
			if got := w.tally(t, "/late/30000", w.late); got.linked != got.calls {
				t.Errorf("30 seconds after the response %v calls are linked", got)
			}
		})
	}
}
