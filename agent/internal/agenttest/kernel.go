package agenttest

import (
	"errors"
	"maps"
	"slices"
	"sync"

	"github.com/underspan/underspan/agent/internal/proc"
	"github.com/underspan/underspan/internal/report"
)

// Kernel remembers which processes are selected, as probes.Tracer does. It checks nothing on Attach, so
// that a test sees whatever the agent asks for.
type Kernel struct {
	// Fence is a cgroup directory, real or fake, or "".
	Fence string
	// OnAttach, unless nil, runs at the start of Attach and can make it fail.
	OnAttach func(pid uint32) error
	// OnEnqueue, unless nil, takes the jobs that Enqueue otherwise runs at once.
	OnEnqueue func(job func())

	mu       sync.Mutex
	selected map[uint32]bool
}

// InFence reports whether Fence lists the process.
func (k *Kernel) InFence(pid uint32) bool {
	if k.Fence == "" {
		return true
	}
	pids, _ := proc.List(k.Fence)
	return slices.Contains(pids, pid)
}

// Attach selects a process.
func (k *Kernel) Attach(pid uint32) error {
	if k.OnAttach != nil {
		if err := k.OnAttach(pid); err != nil {
			return err
		}
	}
	k.Admit(pid)
	return nil
}

// Enqueue runs a job, or hands it to OnEnqueue.
func (k *Kernel) Enqueue(_ uint32, job func()) {
	if k.OnEnqueue != nil {
		k.OnEnqueue(job)
	} else {
		job()
	}
}

// Runtime is the same for every process.
func (k *Kernel) Runtime(pid uint32) string { return k.Attachment(pid).Runtime }

// Admit selects a process as the kernel does by itself.
func (k *Kernel) Admit(pid uint32) {
	k.mu.Lock()
	defer k.mu.Unlock()
	if k.selected == nil {
		k.selected = map[uint32]bool{}
	}
	k.selected[pid] = true
}

// Select refuses more than two ports.
func (*Kernel) Select(_ bool, ports []uint16, _ bool) error {
	if len(ports) > 2 {
		return errors.New("too many ports")
	}
	return nil
}

// Selected reports whether a process is selected.
func (k *Kernel) Selected(pid uint32) bool {
	k.mu.Lock()
	defer k.mu.Unlock()
	return k.selected[pid]
}

// Detach forgets a process, unless it still runs.
func (k *Kernel) Detach(pid uint32) {
	if stat, _ := proc.ReadStat(pid); !stat.Live {
		k.Deselect(pid)
	}
}

// Deselect stops tracing a process.
func (k *Kernel) Deselect(pid uint32) {
	k.mu.Lock()
	defer k.mu.Unlock()
	delete(k.selected, pid)
}

// Attachment is the same for every process.
func (*Kernel) Attachment(uint32) report.Attachment {
	return report.Attachment{Runtime: "cpython", Carrier: "header", Why: "the self-test passed"}
}

// PIDs lists the selected processes in order.
func (k *Kernel) PIDs() []uint32 {
	k.mu.Lock()
	defer k.mu.Unlock()
	return slices.Sorted(maps.Keys(k.selected))
}
