// Package golang traces Go programs: their goroutines, contexts, HTTP/2 streams and crypto/tls.
package golang

import (
	"errors"
	"strings"

	"github.com/underspan/underspan/internal/report"
	"github.com/underspan/underspan/probes/internal/bpf"
	"github.com/underspan/underspan/probes/internal/content"
	"github.com/underspan/underspan/probes/internal/goexe"
	"github.com/underspan/underspan/probes/internal/runtime"
)

// Runtime registers it. With cgo, a Go program may have any other runtime in it.
var Runtime = runtime.Runtime{Model: bpf.UsRuntimeModelRUNS_GOROUTINES, Detect: detect, Outermost: true, Load: load}

// program is a Program's Layout.
type program struct {
	*goexe.Exe
	// err is set if it was not understood.
	err error
	// jobsKey is what its job sites go by in the kernel, or 0.
	jobsKey uint32
}

func detect(e *runtime.Executable) *runtime.Program {
	exe, err := goexe.Inspect(e)
	if exe == nil || errors.Is(err, goexe.ErrNotGo) {
		return nil
	}
	p := &runtime.Program{Name: exe.Version, SkipsFIONREAD: true, ForksToExec: true, Layout: &program{Exe: exe, err: err}}
	if exe.TLS != nil {
		p.TLS = "crypto/tls"
	}
	return p
}

type driver struct {
	runtime.Passive
	// lastJobsKey is the latest that a program was given, and jobSites counts the entries of the kernel's map of that name.
	lastJobsKey uint32
	jobSites    int
}

// process says which uprobes have been tried.
type process struct{ probed, spawnProbed, muxProbed, headerProbed bool }

// load leaves the programs for crypto/tls to the feature TLS, as they are merged with those for native libraries.
func load(k runtime.Kernel) runtime.Driver {
	names := []string{bpf.UsProgUsGoRoundTrip, bpf.UsProgUsGoDial, bpf.UsProgUsGoSpawn, bpf.UsProgUsGoRoute,
		bpf.UsProgUsKafkaProduce, bpf.UsProgUsKafkaProduced, bpf.UsProgUsKafkaPoll, bpf.UsProgUsKafkaPolled}
	for _, s := range streamPrograms {
		names = append(names, s.serve, s.call, s.write)
	}
	k.Report(report.Feature{
		Name: "uprobes", Detail: "in Go clients, routers and HTTP/2 servers", Remedy: runtime.UprobeRemedy,
		Lost: "the parents of calls made with Go's net/http and gRPC, which start new traces instead",
	}, k.LoadUprobes(names...))

	err := k.UserWrites()
	if err == nil {
		err = k.LoadUprobes(bpf.UsProgUsGoHeader, bpf.UsProgUsGoField)
	}
	k.Report(report.Feature{
		Name: "user writes", Detail: "Go's HTTPS and gRPC clients get a header",
		Lost:   "calls under TLS join their traces only at servers that an agent traces",
		Remedy: "use --propagation auto, grant CAP_SYS_ADMIN, and boot without lockdown",
	}, err)
	return &driver{Passive: runtime.Passive{Kernel: k}}
}

func (d *driver) Describe(_ bpf.UsExe, p *runtime.Program, to *bpf.UsRuntime) error {
	if e := p.Layout.(*program); e.err != nil {
		to.Model = bpf.UsRuntimeModelRUNS_UNKNOWN
	} else {
		describe(e.Exe, to, d.Kernel.HasUprobe(bpf.UsProgUsGoField))
		d.addJobSites(e, to)
	}
	return nil
}

func (d *driver) Forget(_ bpf.UsExe, p *runtime.Program) { d.dropJobSites(p.Layout.(*program)) }

// Attach leaves out the probes that cost most until the process has shown the need.
func (d *driver) Attach(p *runtime.Process, exe content.File) (err error) {
	e, tried, needs := p.Program.Layout.(*program), runtime.StateOf[process](p), d.Kernel.State(p.PID)
	once := func(done *bool, sites ...runtime.Site) {
		if !*done {
			*done = true
			err = errors.Join(err, d.Kernel.Probe(p, exe, p.Digest, sites...))
		}
	}
	once(&tried.probed, firstSites(e.Exe)...)
	if needs.NeedsSpawnProbe || e.QueriesUnderTimeout {
		once(&tried.spawnProbed, site(bpf.UsProgUsGoSpawn, e.Spawn))
	}
	if needs.NeedsMuxProbe || e.HidesPatterns {
		once(&tried.muxProbed, routerSites(e.Routers[:goexe.ServeMux+1])...)
	}
	if needs.UsesTls {
		once(&tried.headerProbed, headerSites(e.Exe)...)
	}
	return err
}

func (d *driver) Note(p *runtime.Process) string {
	switch e := p.Program.Layout.(*program); {
	case e.err != nil:
		return "its calls get no parent, as its layout was not understood: " + e.err.Error()
	case !d.Kernel.HasUprobe(bpf.UsProgUsGoRoundTrip):
		return "its net/http calls get no parent without uprobes"
	case len(e.Skipped) > 0:
		return "not understood: " + strings.Join(e.Skipped, "; ")
	case runtime.StateOf[process](p).spawnProbed:
		return "goroutine creation is probed, as it makes calls whose context is not seen"
	}
	return d.Passive.Note(p)
}
