package e2e

import (
	"debug/elf"
	"fmt"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"

	"github.com/underspan/underspan/internal/rig"
	h "github.com/underspan/underspan/test/internal/harness"
)

// pythonStage is one agent and one backend for many Python services.
type pythonStage struct{ parentStage }

// run starts a service, and returns once its calls by the route /mixed are linked.
func (s pythonStage) run(t *testing.T, service pythonService) *parentRun {
	run := startParentRow(t, service.row("", "/mixed"), s.parentStage)
	run.warmUp(t)
	return run
}

// parentOf returns the path of the request that is the parent of a call, among those given, or "" if it has none.
func (r *parentRun) parentOf(t *testing.T, call string, requests ...string) string {
	t.Helper()
	client := r.agent.Await(t, h.Key{Service: r.service, Kind: "client", Path: call})
	if client.Parent == "" {
		return ""
	}
	for _, path := range requests {
		if r.agent.Await(t, h.Key{Service: r.service, Kind: "server", Path: path}).Span == client.Parent {
			return path
		}
	}
	return "another request"
}

// expectLinked sends 64 requests by a route. Calls with a wrong parent fail the test in any case.
func (r *parentRun) expectLinked(t *testing.T, route string, want int) {
	t.Helper()
	r.route = route
	if got := r.send(t, 16, 64); got.linked != want {
		t.Errorf("%d calls by %s are linked, want %d", got.linked, route, want)
	}
}

// expectFirstRequestsLinked makes each request on a connection of its own.
func (r *parentRun) expectFirstRequestsLinked(t *testing.T) {
	t.Helper()
	r.route = "/direct"
	for range 4 {
		if got := r.send(t, 16, 16); got.linked != got.calls {
			t.Errorf("only %v calls are linked", got)
		}
	}
}

