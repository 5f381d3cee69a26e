package e2e

import (
	"encoding/json"
	"errors"
	"fmt"
	"strings"
	"sync"
	"sync/atomic"
	"syscall"
	"testing"
	"time"

	h "github.com/underspan/underspan/test/internal/harness"
)

// traffic is a steady stream of uploads through services to the backend, each checked by its hash.
type traffic struct {
	// counts has one entry a connection.
	counts []*atomic.Int64
	// carried counts the requests that reached the backend with a traceparent.
	carried atomic.Int64
	stop    atomic.Bool
	workers sync.WaitGroup
}

func startTraffic(t *testing.T, services ...*h.Process) *traffic {
	tr := &traffic{}
	for _, service := range services {
		for range 2 {
			conn, count := service.Connect(t), new(atomic.Int64)
			tr.counts = append(tr.counts, count)
			tr.workers.Go(func() {
				for i := 0; !tr.stop.Load(); i++ {
					if err := tr.upload(conn, i); err != nil {
						t.Errorf("request %d through %s: %v", i, service.Name, err)
						return
					}
					count.Add(1)
					time.Sleep(time.Duration(h.Count(5, 200)) * time.Millisecond) // The agent needs some CPU to start.
				}
			})
		}
	}
	t.Cleanup(tr.finish)
	return tr
}

func (tr *traffic) upload(conn *h.Conn, i int) error {
	// Some connections to the backend outlive an agent, and some are opened under each.
	request := h.Traced("/relay/echo/")
	if i%3 == 2 {
		request.Path = "/relay/close/"
	}
	request.Body = []byte(fill(fakeRequest, 1+i*997%20_000))
	call, err := conn.Try(request, 0)
	if err != nil {
		return err
	}
	var echo h.Echo
	if json.Unmarshal(call.Answer, &echo) != nil || echo.Body != h.Digest(request.Body) || len(echo.Traceparents) > 1 {
		return fmt.Errorf("sent %s, and got %d %.300s", h.Digest(request.Body), call.Status, call.Answer)
	}
	tr.carried.Add(int64(len(echo.Traceparents)))
	return nil
}

// advances waits until every connection has begun and completed a request.
func (tr *traffic) advances(t *testing.T) {
	t.Helper()
	var counts []int64
	for _, count := range tr.counts {
		counts = append(counts, count.Load())
	}
	for i, count := range tr.counts {
		reaches(t, count, counts[i]+2, "requests on one connection")
	}
}

// isCarried waits until an agent adds a header.
func (tr *traffic) isCarried(t *testing.T) {
	t.Helper()
	reaches(t, &tr.carried, tr.carried.Load()+1, "requests with a traceparent")
}

func reaches(t *testing.T, count *atomic.Int64, goal int64, what string) {
	t.Helper()
	h.Eventually(t, func() error {
		if t.Failed() {
			t.FailNow()
		}
		if n := count.Load(); n < goal {
			return fmt.Errorf("the %s are stuck at %d", what, n)
		}
		return nil
	})
}

func (tr *traffic) finish() {
	tr.stop.Store(true)
	tr.workers.Wait()
}

func TestAgentKilledUnderLoad(t *testing.T) {
	h.Long(t)
	t.Parallel()
	fence, backend := h.NewFence(t), h.Outside.Backend(t)
	golang := fence.Service(t, "go", backend.Addr)
	load := startTraffic(t, golang, fence.Service(t, "python", backend.Addr), fence.Service(t, "nginx", backend.Addr))

	var objects h.Objects
	for round := range h.Rounds(100, 4, 2) {
		agent := fence.Agent(t)
		load.isCarried(t)
		if round == 0 && !golang.Patched(t) {
			t.Error("the Go service has no breakpoints, so their absence later would prove nothing")
		}
		objects = append(objects, agent.Objects(t)...)
		agent.Freeze(t)
		load.advances(t)
		if round%2 == 0 {
			agent.Signal(t, syscall.SIGCONT)
		}
		agent.Kill()
		load.advances(t)
	}

	h.Eventually(t, func() error {
		if golang.Patched(t) {
			return errors.New("the Go service still has breakpoints")
		}
		return objects.Gone()
	})
	load.advances(t)
	load.finish()
	relayUntouched(t, golang, "/echo/afterwards")
}

