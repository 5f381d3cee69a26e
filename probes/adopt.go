package probes

import (
	"cmp"
	"errors"
	"fmt"
	"io/fs"
	"log/slog"
	"os"
	"sync"
	"sync/atomic"
	"time"

	"github.com/cilium/ebpf"
	"github.com/cilium/ebpf/ringbuf"
	"golang.org/x/sys/unix"

	"github.com/underspan/underspan/internal/report"
	"github.com/underspan/underspan/probes/internal/bpf"
	"github.com/underspan/underspan/probes/internal/descriptors"
)

// releaseEvery is how often the members that cannot leave the sockhash by themselves are looked at.
const releaseEvery = 10 * time.Second

// Why a socket was not given the sockops callbacks, or not added to the sockhash.
var (
	errOldKernel   = errors.New("this kernel cannot give the sockops callbacks to an established socket, as Linux 6.12 can")
	errOtherCgroup = errors.New("they were opened in another cgroup")
	errUntouchable = errors.New("they are in the epoll set of a program that is not known to cope with a borrowed descriptor")
)

// callbackHooks says where each program belongs that gives an established socket the callbacks.
var callbackHooks = map[string]ebpf.AttachType{
	bpf.UsProgUsCallbacks4: ebpf.AttachCgroupInet4GetPeername,
	bpf.UsProgUsCallbacks6: ebpf.AttachCgroupInet6GetPeername,
}

// adopter gives the carriers to sockets that have connected without them. bpf/hooks/adopt.h is its other half. Its methods
// may be called from any goroutine.
type adopter struct {
	log *slog.Logger
	// sockhash is nil without header insertion. Otherwise requests has the sockets that the kernel wants added.
	sockhash *ebpf.Map
	requests *ringbuf.Reader
	serving  sync.WaitGroup
	// failed counts the sockets that could not be added.
	failed atomic.Uint64

	// mu is held for one socket at a time.
	mu      sync.Mutex
	program bpf.OnDemand
	// reservation is a socket of the agent's own, which holds a key of the sockhash for the one that is to join.
	reservation *os.File
	// noCallbacks is set once the kernel has shown that it cannot give them.
	noCallbacks bool
	// unseen counts the sockets that were added before their first call. Each takes an entry of us_conns though it may
	// stay idle, so at most half are spent on them.
	unseen uint32
}

// loadAdopter comes after the carriers. Before Linux 5.12 the programs for the callbacks are refused, and until 6.12 they
// fail, which shows only on a socket; each process's status says what that costs it.
func (t *Tracer) loadAdopter() {
	c := &t.carriers
	if len(c.programs) == 0 {
		return
	}
	var err error
	if c.callbacks, err = t.loader.Load(bpf.UsProgUsCallbacks4, bpf.UsProgUsCallbacks6); err != nil {
		t.log.Debug("established sockets cannot be given the sockops callbacks", "error", err)
	}
	c.adopter, err = startAdopter(t.loader, c.sockhash, err == nil, t.log)
	t.optional(report.Feature{
		Name: "adoption", Detail: "connections that are older than the agent get the carriers; before Linux 6.12, only event loops' headers",
		Lost: "headers and the TCP option on those connections", Remedy: "restart the clients, or wait for their pools to turn over",
	}, err)
}

// adopt is called once a process is selected and its program known. A copy of a process that has been here has only
// that one's sockets.
func (t *Tracer) adopt(pid, copyOf uint32, p *process) {
	if a := t.carriers.adopter; a != nil && !p.adopted && p.exe != nil && t.processes[copyOf] == nil {
		p.adopted, p.unadopted = true, a.adoptAll(pid)
	}
}

// startAdopter returns an adopter that adds sockets to sockhash, unless that is nil.
func startAdopter(loader *bpf.Loader, sockhash *ebpf.Map, hasCallbacks bool, log *slog.Logger) (*adopter, error) {
	programs, err := loader.Load(bpf.UsProgUsAdopt)
	if err != nil {
		return nil, err
	}
	a := &adopter{log: log, sockhash: sockhash, noCallbacks: !hasCallbacks}
	a.program.Program = programs[bpf.UsProgUsAdopt]
	if a.program.Slot, err = loader.Map(bpf.UsMapUsAdoption); err != nil || sockhash == nil {
		return a, err
	}
	joins, err := loader.Map(bpf.UsMapUsJoins)
	if err == nil {
		a.requests, err = ringbuf.NewReader(joins)
	}
	if err == nil {
		a.serving.Go(a.serve)
	}
	return a, err
}

func (a *adopter) close() (err error) {
	if a == nil || a.requests == nil {
		return nil
	}
	err = a.requests.Close()
	a.serving.Wait()
	if a.reservation != nil {
		err = errors.Join(err, a.reservation.Close())
	}
	return err
}

func (a *adopter) failures() uint64 {
	if a == nil {
		return 0
	}
	return a.failed.Load()
}

// serve adds the sockets that the kernel asks for, until the adopter is closed.
func (a *adopter) serve() {
	var record ringbuf.Record
	for due := time.Now().Add(releaseEvery); ; {
		a.requests.SetDeadline(due)
		switch err := a.requests.ReadInto(&record); {
		case err == nil:
			if err := a.serveRequest(record.RawSample); err != nil && !errors.Is(err, fs.ErrNotExist) {
				a.failed.Add(1)
				a.log.Debug("cannot add a socket to the sockhash", "error", err)
			}
		case !errors.Is(err, os.ErrDeadlineExceeded):
			return
		}
		if time.Now().After(due) {
			a.release()
			due = time.Now().Add(releaseEvery)
		}
	}
}

