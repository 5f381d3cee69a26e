package e2e

import (
	"bufio"
	"fmt"
	"io"
	"net"
	"net/http"
	"os/exec"
	"path/filepath"
	"regexp"
	"strings"
	"sync"
	"syscall"
	"testing"
	"time"

	h "github.com/underspan/underspan/test/internal/harness"
)

// plain is a request from no caller, which leaves a proxy no header to pass on.
func plain(format string, args ...any) h.Request {
	return h.Request{Path: fmt.Sprintf(format, args...)}
}

// reuseDescriptors abandons requests, whose calls may still be made when other connections have their descriptors.
func reuseDescriptors(t *testing.T, agent *h.Agent, service *h.Process, route, source string) {
	name := service.Name
	for round := range 8 {
		abandoned := fmt.Sprintf("/echo/abandoned/%s/%d", route, round)
		conn := service.Connect(t)
		fmt.Fprintf(conn, "GET /%s%s HTTP/1.1\r\nHost: test\r\n\r\n", route, abandoned)
		h.Check(t, conn.Close())

		for _, call := range service.Load(t, 16, 16, func(i int) h.Request { return plain("/%s/echo/%[1]s/%d/%d", route, round, i) }) {
			agent.Expect(t, root, relayed(name, route, strings.TrimPrefix(call.Path, "/"+route), source))
		}
		if span := agent.Take(h.Key{Service: name, Kind: "client", Path: abandoned}); span != nil && span.Parent != "" {
			if server := agent.Await(t, h.Key{Service: name, Kind: "server", Path: "/" + route + abandoned}); span.Parent != server.Span {
				t.Errorf("wrong parent: %v\n  was made for %v", span, server)
			}
		}
	}
}

