package discovery

import (
	"cmp"
	"maps"
	"math"
	"os"
	"slices"
	"sync/atomic"

	"github.com/underspan/underspan/agent/internal/discovery/identity"
	"github.com/underspan/underspan/agent/internal/proc"
	"github.com/underspan/underspan/agent/internal/routers"
	"github.com/underspan/underspan/internal/report"
	"github.com/underspan/underspan/internal/span"
)

// maxProcesses bounds the table. A process beyond it is still traced, as an unknown service.
const maxProcesses = 32768

// recentRows is the size of Tracker.recent.
const recentRows = 256

// now is a time by which every running process has started.
const now = math.MaxInt64

// process is one row of the table. Only resource, lacksRuntime and router ever change.
type process struct {
	pid  uint32
	id   *identity.Identity
	site *site
	// provisional is set if the command line could not be read, as in the middle of an exec.
	provisional bool
	// resource is made for the first span, as most processes never have one. Only Resource uses it.
	resource *span.Resource
	// lacksRuntime is set if resource is to be made again, once the process has been inspected.
	lacksRuntime bool
	// router is set with resource, for Python.
	router atomic.Pointer[routers.Python]
}

// read identifies the process that had this PID at boot time at. If it is gone, comm names it, and it is taken
// to have stayed at last.
func (t *Tracker) read(pid uint32, comm string, at int64, last *site) *process {
	stat, err := proc.ReadStat(pid)
	// A process that started later has been given the PID of the one meant.
	if err != nil || stat.Started > at {
		return &process{pid: pid, id: identity.Of(identity.Process{Comm: comm}), site: last}
	}
	where := t.siteOf(pid, last)
	found := identity.Process{
		Comm: cmp.Or(comm, stat.Comm),
		Exe:  proc.Exe(pid), Cwd: proc.Cwd(pid),
		// The command line is read last: if the process still has one, it had the rest.
		Environ: proc.Environ(pid), Args: proc.Args(pid),
		Exists: func(path string) bool {
			_, err := os.Lstat(proc.Path(pid, "root") + path)
			return err == nil
		},
		Root: proc.Root(pid),
	}
	found.MovedEnviron = func() []string {
		own := proc.MovedEnviron(pid)
		// A worker may have been left none of the variables that its server was started with.
		if proc.Exe(stat.Parent) == found.Exe {
			return append(own, proc.MovedEnviron(stat.Parent)...)
		}
		return own
	}
	return &process{pid: pid, id: identity.Of(found), site: where, provisional: len(found.Args) == 0}
}

// lastSite takes nil for a process that has no row.
func (p *process) lastSite() *site {
	if p == nil {
		return nil
	}
	return p.site
}

// better chooses between what was known about a process, which may be nil, and a fresh reading.
func better(old, fresh *process) *process {
	switch {
	case old == nil:
		return fresh
	case fresh.site != old.site && fresh.id.Executable != "":
		return better(&process{pid: old.pid, id: old.id, site: fresh.site, provisional: old.provisional}, fresh)
	case fresh.provisional || fresh.id.Executable == "":
		return old
	case old.provisional:
		return fresh
	case fresh.id.Equal(old.id), fresh.id.Retitled && fresh.id.Executable == old.id.Executable:
		return old
	}
	return fresh
}

// Resource describes the process that a span came from. It never returns nil.
func (t *Tracker) Resource(pid uint32) *span.Resource {
	p := t.recent[pid%recentRows].Load()
	if p == nil || p.pid != pid {
		p = t.lookup(pid)
	}
	if p == nil {
		p = t.meet(pid)
	}
	if p.resource != nil && (!p.lacksRuntime || t.kernel.Runtime(pid) == "") {
		return p.resource
	}
	if p.provisional {
		best := better(p, t.read(pid, "", now, p.site))
		settled := &process{pid: pid, id: best.id, site: best.site}
		if t.replace(pid, p, settled) {
			p = settled
		}
	}
	runtime := t.kernel.Runtime(pid)
	p.resource, p.lacksRuntime = t.describe(p, runtime), runtime == ""
	if runtime == "cpython" {
		router := routers.NewPython(pid)
		p.resource.Router = router.Route
		p.router.Store(router)
	}
	return p.resource
}

