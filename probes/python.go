package probes

import (
	"errors"
	"fmt"
	"io"
	"maps"
	"os"
	"path"
	"strings"

	"github.com/cilium/ebpf"
	"github.com/prometheus/procfs"

	"github.com/underspan/underspan/internal/report"
	"github.com/underspan/underspan/probes/internal/bpf"
	"github.com/underspan/underspan/probes/internal/content"
	"github.com/underspan/underspan/probes/internal/cpython"
	"github.com/underspan/underspan/probes/internal/runtimes"
	"github.com/underspan/underspan/probes/internal/tlslib"
)

const (
	// maxPythonFiles bounds the files of one process that are probed, and maxKnownPythonFiles those remembered.
	maxPythonFiles      = 8
	maxKnownPythonFiles = 256

	asyncioModule, queueModule = "_asyncio.", "_queue."
)

type pythonTracer struct {
	// processes is nil if the programs could not be loaded.
	processes *ebpf.Map
	known     map[bpf.UsExe]pythonFile
}

// pythonFile is the outcome of inspecting a file, and of probing it in a process.
type pythonFile struct {
	*cpython.File
	digest *content.Digest
	err    error
}

type pythonProcess struct {
	files map[content.Inode]pythonFile
	// problem says why its tasks are not followed, or not all of them.
	problem error
}

func (t *Tracer) loadPython() {
	t.optional(report.Feature{
		Name: "Python", Detail: "asyncio and uvloop tasks, executors and started threads", Remedy: uprobeRemedy,
		Lost: "the parents of calls that Python makes from those",
	}, t.loadPythonPrograms())
}

func (t *Tracer) loadPythonPrograms() error {
	if err := t.haveUprobes(); err != nil {
		return err
	}
	layouts, err := t.loader.Map(bpf.UsMapUsPythonLayouts)
	for minor := cpython.Oldest; minor <= cpython.Newest && err == nil; minor++ {
		err = layouts.Put(uint32(minor-cpython.Oldest), cpython.Layout(minor))
	}
	if err != nil {
		return err
	}
	programs, err := t.loadPrograms(
		bpf.UsProgUsPythonThread, bpf.UsProgUsPythonCopy, bpf.UsProgUsPythonFree, bpf.UsProgUsPythonWake,
		bpf.UsProgUsPythonSubmit, bpf.UsProgUsUvloopWrite)
	if err != nil {
		return err
	}
	l, err := onTracepoint("sched_process_fork", programs[bpf.UsProgUsPythonThread])
	if err != nil {
		return err
	}
	t.links = append(t.links, l)
	maps.Copy(t.uprobes, programs)
	t.python.processes, err = t.loader.Map(bpf.UsMapUsPythons)
	return err
}

// attachPython probes the interpreter and those of its modules that are mapped by now, and then describes the
// process to the kernel. It is called with t.mu held, as a process is inspected and when it maps such a file.
func (t *Tracer) attachPython(pid uint32, p *process) error {
	if p.exe.Name != runtimes.CPython || t.python.processes == nil {
		return nil
	}
	proc, err := procfs.NewProc(int(pid))
	if err != nil {
		return err
	}
	mappings, err := proc.ProcMaps()
	if err != nil {
		return err
	}
	exe, _ := proc.Executable() // If the process has ended, nothing is lost.

	var described bpf.UsPythonProcess
	var uvloop bool
	p.python.problem = nil
	for _, m := range mappings {
		name := strings.TrimSuffix(m.Pathname, " (deleted)")
		dir, base := path.Split(name)
		isUvloop := strings.HasSuffix(dir, "/uvloop/") && strings.HasPrefix(base, "loop.")
		isPython := m.Pathname == exe || strings.HasPrefix(base, "libpython3") ||
			strings.HasPrefix(base, asyncioModule) || strings.HasPrefix(base, queueModule)
		if !m.Perms.Execute || !isUvloop && !isPython {
			continue
		}
		file := t.probePython(pid, p, func() (*os.File, error) {
			return tlslib.OpenMapped(pid, uint64(m.StartAddr), uint64(m.EndAddr), m.Dev, m.Inode, m.Pathname)
		})
		if file.err == nil && isUvloop && file.Write == 0 {
			file.err = errors.New("it is older than 0.15, or has no docstrings")
		}
		if file.err != nil {
			p.python.problem = fmt.Errorf("%s: %w", base, file.err)
			continue
		}
		uvloop = uvloop || isUvloop
		if file.Interpreter != nil {
			described = file.Interpreter.Describe(uint64(m.StartAddr), uint64(m.Offset))
		}
		// asyncio imports this module only as the first job goes to an executor, too late to probe it then.
		if suffix, ok := strings.CutPrefix(base, asyncioModule); ok {
			t.probePython(pid, p, func() (*os.File, error) { return tlslib.OpenInRoot(pid, dir+queueModule+suffix) })
		}
	}
	if described.Uvloop = uvloop; p.python.problem != nil {
		described = bpf.UsPythonProcess{}
	}
	return t.python.processes.Put(pid, &described)
}

// probePython attaches the probes of a file, unless the process has them.
func (t *Tracer) probePython(pid uint32, p *process, open func() (*os.File, error)) pythonFile {
	f, err := open()
	if err != nil {
		return pythonFile{err: err}
	}
	defer f.Close()
	opened, err := content.Of(f)
	if err != nil {
		return pythonFile{err: err}
	}
	file, ok := p.python.files[opened.Inode]
	if ok && file.digest.Matches(opened) {
		return file
	}
	if !ok && len(p.python.files) == maxPythonFiles {
		return pythonFile{err: fmt.Errorf("%d files have been probed already", maxPythonFiles)}
	}
	if file, err = t.python.inspect(opened); err != nil {
		return pythonFile{err: err}
	}
	if file.err == nil {
		file.err = t.attachSites(pid, p, opened, file.digest, pythonSites(file.File))
	}
	if p.python.files == nil {
		p.python.files = map[content.Inode]pythonFile{}
	}
	p.python.files[opened.Inode] = file
	return file
}

func (t *pythonTracer) inspect(f content.File) (file pythonFile, err error) {
	key := exeKey(f.Stamp)
	if known, ok := t.known[key]; ok && known.digest.Matches(f) {
		return known, nil
	}
	if t.known == nil || len(t.known) == maxKnownPythonFiles {
		t.known = map[bpf.UsExe]pythonFile{}
	}
	if file.digest, err = content.Read(f, func(r io.ReaderAt) { file.File, file.err = cpython.Inspect(r) }); err == nil {
		t.known[key] = file
	}
	return file, err
}

func pythonSites(f *cpython.File) []site {
	sites := []site{
		{bpf.UsProgUsPythonFree, f.Free}, {bpf.UsProgUsPythonWake, f.Wake}, {bpf.UsProgUsPythonSubmit, f.Submit},
		{bpf.UsProgUsUvloopWrite, f.Write}, {bpf.UsProgUsUvloopWrite, f.WriteLines},
	}
	for _, offset := range f.Copy {
		sites = append(sites, site{bpf.UsProgUsPythonCopy, offset})
	}
	return sites
}

// notePython says what limits the finding of parents in a process.
func (t *Tracer) notePython(_ uint32, p *process) string {
	const lost = "its tasks and executors are not followed"
	switch {
	case p.exe == nil || p.exe.Name != runtimes.CPython:
		return ""
	case t.python.processes == nil:
		return lost + " without uprobes"
	case p.python.problem != nil:
		return lost + ", as this was not understood: " + p.python.problem.Error()
	}
	return ""
}
