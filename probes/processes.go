package probes

import (
	"cmp"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"math/rand/v2"

	"github.com/cilium/ebpf"

	"github.com/underspan/underspan/internal/report"
	"github.com/underspan/underspan/probes/internal/bpf"
	"github.com/underspan/underspan/probes/internal/cgroup"
	"github.com/underspan/underspan/probes/internal/runtime"
)

const (
	// flagForkedNoExec is a bit of a process's flags in /proc.
	flagForkedNoExec = 0x40
	unknownRuntime   = "unknown"
)

// process is what has been attached for one selected process. There are no more than the kernel's map holds,
// apart from those whose Exit has yet to be handled.
type process struct {
	started uint64
	// exe is nil if it could not be read. Otherwise driven is the process as the driver of its runtime sees it.
	exe    *exe
	driven *runtime.Process
	// cgroup is set if the carriers were attached there for this process's sake.
	cgroup  string
	uprobes []io.Closer
	// libraries are the TLS libraries that have been probed.
	libraries []usedExe
	// probed is set once its first uprobes have been tried, and listening once it has opened a port.
	probed, listening bool
	// adopted is set once its connections have been looked at, and unadopted says what is lost on them.
	adopted   bool
	unadopted string
	// problem is what last went wrong.
	problem error
}

func (p *process) file() inspected { return inspected{p.driven.Inode, p.exe.digest} }

// InFence reports whether a process may be selected.
func (t *Tracer) InFence(pid uint32) bool {
	if t.options.Fence == "" {
		return true
	}
	dir, err := t.hierarchy.Of(pid)
	return err == nil && cgroup.Contains(t.options.Fence, dir)
}

// Selected reports whether the kernel traces a process.
func (t *Tracer) Selected(pid uint32) bool {
	_, selected := t.kernelState(pid)
	return selected
}

// kernelState returns what the kernel holds about a process, or the zero value if it is not selected.
func (t *Tracer) kernelState(pid uint32) (state bpf.UsProcess, selected bool) {
	err := t.maps.procs.Lookup(pid, &state)
	return state, err == nil
}

// Enqueue has the worker call attach, which may call Attach, for a process that has started, run exec or been selected.
// It is for the goroutine that calls Read, and never waits. If the queue is full, attach is dropped and a Resync follows.
func (t *Tracer) Enqueue(pid uint32, attach func()) {
	t.worker.add(job{pid: pid, run: attach, inspects: true})
}

// Attach selects a process, inspects its executable and attaches what that needs. It is to be called again
// after an exec. The error is fs.ErrNotExist if the process has ended or left the fence; after any other it
// may be traced with less detail. The goroutine that calls Read should call it through Enqueue.
func (t *Tracer) Attach(pid uint32) error {
	t.mu.Lock()
	defer t.mu.Unlock()
	selected := t.Selected(pid)
	stat, ok := runtime.Running(pid)
	if !ok || !selected && !t.InFence(pid) {
		return fs.ErrNotExist
	}

	p := t.processes[pid]
	if p == nil || p.started != stat.Starttime {
		t.forget(pid)
		p = &process{started: stat.Starttime}
		t.processes[pid] = p
	}
	forked := stat.Flags&flagForkedNoExec != 0
	err := errors.Join(t.inspect(pid, p, forked), t.attachCgroup(pid, p))
	if !selected {
		// No event tells of an exec that came just before it was selected.
		if err = errors.Join(err, t.selectProcess(pid, p)); err == nil {
			err = t.inspect(pid, p, forked)
		}
	}
	err = errors.Join(err, t.identify(pid, p))
	var copyOf uint32
	if forked && selected {
		copyOf = uint32(stat.PPID)
	}
	if t.adopt(pid, copyOf, p); err == nil {
		return nil
	}
	if _, ok := runtime.Running(pid); !ok {
		return fs.ErrNotExist
	}
	p.problem = err
	return err
}

func (t *Tracer) selectProcess(pid uint32, p *process) error {
	state := bpf.UsProcess{Life: rand.Uint32()}
	if p.exe != nil {
		state.Exe = p.exe.key
	}
	err := t.maps.procs.Update(pid, &state, ebpf.UpdateNoExist)
	if errors.Is(err, ebpf.ErrKeyExist) {
		return nil
	}
	if err != nil {
		return fmt.Errorf("select it: %w", err)
	}
	// If it ended or moved just before, the kernel found nothing to remove.
	if _, ok := runtime.Running(pid); !ok || !t.InFence(pid) {
		_ = t.maps.procs.Delete(pid) // The kernel may have done so after all.
		return fs.ErrNotExist
	}
	return nil
}