func TestRightTraceOrNone(t *testing.T) {
	h.Long(t)
	t.Parallel()
	fence, backend := h.NewFence(t), h.Outside.Backend(t)
	next := h.Target{Scheme: h.HTTP, Addr: backend.Addr}
	// Collecting all the time, it soon gives the addresses of contexts and goroutines to others.
	golang := fence.Service(t, "go", backend.Addr, "JITTER=1", "GOGC=1")
	nginx, haproxy := startNginxProxy(t, fence, h.HTTP, next), startHAProxy(t, fence, "http", h.HTTP, next)
	passthrough := startHAProxy(t, fence, "tcp", h.HTTP, next)
	python, tunnel := delegating(t, fence, "python", backend.Addr), delegating(t, fence, "tunnel", golang.Addr)
	rpc := fence.Relay(t, "go", "rpc", h.GRPC, h.Target{Scheme: "direct", Addr: backend.Addr})
	counted := fence.Program(t, "counted", h.Bin("service"), backend.Addr)
	agent := fence.Agent(t)
	agent.IgnoreSpans() // Those of pauses, health checks and abandoned requests.

	t.Run("status shows the share that is linked", func(t *testing.T) {
		for _, route := range []string{"pool", "pool", "pool-without-context", "pool"} {
			counted.Do(t, plain("/%s/echo/counted", route))
			agent.Await(t, h.Key{Service: "counted", Kind: "client", Path: "/echo/counted"})
		}
		page := h.Outside.Run(t, h.Bin("underspan"), "status", "--addr", agent.Addr)
		if !regexp.MustCompile(`(?s)Calls linked +[\d.]+% of \d+\n.* counted +\S+ +75% of 4 `).MatchString(page) {
			t.Errorf("three of four calls are linked, but status says:\n%s", page)
		}
	})

	t.Run("retries/Go", func(t *testing.T) {
		for i, call := range golang.Load(t, 16, 64, func(i int) h.Request { return plain("/retry/echo/%d", i) }) {
			agent.Expect(t, root, h.Server("go", call.Path, 200).Over(
				h.Client("go", fmt.Sprint("/status/503/echo/", i), 503).From("go_context"),
				h.Client("go", fmt.Sprint("/echo/", i), 200).From("go_context")))
		}
	})

	t.Run("retries/nginx", func(t *testing.T) {
		for i, call := range nginx.Load(t, 16, 64, func(i int) h.Request { return plain("/retry/status/503/%d", i) }) {
			try := h.Client("nginx", fmt.Sprint("/status/503/", i), 503).From("proxy")
			agent.Expect(t, root, h.Server("nginx", call.Path, 503).Over(refused("nginx").Common().From("proxy"), try, try))
		}
	})

	for _, c := range []struct {
		service       *h.Process
		route, source string
	}{{golang, "pool", "go_context"}, {golang, "direct", "goroutine"}, {nginx, "relay", "proxy"}, {haproxy, "relay", "proxy"}} {
		t.Run("descriptors and addresses are reused/"+c.service.Name+"/"+c.route, func(t *testing.T) {
			reuseDescriptors(t, agent, c.service, c.route, c.source)
		})
	}

	t.Run("a health check belongs to no request", func(t *testing.T) {
		conn := haproxy.Connect(t)
		release := hold(t, agent, haproxy, conn, "/relay/echo/held")
		for since := time.Now(); ; {
			check := agent.Expect(t, root, h.Client("haproxy", "/echo/health", 200).Method("GET"))
			if check.Start.After(since) && check.Attrs["process.pid"] == fmt.Sprint(haproxy.PID) {
				break
			}
		}
		release()
	})

	t.Run("HAProxy in TCP mode", func(t *testing.T) {
		for _, call := range passthrough.Load(t, 16, 128, func(i int) h.Request { return plain("/echo/tcp/%d", i) }) {
			agent.Expect(t, root, h.Server("haproxy", call.Path, 200).Over(h.Client("haproxy", call.Path, 200).From("proxy")))
		}
	})

	t.Run("requests through one tunnel are traces of their own", func(t *testing.T) {
		conn, opener := tunnel.Connect(t), h.NewCaller()
		fmt.Fprintf(conn, "CONNECT %s HTTP/1.1\r\nHost: %[1]s\r\ntraceparent: %s\r\n\r\n", golang.Addr, opener.Traceparent())
		conn.Skip(t, "HTTP/1.1 200 OK\r\n\r\n")
		traces := map[string]bool{opener.Trace: true}
		for i := range 20 {
			call := conn.Do(t, plain("/status/200/tunnelled/%d", i))
			server := agent.Await(t, h.Key{Service: "go", Kind: "server", Path: call.Path})
			if traces[server.Trace] {
				t.Fatalf("%v is in the trace of an earlier request", server)
			}
			traces[server.Trace] = true
		}
	})

	t.Run("a timer after the response belongs to no later request", func(t *testing.T) {
		conn := python.Connect(t)
		conn.Do(t, h.Traced("/timer/echo/timer"))
		release := hold(t, agent, python, conn, "/fire/")
		childOrRoot(t, agent, agent.Await(t, h.Key{Service: "python", Kind: "server", Path: "/timer/echo/timer"}).Context,
			h.Client("python", "/echo/timer", 200).From("thread|python_task"))
		release()
	})

	t.Run("a thread that hands its requests on may work for others", func(t *testing.T) {
		conn := python.Connect(t)
		conn.Do(t, h.Traced("/answered_elsewhere/"))
		release := hold(t, agent, python, conn, "/lend/")
		python.Do(t, h.Traced("/borrow/echo/borrowed"))
		agent.Expect(t, root, h.Client("python", "/echo/borrowed", 200))
		release()
	})

	for _, route := range []string{"inline", "goroutine"} {
		t.Run("a socket written under gRPC/"+route, func(t *testing.T) {
			for i, call := range fence.Door(t, rpc.Target()).Load(t, 16, 128, func(i int) h.Request { return h.Traced("/%s/echo/%[1]s/%d", route, i) }) {
				agent.Expect(t, call.Caller, h.RPCServer("rpc", h.Unary, 0).Over(
					h.Client("rpc", fmt.Sprintf("/echo/%s/%d", route, i), 200).From("goroutine")))
			}
		})
	}
}

