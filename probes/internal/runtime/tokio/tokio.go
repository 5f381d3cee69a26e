// Package tokio follows the tasks of Rust programs on that runtime, by their symbols.
package tokio

import (
	"bytes"
	"debug/elf"
	"errors"
	"fmt"

	"github.com/underspan/underspan/internal/elffile"
	"github.com/underspan/underspan/internal/report"
	"github.com/underspan/underspan/probes/internal/bpf"
	"github.com/underspan/underspan/probes/internal/content"
	"github.com/underspan/underspan/probes/internal/runtime"
)

// The parts of the names of what is probed. They are the same in both of Rust's ways to mangle those.
var (
	pollName        = []string{"5tokio7runtime4task3raw4poll"}
	wakeName        = []string{"11AtomicWaker4wake", "5tokio4sync4task"}
	futuresWakeName = []string{"11AtomicWaker4wake", "12futures_core4task"}
)

// maxSites bounds the probes of one program. It has one for each type of task.
const maxSites = 512

// Runtime registers it.
var Runtime = runtime.Runtime{Model: bpf.UsRuntimeModelRUNS_TOKIO, Detect: detect, Load: load}

// program is a Program's Layout.
type program struct {
	polls, wakes []runtime.Site
	// err says why its tasks cannot be followed.
	err error
}

func detect(e *runtime.Executable) *runtime.Program {
	// tokio reads this variable to size its pool.
	if !bytes.Contains(e.Section(".rodata"), []byte("TOKIO_WORKER_THREADS")) {
		return nil
	}
	p := new(program)
	p.err = p.inspect(e)
	return &runtime.Program{Name: "tokio", Layout: p}
}

func (p *program) inspect(e *runtime.Executable) error {
	f, err := elffile.Open(e)
	if err != nil {
		return err
	}
	if p.polls, err = sites(f, pollName, bpf.UsProgUsTokioPoll); err != nil {
		return err
	}
	if len(p.polls) == 0 {
		return errors.New("it has no symbols")
	}
	if p.wakes, err = sites(f, wakeName, bpf.UsProgUsTokioWake); err != nil {
		return err
	}
	more, err := sites(f, futuresWakeName, bpf.UsProgUsFuturesWake)
	p.wakes = append(p.wakes, more...)
	return err
}

func sites(f *elffile.File, name []string, program string) (found []runtime.Site, err error) {
	addrs, err := f.Containing(name...)
	if len(addrs) > maxSites {
		return nil, fmt.Errorf("it has more than %d types of task", maxSites)
	}
	for _, addr := range addrs {
		if offset, ok := f.Locate(addr, 1, elf.PF_X); ok {
			found = append(found, runtime.Site{Program: program, Offset: offset})
		}
	}
	return found, err
}

type driver struct{ runtime.Passive }

type process struct{ probed bool }

func load(k runtime.Kernel) runtime.Driver {
	k.Report(report.Feature{
		Name: "Rust", Detail: "tokio's tasks and channels", Remedy: runtime.UprobeRemedy, Lost: "the parents of calls that those make",
	}, k.LoadUprobes(bpf.UsProgUsTokioPoll, bpf.UsProgUsTokioWake, bpf.UsProgUsFuturesWake))
	return driver{runtime.Passive{Kernel: k}}
}

// Describe leaves a program that is not followed to the rules for any other.
func (d driver) Describe(_ bpf.UsExe, p *runtime.Program, to *bpf.UsRuntime) error {
	if p.Layout.(*program).err != nil || !d.Kernel.HasUprobe(bpf.UsProgUsTokioPoll) {
		to.Model = runtime.Native.Model
	}
	return nil
}

// Attach probes the polls first: without them a send would be taken for that of an earlier task.
func (d driver) Attach(p *runtime.Process, exe content.File) error {
	e, state := p.Program.Layout.(*program), runtime.StateOf[process](p)
	if e.err != nil || state.probed {
		return nil
	}
	state.probed = true
	if err := d.Kernel.Probe(p, exe, p.Digest, e.polls...); err != nil {
		return err
	}
	return d.Kernel.Probe(p, exe, p.Digest, e.wakes...)
}

func (d driver) Note(p *runtime.Process) string {
	switch e := p.Program.Layout.(*program); {
	case e.err != nil:
		return "its tasks are not followed, as " + e.err.Error()
	case !d.Kernel.HasUprobe(bpf.UsProgUsTokioPoll):
		return "its tasks are not followed without uprobes"
	case len(e.wakes) == 0:
		return "calls that pass through a channel, as hyper's do, get no parent: link-time optimisation has removed what is probed"
	}
	return ""
}