func TestAgentRunTwice(t *testing.T) {
	h.Long(t)
	t.Parallel()
	fence, backend := h.NewFence(t), h.Outside.Backend(t)
	golang := fence.Service(t, "go", backend.Addr)
	load := startTraffic(t, golang, fence.Service(t, "python", backend.Addr))
	first, second := fence.Agent(t), fence.Agent(t)
	for _, agent := range []*h.Agent{first, second} {
		agent.IgnoreSpans()
		// Each meets connections in the middle of a message, and a socket can be in only one sockhash.
		agent.Tolerate("framing_lost", "inject_failed", "enrol_failed")
	}
	for range h.Count(20, 2) {
		load.advances(t)
	}
	load.isCarried(t)

	objects := first.Objects(t)
	first.Finish(t)
	h.Eventually(t, objects.Gone)
	load.advances(t)
	load.isCarried(t)
	load.finish()
	call := golang.Do(t, h.Traced("/pool/echo/alone"))
	second.Expect(t, call.Caller, relayed("go", "pool", "/echo/alone", "go_context"))
}

func TestRingOverflow(t *testing.T) {
	h.Long(t)
	t.Parallel()
	fence, backend := h.NewFence(t), h.Outside.Backend(t)
	service := fence.Service(t, "go", backend.Addr)
	agent := fence.Agent(t, "--ring-size", "16384")
	agent.Tolerate("ring_full")

	var calls []h.Call
	load := func() {
		first := len(calls)
		calls = append(calls, service.Load(t, 8, h.Count(1000, 80), func(i int) h.Request {
			request := h.Traced("/relay/status/%d/%d", statusOf(first+i), first+i)
			if i%7 == 0 { // This head takes several events.
				request.Headers = []string{"Cookie: " + fill("c", 5000)}
			}
			return request
		})...)
	}
	load()
	agent.Freeze(t)
	load()
	agent.Signal(t, syscall.SIGCONT)
	load()

	var lost int
	h.Eventually(t, func() error {
		lost, _ = agent.Metric(t, "underspan_requests_lost_total")
		if exported := agent.Received(); exported+lost != 2*len(calls) {
			return fmt.Errorf("%d spans exported and %d lost do not add up to %d: %v", exported, lost, 2*len(calls), agent.Status(t).Losses)
		}
		return nil
	})
	if lost == 0 || lost == 2*len(calls) {
		t.Errorf("%d of %d were lost, so this proves nothing", lost, 2*len(calls))
	}

	// The agent's end checks that these are all the spans there are.
	for i, call := range calls {
		wantServer := h.Server("go", call.Path, statusOf(i))
		wantClient := h.Client("go", strings.TrimPrefix(call.Path, "/relay"), statusOf(i)).From("go_context")
		server, client := agent.Take(wantServer.Key), agent.Take(wantClient.Key)
		if server != nil {
			agent.Compare(t, server, call.Caller, wantServer)
		}
		if client != nil {
			parent := h.Context{Trace: call.Caller.Trace, Span: client.Parent}
			if server != nil {
				parent = server.Context
			}
			agent.Compare(t, client, parent, wantClient)
			agent.Carried(t, call, client)
		}
	}
}

func TestMoreConnectionsThanRoom(t *testing.T) {
	h.Long(t)
	t.Parallel()
	const room, beyond = 64, 16
	fence, backend := h.NewFence(t), h.Outside.Backend(t)
	service := fence.Service(t, "go", backend.Addr)
	agent := fence.Agent(t, "--max-connections", fmt.Sprint(room))
	agent.Tolerate("map_full")

	var conns []*h.Conn
	for i := range room {
		conns = append(conns, service.Connect(t))
		call := conns[i].Do(t, h.Traced("/status/200/%d", i))
		agent.Expect(t, call.Caller, h.Server("go", call.Path, 200))
	}
	// Neither these nor their calls find room. The agent's end checks that they have no span.
	for i := range beyond {
		conns = append(conns, service.Connect(t))
		if call := conns[room+i].Do(t, h.Traced("/relay/status/201/%d", i)); call.Status != 201 {
			t.Errorf("%s was answered with %d", call.Path, call.Status)
		}
	}
	if faults := agent.Status(t).Losses.Faults; faults["map_full"] < 2*beyond {
		t.Errorf("%d requests were not seen, but the faults are %v", 2*beyond, faults)
	}

	// With room again, a connection is followed from its next request on.
	for _, conn := range conns[:room] {
		conn.Close()
	}
	h.Eventually(t, func() error {
		if n := agent.Usage(t)["us_conns"]; n > 2*beyond {
			return fmt.Errorf("%d connections are still followed", n)
		}
		return nil
	})
	for i, conn := range conns[room:] {
		call := conn.Do(t, h.Traced("/relay/status/200/again/%d", i))
		agent.Expect(t, call.Caller, relayed("go", "relay", fmt.Sprint("/status/200/again/", i), "go_context"))
	}
}