func (t *Tracer) inspect(pid uint32, p *process, forked bool) error {
	found := t.worker.inspecting(pid)
	f, err := runtime.OpenExe(pid)
	if err != nil {
		return err
	}
	defer f.Close()
	if p.exe == nil || !p.file().is(f) {
		t.releaseExe(p)
		used, err := t.useExe(f)
		if err != nil {
			found("")
			return err
		}
		p.exe = used.exe
		p.driven = &runtime.Process{PID: pid, Program: used.Program, Inode: f.Inode, Digest: used.digest, Listening: make(chan struct{})}
	}
	found(p.exe.Name)
	if p.probed || p.exe.ForksToExec && forked {
		return nil
	}
	p.probed = true
	return errors.Join(t.attachLibraries(pid, p, &f, !forked), p.exe.driver.Attach(p.driven, f))
}

func (t *Tracer) askedFIONREAD(key bpf.UsExe) bool {
	var r bpf.UsRuntime
	return t.maps.exes.Lookup(&key, &r) == nil && r.AskedFionread
}

func (t *Tracer) attachCgroup(pid uint32, p *process) error {
	if t.carriers.forAll || len(t.carriers.programs)+len(t.carriers.answers.programs) == 0 {
		return nil
	}
	dir, err := t.hierarchy.Of(pid)
	if err != nil {
		return errors.New("its cgroup is not under " + t.hierarchy.Dir)
	}
	if dir == p.cgroup {
		return nil
	}
	if err := t.carriers.use(dir); err != nil {
		return err
	}
	t.closeLater(t.carriers.release(p.cgroup))
	p.cgroup = dir
	return nil
}

// Detach has the worker free what was attached for a process that has ended or left the fence.
func (t *Tracer) Detach(pid uint32) { t.worker.add(job{pid: pid, run: func() { t.detach(pid) }}) }

func (t *Tracer) detach(pid uint32) {
	t.mu.Lock()
	defer t.mu.Unlock()
	// By now another process may have the ID, or this one may be back.
	if p := t.processes[pid]; p != nil && t.Selected(pid) {
		if stat, ok := runtime.Running(pid); ok && stat.Starttime == p.started {
			return
		}
	}
	t.forget(pid)
}

func (t *Tracer) forget(pid uint32) {
	if p := t.processes[pid]; p != nil {
		t.releaseExe(p)
		t.closeLater(t.carriers.release(p.cgroup))
		delete(t.processes, pid)
		t.worker.forget(pid)
	}
}

func (t *Tracer) releaseExe(p *process) {
	if p.exe != nil {
		p.exe.driver.Detach(p.driven)
		t.exes.release(p.exe)
	}
	for _, library := range p.libraries {
		t.exes.release(library.exe)
	}
	t.closeLater(p.uprobes)
	*p = process{started: p.started, cgroup: p.cgroup}
}

// closeLater lets the worker go on while the kernel takes its time to remove probes. If too many are waiting,
// it waits too.
func (t *Tracer) closeLater(links []io.Closer) {
	if len(links) == 0 {
		return
	}
	t.closeSlots <- struct{}{}
	t.closing.Go(func() {
		defer func() { <-t.closeSlots }()
		if err := closeAll(links); err != nil {
			t.log.Warn("cannot remove a probe", "error", err)
		}
	})
}

// Runtime names a process's runtime, or is "unknown". It waits only if the worker has yet to inspect that process, and
// returns "" if the worker has spent more than a second on one job meanwhile. It is then to be asked again.
func (t *Tracer) Runtime(pid uint32) string {
	name, known := t.worker.runtimeOf(pid)
	if !known {
		return ""
	}
	return cmp.Or(name, unknownRuntime)
}

// Attachment says how a process is traced, once the worker has done what is queued for it.
func (t *Tracer) Attachment(pid uint32) report.Attachment {
	t.worker.finish(pid)
	t.mu.Lock()
	defer t.mu.Unlock()
	p := cmp.Or(t.processes[pid], &process{})
	a := report.Attachment{Runtime: unknownRuntime}
	if p.exe != nil {
		a.Runtime, a.TLS, a.Note = p.exe.Name, t.tlsNames(p), p.exe.driver.Note(p.driven)
	}
	if p.problem != nil {
		a.Note = p.problem.Error()
	}
	if a.Carrier, a.Why = t.carrierOf(pid, p.exe); p.unadopted != "" {
		a.Why += "; " + p.unadopted
	}
	return a
}