// Copies of one program have the same goroutine IDs. In PID namespaces of their own they have the same PID too.
func TestPodsAreKeptApart(t *testing.T) {
	h.Long(t)
	t.Parallel()
	fence, backend := h.NewFence(t), h.Outside.Backend(t)
	var pods []*h.Process
	for i, namespaces := range []uintptr{0, 0, syscall.CLONE_NEWPID, syscall.CLONE_NEWPID} {
		pods = append(pods, fence.Below(t).Start(t, h.Command{
			Name: fmt.Sprint("pod-", i), Args: []string{h.Bin("service")}, Env: []string{"BACKEND=" + backend.Addr, "JITTER=1"},
			Tweak: func(cmd *exec.Cmd) { cmd.SysProcAttr.Cloneflags = namespaces | syscall.CLONE_NEWUTS },
		}).Ready(t))
	}
	agent := fence.Agent(t)

	routes := []struct{ name, source string }{{"pool", "go_context"}, {"inline", "goroutine"}}
	calls := make([][]h.Call, len(pods))
	// With t.Parallel, other tests could keep them from running at once.
	var loads sync.WaitGroup
	for i, pod := range pods {
		loads.Go(func() {
			t.Run(pod.Name, func(t *testing.T) {
				calls[i] = pod.Load(t, 16, 128, func(i int) h.Request { return h.Traced("/%s/echo/%d", routes[i%2].name, i) })
			})
		})
	}
	loads.Wait()
	for i, pod := range pods {
		for j, call := range calls[i] {
			agent.Expect(t, call.Caller, relayed(pod.Name, routes[j%2].name, fmt.Sprint("/echo/", j), routes[j%2].source).
				With("process.pid", fmt.Sprint(pod.PID)))
		}
	}
}

// Puma's one thread reads the head of a request, leaves it to the reactor for want of its body, and serves another.
func TestPumaPutsARequestAside(t *testing.T) {
	h.Long(t)
	t.Parallel()
	fence, backend := h.NewFence(t), h.Outside.Backend(t)
	addrs := map[string]string{"tcp": fence.FreeAddr(t), "unix": filepath.Join(t.TempDir(), "puma")}
	startPuma(t, fence, "1:1", backend.Addr, "unix://"+addrs["unix"], "tcp://"+addrs["tcp"]).Listening(t, addrs["tcp"])
	agent := fence.Agent(t)
	agent.IgnoreSpans()
	agent.Tolerate("position_unknown") // The Unix socket that is left with a request has not been seen from its start.

	for network, addr := range addrs {
		t.Run(network, func(t *testing.T) {
			dial := func() net.Conn {
				conn, err := net.Dial(network, addr)
				h.Check(t, err)
				t.Cleanup(func() { conn.Close() })
				h.Check(t, conn.SetDeadline(time.Now().Add(h.Patience)))
				return conn
			}
			send := func(conn net.Conn, path, head string) {
				fmt.Fprintf(conn, "POST /relay/echo/%s/%s HTTP/1.1\r\nHost: test\r\n%s\r\n", network, path, head)
				response, err := http.ReadResponse(bufio.NewReader(conn), nil)
				h.Check(t, err)
				defer response.Body.Close()
				_, err = io.Copy(io.Discard, response.Body)
				h.Check(t, err)
			}
			// After each answer the thread waits a little for that connection's next request.
			other, slow := dial(), dial()
			send(other, "first", "")
			send(slow, "second", "")
			send(slow, "slow", "Expect: 100-continue\r\nContent-Length: 1\r\n")
			send(other, "other", "")

			path := "/echo/" + network + "/other"
			server, want := agent.Await(t, h.Key{Service: "puma", Kind: "server", Path: "/relay" + path}), h.Client("puma", path, 200).From("thread")
			if network == "tcp" {
				agent.Expect(t, server.Context, want)
			} else {
				childOrRoot(t, agent, server.Context, want)
			}
		})
	}
}

func TestServeMuxPatternsAreReported(t *testing.T) {
	h.Long(t)
	t.Parallel()
	fence := h.NewFence(t)
	addr := fence.FreeAddr(t)
	service := fence.Service(t, "go", h.Outside.Backend(t).Addr, "LISTEN_H2C="+addr, "GOGC=1")
	door := fence.Door(t, h.Target{Scheme: h.H2C, Addr: addr})
	agent := fence.Agent(t)
	agent.IgnoreSpans()

	// No route that is inferred from these paths could be one of the patterns.
	patterns := []struct{ path, route string }{{"/status/200/a", "/status/{code}/"}, {"/relay/echo/b", "/relay/{rest...}"}}
	request := func(i int) h.Request { return h.Traced("%s", patterns[i%2].path) }
	for i, call := range append(service.Load(t, 16, 200, request), door.Load(t, 16, 200, request)...) {
		agent.Expect(t, call.Caller, h.Server("go", call.Path, 200).Common().With("http.route", patterns[i%2].route))
	}
}
