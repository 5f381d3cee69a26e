// Package cpython finds and probes in CPython, its modules and uvloop what the kernel needs to follow tasks and threads.
package cpython

import (
	"errors"
	"fmt"
	"io"
	"os"
	"path"
	"slices"
	"strings"

	"github.com/cilium/ebpf"
	"github.com/prometheus/procfs"

	"github.com/underspan/underspan/internal/report"
	"github.com/underspan/underspan/probes/internal/bpf"
	"github.com/underspan/underspan/probes/internal/content"
	"github.com/underspan/underspan/probes/internal/runtime"
	"github.com/underspan/underspan/probes/internal/tlslib"
)

const (
	// maxFiles bounds the files of one process that are probed, and maxKnownFiles those remembered.
	maxFiles      = 8
	maxKnownFiles = 256

	asyncioPrefix, queuePrefix = "_asyncio.", "_queue."
	geventPrefix, grpcPrefix   = "_gevent_c_hub_local.", "cygrpc."
)

// Runtime registers it.
var Runtime = runtime.Runtime{Model: bpf.UsRuntimeModelRUNS_CPYTHON, Detect: detect, Load: load}

func detect(e *runtime.Executable) *runtime.Program {
	if !e.Links("Py_BytesMain") {
		return nil
	}
	return &runtime.Program{Name: "cpython", SkipsFIONREAD: true}
}

type driver struct {
	runtime.Passive
	// processes is nil if the programs could not be loaded.
	processes *ebpf.Map
	known     map[bpf.UsExe]outcome
}

// outcome is that of inspecting a file, and of probing it in a process.
type outcome struct {
	*File
	digest *content.Digest
	err    error
}

type process struct {
	files map[content.Inode]outcome
	// problem says why its tasks are not followed, or not all of them.
	problem error
	// gevent and grpc say that it has imported those.
	gevent, grpc bool
}

func load(k runtime.Kernel) runtime.Driver {
	processes, err := loadPrograms(k)
	k.Report(report.Feature{
		Name: "Python", Detail: "asyncio and uvloop tasks, gevent's servers, executors and started threads", Remedy: runtime.UprobeRemedy,
		Lost: "the parents of calls that Python makes from those",
	}, err)
	return &driver{runtime.Passive{Kernel: k}, processes, map[bpf.UsExe]outcome{}}
}

func loadPrograms(k runtime.Kernel) (processes *ebpf.Map, err error) {
	if err := k.LoadUprobes(
		bpf.UsProgUsPythonCopy, bpf.UsProgUsPythonFree, bpf.UsProgUsPythonWake, bpf.UsProgUsPythonSubmit, bpf.UsProgUsUvloopWrite,
	); err != nil {
		return nil, err
	}
	layouts, err := k.Map(bpf.UsMapUsPythonLayouts)
	for minor := Oldest; minor <= Newest && err == nil; minor++ {
		err = layouts.Put(uint32(minor-Oldest), Layout(minor))
	}
	if err == nil {
		err = k.LoadTracepoint(bpf.UsProgUsPythonThread, "sched_process_fork")
	}
	if err != nil {
		return nil, err
	}
	return k.Map(bpf.UsMapUsPythons)
}

