package discovery

import (
	"context"
	"errors"
	"fmt"
	"io/fs"
	"log/slog"
	"os"
	"os/exec"
	"runtime"
	"slices"
	"strings"
	"sync"
	"testing"

	"github.com/underspan/underspan/agent/internal/agenttest"
	"github.com/underspan/underspan/agent/internal/clock"
	"github.com/underspan/underspan/agent/internal/discovery/identity"
	"github.com/underspan/underspan/agent/internal/proc"
	"github.com/underspan/underspan/agent/internal/sampling"
	"github.com/underspan/underspan/internal/event"
	"github.com/underspan/underspan/internal/span"
)

// gone and the IDs above it are beyond the kernel's limit, so no process has them.
const gone = 1 << 23

type rig struct {
	*Tracker
	kernel *agenttest.Kernel
	logged agenttest.Buffer
	names  names
}

// names is an Observer.
type names struct{ sync.Map }

func (n *names) NamedWith(pid uint32, service string, _ *sampling.Override) { n.Store(pid, service) }
func (n *names) Gone(pid uint32)                                            { n.Delete(pid) }

// newRig returns a Tracker whose fence holds the given processes.
func newRig(t testing.TB, selection Selection, fenced ...uint32) *rig {
	selection.Fence = agenttest.FakeCgroup(t, fenced...)
	r := &rig{kernel: &agenttest.Kernel{Fence: selection.Fence}}
	node, _ := identity.NewNode("host", "test", "")
	r.Tracker = New(r.kernel, selection, &r.names, node, slog.New(slog.NewTextHandler(&r.logged, nil)))
	r.pause = 0
	return r
}

// run returns once the Tracker is ready.
func (r *rig) run(t *testing.T) *rig {
	t.Helper()
	ready, done := make(chan struct{}), make(chan struct{})
	go func() {
		defer close(done)
		if err := r.Run(t.Context(), func() { close(ready) }); err != nil {
			t.Error(err)
		}
	}()
	t.Cleanup(func() { <-done })
	select {
	case <-ready:
	case <-done:
	}
	return r
}

// send delivers an event that has just happened, after selecting or dropping its process as the kernel does.
func (r *rig) send(e event.Event) {
	switch {
	case e.Kind == event.Fork, e.Kind == event.Join, e.Selected:
		r.kernel.Admit(e.PID)
	case e.Kind == event.Exit:
		r.kernel.Deselect(e.PID)
	}
	e.Time = clock.Boot()
	r.Handle(&e)
}

func (r *rig) traces(pids ...uint32) bool {
	var listed []uint32
	for _, p := range r.Processes() {
		listed = append(listed, p.PID)
	}
	want := slices.Sorted(slices.Values(pids))
	return slices.Equal(listed, want) && slices.Equal(r.kernel.PIDs(), want)
}

func (r *rig) expect(t *testing.T, pids ...uint32) {
	t.Helper()
	if !r.traces(pids...) {
		t.Errorf("the table has %+v and the kernel %v; want %v", r.Processes(), r.kernel.PIDs(), pids)
	}
}

func (r *rig) expectService(t *testing.T, pid uint32, want string) {
	t.Helper()
	if got := r.Resource(pid); got.Service != want || !slices.Contains(got.Attrs, span.Int("process.pid", int64(pid))) {
		t.Errorf("process %d is %+v, want %s", pid, got, want)
	}
}

func service(t *testing.T, name string) *agenttest.Process {
	cmd := agenttest.Shell(agenttest.IdleScript)
	cmd.Env = []string{"OTEL_SERVICE_NAME=" + name}
	return agenttest.Idle(t, cmd)
}

func TestNamesFollowForkExecAndExit(t *testing.T) {
	script := agenttest.WriteFile(t, "billing.sh", "#!/bin/sh\n"+agenttest.IdleScript)
	parent, child := service(t, "shop").PID, agenttest.Idle(t, exec.Command(script)).PID
	r := newRig(t, Selection{Everything: true}, parent, child)

	r.send(event.Event{Kind: event.Join, PID: parent})
	r.send(event.Event{Kind: event.Fork, PID: child, Parent: parent})
	r.expectService(t, child, "shop")
	before := r.Resource(child)
	if r.Resource(child) != before {
		t.Error("the resource is made anew for each span")
	}
	r.send(event.Event{Kind: event.Exec, PID: child, Selected: true})
	r.expectService(t, child, "billing")
	r.expectService(t, parent, "shop")
	if before.Service != "shop" {
		t.Error("a resource changed while a span could refer to it")
	}
	r.send(event.Event{Kind: event.Exit, PID: child})
	r.expect(t, parent)
	if r.Handle(&event.Event{Kind: event.Request, PID: parent}) {
		t.Error("a request was taken for a process event")
	}
}

