package e2e

import (
	"fmt"
	"os"
	"path/filepath"
	"syscall"
	"testing"

	h "github.com/underspan/underspan/test/internal/harness"
)

func TestGoParents(t *testing.T) {
	t.Parallel()
	fence, backend := h.NewFence(t), h.Outside.Backend(t)
	services := []*h.Process{fence.Service(t, "go", backend.Addr)}
	if !testing.Short() {
		services = append(services, fence.Service(t, "go-pie", backend.Addr))
	}
	agent := fence.Agent(t)

	for _, service := range services {
		name := service.Name
		load := func(t *testing.T, route string) []h.Call {
			return service.Load(t, 8, h.Count(400, 16), func(i int) h.Request { return h.Traced("/%s/echo/%[1]s/%d", route, i) })
		}
		client := func(route string, i int) h.Want { return h.Client(name, fmt.Sprintf("/echo/%s/%d", route, i), 200) }

		for _, c := range []struct{ route, source string }{
			{"relay", "go_context"}, {"pool", "go_context"}, {"derived", "go_context"}, {"inline", "goroutine"},
		} {
			t.Run(name+"/"+c.route, func(t *testing.T) {
				for i, call := range load(t, c.route) {
					server := agent.Expect(t, call.Caller, h.Server(name, call.Path, 200).Over(client(c.route, i).From(c.source)))
					agent.Carried(t, call, server.Children[0])
				}
			})
		}

		t.Run(name+"/a goroutine of a connection's first request", func(t *testing.T) {
			call := service.Do(t, h.Traced("/goroutine/echo/first"))
			agent.Expect(t, call.Caller, relayed(name, "goroutine", "/echo/first", "goroutine"))
		})

		// Goroutine creation is probed only once a call has shown the need, so the first calls may have no parent.
		for _, route := range []string{"goroutine", "grandchild"} {
			t.Run(name+"/"+route, func(t *testing.T) {
				h.Eventually(t, func() (err error) {
					for i, call := range load(t, route) {
						server := agent.Expect(t, call.Caller, h.Server(name, call.Path, 200))
						span := childOrRoot(t, agent, server.Context, client(route, i).From("goroutine"))
						if agent.Carried(t, call, span); span.Parent == "" {
							err = fmt.Errorf("calls still have no parent, such as %v", span)
						}
					}
					return err
				})
			})
		}

		t.Run(name+"/a pool without a context has no parent", func(t *testing.T) {
			for i, call := range load(t, "pool-without-context") {
				agent.Expect(t, call.Caller, h.Server(name, call.Path, 200))
				agent.Carried(t, call, agent.Expect(t, root, client("pool-without-context", i)))
			}
		})

		t.Run(name+"/a call after the response belongs to no later request", func(t *testing.T) {
			conn := service.Connect(t)
			timer, straggler := conn.Do(t, h.Traced("/timer/echo/timer")), conn.Do(t, h.Traced("/straggler/echo/straggler"))
			agent.Expect(t, timer.Caller, h.Server(name, timer.Path, 200))
			starter := agent.Expect(t, straggler.Caller, h.Server(name, straggler.Path, 200))

			// The goroutine that started both is serving another request when they call.
			other := h.NewCaller()
			fmt.Fprintf(conn, "POST /relay/echo/other HTTP/1.1\r\nHost: test\r\ntraceparent: %s\r\n"+
				"Expect: 100-continue\r\nContent-Length: 1\r\n\r\n", other.Traceparent())
			conn.Skip(t, "HTTP/1.1 100 Continue\r\n\r\n")
			service.Signal(t, syscall.SIGUSR1)
			agent.Expect(t, root, h.Client(name, "/echo/timer", 200))
			childOrRoot(t, agent, starter.Context, h.Client(name, "/echo/straggler", 200).From("goroutine"))

			fmt.Fprint(conn, "x")
			agent.Expect(t, other, h.Server(name, "/relay/echo/other", 200).Method("POST").Over(
				h.Client(name, "/echo/other", 200).Method("POST").From("go_context")))
		})

		t.Run(name+"/a redirection is two calls", func(t *testing.T) {
			call := service.Do(t, h.Traced("/relay/redirect/echo/moved"))
			server := agent.Expect(t, call.Caller, h.Server(name, call.Path, 200).Over(
				h.Client(name, "/redirect/echo/moved", 302).From("go_context"), h.Client(name, "/echo/moved", 200).From("go_context")))
			agent.Carried(t, call, server.Children[1])
		})
	}
}

