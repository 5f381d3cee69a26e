package e2e

import (
	"fmt"
	"strings"
	"testing"

	h "github.com/underspan/underspan/test/internal/harness"
)

// guessing is the flag under which the only request in flight is a parent.
const (
	guessing  = "--guess-parents"
	noHelpers = "--attach-helpers=false"
)

// timers starts scripts/parents/timers.mjs.
func timers(t *testing.T, place h.Place, name, backend string) *h.Process {
	t.Helper()
	args := []string{h.Tool(t, "node"), h.Bin("parents/timers.mjs")}
	return place.Start(t, h.Command{Name: name, Args: args, Env: []string{"BACKEND=" + backend}}).Ready(t)
}

// callBeside has a request answered whose call comes while the second is the only one in flight, on another connection.
// It returns the spans of the two.
func callBeside(t *testing.T, agent *h.Agent, service *h.Process, first, second h.Request) (answered, held *h.Span) {
	t.Helper()
	service.Connect(t).Do(t, first)
	service.Connect(t).Do(t, second)
	return agent.Expect(t, first.Caller, h.Server(service.Name, first.Path, 200)), agent.Expect(t, second.Caller, h.Server(service.Name, second.Path, 200))
}

func noteOn(t *testing.T, agent *h.Agent, service *h.Process) string {
	t.Helper()
	return agent.Attached(t, service.Name, "").Note
}

func TestATimersCallIsNotTheOnlyRequestsInFlight(t *testing.T) {
	h.Long(t)
	t.Parallel()
	fence, backend := h.NewFence(t), h.Outside.Backend(t).Addr
	services := []*h.Process{timers(t, fence, "node", backend)}
	for _, selector := range []string{"EpollSelector", "PollSelector"} {
		services = append(services, fence.Start(t, h.Command{
			Name: selector, Args: []string{h.Tool(t, h.Python), "-S", h.Bin("parents/loop.py")}, Env: []string{"BACKEND=" + backend, "SELECTOR=" + selector},
		}).Ready(t))
	}

	t.Run("without guesses", func(t *testing.T) {
		agent := fence.Agent(t, noHelpers)
		for _, service := range services {
			for i := range 3 {
				callBeside(t, agent, service, h.Traced("/signup/echo/%d", i), h.Traced("/hold/"))
				agent.Expect(t, root, h.Client(service.Name, fmt.Sprint("/echo/", i), 200))
			}
			if note := noteOn(t, agent, service); !strings.Contains(note, "no parent") {
				t.Errorf("the note on %s is %q", service.Name, note)
			}
		}
	})

	t.Run("a guess is marked", func(t *testing.T) {
		agent := fence.Agent(t, guessing, noHelpers)
		for _, service := range services {
			_, held := callBeside(t, agent, service, h.Traced("/signup/echo/guessed"), h.Traced("/hold/"))
			agent.Expect(t, held.Context, h.Client(service.Name, "/echo/guessed", 200).From("guessed"))
			if note := noteOn(t, agent, service); !strings.Contains(note, "guess") {
				t.Errorf("the note on %s is %q", service.Name, note)
			}
		}

		h.Tool(t, "curl")
		agent.Tolerate("attach_failed") // A child can end while its libraries are being opened.
		call := services[0].Do(t, h.Traced("/child/echo/child"))
		server, child := agent.Expect(t, call.Caller, h.Server("node", call.Path, 200)), awaitChildCall(t, agent, services[0], "/echo/child")
		agent.Compare(t, child, server.Context, h.Client(child.Service, child.Path, 200).From("guessed"))
	})
}

