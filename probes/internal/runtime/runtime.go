// Package runtime says what a kind of program must provide to be traced, and what it is lent for that. Each folder below
// that declares a variable Runtime is one such kind.
package runtime

import (
	"io"
	"net/netip"

	"github.com/cilium/ebpf"

	"github.com/underspan/underspan/internal/report"
	"github.com/underspan/underspan/probes/internal/bpf"
	"github.com/underspan/underspan/probes/internal/content"
)

// Runtime is a kind of program.
type Runtime struct {
	// Model is its number in the kernel.
	Model bpf.UsRuntimeModel
	// Detect tells it from an executable's contents, never from its name alone, and returns nil for any other kind.
	Detect func(*Executable) *Program
	// Outermost is set if its programs may have another runtime linked in. It is then asked before the others.
	Outermost bool
	// Load is called once for each Tracer. If it is nil, the Driver is Passive.
	Load func(Kernel) Driver
}

// Program is what Detect found. It stands for every file with the same content.
type Program struct {
	// Name is what status and the spans call its runtime.
	Name string
	// SkipsFIONREAD is set if it never sizes its reads of a socket with that ioctl.
	SkipsFIONREAD bool
	// Evented is set for a native program that never blocks on a socket, and NoKernelTLS if it also never lets OpenSSL
	// set TCP_ULP on one.
	Evented, NoKernelTLS bool
	// ForksToExec is set if a child that it forks does nothing but exec, and so needs no probes.
	ForksToExec bool
	// TLS names the runtime's own TLS library, if that is probed.
	TLS string
	// Layout is for the runtime's Driver.
	Layout any
}

// Driver does for one Tracer what a runtime's programs and processes need. No two of its methods run at once.
type Driver interface {
	// Describe completes what the kernel is about to be told of a program, under a key.
	Describe(key bpf.UsExe, p *Program, to *bpf.UsRuntime) error
	// Forget undoes Describe, also one that failed.
	Forget(key bpf.UsExe, p *Program)
	// Attach gives a process what it needs and has not had yet. It is called as the process is inspected, and again
	// whenever the kernel has news of it. exe is its executable, and is closed afterwards.
	Attach(p *Process, exe content.File) error
	// Detach follows once the process has ended, runs another program or is no longer traced, whether or not Attach was
	// called. Its uprobes are removed for it.
	Detach(p *Process)
	// Note is for status. It says what limits the finding of parents in a process, or is "".
	Note(p *Process) string
}

// UprobeRemedy is that of a feature which needs uprobes.
const UprobeRemedy = "grant CAP_SYS_ADMIN, and use a kernel built with CONFIG_UPROBE_EVENTS"

// Site is where in a file a program belongs. An Offset of 0 means nowhere.
type Site struct {
	Program string
	Offset  uint64
}

// Kernel is what a Tracer lends to a Driver. Programs and maps go by their names in package bpf, and stay the Tracer's.
type Kernel interface {
	Loader

	// Map makes a map only during Load. Later it returns those that have been made, or that a loaded program uses.
	Map(name string) (*ebpf.Map, error)
	// HasUprobe reports whether LoadUprobes has loaded a program.
	HasUprobe(name string) bool
	// Probe attaches uprobes, in order, for one process alone. The sites are those of the content that digest stands for.
	// Those of a program that is not loaded are passed over.
	Probe(p *Process, f content.File, digest *content.Digest, sites ...Site) error
	// Evict forgets the program that has been idle for longest among those that match, and reports whether there was one.
	Evict(match func(*Program) bool) bool

	// The rest may be called from any goroutine.

	// State returns what the kernel holds about a process, or the zero value if it is not selected.
	State(pid uint32) bpf.UsProcess
	// WithoutParent is the part of a note that says what becomes of calls whose request nothing shows.
	WithoutParent() string
	// Ignore keeps the one request on a loopback connection from the agent to a process from becoming a span.
	Ignore(pid uint32, from, to netip.AddrPort)
	// Go starts a goroutine that the Tracer waits for as it closes, once all processes are detached.
	Go(func())
	// Warn writes to the agent's log.
	Warn(message string, attributes ...any)
}

// Loader is the part of Kernel that may be used only during Load.
type Loader interface {
	// LoadProgram loads one that the Driver runs itself.
	LoadProgram(name string) (*ebpf.Program, error)
	// LoadUprobes loads all of the programs, or none.
	LoadUprobes(names ...string) error
	// LoadTracepoint loads a program, and attaches it until the Tracer closes.
	LoadTracepoint(name, tracepoint string) error
	// UserWrites says why no program may write a header into a process's memory, or is nil.
	UserWrites() error
	// AttachesHelpers reports whether helpers may be loaded into processes that are running.
	AttachesHelpers() bool
	// Report notes for doctor whether a feature is available. Only the first report of each counts.
	Report(f report.Feature, err error)
}

// Passive is the Driver of a runtime that the kernel follows unaided. Others embed it.
type Passive struct{ Kernel Kernel }

// Describe adds nothing.
func (Passive) Describe(bpf.UsExe, *Program, *bpf.UsRuntime) error { return nil }

// Forget has nothing to undo.
func (Passive) Forget(bpf.UsExe, *Program) {}

// Attach attaches nothing.
func (Passive) Attach(*Process, content.File) error { return nil }

// Detach has nothing to undo.
func (Passive) Detach(*Process) {}

// Note tells of threads that have shown that they are shared.
func (d Passive) Note(p *Process) string {
	if !d.Kernel.State(p.PID).SharesThreads {
		return ""
	}
	return "on threads that work for several requests, as an event loop's do, " + d.Kernel.WithoutParent()
}

// Native stands for every program that no runtime detects.
var Native = Runtime{Model: bpf.UsRuntimeModelRUNS_THREADS}

// Detect returns the runtime of an executable, whose base name is given, and what that found.
func Detect(all []Runtime, file io.ReaderAt, name string) (*Runtime, *Program) {
	exe := newExecutable(file, name)
	for _, outermost := range []bool{true, false} {
		for i := range all {
			if r := &all[i]; r.Outermost == outermost {
				if p := r.Detect(exe); p != nil {
					return r, p
				}
			}
		}
	}
	return &Native, &Program{Name: "native"}
}