func TestFailedCalls(t *testing.T) {
	h.Long(t)
	t.Parallel()
	fence, backend, nobody := h.NewFence(t), h.Outside.Backend(t), h.Outside.FreeAddr(t)
	service := fence.Service(t, "go", backend.Addr)
	lonely := []*h.Process{fence.Program(t, "go-alone", h.Bin("service"), nobody), fence.Service(t, "nginx", nobody)}
	agent := fence.Agent(t)

	t.Run("timeout", func(t *testing.T) {
		call := service.Do(t, h.Traced("/impatient/hang/"))
		agent.Expect(t, call.Caller, h.Server("go", call.Path, 502).Over(
			h.Client("go", "/hang/", 0).From("go_context").Failing("cancelled")))
	})
	for _, service := range lonely {
		t.Run("refused/"+service.Name, func(t *testing.T) {
			call := service.Do(t, h.Traced("/relay/echo/"))
			agent.Expect(t, call.Caller, h.Server(service.Name, call.Path, 502).Over(refused(service.Name).From("go_context|proxy")))
		})
	}
}

func refused(service string) h.Want {
	return h.Client(service, "connect", 0).Method("").Failing("ECONNREFUSED")
}

// The two builds have their functions at different offsets, so a probe placed from stale knowledge would crash one.
func TestBinaryReplaced(t *testing.T) {
	h.Long(t)
	t.Parallel()
	fence, backend := h.NewFence(t), h.Outside.Backend(t)
	path := h.Install(t, "service", filepath.Join(t.TempDir(), "shop"))
	old := fence.Program(t, "old", path, backend.Addr)
	agent := fence.Agent(t)
	relay(t, agent, old, "/echo/first", "go_context")

	h.Check(t, os.Rename(h.Install(t, "service-pie", path+".new"), path))
	renamed := fence.Program(t, "renamed", path, backend.Addr)
	awaitGoProbes(t, agent, renamed)
	relay(t, agent, old, "/echo/second", "go_context")

	renamed.Kill()
	overwritten := fence.Program(t, "overwritten", h.Install(t, "service", path), backend.Addr)
	awaitGoProbes(t, agent, overwritten)

	// An agent that starts now finds another file where the old process's executable was.
	agent.Finish(t)
	overwritten.Kill()
	h.Install(t, "service-pie", path)
	agent = fence.Agent(t)
	call := old.Do(t, h.Traced("/pool/echo/third"))
	agent.Expect(t, call.Caller, relayed("old", "pool", "/echo/third", "go_context"))
}

// awaitGoProbes calls a Go service that started after the agent until its calls find their parent by context.
func awaitGoProbes(t *testing.T, agent *h.Agent, service *h.Process) {
	t.Helper()
	agent.Attached(t, service.Name, "go")
	h.Eventually(t, func() error {
		call := service.Do(t, h.Traced("/pool/close/probed"))
		server := agent.Expect(t, call.Caller, h.Server(service.Name, call.Path, 200))
		client := childOrRoot(t, agent, server.Context, h.Client(service.Name, "/close/probed", 200).From("go_context"))
		if client.Parent == "" {
			return fmt.Errorf("calls still have no parent: %v", client)
		}
		agent.Carried(t, call, client)
		return nil
	})
}
