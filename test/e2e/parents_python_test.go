package e2e

import (
	"fmt"
	"strings"
	"sync/atomic"
	"testing"

	h "github.com/underspan/underspan/test/internal/harness"
)

// pythonService is one of the scripts in programs/scripts/python.
type pythonService struct {
	// minor is that of another version, or 0 for the distribution's.
	minor  int
	script string
	env    []string
}

func pythonTasks(env ...string) pythonService { return pythonService{script: "tasks.py", env: env} }

var (
	pythonThreads   = pythonService{script: "threads.py"}
	pythonGreenlets = pythonService{script: "greenlets.py"}
	pythonsBegun    atomic.Int64
)

func (s pythonService) in(minor int) pythonService {
	s.minor = minor
	return s
}

func (s pythonService) start(t *testing.T, place h.Place, backend string) *h.Process {
	t.Helper()
	python := h.Tool(t, h.Python)
	if s.minor != 0 {
		python = h.OtherPython(t, s.minor)
	}
	return place.Start(t, h.Command{
		Name: fmt.Sprint("cpython-", pythonsBegun.Add(1)), Args: []string{python, "-B", h.Bin("python/" + s.script)},
		Env: append([]string{"BACKEND=" + backend}, s.env...),
	}).Ready(t)
}

func (s pythonService) row(name, route string) parentRow {
	row := parentRow{name: "Python, " + name, route: route, sources: "python_task|thread"}
	if s.minor != 0 {
		row.name = strings.Replace(row.name, ",", fmt.Sprintf(" 3.%d,", s.minor), 1)
	}
	row.start = func(t *testing.T, stage *parentStage) *h.Process { return s.start(t, stage.Place, stage.backend) }
	return row
}

func init() {
	const uvloop, aiohttp, uvicorn = "LOOP=uvloop", "SERVER=aiohttp", "SERVER=uvicorn"
	running := pythonTasks(uvloop, uvicorn, "WORKERS=2").row("uvicorn on uvloop, forked, already running", "/mixed")
	running.flags = []string{}
	addParentRows(
		pythonThreads.row("threads and executors", "/mixed"),
		pythonTasks().row("asyncio streams, tasks and executors", "/mixed"),
		pythonTasks(uvloop, aiohttp).row("aiohttp on uvloop", "/aiohttp_client"),
		running,
	)
	if !h.Slow {
		return
	}
	addParentRows(
		pythonTasks(uvloop).row("uvloop streams, tasks and executors", "/mixed"),
		pythonTasks(aiohttp).row("aiohttp on asyncio", "/aiohttp_client"),
		pythonTasks(uvicorn).row("uvicorn on asyncio, httpx", "/httpx_client"),
		pythonTasks(uvloop, uvicorn).row("uvicorn on uvloop, AnyIO threads", "/anyio_thread"),
	)
	for minor := 9; minor <= 14; minor++ {
		addParentRows(
			pythonThreads.in(minor).row("threads and executors", "/mixed"),
			pythonTasks("WORKERS=2", "IDLE_LIMIT=1").in(minor).row("asyncio streams, tasks and executors, forked", "/mixed"),
		)
	}
}
