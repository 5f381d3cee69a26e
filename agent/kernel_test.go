package agent

import (
	"errors"
	"fmt"
	"net/netip"
	"os"
	"sync/atomic"
	"time"

	"github.com/underspan/underspan/agent/internal/agenttest"
	"github.com/underspan/underspan/agent/internal/clock"
	"github.com/underspan/underspan/agent/internal/proc"
	"github.com/underspan/underspan/internal/event"
	"github.com/underspan/underspan/internal/report"
	"github.com/underspan/underspan/internal/span"
	"github.com/underspan/underspan/probes"
)

// fakeKernel stands in for probes. Each process that is attached serves one request, for /first.
type fakeKernel struct {
	agenttest.Kernel
	agenttest.Policy
	features []report.Feature
	openErr  error
	// backlog is how many more requests the latest process has left in the ring when the hooks stop.
	backlog int

	options probes.Options
	ring    chan event.Event
	latest  atomic.Uint32
	conns   atomic.Uint64
	broken  atomic.Bool
	closed  bool
	// helpers is how many are being attached.
	helpers atomic.Int64
}

func (k *fakeKernel) Open(o probes.Options) (tracer, error) {
	if k.openErr != nil {
		return nil, k.openErr
	}
	k.options, k.Fence, k.ring = o, o.Fence, make(chan event.Event, 4096)
	return k, nil
}

func (k *fakeKernel) Check(o probes.Options) []report.Feature {
	k.options = o
	return k.features
}

func (*fakeKernel) CgroupRoot() (string, error) {
	if root := os.Getenv("TEST_CGROUP_ROOT"); root != "" {
		return root, nil
	}
	return "", errors.New("cgroup v1 alone")
}

func (k *fakeKernel) Attach(pid uint32) error {
	if err := k.Kernel.Attach(pid); err != nil {
		return err
	}
	if k.latest.Swap(pid) != pid {
		k.serve(pid, "/first")
	}
	return nil
}

func (k *fakeKernel) serve(pid uint32, path string) {
	request := k.request(pid, path)
	k.ring <- request
	k.ring <- event.Event{Kind: event.Response, Conn: request.Conn, Status: 200, Time: request.Time + 1e6}
}

func (k *fakeKernel) request(pid uint32, path string) event.Event {
	n := k.conns.Add(1)
	return event.Event{
		Kind: event.Request, PID: pid, Time: clock.Boot(), Conn: event.Conn{Socket: n},
		Protocol: span.HTTP, Role: span.Server, Data: []byte("GET " + path + " HTTP/1.1\r\nHost: shop\r\n\r\n"),
		Context:   event.Context{TraceID: span.TraceID{1, byte(n), byte(n >> 8)}, ID: span.ID{1}, Sampled: true},
		Endpoints: event.Endpoints{Local: netip.MustParseAddrPort("127.0.0.1:80"), Remote: netip.MustParseAddrPort("127.0.0.1:5000")},
	}
}

// Read makes a batch of each event.
func (k *fakeKernel) Read(handle func(*event.Event)) error {
	if k.broken.Load() {
		return errors.New("the ring is broken")
	}
	if len(k.ring) == 0 {
		time.Sleep(5 * time.Millisecond)
	}
	if len(k.ring) > 0 {
		e := <-k.ring
		handle(&e)
	}
	return nil
}

func (k *fakeKernel) Stop() {
	for range k.backlog {
		k.serve(k.latest.Load(), "/last")
	}
}

func (*fakeKernel) LeaveToSDK(uint32) error { return nil }

func (*fakeKernel) GuardHelpers(func(uint32, string) (<-chan struct{}, error)) {}

func (*fakeKernel) Connections() map[uint32]report.Connections { return nil }

func (*fakeKernel) HelperRemedy(uint32) string { return "" }

func (k *fakeKernel) PendingHelpers() int { return int(k.helpers.Load()) }

func (*fakeKernel) Quiet(event.Conn) bool { return true }

// Pending holds for the requests of every second connection.
func (*fakeKernel) Pending(conn event.Conn, _ uint32) bool { return conn.Socket%2 == 0 }

func (k *fakeKernel) Features() []report.Feature { return k.features }
func (*fakeKernel) Hooks() string                { return "tracepoints" }

func (*fakeKernel) Losses() report.Losses {
	return report.Losses{Requests: map[string]uint64{"ring_full": 0}}
}

func (k *fakeKernel) Close() error {
	k.closed = true
	return nil
}

// childKernel is the kernel of an agent that runs as a process of its own, as TEST_KERNEL describes it.
func childKernel(mode string) *fakeKernel {
	k := &fakeKernel{}
	switch mode {
	case "refusing":
		k.openErr = errors.New("not permitted; run as root")
	case "broken":
		k.broken.Store(true)
	case "slow":
		k.OnAttach = func(pid uint32) error {
			time.Sleep(100 * time.Millisecond) // time for a command that is not held to speak first
			fmt.Println("attached to", proc.Args(pid)[0])
			return nil
		}
	}
	return k
}