func (a *adopter) serveRequest(record []byte) error {
	request, _, err := view[bpf.UsJoinRequest](record)
	if err != nil {
		return err
	}
	table, err := descriptors.Open(request.Pid)
	if err != nil {
		return err
	}
	defer table.Close()
	return a.adopt(table, int(request.Fd), bpf.UsAdoption{Pid: request.Pid, Asked: true})
}

// release takes out of the sockhash the event loops' sockets that have no callbacks, and have proved not to carry HTTP.
func (a *adopter) release() {
	a.mu.Lock()
	needed := a.noCallbacks
	a.mu.Unlock()
	if !needed {
		return
	}
	for _, sk := range keysOf[uint64](a.sockhash) {
		a.mu.Lock()
		if leaves, _ := a.program.Run(&bpf.UsAdoption{Sk: sk, Step: bpf.UsAdoptionStepADOPT_RELEASE}); leaves {
			_ = a.sockhash.Delete(sk) // It may have closed meanwhile.
		}
		a.mu.Unlock()
	}
}

// adoptAll adopts the connections that a selected process has. It says what is lost on them, or returns "".
func (a *adopter) adoptAll(pid uint32) (lost string) {
	table, err := descriptors.Open(pid)
	var fds []int
	if err == nil {
		defer table.Close()
		fds, err = table.List()
	}
	if err != nil && !errors.Is(err, fs.ErrNotExist) {
		return "its connections that are older than the agent cannot be listed: " + err.Error()
	}
	var missed int
	var why error
	for _, fd := range fds {
		if err := a.adopt(table, fd, bpf.UsAdoption{Pid: pid}); err != nil && !errors.Is(err, fs.ErrNotExist) {
			missed, why = missed+1, cmp.Or(why, err)
		}
	}
	if missed == 0 {
		return ""
	}
	lost = "neither send nor read the TCP option, and get no inserted header"
	if errors.Is(why, errOldKernel) {
		lost = "neither send nor read the TCP option, and get an inserted header only in an event loop"
	}
	return fmt.Sprintf("%d connections that were older than the agent %s: %v; they recover as they are opened anew", missed, lost, why)
}

// adopt gives one socket what it needs. It borrows the descriptor only then, and only for a few system calls.
func (a *adopter) adopt(table *descriptors.Table, fd int, adoption bpf.UsAdoption) error {
	path, err := table.Path(fd)
	if err != nil {
		return err
	}
	defer unix.Close(path)
	a.mu.Lock()
	defer a.mu.Unlock()
	adoption.Fd, adoption.Step = uint32(path), bpf.UsAdoptionStepADOPT_SURVEY
	if needed, err := a.program.Run(&adoption); !needed {
		return err
	}
	joins := adoption.Joins && a.sockhash != nil && (adoption.Asked || a.unseen < a.sockhash.MaxEntries()/2)
	switch {
	case adoption.Untouchable:
		return errUntouchable
	case !joins && !adoption.LacksCallbacks:
		return nil
	case !joins && a.noCallbacks:
		return errOldKernel
	}

	borrowed, err := table.Borrow(fd)
	if err != nil {
		return err
	}
	defer unix.Close(borrowed)
	if adoption.LacksCallbacks {
		err = a.giveCallbacks(borrowed)
	}
	if !joins || err != nil && !errors.Is(err, errOldKernel) {
		return err
	}
	return cmp.Or(a.join(borrowed, &adoption), err)
}

// giveCallbacks acts on the socket that has just been surveyed.
func (a *adopter) giveCallbacks(borrowed int) error {
	if a.noCallbacks {
		return errOldKernel
	}
	if _, err := unix.Getpeername(borrowed); err != nil {
		return fs.ErrNotExist
	}
	var result bpf.UsAdoption
	if err := a.program.Slot.Lookup(uint32(0), &result); err != nil || !result.LacksCallbacks {
		return err
	}
	if result.Error == 0 {
		return errOtherCgroup
	}
	a.noCallbacks = true
	return errOldKernel
}

// join adds a socket to the sockhash, unless the kernel has changed its mind by the time that it holds the socket's lock.
func (a *adopter) join(borrowed int, adoption *bpf.UsAdoption) error {
	if a.reservation == nil {
		fd, err := connectToSelf()
		if err != nil {
			return fmt.Errorf("open a loopback connection: %w", err)
		}
		a.reservation = os.NewFile(uintptr(fd), "the sockhash's reservation")
	}
	key := adoption.Sk
	if err := a.sockhash.Update(key, uint32(a.reservation.Fd()), ebpf.UpdateNoExist); err != nil {
		return fmt.Errorf("reserve a place in the sockhash: %w", err)
	}
	adoption.Fd, adoption.Step = uint32(borrowed), bpf.UsAdoptionStepADOPT_PREPARE
	may, err := a.program.Run(adoption)
	if may {
		err = a.sockhash.Update(key, uint32(borrowed), ebpf.UpdateExist)
	}
	if adoption.Step = bpf.UsAdoptionStepADOPT_CONFIRM; may && err == nil {
		if may, err = a.program.Run(adoption); may {
			if !adoption.Asked {
				a.unseen++
			}
			return err
		}
	}
	_ = a.sockhash.Delete(key) // The kernel may have done so.
	// The reservation was deleted, or the connection has ended.
	if errors.Is(err, ebpf.ErrKeyNotExist) || errors.Is(err, unix.EOPNOTSUPP) {
		return nil
	}
	return err
}
