package probes

import (
	"errors"
	"os"
	"sync/atomic"
	"time"

	"github.com/cilium/ebpf"
	"golang.org/x/sys/unix"

	"github.com/underspan/underspan/internal/event"
	"github.com/underspan/underspan/probes/internal/bpf"
	"github.com/underspan/underspan/probes/internal/ring"
)

const (
	// drainEvery is how long events may wait in the ring. The kernel wakes the reader sooner if it fills.
	drainEvery = 50 * time.Millisecond
	// idleDrainEvery takes its place once there has been no event for idleAfter.
	idleDrainEvery = 500 * time.Millisecond
	idleAfter      = 2 * time.Second
	// clockEvery is how many events are read between two looks at the clock.
	clockEvery = 1024
)

type reader struct {
	ring *ring.Reader
	// bell is the ring again, for Go's own poller to wait on. A wait in a syscall would keep the runtime's monitor
	// thread spinning, which costs more than all else that an idle agent does.
	bell    *os.File
	event   event.Event
	stopped atomic.Bool
	// busy is about when the latest event was read.
	busy time.Time
	// lostProcessEvents is how many a Resync has made up for.
	lostProcessEvents uint64

	swept   time.Time
	unswept []bpf.UsRequestId
}

func (r *reader) open(events *ebpf.Map) (err error) {
	if r.ring, err = ring.Open(events.FD(), int(events.MaxEntries())); err != nil {
		return err
	}
	r.busy = time.Now()
	fd, err := unix.FcntlInt(uintptr(events.FD()), unix.F_DUPFD_CLOEXEC, 0)
	if err != nil {
		return err
	}
	err = unix.SetNonblock(fd, true)
	r.bell = os.NewFile(uintptr(fd), "the ring buffer")
	return err
}

func (r *reader) close() (err error) {
	if r.bell != nil {
		err = r.bell.Close()
	}
	if r.ring != nil {
		err = errors.Join(err, r.ring.Close())
	}
	return err
}

// Read hands over the events of the next 50 ms, or 500 ms if it is idle, or, after Stop, all that are left.
func (t *Tracer) Read(handle func(*event.Event)) error {
	r := &t.reader
	if !r.stopped.Load() {
		if err := t.drainWhenWoken(handle); err != nil {
			return err
		}
	}
	if err := t.drain(handle); err != nil {
		return err
	}
	if lost := t.lostNews(); lost != r.lostProcessEvents {
		r.lostProcessEvents = lost
		t.makeUpForLostNews()
		handle(&event.Event{Kind: event.Resync})
	}
	t.sweep(time.Now())
	return nil
}

// drainWhenWoken returns once it is time to drain unasked.
func (t *Tracer) drainWhenWoken(handle func(*event.Event)) (err error) {
	r := &t.reader
	raw, err := r.bell.SyscallConn()
	if err != nil {
		return err
	}
	began, wait := time.Now(), drainEvery
	if began.Sub(r.busy) > idleAfter && len(r.unswept) == 0 {
		wait = idleDrainEvery
	}
	if err := r.bell.SetReadDeadline(began.Add(wait)); err != nil {
		return err
	}
	// The first call comes at once, which makes up for any wake-up since the last wait.
	waitErr := raw.Read(func(uintptr) bool {
		err = t.drain(handle)
		return err != nil || wait == idleDrainEvery && r.busy.After(began)
	})
	if err != nil || errors.Is(waitErr, os.ErrDeadlineExceeded) {
		return err
	}
	return waitErr
}

// drain reads what the ring holds now; unless tracing has stopped, for at most drainEvery. It does not follow the hooks as they
// write, which would slow both.
func (t *Tracer) drain(handle func(*event.Event)) error {
	r := &t.reader
	if !r.ring.Refresh() {
		return nil
	}
	began := time.Now()
	for n := 1; n%clockEvery != 0 || r.stopped.Load() || time.Since(began) < drainEvery; n++ {
		record, ok := r.ring.Next()
		if !ok {
			break
		}
		if err := decode(record, &r.event); err != nil {
			return err
		}
		r.busy = began
		if (r.event.Kind < event.Fork || !t.takeNews(&r.event)) && !t.visits.take(&r.event) {
			handle(&r.event)
		}
	}
	return nil
}