func TestEventsLeaveAttachingToTheWorker(t *testing.T) {
	joined, started := service(t, "joined").PID, service(t, "started").PID
	r := newRig(t, Selection{Exes: []string{"*"}}, joined, started)
	var jobs []func()
	var attached []uint32
	r.kernel.OnEnqueue = func(job func()) { jobs = append(jobs, job) }
	r.kernel.OnAttach = func(pid uint32) error {
		attached = append(attached, pid)
		return nil
	}
	r.send(event.Event{Kind: event.Join, PID: joined})
	r.send(event.Event{Kind: event.Exec, PID: started})
	if r.expectService(t, joined, "joined"); attached != nil {
		t.Errorf("Handle itself attached to %v", attached)
	}
	for _, job := range jobs {
		job()
	}
	if r.expect(t, joined, started); !slices.Equal(attached, []uint32{joined, started}) {
		t.Errorf("the jobs attached to %v", attached)
	}
}

func TestQueuedProcessIsLeftOutOfANarrowerSelection(t *testing.T) {
	pid := service(t, "started").PID
	r := newRig(t, Selection{Exes: []string{"*"}}, pid)
	var queued func()
	r.kernel.OnEnqueue = func(job func()) { queued = job }
	r.send(event.Event{Kind: event.Exec, PID: pid})
	agenttest.Must(t, r.Reselect(t.Context(), Selection{Exes: []string{"other"}, Fence: r.kernel.Fence}))
	queued()
	r.expect(t)
}

// slowKernel names no runtime until it is given one.
type slowKernel struct {
	Kernel
	runtime string
}

func (k *slowKernel) Runtime(uint32) string { return k.runtime }

func TestResourceGainsARuntimeThatWasFoundLate(t *testing.T) {
	pid := service(t, "joined").PID
	r := newRig(t, Selection{Everything: true}, pid)
	slow := &slowKernel{Kernel: r.kernel}
	r.Tracker.kernel = slow
	r.send(event.Event{Kind: event.Join, PID: pid})
	runtime := span.String("process.runtime.name", "nodejs")
	early := r.Resource(pid)
	if early.Service != "joined" || slices.Contains(early.Attrs, runtime) || r.Resource(pid) != early {
		t.Errorf("before the inspection got %+v, or another each time", early)
	}
	slow.runtime = "node"
	if late := r.Resource(pid); !slices.Contains(late.Attrs, runtime) || r.Resource(pid) != late {
		t.Errorf("after the inspection got %+v, or another each time", late)
	}
}

func TestProcessThatEndedUnreadKeepsItsShortName(t *testing.T) {
	r := newRig(t, Selection{Everything: true})
	r.send(event.Event{Kind: event.Exec, PID: gone, Selected: true, Comm: "curl"})
	r.expectService(t, gone, "curl")
}

func TestLateEventDoesNotTouchTheNextOwnerOfItsPID(t *testing.T) {
	written := clock.Boot() - 1e9
	stranger := service(t, "stranger").PID
	for _, e := range []event.Event{{Kind: event.Fork}, {Kind: event.Join}, {Kind: event.Exec}, {Kind: event.Exec, Selected: true}} {
		r := newRig(t, Selection{Exes: []string{"*"}}, stranger)
		e.PID, e.Time, e.Comm = stranger, written, "earlier"
		r.Handle(&e)
		if r.kernel.Selected(stranger) || r.Resource(stranger).Service == "stranger" {
			t.Errorf("%+v was applied to a later process", e)
		}
	}
}

func TestNoEventSelectsTheAgentOrAnOutsider(t *testing.T) {
	self, outsider := uint32(os.Getpid()), service(t, "outsider").PID
	r := newRig(t, Selection{Exes: []string{"*"}}, self)
	for _, pid := range []uint32{self, outsider} {
		for _, kind := range []event.Kind{event.Exec, event.Fork, event.Join} {
			r.Handle(&event.Event{Kind: kind, PID: pid, Time: clock.Boot()})
		}
		r.Add(pid)
	}
	if got := r.kernel.PIDs(); len(got) > 0 {
		t.Errorf("selected %v", got)
	}
}

func TestTrafficBeforeAnyEventIsNamed(t *testing.T) {
	pid := service(t, "early").PID
	r := newRig(t, Selection{Everything: true}, pid)
	r.kernel.Admit(pid)
	r.expectService(t, pid, "early")
	r.expectService(t, gone, identity.Unknown)
	r.expect(t, pid)
}

func TestNameReadDuringAnExecIsReadAgain(t *testing.T) {
	pid := service(t, "settled").PID
	r := newRig(t, Selection{Everything: true}, pid)
	r.put(&process{pid: pid, id: &identity.Identity{Service: "sh"}, provisional: true})
	r.expectService(t, pid, "settled")
}

func TestTitleDoesNotReplaceAName(t *testing.T) {
	cmd := agenttest.Shell(agenttest.IdleScript)
	cmd.Args[0] = "pool: idle worker"
	pid := agenttest.Idle(t, cmd).PID
	r := newRig(t, Selection{Everything: true}, pid)
	r.put(&process{pid: pid, id: &identity.Identity{Service: "shop", Executable: r.read(pid, "", now, nil).id.Executable}})
	r.run(t).expectService(t, pid, "shop")
}

