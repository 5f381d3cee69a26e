package e2e

import (
	"cmp"
	"flag"
	"fmt"
	"maps"
	"slices"
	"strings"
	"sync/atomic"
	"testing"
	"text/tabwriter"

	h "github.com/underspan/underspan/test/internal/harness"
)

// parentRow is one way in which a service comes to make a call.
type parentRow struct {
	// name is that of the subtest, and of the line in the printed table.
	name string
	// route is where the service relays: for GET route/REST it sleeps 0 to 20 ms at random, calls /REST at the
	// backend over pooled connections, and answers 200. The default is /relay.
	route string
	// start starts the service in the stage's fence.
	start func(t *testing.T, s *parentStage) *h.Process
	// flags are those of an agent of the row's own, which starts after the service. Rows without any are lent an
	// agent that is already running.
	flags []string
	// sources, if set, are the values that underspan.parent.source may have, with | between them.
	sources string
	// rightOrNone asks only that no call has a wrong parent.
	rightOrNone bool
	// slow leaves the row to UNDERSPAN_TEST_SLOW.
	slow bool
	// costly has the row send fewer requests.
	costly bool
	// tolerated are the faults that its own agent may count.
	tolerated []string
}

// parentStage is where a row runs.
type parentStage struct {
	h.Place
	// backend is the address of an untraced h.Backend.
	backend string
	// door, if start sets it, carries the requests to a service that does not serve plain HTTP/1.
	door *h.Door
	// service, if start sets it, is the name in the spans, in place of that of the process.
	service string
	// front, if start sets it, is the name of a traced proxy through which the service gets its requests.
	front string

	agent *h.Agent
}

// newParentStage returns a stage whose agent is running.
func newParentStage(t *testing.T) parentStage {
	s := parentStage{Place: h.NewFence(t), backend: h.Outside.Backend(t).Addr}
	s.agent = s.Agent(t)
	s.agent.IgnoreSpans() // Those of health checks, and of calls within a service.
	return s
}

// exec starts the service under `underspan exec`, which is then the row's agent.
func (s *parentStage) exec(t *testing.T, c h.Command, flags ...string) (service *h.Process) {
	t.Helper()
	s.agent, service = h.NewFence(t).Exec(t, c, flags...)
	return service
}

var parentRows []parentRow

// addParentRows is called from the init function of each file that has rows.
func addParentRows(rows ...parentRow) { parentRows = append(parentRows, rows...) }

// tally counts what became of calls.
type tally struct {
	calls, linked, wrong int
	sources              map[string]bool
}

func (c tally) enough() bool { return c.linked*1000 >= c.calls*999 }

func (c tally) String() string {
	return fmt.Sprintf("%.2f%% of %d", 100*float64(c.linked)/float64(c.calls), c.calls)
}

// TestParents prints the table of docs/parents.md. With UNDERSPAN_TEST_SLOW it sends enough for those figures.
// It runs beside no other test, as its rows keep the machine busy.
func TestParents(t *testing.T) {
	h.Long(t)
	// An agent serves one row at a time. The manual's figures are those of rows that run alone.
	atOnce := flag.Lookup("test.parallel").Value.(flag.Getter).Get().(int)
	if h.Slow {
		atOnce = 1
	}
	stages := make(chan parentStage, min(atOnce, 4))
	for range cap(stages) {
		stages <- newParentStage(t)
	}

	lines := make([]string, len(parentRows))
	t.Cleanup(func() {
		var text strings.Builder
		table := tabwriter.NewWriter(&text, 0, 0, 1, ' ', 0)
		fmt.Fprint(table, "| Service\t| Linked, 16 in flight\t| Linked, 256 in flight\t| Wrong\t| Found by\t|\n", strings.Join(lines, ""))
		h.Check(t, table.Flush())
		t.Log("\n" + text.String())
	})
	for i, row := range parentRows {
		if row.slow && !h.Slow {
			continue
		}
		t.Run(row.name, func(t *testing.T) {
			if atOnce > 1 {
				t.Parallel()
			}
			stage := <-stages
			t.Cleanup(func() { stages <- stage })
			run := startParentRow(t, row, stage)
			run.warmUp(t)
			few, many := run.measure(t, 16, 128), run.measure(t, 256, 512)
			maps.Copy(few.sources, many.sources)
			lines[i] = fmt.Sprintf("| %s\t| %v\t| %v\t| %d\t| %s\t|\n", row.name, few, many, few.wrong+many.wrong,
				strings.Join(slices.Sorted(maps.Keys(few.sources)), ", "))
		})
	}
}

