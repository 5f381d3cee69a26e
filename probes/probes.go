// Package probes finds out what the kernel can do, loads and attaches the BPF programs, and yields what
// they report as events.
package probes

import (
	"cmp"
	"errors"
	"fmt"
	"io"
	"log/slog"
	"os"
	"runtime/debug"
	"slices"
	"sync"

	"github.com/cilium/ebpf"

	"github.com/underspan/underspan/internal/policy"
	"github.com/underspan/underspan/internal/report"
	"github.com/underspan/underspan/probes/internal/bpf"
	"github.com/underspan/underspan/probes/internal/cgroup"
	"github.com/underspan/underspan/probes/internal/runtime"
)

const (
	defaultRingSize = 4 << 20
	maxExtraBaggage = 8192 - 1024
	loadingMemory   = 30 << 20
	maxClosing      = 32
	auto            = "auto"
)

// Options configures a Tracer.
type Options struct {
	// Fence is a cgroup v2 directory outside which nothing is selected or touched, or "".
	Fence string
	// Everything makes the kernel select each process that starts inside the fence or enters it.
	Everything bool
	// Ports makes the kernel select each process that begins to listen on one of them.
	Ports []uint16
	// WatchExecs asks for Exec events from processes that are not selected.
	WatchExecs bool
	// ByCgroup keeps selection from following a process or its children into another cgroup, and so from a container
	// runtime into a container. Such a process gets an Exec event that is not Selected.
	ByCgroup bool
	// Propagators are the formats in which context is read and written, weakest first. If it is nil they are
	// those of W3C.
	Propagators []policy.Propagator
	// ExtraBaggage is how many bytes of a request's baggage are passed on beyond the usual 1,024. More than 7,168
	// counts as that, which makes W3C's limit.
	ExtraBaggage int
	// AttachHelpers lets the helpers be loaded into Node, JVM and .NET processes that are running.
	AttachHelpers bool
	// Propagation is "auto" (the default), "header", "tcp-option" or "off".
	Propagation string
	// Hooks is "auto" (the default), "kprobes" or "tracepoints".
	Hooks string
	// BTF is a file that describes the running kernel's types, for one that has none built in.
	BTF string
	// RingSize is a power of two and at least a page. The default is 4 MiB.
	RingSize int
	// MaxConnections is how many connections can be followed at once. The default is 32,768.
	MaxConnections int
	Log            *slog.Logger
}

// Tracer owns the loaded programs. Read belongs to one goroutine, and Close must follow all other calls.
// The other methods may be called from any goroutine.
type Tracer struct {
	options  Options
	log      *slog.Logger
	features []report.Feature
	hooks    string
	settings bpf.UsLoadSettings

	loader *bpf.Loader
	maps   struct {
		procs, exes, conns, streams, resolvers, losses     *ebpf.Map
		policy, ports, trusted, groups, rules, headerTests *ebpf.Map
	}
	links []io.Closer
	// hierarchy is nil without cgroup v2.
	hierarchy *cgroup.Hierarchy
	carriers  carriers
	// uprobes holds those programs that could be loaded, and noUprobes says why none can be.
	uprobes   map[string]loaded
	noUprobes error
	// uprobeLinks is set if they are attached by BPF links, and not by perf events.
	uprobeLinks      bool
	reader           reader
	checker, control bpf.OnDemand
	live             live
	worker           *worker
	visits           visits
	// drivers has those of the runtimes that need one, and driving counts their goroutines.
	drivers map[*runtime.Runtime]runtime.Driver
	driving sync.WaitGroup

	// mu guards processes, exes, recovered, the drivers and the carriers' cgroups. It is held while files are inspected,
	// so Read never takes it.
	mu        sync.Mutex
	processes map[uint32]*process
	exes      exeCache
	// recovered is how many of the jobs that the worker dropped have been made up for.
	recovered uint64
	// closing counts the processes whose probes are being removed, and closeSlots bounds them.
	closing    sync.WaitGroup
	closeSlots chan struct{}
}

// Open loads and attaches the programs. An optional one that fails turns its feature off. Its errors are
// single lines that end with the remedy.
func Open(o Options) (*Tracer, error) {
	// Loading makes more garbage than tracing ever does, and would set the peak of the agent's memory.
	usual := debug.SetMemoryLimit(loadingMemory)
	t := newTracer(o)
	err := t.load()
	debug.SetMemoryLimit(usual)
	debug.FreeOSMemory()
	if err == nil {
		err = t.start()
	}
	if err != nil {
		return nil, errors.Join(err, t.Close())
	}
	for _, f := range t.features {
		if !f.Available {
			t.log.Debug("a feature is off", "feature", f.Name, "why", f.Detail, "lost", f.Lost)
		}
	}
	return t, nil
}

