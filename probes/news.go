package probes

import (
	"errors"
	"maps"
	"slices"

	"github.com/underspan/underspan/internal/event"
	"github.com/underspan/underspan/probes/internal/bpf"
	"github.com/underspan/underspan/probes/internal/runtime"
)

// takeNews reports whether e is news of a process for the Tracer itself, and has the worker act on it.
func (t *Tracer) takeNews(e *event.Event) bool {
	switch pid := e.PID; bpf.UsEventKind(e.Kind) {
	case bpf.UsEventKindEVENT_NEEDS_PROBE, bpf.UsEventKindEVENT_RUNTIME_READY:
		t.worker.add(job{pid: pid, run: func() { t.attachMore(pid, false) }})
	case bpf.UsEventKindEVENT_USES_TLS:
		t.worker.add(job{pid: pid, run: func() { t.attachMore(pid, true) }})
	case bpf.UsEventKindEVENT_LISTENS:
		t.worker.add(job{pid: pid, run: func() { t.noteListening(pid) }})
	case bpf.UsEventKindEVENT_ASKED_FIONREAD:
		t.withdraw(pid) // At once, as the process may be stalled.
	default:
		return false
	}
	return true
}

// attachMore gives a process what its runtime needs by now and, if asked, probes the TLS libraries that it has mapped.
// It does nothing if the process has ended or runs another program.
func (t *Tracer) attachMore(pid uint32, libraries bool) {
	t.mu.Lock()
	defer t.mu.Unlock()
	p := t.processes[pid]
	if p == nil || !p.probed {
		return
	}
	f, err := runtime.OpenExe(pid)
	if err != nil {
		return
	}
	defer f.Close()
	if !p.file().is(f) {
		return
	}
	if libraries {
		err = t.attachLibraries(pid, p, nil, false)
	}
	if err = errors.Join(err, p.exe.driver.Attach(p.driven, f)); err != nil {
		p.problem = err
	}
}

func (t *Tracer) noteListening(pid uint32) {
	t.mu.Lock()
	defer t.mu.Unlock()
	if p := t.processes[pid]; p != nil && p.exe != nil && !p.listening {
		p.listening = true
		close(p.driven.Listening)
	}
}

// lostNews counts the process events that found no room in the ring, or in the worker's queue.
func (t *Tracer) lostNews() uint64 {
	return t.lost(bpf.UsLossFAULT_PROCESS_EVENT) + t.worker.dropped.Load()
}

// makeUpForLostNews does what lost events may have asked for.
func (t *Tracer) makeUpForLostNews() {
	for _, pid := range keysOf[uint32](t.maps.procs) {
		if state, selected := t.kernelState(pid); selected && t.askedFIONREAD(state.Exe) {
			t.withdraw(pid)
		}
	}
	t.worker.addRecovery(func() {
		t.mu.Lock()
		pids, dropped := slices.Collect(maps.Keys(t.processes)), t.worker.dropped.Load()
		overflowed := dropped != t.recovered
		t.recovered = dropped
		t.mu.Unlock()
		for _, pid := range pids {
			if state, selected := t.kernelState(pid); selected {
				t.attachMore(pid, state.UsesTls)
			} else if overflowed {
				t.detach(pid) // Nobody will ask again.
			}
		}
	})
}
