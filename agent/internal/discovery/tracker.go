// Package discovery decides which processes are traced, and remembers who they are.
package discovery

import (
	"errors"
	"io/fs"
	"log/slog"
	"os"
	"sync"
	"sync/atomic"
	"time"

	"github.com/underspan/underspan/agent/internal/discovery/container"
	"github.com/underspan/underspan/agent/internal/discovery/identity"
	"github.com/underspan/underspan/agent/internal/discovery/kube"
	"github.com/underspan/underspan/agent/internal/proc"
	"github.com/underspan/underspan/agent/internal/sampling"
	"github.com/underspan/underspan/internal/event"
	"github.com/underspan/underspan/internal/helpers"
	"github.com/underspan/underspan/internal/report"
)

// maxWarnings is how many failed attachments are logged as warnings. All are counted.
const maxWarnings = 10

// Kernel is the part of probes.Tracer that selects processes.
type Kernel interface {
	InFence(pid uint32) bool
	Attach(pid uint32) error
	// Enqueue has another goroutine call attach, so that events keep flowing.
	Enqueue(pid uint32, attach func())
	// Runtime waits for what that finds, or returns "" if it takes too long.
	Runtime(pid uint32) string
	Selected(pid uint32) bool
	// Detach frees what was attached for a process that the kernel has dropped. It deselects nothing.
	Detach(pid uint32)
	Attachment(pid uint32) report.Attachment
	Select(everything bool, ports []uint16, watchExecs bool) error
	Deselect(pid uint32)
}

// Observer is told the name of each traced process. It must not call the Tracker.
type Observer interface {
	// NamedWith may be repeated. It is called at least once after the process has been selected. own is the sampler
	// of its pod, or nil.
	NamedWith(pid uint32, service string, own *sampling.Override)
	Gone(pid uint32)
}

// Tracker keeps the kernel's selection and the process table in step with what runs. Handle and
// Resource belong to the goroutine that reads events. The other methods may be called from any.
type Tracker struct {
	kernel   Kernel
	observer Observer
	node     *identity.Node
	log      *slog.Logger
	self     uint32
	locate   func(pid uint32) (container.Location, bool)
	// cluster is nil without Kubernetes.
	cluster *kube.Cluster
	// clusterChanged is closed and replaced at each change of the pods.
	clusterChanged atomic.Pointer[chan struct{}]
	// stale tells Run that events were lost, and forked that there may be descendants to select.
	stale, forked chan struct{}
	pause         time.Duration

	// scanning is held during a scan, and while the selection changes. narrowed is set once that has
	// dropped a process.
	scanning  sync.Mutex
	selection atomic.Pointer[Selection]
	narrowed  atomic.Bool

	mu       sync.Mutex
	table    map[uint32]*process
	capacity int
	// recent holds rows of table, or nil, by the low bits of their PID. It is written under mu, and read without.
	recent [recentRows]atomic.Pointer[process]

	// stranger is the latest process that Resource was asked for and could not put in the table.
	stranger *process

	attachFailed, tableFull atomic.Uint64
}

// New returns a Tracker that has selected nothing yet.
func New(kernel Kernel, selection Selection, observer Observer, node *identity.Node, log *slog.Logger) *Tracker {
	t := &Tracker{
		kernel: kernel, observer: observer, node: node, log: log,
		self: uint32(os.Getpid()), locate: nowhere,
		stale: make(chan struct{}, 1), forked: make(chan struct{}, 1), pause: scanPause,
		table: map[uint32]*process{}, capacity: maxProcesses,
	}
	t.selection.Store(&selection)
	return t
}

// Handle follows a process event, and reports whether e was one.
func (t *Tracker) Handle(e *event.Event) bool {
	switch e.Kind {
	case event.Fork:
		if parent := t.lookup(e.Parent); parent != nil {
			t.follow(e, &process{pid: e.PID, id: parent.id, site: parent.site, provisional: parent.provisional || parent.id.NamesItsForks})
		} else {
			t.follow(e, t.read(e.PID, e.Comm, e.Time, nil))
		}
	case event.Exec:
		// A scan may have selected the process since the event was written.
		if old := t.lookup(e.PID); e.Selected || old != nil && !t.mayBeDropped(e.PID) {
			t.follow(e, t.read(e.PID, e.Comm, e.Time, old.lastSite()))
		} else {
			t.consider(e)
		}
	case event.Join:
		old := t.lookup(e.PID)
		t.follow(e, better(old, t.read(e.PID, e.Comm, e.Time, old.lastSite())))
		if !t.selection.Load().Everything {
			t.adoptChildren(e.PID)
		}
	case event.Exit:
		t.mu.Lock()
		t.remove(e.PID)
		t.mu.Unlock()
		t.kernel.Detach(e.PID)
	case event.Resync:
		request(t.stale)
	default:
		return false
	}
	return true
}