// Check tries every feature, and traces nothing.
func Check(o Options) []report.Feature {
	o.Everything, o.Ports, o.WatchExecs = false, nil, false
	t := newTracer(o)
	if err := t.load(); err != nil && !errors.As(err, new(*missingError)) {
		t.features = append(t.features, report.Feature{Name: "settings", Required: true, Detail: err.Error()})
	}
	_ = t.Close() // The report stands whether or not this succeeds.
	return t.features
}

// CgroupRoot returns where cgroup v2 is mounted.
func CgroupRoot() (string, error) {
	hierarchy, err := cgroup.Find("")
	if err != nil {
		return "", err
	}
	return hierarchy.Dir, nil
}

func newTracer(o Options) *Tracer {
	o.Propagation, o.Hooks = cmp.Or(o.Propagation, auto), cmp.Or(o.Hooks, auto)
	o.RingSize = max(cmp.Or(o.RingSize, defaultRingSize), os.Getpagesize())
	o.ExtraBaggage = min(max(o.ExtraBaggage, 0), maxExtraBaggage)
	return &Tracer{
		options: o, log: cmp.Or(o.Log, slog.New(slog.DiscardHandler)),
		settings: bpf.UsLoadSettings{ByCgroup: o.ByCgroup}, worker: newWorker(),
		processes: map[uint32]*process{}, closeSlots: make(chan struct{}, maxClosing),
	}
}

func (t *Tracer) load() error {
	o := t.options
	if !slices.Contains([]string{auto, "header", "tcp-option", "off"}, o.Propagation) {
		return fmt.Errorf("unknown propagation %q; use auto, header, tcp-option or off", o.Propagation)
	}
	if !slices.Contains([]string{auto, kprobes, tracepoints}, o.Hooks) {
		return fmt.Errorf("unknown hooks %q; use auto, kprobes or tracepoints", o.Hooks)
	}
	for _, step := range []func() error{t.checkPrivileges, t.findFence, t.checkPIDNamespace, t.loadBase, t.loadFrontEnd} {
		if err := step(); err != nil {
			return err
		}
	}
	t.chooseUprobes()
	t.loadTLS()
	t.loadRuntimes()
	t.loadCarriers()
	t.loadAdopter()
	t.loader.Done()
	return nil
}

func (t *Tracer) start() error {
	if dir := t.options.Fence; t.hierarchy != nil && (dir != "" || t.options.Everything) {
		t.carriers.attachForAll(t, cmp.Or(dir, t.hierarchy.Dir))
	}
	return t.changePolicy(func(*bpf.UsPolicy) { t.live.on = true })
}

// Features says what was tried, and with what result.
func (t *Tracer) Features() []report.Feature { return slices.Clone(t.features) }

// Hooks names the front end in use.
func (t *Tracer) Hooks() string { return t.hooks }

// Stop ends all tracing and injection. The next Read returns every event that is left.
func (t *Tracer) Stop() {
	if err := t.changePolicy(func(*bpf.UsPolicy) { t.live.on = false }); err != nil {
		t.log.Warn("cannot stop the kernel's side", "error", err)
	}
	t.reader.stopped.Store(true)
}

// Close removes everything from the kernel. The kernel does the same if the agent is killed.
func (t *Tracer) Close() error {
	if t.maps.policy != nil {
		t.Stop()
	}
	t.worker.close()
	links := append(t.links, t.carriers.links()...)
	for _, p := range t.processes {
		if p.exe != nil {
			p.exe.driver.Detach(p.driven)
		}
		links = append(links, p.uprobes...)
	}
	t.driving.Wait()
	err := errors.Join(t.carriers.adopter.close(), closeAll(links))
	t.closing.Wait()
	err = errors.Join(err, t.reader.close())
	if t.loader != nil {
		err = errors.Join(err, t.loader.Close())
	}
	return err
}

// closeAll closes several links at once, since each waits for an RCU grace period.
func closeAll(links []io.Closer) error {
	const atOnce = 32
	errs := make([]error, len(links))
	slots := make(chan struct{}, atOnce)
	var done sync.WaitGroup
	for i, l := range links {
		slots <- struct{}{}
		done.Go(func() {
			errs[i] = l.Close()
			<-slots
		})
	}
	done.Wait()
	return errors.Join(errs...)
}
