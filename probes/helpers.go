package probes

import (
	"context"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"net/netip"
	"os"
	"sync"
	"sync/atomic"
	"time"

	"github.com/cilium/ebpf"
	"golang.org/x/sys/unix"

	"github.com/underspan/underspan/internal/helpers"
	"github.com/underspan/underspan/internal/report"
	"github.com/underspan/underspan/probes/internal/bpf"
	"github.com/underspan/underspan/probes/internal/content"
	"github.com/underspan/underspan/probes/internal/runtimes"
)

const (
	attaching = "its helper is being attached"
	// servedEvery is how often a process that waits for its helper is looked at.
	servedEvery = 500 * time.Millisecond
)

// attachers load a helper into a running process, by the name of its runtime.
var attachers = map[string]func(context.Context, helpers.Process) (io.Closer, error){
	runtimes.Node: helpers.AttachNode,
	runtimes.JVM:  helpers.AttachJVM,
}

// helperTracer is the Tracer's part in the helpers.
type helperTracer struct {
	// helped holds the processes whose helper has announced itself.
	helped *ebpf.Map
	// program is nil unless helpers are to be attached.
	program *ebpf.Program
	// attending counts the goroutines, of which each Node or JVM process has one.
	attending sync.WaitGroup
	visits    visits

	mu   sync.Mutex
	slot *ebpf.Map
}

// helperProcess is a process's part.
type helperProcess struct {
	// stop ends the attaching, or makes the helper inert.
	stop closeFunc
	// note says what has become of the attaching.
	note *atomic.Value
	// listens, if it is set, is told of each port that the process opens.
	listens func()
}

type closeFunc func()

func (f closeFunc) Close() error {
	f()
	return nil
}

func (t *Tracer) loadHelper() {
	h := &t.helper
	h.helped, _ = t.loader.Map(bpf.UsMapUsHelped) // The front end has made it.
	if !t.options.AttachHelpers {
		return
	}
	programs, err := t.loader.Load(bpf.UsProgUsCheckSignal)
	if err == nil {
		h.program = programs[bpf.UsProgUsCheckSignal]
		h.slot, _ = t.loader.Map(bpf.UsMapUsSignalCheck) // The program has.
	}
	t.optional(report.Feature{
		Name: "attaching helpers", Detail: "to Node and JVM processes that are running",
		Lost: "the parents of their calls", Remedy: "start them with underspan exec",
	}, err)
}

// attachHelper is called with t.mu held, for every process as it is inspected and when the kernel asks.
func (t *Tracer) attachHelper(pid uint32, p *process) error {
	attach := attachers[p.exe.Name]
	if attach == nil || t.helper.program == nil || p.helper.stop != nil {
		return nil
	}
	dir, err := os.Open(fmt.Sprintf("/proc/%d", pid))
	if err != nil {
		return err
	}
	ctx, stop := context.WithCancel(context.Background())
	note, exe := new(atomic.Value), p.inode
	note.Store(attaching)
	listening := make(chan struct{})
	p.helper = helperProcess{stop: closeFunc(stop), note: note, listens: sync.OnceFunc(func() { close(listening) })}
	p.uprobes = append(p.uprobes, p.helper.stop)

	t.helper.attending.Go(func() {
		lifeline, err := attach(ctx, helpers.Process{
			PID: int(pid), Dir: dir,
			Handler: func(signal unix.Signal) (helpers.Handler, error) { return t.helper.handlerOf(pid, dir, exe, signal) },
			AwaitServing: func(ctx context.Context) error {
				note.Store("its helper is attached once it serves")
				defer note.Store(attaching)
				return t.awaitServing(ctx, pid, listening)
			},
			Visiting: func(from, to netip.AddrPort) { t.helper.visits.add(visit{pid, from, to}) },
		})
		dir.Close()
		switch {
		case err == nil:
			note.Store("its helper was attached but has not started; the runtime may be too old")
			<-ctx.Done()
			lifeline.Close()
		case errors.Is(err, helpers.ErrPreloaded):
			note.Store("its helper was to load as it started, and has not yet; the runtime may be too old")
		default:
			note.Store("no helper was attached: " + err.Error())
			if _, alive := running(pid); alive && ctx.Err() == nil {
				t.log.Warn("cannot attach a helper", "pid", pid, "error", err)
			}
		}
	})
	return nil
}

// awaitServing also finds a server that has not called listen itself, or did so on a Unix socket.
func (t *Tracer) awaitServing(ctx context.Context, pid uint32, listening <-chan struct{}) error {
	for tick := time.Tick(servedEvery); ; {
		if state, _ := t.kernelState(pid); state.Served > 0 {
			return nil
		}
		select {
		case <-ctx.Done():
			return ctx.Err()
		case <-listening:
			return nil
		case <-tick:
		}
	}
}

// noteListening ends the wait of a helper for its process to become a server.
func (t *Tracer) noteListening(pid uint32) {
	t.mu.Lock()
	defer t.mu.Unlock()
	if p := t.processes[pid]; p != nil && p.helper.listens != nil {
		p.helper.listens()
	}
}

// handlerOf says how a process handles a signal, if it still runs the given executable.
func (h *helperTracer) handlerOf(pid uint32, dir *os.File, exe content.Inode, signal unix.Signal) (helpers.Handler, error) {
	h.mu.Lock()
	defer h.mu.Unlock()
	check := bpf.UsSignalCheck{Directory: uint32(dir.Fd()), Signal: uint32(signal)}
	if err := ask(h.program, h.slot, &check); err != nil {
		return helpers.Handler{}, err
	}
	f, err := openExe(pid)
	if err == nil {
		f.Close()
		if f.Inode != exe {
			err = fs.ErrNotExist
		}
	}
	return helpers.Handler{Address: check.Handler, Flags: check.Flags}, err
}

// ask runs a program whose input and output are the one value of slot.
func ask(program *ebpf.Program, slot *ebpf.Map, value any) error {
	if err := slot.Put(uint32(0), value); err != nil {
		return err
	}
	var packet [14]byte // The kernel insists on an Ethernet header.
	if _, err := program.Run(&ebpf.RunOptions{Data: packet[:]}); err != nil {
		return err
	}
	return slot.Lookup(uint32(0), value)
}

// noteHelper says what limits the finding of parents in a process.
func (t *Tracer) noteHelper(pid uint32, p *process) string {
	switch {
	case p.exe == nil || attachers[p.exe.Name] == nil || t.helper.helped.Lookup(pid, new(uint8)) == nil:
		return ""
	case p.helper.note != nil:
		return p.helper.note.Load().(string)
	}
	return "without its helper, " + t.withoutParent() + "; use underspan exec or --attach-helpers"
}

// closeHelper waits for the inspectors that were opened to be closed again.
func (t *Tracer) closeHelper() {
	for _, p := range t.processes {
		if p.helper.stop != nil {
			p.helper.stop()
		}
	}
	t.helper.attending.Wait()
}