// parentRun is a row whose service and agent are running.
type parentRun struct {
	parentRow
	parentStage
	process *h.Process
}

func startParentRow(t *testing.T, row parentRow, stage parentStage) *parentRun {
	if row.flags != nil {
		stage.Place, stage.agent = h.NewFence(t), nil
	}
	run := &parentRun{parentRow: row, parentStage: stage}
	run.process = row.start(t, &run.parentStage)
	if run.agent == nil {
		run.agent = run.Agent(t, row.flags...)
		run.agent.IgnoreSpans()
		run.agent.Tolerate(row.tolerated...)
	}
	run.route, run.service = cmp.Or(run.route, "/relay"), cmp.Or(run.service, run.process.Name)
	run.agent.Attached(t, run.service, "")
	return run
}

// warmUp waits out the time in which probes that are attached on demand are not yet in place. A wrong parent
// counts even then.
func (r *parentRun) warmUp(t *testing.T) {
	h.Eventually(t, func() error {
		if got := r.send(t, 16, 32); !r.rightOrNone && !t.Failed() && got.linked < got.calls {
			return fmt.Errorf("only %v calls are linked", got)
		}
		return nil
	})
}

func (r *parentRun) measure(t *testing.T, inFlight, n int) tally {
	if r.costly {
		inFlight = h.Count(inFlight, min(inFlight, 32)) // An emulated CPU cannot start more processes in time.
	}
	if n = h.Count(n, 2*inFlight); h.Slow {
		n = 10_000
	}
	if r.costly {
		n = max(n/5, inFlight)
	}
	got := r.send(t, inFlight, n)
	if !r.rightOrNone && !got.enough() {
		t.Errorf("with %d in flight only %v calls are linked", inFlight, got)
	}
	return got
}

// lastNumber is the last number that a request of the table was given.
var lastNumber atomic.Int64

// send makes n requests, every other one with a traceparent. A request's number is in its path and in that of its
// call, so the true parent is known without the agent.
func (r *parentRun) send(t *testing.T, inFlight, n int) tally {
	return r.tally(t, r.route, r.request(t, r.route, inFlight, n))
}

func (r *parentRun) request(t *testing.T, route string, inFlight, n int) []h.Call {
	load := r.process.Load
	if r.door != nil {
		load = r.door.Load
	}
	first := int(lastNumber.Add(int64(n))) - n + 1
	return load(t, inFlight, n, func(i int) h.Request {
		request := h.Request{Path: fmt.Sprintf("%s/echo/%d", route, first+i)}
		if i%2 == 0 {
			request.Caller = h.NewCaller()
		}
		return request
	})
}

func (r *parentRun) tally(t *testing.T, route string, calls []h.Call) tally {
	got := tally{calls: len(calls), sources: map[string]bool{}}
	for _, call := range calls {
		if call.Status != 200 {
			t.Fatalf("%s was answered with %d %.200q", call.Path, call.Status, call.Answer)
		}
		server := r.agent.Await(t, h.Key{Service: r.service, Kind: "server", Path: call.Path})
		client := r.agent.Await(t, h.Key{Service: r.service, Kind: "client", Path: strings.TrimPrefix(call.Path, route)})
		if call.Caller != root && server.Trace != call.Caller.Trace {
			t.Fatalf("%v is not in the trace of its caller, %s", server, call.Caller.Trace)
		}
		if r.front != "" && !r.isBehindFront(t, server) {
			continue
		}
		source := client.Attrs["underspan.parent.source"]
		switch {
		case client.Parent == "":
		case client.Parent != server.Span || client.Trace != server.Trace:
			if got.wrong++; got.wrong <= 3 {
				t.Errorf("wrong parent: %v\n  was made for %v", client, server)
			}
		case r.sources != "" && !slices.Contains(strings.Split(r.sources, "|"), source):
			t.Fatalf("%v\n  should have found its parent by %s", client, r.sources)
		default:
			got.linked++
			got.sources[source] = true
		}
	}
	return got
}

// isBehindFront checks the two spans of the proxy above a server span, and reports whether the proxy's call is linked.
func (r *parentRun) isBehindFront(t *testing.T, server *h.Span) bool {
	t.Helper()
	in := r.agent.Await(t, h.Key{Service: r.front, Kind: "server", Path: server.Path})
	out := r.agent.Await(t, h.Key{Service: r.front, Kind: "client", Path: server.Path})
	if server.Parent != out.Span || server.Trace != out.Trace || out.Parent != "" && (out.Parent != in.Span || out.Trace != in.Trace) {
		t.Fatalf("these are no chain:\n  %v\n  %v\n  %v", in, out, server)
	}
	return out.Parent != ""
}
