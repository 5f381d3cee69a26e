// Package helper is the Driver of the runtimes that get a helper. It loads that into processes that are running.
package helper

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
	"github.com/underspan/underspan/probes/internal/runtime"
)

const (
	attaching = "its helper is being attached"
	// servedEvery is how often a process that waits for its helper is looked at.
	servedEvery = 500 * time.Millisecond
)

// Attacher loads a helper into a running process, and returns what makes it inert.
type Attacher func(context.Context, helpers.Process) (io.Closer, error)

type driver struct {
	runtime.Passive
	attach Attacher
	// helped holds the processes whose helper has announced itself.
	helped *ebpf.Map
	// signals has no Program unless helpers are to be attached.
	signals bpf.OnDemand
}

// signalSlot guards the slot of signals, which the runtimes share.
var signalSlot sync.Mutex

type process struct {
	// stop ends the attaching, or makes the helper inert. It is nil until that begins.
	stop func()
	// note says what has become of the attaching.
	note atomic.Value
	// helper is a fallible, once one is attached.
	helper atomic.Value
}

// fallible is a result of an Attacher that can tell why its helper has turned itself off.
type fallible interface{ Err() error }

// Load returns the Load of a Runtime.
func Load(attach Attacher) func(runtime.Kernel) runtime.Driver {
	return func(k runtime.Kernel) runtime.Driver {
		d := &driver{Passive: runtime.Passive{Kernel: k}, attach: attach}
		d.helped, _ = k.Map(bpf.UsMapUsHelped) // The front end has made it.
		if !k.AttachesHelpers() {
			return d
		}
		var err error
		if d.signals.Program, err = k.LoadProgram(bpf.UsProgUsCheckSignal); err == nil {
			d.signals.Slot, _ = k.Map(bpf.UsMapUsSignalCheck) // The program has.
		}
		k.Report(report.Feature{
			Name: "attaching helpers", Detail: "to Node and JVM processes that are running",
			Lost: "the parents of their calls", Remedy: "start them with underspan exec",
		}, err)
		return d
	}
}

// Attach starts a goroutine that lasts until Detach.
func (d *driver) Attach(p *runtime.Process, _ content.File) error {
	state := runtime.StateOf[process](p)
	if d.signals.Program == nil || state.stop != nil {
		return nil
	}
	dir, err := os.Open(fmt.Sprintf("/proc/%d", p.PID))
	if err != nil {
		return err
	}
	ctx, stop := context.WithCancel(context.Background())
	state.stop = stop
	state.note.Store(attaching)
	d.Kernel.Go(func() { d.attend(ctx, p, dir, state) })
	return nil
}

func (d *driver) attend(ctx context.Context, p *runtime.Process, dir *os.File, state *process) {
	note := &state.note
	lifeline, err := d.attach(ctx, helpers.Process{
		PID: int(p.PID), Dir: dir,
		Handler: func(signal unix.Signal) (helpers.Handler, error) { return d.handlerOf(p, dir, signal) },
		AwaitServing: func(ctx context.Context) error {
			note.Store("its helper is attached once it serves")
			defer note.Store(attaching)
			return d.awaitServing(ctx, p)
		},
		Visiting: func(from, to netip.AddrPort) { d.Kernel.Ignore(p.PID, from, to) },
	})
	dir.Close()
	switch {
	case err == nil:
		note.Store("its helper was attached but has not started; the runtime may be too old")
		if helper, ok := lifeline.(fallible); ok {
			state.helper.Store(helper)
		}
		<-ctx.Done()
		lifeline.Close()
	case errors.Is(err, helpers.ErrPreloaded):
		note.Store("its helper was to load as it started, and has not yet; the runtime may be too old")
	default:
		note.Store("no helper was attached: " + err.Error())
		if _, alive := runtime.Running(p.PID); alive && ctx.Err() == nil {
			d.Kernel.Warn("cannot attach a helper", "pid", p.PID, "error", err)
		}
	}
}

// awaitServing also finds a server that has not called listen itself, or did so on a Unix socket.
func (d *driver) awaitServing(ctx context.Context, p *runtime.Process) error {
	for tick := time.Tick(servedEvery); d.Kernel.State(p.PID).Served == 0; {
		select {
		case <-ctx.Done():
			return ctx.Err()
		case <-p.Listening:
			return nil
		case <-tick:
		}
	}
	return nil
}

// handlerOf says how a process handles a signal, if it still runs the same executable.
func (d *driver) handlerOf(p *runtime.Process, dir *os.File, signal unix.Signal) (helpers.Handler, error) {
	signalSlot.Lock()
	defer signalSlot.Unlock()
	check := bpf.UsSignalCheck{Directory: uint32(dir.Fd()), Signal: uint32(signal)}
	if _, err := d.signals.Run(&check); err != nil {
		return helpers.Handler{}, err
	}
	f, err := runtime.OpenExe(p.PID)
	if err == nil {
		f.Close()
		if f.Inode != p.Inode {
			err = fs.ErrNotExist
		}
	}
	return helpers.Handler{Address: check.Handler, Flags: check.Flags}, err
}

func (d *driver) Detach(p *runtime.Process) {
	if state := runtime.StateOf[process](p); state.stop != nil {
		state.stop()
	}
}

func (d *driver) Note(p *runtime.Process) string {
	if helper, ok := runtime.StateOf[process](p).helper.Load().(fallible); ok {
		if err := helper.Err(); err != nil {
			return err.Error()
		}
	}
	if d.helped.Lookup(p.PID, new(uint8)) == nil {
		return ""
	}
	if note, ok := runtime.StateOf[process](p).note.Load().(string); ok {
		return note
	}
	return "without its helper, " + d.Kernel.WithoutParent() + "; use underspan exec or --attach-helpers"
}