func TestProcessThatEndsWhileAttachedLeavesNothing(t *testing.T) {
	cmd := agenttest.Shell(agenttest.IdleScript)
	brief := agenttest.Unreaped(t, cmd)
	r := newRig(t, Selection{Everything: true}, brief)
	r.kernel.OnAttach = func(pid uint32) error {
		agenttest.Must(t, cmd.Process.Kill())
		agenttest.Eventually(t, "it is a zombie", func() bool {
			stat, _ := proc.ReadStat(pid)
			return !stat.Live
		})
		return nil
	}
	if r.Add(brief) {
		t.Error("a zombie counts as traced")
	}
	r.expect(t)
}

func TestFailedAttachmentsAreAllCountedAndSomeLogged(t *testing.T) {
	pid := service(t, "shop").PID
	r := newRig(t, Selection{Everything: true}, pid)
	for _, err := range []error{errors.New("no room"), fmt.Errorf("ended: %w", fs.ErrNotExist)} {
		r.kernel.OnAttach = func(uint32) error { return err }
		for range 25 {
			r.Add(pid)
		}
	}
	r.expect(t)
	counted, logged := r.Losses().Faults["attach_failed"], strings.Count(r.logged.String(), "no room")
	if counted != 25 || logged != maxWarnings {
		t.Errorf("%d counted and %d logged, want 25 and %d", counted, logged, maxWarnings)
	}
}

func TestFullTableIsCounted(t *testing.T) {
	r := newRig(t, Selection{Everything: true})
	r.capacity = 2
	for i := range uint32(5) {
		r.send(event.Event{Kind: event.Fork, PID: gone + i, Comm: "worker"})
	}
	r.send(event.Event{Kind: event.Exec, PID: gone, Selected: true, Comm: "curl"})
	r.expectService(t, gone, "curl")
	r.expectService(t, gone+4, identity.Unknown)
	if full := r.Losses().Faults["process_table_full"]; r.Len() != 2 || full != 3 {
		t.Errorf("%d rows and %d counted, want 2 and 3", r.Len(), full)
	}
}

func TestResyncMakesUpForLostEvents(t *testing.T) {
	stays, ends := service(t, "stays").PID, service(t, "ends")
	r := newRig(t, Selection{Everything: true}, stays, ends.PID).run(t)
	before := r.Resource(stays)
	ends.Stop()
	starts := service(t, "starts").PID
	agenttest.SetMembers(t, r.kernel.Fence, stays, starts)

	r.send(event.Event{Kind: event.Resync})
	agenttest.Eventually(t, "the table is right again", func() bool { return r.traces(stays, starts) })
	if r.Resource(stays) != before {
		t.Error("a process that did not change has a new resource")
	}
}

func TestNotReadyIfStoppedDuringTheFirstScan(t *testing.T) {
	ctx, cancel := context.WithCancel(t.Context())
	r := newRig(t, Selection{Everything: true}, service(t, "a").PID, service(t, "b").PID)
	r.kernel.OnAttach = func(uint32) error { cancel(); return nil }
	if err := r.Run(ctx, func() { t.Error("ready") }); err != nil || r.Len() != 1 {
		t.Errorf("got %v after %d processes, want no error after 1", err, r.Len())
	}
}

// live takes a process through its short life.
func (r *rig) live(pid uint32) {
	r.send(event.Event{Kind: event.Fork, PID: pid, Parent: pid - 1, Comm: "sh"})
	r.send(event.Event{Kind: event.Exec, PID: pid, Selected: true, Comm: fmt.Sprint("job", pid)})
	r.Resource(pid)
	r.send(event.Event{Kind: event.Exit, PID: pid})
	r.Resource(pid)
}

func TestShortLivedProcessesLeaveNothing(t *testing.T) {
	r := newRig(t, Selection{Everything: true})
	for i := range uint32(10_000) {
		r.live(gone + i)
	}
	r.expect(t)
}

// BenchmarkShortLivedProcesses reports how much of the heap stays in use after 10,000 real processes.
func BenchmarkShortLivedProcesses(b *testing.B) {
	r := newRig(b, Selection{Everything: true})
	r.kernel.Fence = ""
	inUse := func() float64 {
		var stats runtime.MemStats
		runtime.GC()
		runtime.GC() // the first only ages what pools hold
		runtime.ReadMemStats(&stats)
		return float64(stats.HeapAlloc)
	}
	before := inUse()
	for b.Loop() {
		for range 10_000 {
			cmd := exec.Command("/bin/true")
			agenttest.Must(b, cmd.Start())
			r.live(uint32(cmd.Process.Pid))
			agenttest.Must(b, cmd.Wait())
		}
	}
	b.ReportMetric(inUse()-before, "B-retained")
	b.ReportMetric(float64(r.Len()), "rows")
}
