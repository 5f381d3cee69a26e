package probes

import (
	"cmp"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"maps"
	"math/rand/v2"
	"os"
	"slices"
	"strings"

	"github.com/cilium/ebpf"
	"github.com/prometheus/procfs"
	"golang.org/x/sys/unix"

	"github.com/underspan/underspan/internal/report"
	"github.com/underspan/underspan/probes/internal/bpf"
	"github.com/underspan/underspan/probes/internal/cgroup"
	"github.com/underspan/underspan/probes/internal/content"
)

// Bits of a process's flags in /proc.
const (
	flagExiting      = 0x4
	flagForkedNoExec = 0x40
)

// process is what has been attached for one selected process. There are no more than the kernel's map holds,
// apart from those whose Exit has yet to be read.
type process struct {
	started uint64
	// exe is nil if it could not be read, and inode is that of its file.
	exe   *exe
	inode content.Inode
	// cgroup is set if the carriers were attached there for this process's sake.
	cgroup  string
	uprobes []io.Closer
	// libraries are the TLS libraries that have been probed.
	libraries []usedExe
	// These say which uprobes have been tried.
	probed, spawnProbed, headerProbed bool
	python                            pythonProcess
	helper                            helperProcess
	// problem is what last went wrong.
	problem error
}

func (p *process) file() inspected { return inspected{p.inode, p.exe.digest} }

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

// running returns a process's state, unless it is ending.
func running(pid uint32) (procfs.ProcStat, bool) {
	var stat procfs.ProcStat
	proc, err := procfs.NewProc(int(pid))
	if err == nil {
		stat, err = proc.Stat()
	}
	return stat, err == nil && stat.Flags&flagExiting == 0
}

// Attach selects a process, inspects its executable and attaches what that needs. It is to be called again
// after an exec. The error is fs.ErrNotExist if the process has ended or left the fence; after any other it
// may be traced with less detail.
func (t *Tracer) Attach(pid uint32) error {
	t.mu.Lock()
	defer t.mu.Unlock()
	selected := t.Selected(pid)
	stat, ok := running(pid)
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
	if err = errors.Join(err, t.identify(pid, p)); err == nil {
		return nil
	}
	if _, ok := running(pid); !ok {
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
	if _, ok := running(pid); !ok || !t.InFence(pid) {
		_ = t.maps.procs.Delete(pid) // The kernel may have done so after all.
		return fs.ErrNotExist
	}
	return nil
}

func openExe(pid uint32) (content.File, error) {
	f, err := os.Open(fmt.Sprintf("/proc/%d/exe", pid))
	if errors.Is(err, unix.ESRCH) {
		err = fs.ErrNotExist
	}
	if err != nil {
		return content.File{}, err
	}
	file, err := content.Of(f)
	if err != nil {
		return file, errors.Join(err, f.Close())
	}
	return file, nil
}

func (t *Tracer) inspect(pid uint32, p *process, forked bool) error {
	f, err := openExe(pid)
	if err != nil {
		return err
	}
	defer f.Close()
	if p.exe == nil || !p.file().is(f) {
		t.releaseExe(p)
		used, err := t.useExe(f)
		if err != nil {
			return err
		}
		p.exe, p.inode = used.exe, used.inode
	}
	// A Go program forks only to exec.
	if p.probed || p.exe.Go != nil && forked {
		return nil
	}
	p.probed = true
	return errors.Join(t.attachSites(pid, p, f, p.exe.digest, goSites(p.exe)), t.attachLibraries(pid, p, &f, !forked), t.attachRuntime(pid, p))
}

// attachRuntime does what a process's runtime needs, and has not had yet.
func (t *Tracer) attachRuntime(pid uint32, p *process) error {
	return errors.Join(t.attachPython(pid, p), t.attachHelper(pid, p))
}

func (t *Tracer) attachRuntimeLater(pid uint32) {
	t.attachLater(pid, func(p *process, _ content.File) error { return t.attachRuntime(pid, p) })
}

// repeatRequests does what lost events may have asked for.
func (t *Tracer) repeatRequests() {
	t.mu.Lock()
	pids := slices.Collect(maps.Keys(t.processes))
	t.mu.Unlock()
	for _, pid := range pids {
		p, selected := t.kernelState(pid)
		if !selected {
			continue
		}
		t.attachRuntimeLater(pid)
		if p.NeedsSpawnProbe {
			t.attachSpawnProbe(pid)
		}
		if p.UsesTls {
			t.attachTLSProbes(pid)
		}
		if t.askedFIONREAD(p.Exe) {
			t.withdraw(pid)
		}
	}
}

func (t *Tracer) askedFIONREAD(key bpf.UsExe) bool {
	var r bpf.UsRuntime
	return t.maps.exes.Lookup(&key, &r) == nil && r.AskedFionread
}

func (t *Tracer) attachCgroup(pid uint32, p *process) error {
	if t.carriers.forAll || len(t.carriers.programs) == 0 {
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

// Detach frees what was attached for a process that has ended or left the fence.
func (t *Tracer) Detach(pid uint32) {
	t.mu.Lock()
	defer t.mu.Unlock()
	// By now another process may have the ID, or this one may be back.
	if p := t.processes[pid]; p != nil && t.Selected(pid) {
		if stat, ok := running(pid); ok && stat.Starttime == p.started {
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
	}
}

func (t *Tracer) releaseExe(p *process) {
	if p.exe != nil {
		t.exes.release(p.exe)
	}
	for _, library := range p.libraries {
		t.exes.release(library.exe)
	}
	t.closeLater(p.uprobes)
	*p = process{started: p.started, cgroup: p.cgroup}
}

// closeLater keeps events flowing while the kernel takes its time to remove probes. If too many are waiting,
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

// Attachment says how a process is traced.
func (t *Tracer) Attachment(pid uint32) report.Attachment {
	t.mu.Lock()
	defer t.mu.Unlock()
	p := t.processes[pid]
	if p == nil {
		p = &process{}
	}
	a := report.Attachment{Runtime: "unknown"}
	if p.exe != nil {
		a.Runtime, a.TLS = p.exe.Name, t.tlsNames(p)
	}
	a.Carrier, a.Why = t.carrierOf(pid, p.exe)
	switch {
	case p.problem != nil:
		a.Note = p.problem.Error()
	case p.exe != nil && p.exe.GoErr != nil:
		a.Note = "its calls get no parent, as its layout was not understood: " + p.exe.GoErr.Error()
	case p.exe != nil && p.exe.Go != nil && len(t.uprobes) == 0:
		a.Note = "its net/http calls get no parent without uprobes"
	case p.exe != nil && p.exe.Go != nil && len(p.exe.Go.Skipped) > 0:
		a.Note = "not understood: " + strings.Join(p.exe.Go.Skipped, "; ")
	case p.spawnProbed:
		a.Note = "goroutine creation is probed, as it made a call without its request's context"
	default:
		a.Note = cmp.Or(t.notePython(pid, p), t.noteHelper(pid, p), t.noteThreads(pid, p))
	}
	return a
}