func TestPythonRightParentOrNone(t *testing.T) {
	h.Long(t)
	t.Parallel()
	stage := pythonStage{newParentStage(t)}

	loops := map[string]pythonService{
		"asyncio streams": pythonTasks(), "uvloop streams": pythonTasks("LOOP=uvloop"),
		"wait_for on reads": pythonTasks("IDLE_LIMIT=1"),
		"aiohttp":           pythonTasks("LOOP=uvloop", "SERVER=aiohttp"), "uvicorn": pythonTasks("LOOP=uvloop", "SERVER=uvicorn"),
	}
	threads := map[string]pythonService{"threads": pythonThreads}
	for minor := 9; minor <= 14 && h.Slow; minor++ {
		loops[fmt.Sprintf("3.%d streams", minor)] = pythonTasks().in(minor)
		threads[fmt.Sprintf("3.%d threads", minor)] = pythonThreads.in(minor)
	}
	for name, service := range loops {
		t.Run(name, func(t *testing.T) {
			run := stage.run(t, service)
			run.expectFirstRequestsLinked(t)
			run.expectLinked(t, "/thread", 64)
			run.expectLinked(t, "/collected", 64)
			run.expectLinked(t, "/watched", 64)
			for _, route := range []string{"/worker", "/nested_worker", "/watched_worker", "/supervised_worker"} {
				run.expectLinked(t, route, 0)
			}
			run.expectLinked(t, "/fresh", 0)
			reuseDescriptors(t, run.agent, run.process, "mixed", "python_task|thread")

			// The call comes while the next request on the same connection is the only one in flight.
			conn := run.process.Connect(t)
			conn.Do(t, h.Request{Path: "/timer/echo/late"})
			conn.Do(t, h.Request{Path: "/release/echo/late"})
			if parent := run.parentOf(t, "/echo/late", "/timer/echo/late"); parent != "/timer/echo/late" {
				t.Errorf("a timer's call after the response has the parent %q", parent)
			}
			if !strings.HasSuffix(name, "streams") {
				return
			}
			conn.Do(t, h.Request{Path: "/after/echo/after"})
			conn.Do(t, h.Request{Path: "/direct/echo/next"})
			if parent := run.parentOf(t, "/echo/after"); parent != "" {
				t.Errorf("a handler's call after its response has the parent %s", parent)
			}
			if parent := run.parentOf(t, "/echo/next", "/direct/echo/next"); parent == "another request" {
				t.Error("the call of a request that had to wait has a wrong parent")
			}
		})
	}
	for name, service := range threads {
		t.Run(name, func(t *testing.T) {
			run := stage.run(t, service)
			for _, route := range []string{"/worker", "/nested_worker", "/supervised_worker"} {
				run.expectLinked(t, route, 0)
			}
		})
	}

	for name, loop := range map[string]string{"TLS on asyncio": "LOOP=", "TLS on uvloop": "LOOP=uvloop"} {
		t.Run(name, func(t *testing.T) {
			secure := stage.parentStage
			secure.backend = "https://" + h.Outside.TLSBackend(t).Addr
			run := startParentRow(t, pythonTasks(loop, "CERT="+h.Certificate(t)).row("", "/mixed"), secure)
			run.agent.AwaitLibrary(t, run.process, "openssl")
			run.door = new(h.Outside.Door(t, h.Target{Scheme: h.HTTPS, Addr: run.process.Addr}))
			run.warmUp(t)
			run.expectLinked(t, "/mixed", 64)
		})
	}

	t.Run("gevent", func(t *testing.T) {
		run := startParentRow(t, pythonGreenlets.row("", "/worker"), stage.parentStage)
		// The thread has yet to have two requests in flight, which would show that it is shared.
		if got := run.send(t, 1, 8); got.linked != 0 {
			t.Errorf("%v of a worker's calls are linked", got)
		}
		run.route = "/mixed"
		run.warmUp(t)
		for _, route := range []string{"/worker", "/spawned", "/threadpool"} {
			run.expectLinked(t, route, 0)
		}
		// A request that happens to run its own closure is linked, and any other link is wrong.
		run.route = "/traded"
		if got := run.send(t, 16, 64); got.linked == got.calls {
			t.Error("no closure was traded")
		}
		run.expectLinked(t, "/mixed", 64)
		if note := run.agent.Attached(t, run.service, "cpython").Note; !strings.Contains(note, "under gevent") {
			t.Errorf("the note is %q", note)
		}
	})

	t.Run("unknown version", func(t *testing.T) {
		process := stage.Start(t, h.Command{
			Name: "cpython-future", Args: []string{futurePython(t), "-B", h.Bin("python/tasks.py")},
			Env: []string{"BACKEND=" + stage.backend, "PYTHONHOME=/usr"},
		}).Ready(t)
		run := startParentRow(t, parentRow{
			route: "/mixed", sources: "thread", start: func(*testing.T, *parentStage) *h.Process { return process },
		}, stage.parentStage)
		run.send(t, 16, 64)
		if note := run.agent.Attached(t, run.service, "cpython").Note; !strings.Contains(note, "3.99 is not among") {
			t.Errorf("the note is %q", note)
		}
	})
}

// futurePython returns a copy of the interpreter that says that it is 3.99.
func futurePython(t *testing.T) string {
	file, err := elf.Open(h.Tool(t, h.Python))
	h.Check(t, err)
	defer file.Close()
	symbols, err := file.DynamicSymbols()
	h.Check(t, err)
	i := slices.IndexFunc(symbols, func(s elf.Symbol) bool { return s.Name == "Py_Version" })
	if i < 0 {
		h.Missing(t, "a Python of 3.11 or later with its runtime linked in")
	}
	image, err := os.ReadFile(h.Python)
	h.Check(t, err)
	section := file.Sections[symbols[i].Section]
	image[symbols[i].Value-section.Addr+section.Offset+2] = 99
	path := filepath.Join(t.TempDir(), "python3")
	h.Check(t, rig.WriteExecutable(path, image))
	return path
}