// meet identifies a process whose traffic came first: a scan has yet to reach it, or its event was lost.
func (t *Tracker) meet(pid uint32) *process {
	if t.Len() >= t.capacity || !t.kernel.Selected(pid) {
		if t.stranger == nil || t.stranger.pid != pid {
			t.stranger = &process{pid: pid, id: identity.Of(identity.Process{})}
		}
		return t.stranger
	}
	p := t.read(pid, "", now, nil)
	t.replace(pid, nil, p)
	return p
}

func (t *Tracker) lookup(pid uint32) *process {
	t.mu.Lock()
	defer t.mu.Unlock()
	p := t.table[pid]
	t.recent[pid%recentRows].Store(p)
	return p
}

func (t *Tracker) put(p *process) {
	t.mu.Lock()
	defer t.mu.Unlock()
	t.store(p)
}

// replace swaps old for p, either of which may be nil, and reports whether old was still the row.
func (t *Tracker) replace(pid uint32, old, p *process) bool {
	t.mu.Lock()
	defer t.mu.Unlock()
	if t.table[pid] != old {
		return false
	}
	if p == nil {
		t.remove(pid)
	} else {
		t.store(p)
	}
	return true
}

func (t *Tracker) store(p *process) {
	if len(t.table) >= t.capacity && t.table[p.pid] == nil {
		t.tableFull.Add(1)
		return
	}
	t.table[p.pid] = p
	t.recent[p.pid%recentRows].Store(nil)
	t.name(p)
}

func (t *Tracker) name(p *process) {
	place := t.placeOf(p.site)
	t.observer.NamedWith(p.pid, p.id.ServiceIn(place.Service()), place.Sampler())
}

func (t *Tracker) remove(pid uint32) {
	delete(t.table, pid)
	t.recent[pid%recentRows].Store(nil)
	t.observer.Gone(pid)
}

// remind names a process to the observer again.
func (t *Tracker) remind(pid uint32) {
	t.mu.Lock()
	defer t.mu.Unlock()
	if p := t.table[pid]; p != nil {
		t.name(p)
	}
}

func (t *Tracker) rows() []*process {
	t.mu.Lock()
	defer t.mu.Unlock()
	return slices.Collect(maps.Values(t.table))
}

// Len returns the number of traced processes.
func (t *Tracker) Len() int {
	t.mu.Lock()
	defer t.mu.Unlock()
	return len(t.table)
}

// Process is a traced process, as status shows it.
type Process struct {
	PID     uint32 `json:"pid"`
	Service string `json:"service"`
	// Container is an ID, and Pod is NAMESPACE/NAME.
	Container string `json:"container,omitempty"`
	Pod       string `json:"pod,omitempty"`
	report.Attachment
	// Traffic, and the Limits that follow from it, are for the caller to fill in.
	report.Traffic
	Limits []report.Limit `json:"limits,omitempty"`
}

// Processes lists the traced processes by PID.
func (t *Tracker) Processes() []Process {
	rows := t.rows()
	list := make([]Process, len(rows))
	for i, p := range rows {
		place := t.placeOf(p.site)
		list[i] = Process{
			PID: p.pid, Service: p.id.ServiceIn(place.Service()), Container: place.ID, Pod: place.Pod(),
			Attachment: t.kernel.Attachment(p.pid),
		}
		if note := p.router.Load().Note(); note != "" {
			list[i].Limits = []report.Limit{{What: note, Remedy: "write templates for its routes"}}
		}
	}
	slices.SortFunc(list, func(a, b Process) int { return cmp.Compare(a.PID, b.PID) })
	return list
}
