package e2e

import (
	"errors"
	"fmt"
	"os"
	"strings"
	"testing"

	h "github.com/underspan/underspan/test/internal/harness"
)

// delegating starts scripts/parents/delegating.py.
func delegating(t *testing.T, place h.Place, name, backend string) *h.Process {
	t.Helper()
	h.Tool(t, "curl")
	args := []string{h.Tool(t, h.Python), "-S", h.Bin("parents/delegating.py")}
	return place.Start(t, h.Command{Name: name, Args: args, Env: []string{"BACKEND=" + backend}}).Ready(t)
}

// hold sends a request without its body, which keeps it in flight. The result lets it end, and returns its span.
func hold(t *testing.T, agent *h.Agent, service *h.Process, conn *h.Conn, path string) (release func() *h.Span) {
	t.Helper()
	caller := h.NewCaller()
	fmt.Fprintf(conn, "POST %s HTTP/1.1\r\nHost: test\r\ntraceparent: %s\r\nExpect: 100-continue\r\nContent-Length: 1\r\n\r\n",
		path, caller.Traceparent())
	conn.Skip(t, "HTTP/1.1 100 Continue\r\n\r\n")
	return func() *h.Span {
		t.Helper()
		fmt.Fprint(conn, "x")
		_, err := conn.Read(make([]byte, 1024)) // Unread, the answer would make the close a reset.
		h.Check(t, err)
		return agent.Expect(t, caller, h.Server(service.Name, path, 200).Method("POST"))
	}
}

// awaitChildCall claims the call of a service's child. One that ends before its environment is read goes by the name
// of its program.
func awaitChildCall(t *testing.T, agent *h.Agent, service *h.Process, path string) (span *h.Span) {
	t.Helper()
	h.Eventually(t, func() error {
		for _, name := range []string{service.Name, "curl"} {
			if span = agent.Take(h.Key{Service: name, Kind: "client", Path: path}); span != nil {
				return nil
			}
		}
		return fmt.Errorf("no span of a call to %s has arrived", path)
	})
	return span
}

func init() {
	addParentRows(parentRow{
		name: "curl, started by a Go handler", route: "/child", sources: "parent_process", costly: true,
		flags: []string{}, tolerated: []string{"attach_failed"}, // A child can end while its libraries are being opened.
		start: func(t *testing.T, s *parentStage) *h.Process {
			h.Tool(t, "curl")
			// With this name, a child has the same one whether or not its environment is read in time.
			return s.Program(t, "curl", h.Bin("service"), s.backend, "JITTER=1")
		},
	})
}

func TestChildProcesses(t *testing.T) {
	h.Long(t)
	t.Parallel()
	fence, backend := h.NewFence(t), h.Outside.Backend(t)
	python, golang := delegating(t, fence, "python", backend.Addr), fence.Service(t, "go", backend.Addr)
	other := delegating(t, fence, "other", backend.Addr)
	agent := fence.Agent(t)
	agent.Tolerate("attach_failed") // A child can exec while its libraries are being opened.
	called := func(t *testing.T, span *h.Span, parent h.Context) {
		t.Helper()
		agent.Compare(t, span, parent, h.Client(span.Service, span.Path, 200).From("parent_process"))
	}

	for _, c := range []struct {
		service  *h.Process
		way      string
		inFlight int
	}{
		{python, "vfork", 8}, {python, "posix_spawn", 8}, {python, "fork_exec", 8}, {python, "shell", 8}, {golang, "child", 8},
		{python, "with_input", 8}, {python, "with_idle_input", 8},
		{python, "fork", 1},
	} {
		t.Run(c.service.Name+"/"+c.way, func(t *testing.T) {
			for _, call := range c.service.Load(t, c.inFlight, c.inFlight+4, func(i int) h.Request { return h.Traced("/%s/echo/%[1]s/%d", c.way, i) }) {
				server := agent.Expect(t, call.Caller, h.Server(c.service.Name, call.Path, 200))
				called(t, awaitChildCall(t, agent, c.service, strings.TrimPrefix(call.Path, "/"+c.way)), server.Context)
			}
		})
	}

	// unrelated has a request made whose call must have no parent.
	unrelated := func(t *testing.T, service *h.Process, way, path string) {
		t.Helper()
		call := service.Do(t, h.Traced("/%s%s", way, path))
		agent.Expect(t, call.Caller, h.Server(service.Name, call.Path, 200))
		called(t, awaitChildCall(t, agent, service, path), root)
	}

	t.Run("a worker's later calls are not the first request's", func(t *testing.T) {
		conn := python.Connect(t)
		first := conn.Do(t, h.Traced("/executed_worker/echo/first"))
		server := agent.Expect(t, first.Caller, h.Server("python", first.Path, 200))
		called(t, awaitChildCall(t, agent, python, "/echo/first"), server.Context)

		// Nor those of the next request on that connection.
		release := hold(t, agent, python, conn, "/executed_worker/echo/second")
		called(t, awaitChildCall(t, agent, python, "/echo/second"), root)
		release()
	})

	// The executed workers are another server's, as each is started once.
	for way, service := range map[string]*h.Process{"forked_worker": python, "executed_worker": other, "streamed_worker": other, "piped_worker": other} {
		t.Run(way+" serves others while the first request is in flight", func(t *testing.T) {
			release := hold(t, agent, service, service.Connect(t), "/"+way+"/echo/own")
			own := awaitChildCall(t, agent, service, "/echo/own")
			unrelated(t, service, way, "/echo/other")
			called(t, own, release().Context)
		})
	}

	t.Run("a reused PID inherits nothing", func(t *testing.T) {
		release := hold(t, agent, python, python.Connect(t), "/vfork/echo/child")
		child := awaitChildCall(t, agent, python, "/echo/child")
		h.Eventually(t, func() error {
			if _, err := os.Stat("/proc/" + child.Attrs["process.pid"]); err == nil {
				return errors.New("the child has not been reaped")
			}
			return nil
		})
		unrelated(t, python, "same_pid", "/echo/stranger")
		called(t, child, release().Context)
	})
}