// follow records a process that the kernel has selected. It does so even if the process has ended, as
// its requests are still to be read.
func (t *Tracker) follow(e *event.Event, p *process) {
	if p.pid != t.self {
		t.put(p)
		if !t.allows(p) && t.mayTrace(p.pid, e.Time) {
			t.drop(p.pid)
		}
		at := e.Time
		t.kernel.Enqueue(p.pid, func() {
			if !t.mayBeDropped(p.pid) {
				t.attach(p.pid, at)
			} else if isLive(p.pid) {
				request(t.stale) // No Exit may come to remove it.
			}
		})
	}
}

// mayBeDropped reports whether a change of selection, or of its pod, may have dropped a process since an event about
// it was written. Attaching would select it again.
func (t *Tracker) mayBeDropped(pid uint32) bool {
	return (t.narrowed.Load() || t.cluster != nil) && !t.kernel.Selected(pid)
}

// consider selects a process that has begun to run a selected executable, or any in a selected pod.
func (t *Tracker) consider(e *event.Event) {
	pid, comm, at := e.PID, e.Comm, e.Time
	exe, selection := proc.Exe(pid), t.selection.Load()
	switch {
	case selection.wantsExec(exe, comm):
		t.kernel.Enqueue(pid, func() {
			// The selection may have been narrowed while this waited.
			if t.selection.Load().wantsExec(exe, comm) {
				t.addWithChildren(pid, at)
			}
		})
	case t.cluster != nil && t.kernel.Selected(pid):
		// It changed its cgroup just as it was being selected.
		request(t.stale)
	case exe == "" && selection.mayHaveMatched(comm):
		request(t.forked) // It has ended, as in addWithChildren.
	}
}

func (t *Tracker) addWithChildren(pid uint32, at int64) {
	switch {
	case t.add(pid, at):
		t.adoptChildren(pid)
	case t.cluster != nil && isLive(pid):
		// The rules leave it out.
	default:
		// It ended before it could be selected, as a daemon does once it has forked, and the kernel
		// reported no fork.
		request(t.forked)
	}
}

// adoptChildren selects what a process forked before the kernel began to follow it.
func (t *Tracker) adoptChildren(pid uint32) {
	if proc.MayHaveChildren(pid) {
		request(t.forked)
	}
}

// Add selects a running process, if it is inside the fence, and reports whether it is traced now.
func (t *Tracker) Add(pid uint32) bool { return t.add(pid, now) }

// add is Add for the process that had this PID at boot time at.
func (t *Tracker) add(pid uint32, at int64) bool {
	if !t.mayTrace(pid, at) {
		return false
	}
	// No lock is held while /proc is read and probes are attached, so that events keep flowing. What
	// one of them has stored meanwhile is newer, and stands.
	old := t.lookup(pid)
	p := t.admit(pid, at, old.lastSite())
	if p == nil {
		t.drop(pid)
		return false
	}
	p = better(old, p)
	t.replace(pid, old, p)
	t.attach(pid, at)
	// Meanwhile it may have left for another pod, or its pod's rules may have changed.
	if t.cluster != nil && !t.reaches(t.siteOf(pid, p.site)) {
		t.drop(pid)
	}
	if t.isTraced(pid) {
		t.remind(pid)
		return true
	}
	// No Exit may come to remove it. One that was known before is left for its own Exit, as events
	// that need its name may still be waiting.
	if old == nil && t.replace(pid, p, nil) {
		t.kernel.Detach(pid)
	}
	return false
}

// admit reads a process, or returns nil if the cluster's rules leave it out. The environment of one in a pod that is
// left out is never read.
func (t *Tracker) admit(pid uint32, at int64, last *site) *process {
	if t.cluster != nil {
		if last = t.siteOf(pid, last); !t.reaches(last) {
			return nil
		}
	}
	if p := t.read(pid, "", at, last); t.allows(p) {
		return p
	}
	return nil
}

// mayTrace reports whether the process that had this PID at boot time at still runs, inside the fence.
// An event may be read long after it was written, when its PID has gone to a stranger.
func (t *Tracker) mayTrace(pid uint32, at int64) bool {
	stat, err := proc.ReadStat(pid)
	return err == nil && stat.Live && stat.Started <= at && !t.isOwn(pid, stat) && t.kernel.InFence(pid)
}

// isOwn reports whether a process is the agent, or attaches a helper for one.
func (t *Tracker) isOwn(pid uint32, stat proc.Stat) bool {
	return pid == t.self || stat.Comm == helpers.VisitorName
}

func (t *Tracker) isTraced(pid uint32) bool { return isLive(pid) && t.kernel.Selected(pid) }

func isLive(pid uint32) bool {
	stat, err := proc.ReadStat(pid)
	return err == nil && stat.Live
}

func (t *Tracker) attach(pid uint32, at int64) {
	if !t.mayTrace(pid, at) {
		return
	}
	if err := t.kernel.Attach(pid); err != nil && !errors.Is(err, fs.ErrNotExist) {
		log := t.log.Warn
		if t.attachFailed.Add(1) > maxWarnings {
			log = t.log.Debug
		}
		log("cannot attach to a process", "pid", pid, "error", err)
	}
}

// Losses returns the tracker's faults.
func (t *Tracker) Losses() report.Losses {
	return report.Losses{Faults: map[string]uint64{
		"attach_failed":      t.attachFailed.Load(),
		"process_table_full": t.tableFull.Load(),
	}}
}
