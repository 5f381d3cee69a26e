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
	// The pause after an attach that is put off doubles from firstPause to longestPause. The process is pending until that
	// is longer than pendingPause, as the agent's own start may have been the cause.
	firstPause, pendingPause, longestPause = time.Second, 2 * time.Second, 30 * time.Second
	// helperOff is HELPER_OFF, in bpf/runtimes/helpers/messages.h.
	helperOff = 3
)

var errOff = errors.New("attaching is off")

// Attacher loads a helper into a running process, and returns what makes it inert.
type Attacher func(context.Context, helpers.Process) (io.Closer, error)

// Driver is a runtime.Driver.
type Driver struct {
	runtime.Passive
	// Guard, unless it is nil, is asked before a process is entered. It is set before the first Attach.
	Guard Guard

	attach Attacher
	// helped holds the processes whose helper has announced itself.
	helped *ebpf.Map
	// signals has no Program unless helpers are to be attached.
	signals bpf.OnDemand
	pending atomic.Int64
}

// signalSlot guards the slot of signals, which the runtimes share.
var signalSlot sync.Mutex

type process struct {
	// stop ends the attaching, or makes the helper inert. It is nil until that begins.
	stop func()
	// settle takes the process out of Pending. It may be repeated.
	settle   func()
	progress atomic.Pointer[progress]
}

// progress says what has become of the attaching.
type progress struct {
	note string
	// forbidden takes the place of the note if no helper may be attached.
	forbidden error
	// withdrawn is set if a helper that has announced itself is inert, because the Guard has refused since.
	withdrawn bool
	// refused is set if loading the helper as the process starts may be the remedy.
	refused bool
	// helper is what the Attacher returned.
	helper io.Closer
}

// fallible is a result of an Attacher that can tell why its helper has turned itself off.
type fallible interface{ Err() error }

// Load returns the Load of a Runtime.
func Load(attach Attacher) func(runtime.Kernel) runtime.Driver {
	return func(k runtime.Kernel) runtime.Driver {
		d := &Driver{Passive: runtime.Passive{Kernel: k}, attach: attach}
		d.helped, _ = k.Map(bpf.UsMapUsHelped) // The front end has made it.
		if !k.AttachesHelpers() {
			return d
		}
		var err error
		if d.signals.Program, err = k.LoadProgram(bpf.UsProgUsCheckSignal); err == nil {
			d.signals.Slot, _ = k.Map(bpf.UsMapUsSignalCheck) // The program has.
		}
		k.Report(report.Feature{
			Name: "attaching helpers", Detail: "to Node, JVM and .NET processes that are running",
			Lost: "the parents of their calls", Remedy: "start them with underspan exec",
		}, err)
		return d
	}
}

// Pending counts the processes that may be about to get their first helper. One that serves nothing yet is not among them.
func (d *Driver) Pending() int { return int(d.pending.Load()) }

// Attach starts a goroutine that lasts until Detach.
func (d *Driver) Attach(p *runtime.Process, _ content.File) error {
	state := runtime.StateOf[process](p)
	if state.stop != nil {
		return nil
	}
	dir, err := os.Open(fmt.Sprintf("/proc/%d", p.PID))
	if err != nil {
		return err
	}
	ctx, stop := context.WithCancel(context.Background())
	d.pending.Add(1)
	state.stop, state.settle = stop, sync.OnceFunc(func() { d.pending.Add(-1) })
	state.progress.Store(&progress{note: attaching})
	d.Kernel.Go(func() {
		defer dir.Close()
		defer state.settle()
		d.attend(ctx, p, d.describe(p, dir, state), state)
	})
	return nil
}

