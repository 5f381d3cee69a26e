package probes

import (
	"net/netip"
	"slices"

	"github.com/cilium/ebpf"

	"github.com/underspan/underspan/internal/report"
	"github.com/underspan/underspan/probes/internal/bpf"
	"github.com/underspan/underspan/probes/internal/content"
	"github.com/underspan/underspan/probes/internal/runtime"
)

//go:generate go run ../internal/register go internal/runtime Runtime runtimes_registered.go

// loadRuntimes gives each runtime its driver.
func (t *Tracer) loadRuntimes() {
	t.drivers = map[*runtime.Runtime]runtime.Driver{}
	for i := range registered {
		if r := &registered[i]; r.Load != nil {
			t.drivers[r] = r.Load(kernel{t})
		}
	}
}

func (t *Tracer) driverOf(r *runtime.Runtime) runtime.Driver {
	if d := t.drivers[r]; d != nil {
		return d
	}
	return runtime.Passive{Kernel: kernel{t}}
}

// kernel is the Tracer as a runtime.Kernel. Once they are loaded, drivers are called with t.mu held.
type kernel struct{ t *Tracer }

func (k kernel) LoadProgram(name string) (*ebpf.Program, error) {
	programs, err := k.t.loader.Load(name)
	return programs[name], err
}

func (k kernel) LoadUprobes(names ...string) error { return k.t.loadUprobes(names...) }

func (k kernel) LoadTracepoint(name, tracepoint string) error {
	return k.t.attachHooks([]hook{{name, tracepoint, onTracepoint, false}})
}

func (k kernel) UserWrites() error     { return k.t.haveUserWrites() }
func (k kernel) AttachesHelpers() bool { return k.t.options.AttachHelpers }

func (k kernel) Report(f report.Feature, err error) {
	if !slices.ContainsFunc(k.t.features, func(known report.Feature) bool { return known.Name == f.Name }) {
		k.t.optional(f, err)
	}
}

func (k kernel) Map(name string) (*ebpf.Map, error) { return k.t.loader.Map(name) }
func (k kernel) HasUprobe(name string) bool         { return k.t.hasUprobe(name) }

func (k kernel) Probe(p *runtime.Process, f content.File, digest *content.Digest, sites ...runtime.Site) error {
	return k.t.attachSites(p.PID, k.t.processes[p.PID], f, digest, sites)
}

func (k kernel) Evict(match func(*runtime.Program) bool) bool {
	for idle := k.t.exes.idle.Front(); idle != nil; idle = idle.Next() {
		if e := idle.Value.(*exe); match(e.Program) {
			k.t.evictExe(e)
			return true
		}
	}
	return false
}

func (k kernel) State(pid uint32) bpf.UsProcess {
	state, _ := k.t.kernelState(pid)
	return state
}

func (k kernel) WithoutParent() string {
	k.t.live.mu.Lock()
	defer k.t.live.mu.Unlock()
	if k.t.live.switches.GuessParents {
		return "calls get a guessed parent while just one request is in flight"
	}
	return "calls get no parent unless they pass on their request's traceparent"
}

func (k kernel) Ignore(pid uint32, from, to netip.AddrPort) { k.t.visits.add(visit{pid, from, to}) }
func (k kernel) Go(f func())                                { k.t.driving.Go(f) }
func (k kernel) Warn(message string, attributes ...any)     { k.t.log.Warn(message, attributes...) }