// Attach probes the interpreter and those of its modules that are mapped by now, and then describes the process to the
// kernel, which has news when it maps such a file.
func (d *driver) Attach(p *runtime.Process, _ content.File) error {
	if d.processes == nil {
		return nil
	}
	proc, err := procfs.NewProc(int(p.PID))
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
	state := runtime.StateOf[process](p)
	state.problem = nil
	for _, m := range mappings {
		name := strings.TrimSuffix(m.Pathname, " (deleted)")
		dir, base := path.Split(name)
		state.gevent = state.gevent || strings.HasPrefix(base, geventPrefix)
		state.grpc = state.grpc || strings.HasPrefix(base, grpcPrefix)
		isUvloop := strings.HasSuffix(dir, "/uvloop/") && strings.HasPrefix(base, "loop.")
		isPython := m.Pathname == exe || strings.HasPrefix(base, "libpython3") ||
			strings.HasPrefix(base, asyncioPrefix) || strings.HasPrefix(base, queuePrefix)
		if !m.Perms.Execute || !isUvloop && !isPython {
			continue
		}
		file := d.probe(p, func() (*os.File, error) {
			return tlslib.OpenMapped(p.PID, uint64(m.StartAddr), uint64(m.EndAddr), m.Dev, m.Inode, m.Pathname)
		})
		if file.err == nil && isUvloop && file.Write == 0 {
			file.err = errors.New("it is older than 0.15, or has no docstrings")
		}
		if file.err != nil {
			state.problem = fmt.Errorf("%s: %w", base, file.err)
			continue
		}
		uvloop = uvloop || isUvloop
		if file.Interpreter != nil {
			described = file.Interpreter.Describe(uint64(m.StartAddr), uint64(m.Offset))
		}
		// asyncio imports this module only as the first job goes to an executor, too late to probe it then.
		if suffix, ok := strings.CutPrefix(base, asyncioPrefix); ok {
			d.probe(p, func() (*os.File, error) { return tlslib.OpenInRoot(p.PID, dir+queuePrefix+suffix) })
		}
	}
	if described.Uvloop, described.Gevent, described.Grpc = uvloop, state.gevent, state.grpc; state.problem != nil {
		described = bpf.UsPythonProcess{}
	}
	return d.processes.Put(p.PID, &described)
}

// probe attaches the probes of a file, unless the process has them.
func (d *driver) probe(p *runtime.Process, open func() (*os.File, error)) outcome {
	f, err := open()
	if err != nil {
		return outcome{err: err}
	}
	defer f.Close()
	opened, err := content.Of(f)
	if err != nil {
		return outcome{err: err}
	}
	state := runtime.StateOf[process](p)
	file, ok := state.files[opened.Inode]
	if ok && file.digest.Matches(opened) {
		return file
	}
	if !ok && len(state.files) == maxFiles {
		return outcome{err: fmt.Errorf("%d files have been probed already", maxFiles)}
	}
	if file, err = d.inspect(opened); err != nil {
		return outcome{err: err}
	}
	if file.err == nil {
		file.err = d.Kernel.Probe(p, opened, file.digest, file.sites()...)
	}
	if state.files == nil {
		state.files = map[content.Inode]outcome{}
	}
	state.files[opened.Inode] = file
	return file
}

func (d *driver) inspect(f content.File) (file outcome, err error) {
	key := runtime.KeyOf(f.Stamp)
	if known, ok := d.known[key]; ok && known.digest.Matches(f) {
		return known, nil
	}
	if len(d.known) == maxKnownFiles {
		clear(d.known)
	}
	if file.digest, err = content.Read(f, func(r io.ReaderAt) { file.File, file.err = Inspect(r) }); err == nil {
		d.known[key] = file
	}
	return file, err
}

func (f *File) sites() (sites []runtime.Site) {
	add := func(program string, offsets ...uint64) {
		for _, offset := range offsets {
			sites = append(sites, runtime.Site{Program: program, Offset: offset})
		}
	}
	add(bpf.UsProgUsPythonFree, f.Free)
	add(bpf.UsProgUsPythonWake, f.Wake)
	add(bpf.UsProgUsPythonSubmit, f.Submit)
	add(bpf.UsProgUsUvloopWrite, f.Write, f.WriteLines)
	add(bpf.UsProgUsPythonCopy, f.Copy...)
	return sites
}

func (d *driver) Note(p *runtime.Process) string {
	const lost = "its tasks and executors are not followed"
	if d.processes == nil {
		return lost + " without uprobes"
	}
	state := runtime.StateOf[process](p)
	if state.problem != nil {
		return lost + ", as this was not understood: " + state.problem.Error()
	}
	notes := []string{d.Passive.Note(p)}
	if state.gevent {
		notes = append(notes, "under gevent only a connection's own greenlet is followed, and none that it spawns")
	}
	if state.grpc {
		notes = append(notes, "grpcio's own calls, and the handlers of grpc.aio, are not followed")
	}
	return strings.Join(slices.DeleteFunc(notes, func(note string) bool { return note == "" }), "; ")
}
