package probes

import (
	"os/exec"
	"slices"
	"syscall"
	"testing"
	"testing/synctest"
	"time"

	"github.com/underspan/underspan/internal/event"
)

// stall keeps a worker busy until the result is called.
func stall(w *worker) (release func()) {
	gate := make(chan struct{})
	w.add(job{pid: 1 << 30, run: func() { <-gate }})
	return func() { close(gate) }
}

func TestRuntimeWaitsForItsInspectionAlone(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		w := newWorker()
		w.inspecting(1)("shell")
		w.inspecting(2)("idle")
		release, probes := stall(w), make(chan struct{})
		var order []string
		w.add(job{pid: 2, run: func() { order = append(order, "other") }})
		w.add(job{pid: 1, run: func() { order = append(order, "earlier") }})
		outdated := w.inspecting(1)
		w.add(job{pid: 1, inspects: true, run: func() {
			order = append(order, "exec")
			w.inspecting(1)("curl")
			<-probes
		}})
		if got, _ := w.runtimeOf(2); got != "idle" {
			t.Errorf("a process with no inspection due is %q", got)
		}

		named := make(chan string, 1)
		go func() {
			name, _ := w.runtimeOf(1)
			named <- name
		}()
		outdated("shell")
		if synctest.Wait(); len(named) > 0 {
			t.Fatalf("before its inspection it was named %q", <-named)
		}
		release()
		if got := <-named; got != "curl" {
			t.Errorf("it was named %q", got)
		}
		close(probes)
		if w.finish(2); !slices.Equal(order, []string{"earlier", "exec", "other"}) {
			t.Errorf("the jobs ran in the order %q", order)
		}
	})
}

func TestStalledJobHoldsEventsUpOnlyOnce(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		w := newWorker()
		w.inspecting(1)("shell")
		w.inspecting(3)("idle")
		release, began := stall(w), time.Now()
		for _, pid := range []uint32{1, 2} {
			w.add(job{pid: pid, inspects: true, run: func() { w.inspecting(pid)("curl") }})
			if name, known := w.runtimeOf(pid); known || time.Since(began) != maxStall {
				t.Errorf("after %v, process %d is %q (known: %v)", time.Since(began), pid, name, known)
			}
		}
		if name, _ := w.runtimeOf(3); name != "idle" {
			t.Errorf("a process with no inspection due is %q", name)
		}
		release()
		synctest.Wait()
		if name, known := w.runtimeOf(1); name != "curl" || !known {
			t.Errorf("after the stall it is %q (known: %v)", name, known)
		}
	})
}

func TestClosePassesOverWaitingJobs(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		w := newWorker()
		release := stall(w)
		late := job{pid: 1, inspects: true, run: func() { t.Error("a job began after close") }}
		w.add(late)
		synctest.Wait()
		began := time.Now()
		time.AfterFunc(time.Second, release)
		if w.close(); time.Since(began) != time.Second {
			t.Error("close did not wait for the running job")
		}
		w.add(late)
		if name, known := w.runtimeOf(1); name != "" || !known {
			t.Error("a process that was never inspected has a runtime")
		}
	})
}

// The player listens for each script, which is news for the worker.
func TestEventsFlowWhileAnInspectionStalls(t *testing.T) {
	s := needStage(t)
	s.tracer.mu.Lock()
	defer s.tracer.mu.Unlock()
	rec := s.run(t, script{Bursts: []burst{
		{From: client, Data: []byte("GET / HTTP/1.1\r\nHost: a\r\n\r\n")},
		{From: server, Data: []byte("HTTP/1.1 204 No Content\r\n\r\n")},
	}})
	if len(rec.requests[server]) != 1 || s.tracer.Runtime(uint32(s.player.Process.Pid)) == unknownRuntime {
		t.Errorf("got the requests %v, or no runtime", rec.requests)
	}
}

func TestFullQueueIsCountedAndMadeUpFor(t *testing.T) {
	s := needStage(t)
	tracer := s.tracer
	fence, err := syscall.Open(s.fence, syscall.O_RDONLY|syscall.O_CLOEXEC, 0)
	if err != nil {
		t.Fatal(err)
	}
	defer syscall.Close(fence)
	sleep := exec.Command("sleep", "60")
	sleep.SysProcAttr = &syscall.SysProcAttr{UseCgroupFD: true, CgroupFD: fence}
	if err := sleep.Start(); err != nil {
		t.Fatal(err)
	}
	pid := uint32(sleep.Process.Pid)
	err = tracer.Attach(pid)
	_, _ = sleep.Process.Kill(), sleep.Wait()
	if got := tracer.Runtime(pid); err != nil || got != "native" {
		t.Fatalf("sleep is %s: %v", got, err)
	}

	tracer.worker.finish(uint32(s.player.Process.Pid))
	before, release := tracer.Losses().Faults["process_event_lost"], stall(tracer.worker)
	for range maxJobs - 1 {
		tracer.Enqueue(1<<30, func() {})
	}
	tracer.Detach(pid)
	var resynced bool
	err = tracer.Read(func(e *event.Event) { resynced = resynced || e.Kind == event.Resync })
	release()
	if lost := tracer.Losses().Faults["process_event_lost"] - before; err != nil || lost != 1 || !resynced {
		t.Errorf("%d were counted as lost, and Resync came: %v; %v", lost, resynced, err)
	}
	if tracer.worker.finish(0); tracer.Attachment(pid).Runtime != unknownRuntime {
		t.Error("a process whose Detach was dropped is still held")
	}
}