func (d *Driver) describe(p *runtime.Process, dir *os.File, state *process) helpers.Process {
	return helpers.Process{
		PID: int(p.PID), Dir: dir,
		Handler: func(signal unix.Signal) (helpers.Handler, error) { return d.handlerOf(p, dir, signal) },
		AwaitServing: func(ctx context.Context) error {
			if _, brief := ctx.Deadline(); !brief && d.Kernel.State(p.PID).Served == 0 {
				state.progress.Store(&progress{note: "its helper is attached once it serves"})
				defer state.progress.Store(&progress{note: attaching})
				state.settle()
			}
			return d.awaitServing(ctx, p)
		},
		HasServed: func() bool { return d.Kernel.State(p.PID).Served > 0 },
		Visiting:  func(from, to netip.AddrPort) { d.Kernel.Ignore(p.PID, from, to) },
	}
}

// attend has a helper at work if the process has asked for one, and otherwise whenever the Guard allows it.
func (d *Driver) attend(ctx context.Context, p *runtime.Process, target helpers.Process, state *process) {
	refuse := func(cause error) {
		last := state.progress.Load()
		state.progress.Store(&progress{forbidden: cause, refused: true, withdrawn: last.withdrawn || last.helper != nil})
		state.settle()
	}
	switch standby, known := helpers.Standbys[p.Program.Name]; {
	case known && standby.LoadedBy(ctx, target):
		d.help(ctx, p, state, false, func() (io.Closer, error) { return standby.Wake(ctx, target) })
	case d.signals.Program == nil:
		refuse(errOff)
	default:
		d.Guard.while(ctx, p, func(ctx context.Context) {
			d.help(ctx, p, state, true, func() (io.Closer, error) { return d.attach(ctx, target) })
		}, refuse)
	}
}

// help gets a helper from try, and keeps it at work until ctx ends. enters says that try attaches it.
func (d *Driver) help(ctx context.Context, p *runtime.Process, state *process, enters bool, try func() (io.Closer, error)) {
	state.progress.Store(&progress{note: attaching})
	helper, err := try()
	for pause := firstPause; errors.Is(err, helpers.ErrPostponed); pause = min(2*pause, longestPause) {
		state.progress.Store(&progress{note: "no helper is attached yet, and it will be tried again: " + err.Error(), refused: enters})
		if pause > pendingPause {
			state.settle()
		}
		select {
		case <-ctx.Done():
			return
		case <-time.After(pause):
		}
		helper, err = try()
	}
	switch {
	case err == nil:
		defer helper.Close()
		state.progress.Store(&progress{note: "its helper was attached but has not started; the runtime may be too old", helper: helper})
	case errors.Is(err, helpers.ErrPreloaded):
		state.progress.Store(&progress{note: "its helper was to load as it started, and has not yet; the runtime may be too old"})
	default:
		state.progress.Store(&progress{note: "no helper was attached: " + err.Error(), refused: enters})
		if _, alive := runtime.Running(p.PID); alive && ctx.Err() == nil {
			d.Kernel.Warn("cannot attach a helper", "pid", p.PID, "error", err)
		}
	}
	state.settle()
	<-ctx.Done()
}

// awaitServing also finds a server that has not called listen itself, or did so on a Unix socket.
func (d *Driver) awaitServing(ctx context.Context, p *runtime.Process) error {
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
func (d *Driver) handlerOf(p *runtime.Process, dir *os.File, signal unix.Signal) (helpers.Handler, error) {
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

// Detach makes the helper inert.
func (d *Driver) Detach(p *runtime.Process) {
	if state := runtime.StateOf[process](p); state.stop != nil {
		state.stop()
	}
}

// Note says why no helper is at work, or is "".
func (d *Driver) Note(p *runtime.Process) string {
	now := runtime.StateOf[process](p).progress.Load()
	if now == nil {
		now = &progress{forbidden: errOff}
	}
	if helper, ok := now.helper.(fallible); ok {
		if err := helper.Err(); err != nil {
			return err.Error()
		}
	}
	var state uint8
	if !now.withdrawn && d.helped.Lookup(p.PID, &state) == nil {
		if state == helperOff {
			return "its helper has turned itself off after an error; the next agent tries again"
		}
		return ""
	}
	if now.forbidden != nil {
		return fmt.Sprintf("without its helper, %s; %v", d.Kernel.WithoutParent(), now.forbidden)
	}
	return now.note
}