func TestForwardedHeadersOutliveTheirRequests(t *testing.T) {
	h.Long(t)
	t.Parallel()
	fence, backend := h.NewFence(t), h.Outside.Backend(t).Addr
	node, golang := timers(t, fence, "node", backend), fence.Service(t, "go", backend)
	agent := fence.Agent(t, noHelpers)

	t.Run("30 ms after the response", func(t *testing.T) {
		for i, call := range node.Load(t, 16, h.Count(900, 32), func(i int) h.Request { return h.Traced("/soon/echo/%d", i) }) {
			agent.Expect(t, call.Caller, relayed("node", "soon", fmt.Sprint("/echo/", i), "forwarded_header"))
		}
	})

	t.Run("beside another request", func(t *testing.T) {
		answered, _ := callBeside(t, agent, node, h.Traced("/notify/echo/beside"), h.Traced("/hold/"))
		agent.Expect(t, answered.Context, h.Client("node", "/echo/beside", 200).From("forwarded_header"))
	})

	t.Run("of a pipelined request", func(t *testing.T) {
		requests := []h.Request{h.Traced("/soon/echo/first"), h.Traced("/soon/echo/second")}
		var heads strings.Builder
		for _, r := range requests {
			fmt.Fprintf(&heads, "GET %s HTTP/1.1\r\nHost: test\r\ntraceparent: %s\r\n\r\n", r.Path, r.Caller.Traceparent())
		}
		fmt.Fprint(node.Connect(t), heads.String())
		for _, r := range requests {
			agent.Expect(t, r.Caller, relayed("node", "soon", strings.TrimPrefix(r.Path, "/soon"), "forwarded_header"))
		}
	})

	caller := h.NewCaller()
	same := func(format string, args ...any) h.Request {
		return h.Request{Path: fmt.Sprintf(format, args...), Caller: caller}
	}
	t.Run("one that all requests have names only their caller", func(t *testing.T) {
		for i := range 3 {
			callBeside(t, agent, node, same("/notify/echo/same/%d", i), same("/hold/"))
			agent.Expect(t, caller, h.Client("node", fmt.Sprint("/echo/same/", i), 200).From("forwarded_header"))
		}
	})

	t.Run("unless the runtime knows the request", func(t *testing.T) {
		for i, call := range golang.Load(t, 16, h.Count(500, 32), func(i int) h.Request { return same("/forward/echo/%d", i) }) {
			agent.Expect(t, call.Caller, relayed("go", "forward", fmt.Sprint("/echo/", i), "goroutine|forwarded_header"))
		}
	})
}

// The routes are those of programs/service/workers.go.
func TestGoWorkersThatAHandlerStarted(t *testing.T) {
	h.Long(t)
	t.Parallel()
	stage := newParentStage(t)

	workers := func(t *testing.T, run *parentRun, suffix string) {
		for _, route := range []string{"/ranging", "/selecting", "/dispatching", "/stepping", "/draining", "/helping"} {
			t.Run(route[1:], func(t *testing.T) {
				run.route, run.sources = route+suffix, "goroutine"
				run.send(t, 16, 64)
			})
		}
	}
	start := func(t *testing.T, name, program string) *parentRun {
		return startParentRow(t, parentRow{route: "/each", start: func(t *testing.T, s *parentStage) *h.Process {
			return s.Program(t, name, h.Bin(program), s.backend, "JITTER=1")
		}}, stage)
	}

	// Until go statements are probed, only a goroutine's creator is known.
	t.Run("cold", func(t *testing.T) { workers(t, start(t, "cold", "service"), "") })
	for suffix, program := range map[string]string{"": "service", "-direct": "service-pie"} {
		t.Run(program+suffix, func(t *testing.T) {
			run := start(t, program, program)
			run.warmUp(t)
			workers(t, run, suffix)
			run.expectLinked(t, "/each", 64)
			run.expectLinked(t, "/backoff", 64)
		})
	}
}

// A thread whose own request is in flight runs a job of another.
func TestAThreadRunsAnotherRequestsJob(t *testing.T) {
	h.Long(t)
	t.Parallel()
	fence := h.NewFence(t)
	python := delegating(t, fence, "python", h.Outside.Backend(t).Addr)
	agent := fence.Agent(t)
	lend := func(t *testing.T, way string) (borrower *h.Span) {
		release := hold(t, agent, python, python.Connect(t), "/lend/")
		call := python.Do(t, h.Traced("/%s/echo/%[1]s", way))
		release()
		return agent.Expect(t, call.Caller, h.Server("python", call.Path, 200))
	}

	t.Run("in that request's context", func(t *testing.T) {
		agent.Expect(t, lend(t, "borrow_in_context").Context, h.Client("python", "/echo/borrow_in_context", 200).From("python_task"))
	})
	t.Run("as a closure from a queue", func(t *testing.T) {
		childOrRoot(t, agent, lend(t, "borrow").Context, h.Client("python", "/echo/borrow", 200).From("python_task"))
	})
}
