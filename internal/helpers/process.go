package helpers

import (
	"context"
	"crypto/rand"
	"errors"
	"fmt"
	"io/fs"
	"math"
	"net/netip"
	"os"
	"path"
	"runtime"
	"slices"
	"strconv"
	"strings"
	"sync"
	"time"

	"github.com/prometheus/procfs"
	"golang.org/x/sys/unix"
)

const (
	// settling is how old a process must be, unless it serves. One that ends sooner is not worth a signal.
	settling = time.Second
	// startup is how long a runtime is given to set its signal handler.
	startup = 5 * time.Second
	// patience is how long a process is given to act on a signal. It may be stopped, or in a call that blocks.
	patience = 10 * time.Minute
	// grace is what is left of that once the agent stops.
	grace = 3 * time.Second
	// longestTurn is how long one process may keep others waiting.
	longestTurn = 5 * time.Second
	forever     = math.MaxInt64

	ticksPerSecond = 100

	// directoryPrefix begins the name of a directory that is made for an attach, in one of temporaryHomes.
	directoryPrefix = ".underspan-"
)

var temporaryHomes = []string{"/tmp", "/dev/shm"}

// Handler is how a process handles a signal: the address of a function, or 0 or 1 for none, and sigaction's flags.
type Handler struct{ Address, Flags uint64 }

// Process is a running process whose executable is that of a runtime with a helper.
type Process struct {
	PID int
	// Dir is its directory in /proc. Signals go through it, so none reaches a successor with the same ID.
	Dir *os.File
	// Handler asks the kernel. It fails if the process runs another executable by now.
	Handler func(unix.Signal) (Handler, error)
	// AwaitServing returns once the process has begun to listen or has taken a request, or with the context's error.
	AwaitServing func(context.Context) error
	// HasServed reports whether it has taken a request since the agent came.
	HasServed func() bool
	// Visiting is told of each connection to its inspector, before a request is sent on that.
	Visiting func(from, to netip.AddrPort)
}

// ErrPreloaded says that a process has its helper from its start, and that its agent is alive.
var ErrPreloaded = errors.New("it was started with a helper")

// ErrPostponed is in an error whose cause may pass, so that another try is worth it. Any other refusal is for good.
var ErrPostponed = errors.New("not now")

// postponed is such a cause.
type postponed string

func (e postponed) Error() string { return string(e) }
func (e postponed) Unwrap() error { return ErrPostponed }

// turn is a lock that is lost after longestTurn. It has room for one.
type turn chan struct{}

func (t turn) take(ctx context.Context) (end func(), err error) {
	select {
	case t <- struct{}{}:
	case <-ctx.Done():
		return nil, ctx.Err()
	}
	end = sync.OnceFunc(func() { <-t })
	time.AfterFunc(longestTurn, end)
	return end, nil
}

// target is a Process that is being attached to.
type target struct {
	Process
	proc procfs.Proc
	root *os.File
	env  []string
}

func openTarget(ctx context.Context, p Process) (t *target, err error) {
	t = &target{Process: p}
	if t.proc, err = procfs.NewProc(p.PID); err != nil {
		return nil, err
	}
	// Until its exec, a child has its parent's environment. One that was restored from a checkpoint never has one.
	_ = t.await(ctx, startup, func() error {
		const forkedWithoutExec = 0x40 // PF_FORKNOEXEC
		if stat, err := t.proc.Stat(); err != nil || stat.Flags&forkedWithoutExec == 0 {
			return err
		}
		return notYet("it has only been forked")
	})
	// In the middle of an exec, it has neither arguments nor an environment.
	if err := t.await(ctx, startup, func() (err error) {
		if len(t.options()) == 0 {
			return notYet("it has no command line")
		}
		t.env, err = t.proc.Environ()
		return err
	}); err != nil {
		return nil, err
	}
	t.root, err = os.Open(t.procPath("root"))
	return t, err
}

// preloaded reports whether the process was started with a helper whose agent is alive.
func (t *target) preloaded() bool {
	lock, err := t.open(path.Join(variable(t.env, lifelineVariable), jvmLifeline), unix.O_RDONLY)
	if err != nil {
		return false
	}
	defer lock.Close()
	return isHeld(lock) && slices.ContainsFunc(t.options(nodeVariable), func(word string) bool {
		return strings.HasPrefix(word, "--require=") && path.Base(word) == scriptName ||
			strings.HasPrefix(word, "-javaagent:") && path.Base(word) == jarName
	})
}

// settle waits until the process serves, or is old enough.
func settle(ctx context.Context, t *target) error {
	stat, err := t.proc.Stat()
	if err != nil {
		return err
	}
	young, cancel := context.WithTimeout(ctx, settling-ageOf(stat))
	defer cancel()
	_ = t.AwaitServing(young) // Either end will do.
	return ctx.Err()
}

func ageOf(stat procfs.ProcStat) time.Duration {
	var now unix.Timespec
	_ = unix.ClockGettime(unix.CLOCK_BOOTTIME, &now) // Every kernel has that clock.
	return time.Duration(now.Nano()) - time.Duration(stat.Starttime)*(time.Second/ticksPerSecond)
}

func sleep(ctx context.Context, d time.Duration) error {
	select {
	case <-ctx.Done():
	case <-time.After(d):
	}
	return ctx.Err()
}

// notYet is an error that may pass.
type notYet string

func (e notYet) Error() string { return string(e) }

// await repeats try for as long as it returns a notYet, the process lives and the limit allows.
func (t *target) await(ctx context.Context, limit time.Duration, try func() error) error {
	for began := time.Now(); ; {
		err, waited := try(), time.Since(began)
		if !errors.As(err, new(notYet)) || waited > limit {
			return err
		}
		if err := errors.Join(sleep(ctx, min(10*time.Millisecond+waited/4, 2*time.Second)), t.signal(0)); err != nil {
			return err
		}
	}
}

func (t *target) procPath(name string) string { return pathOf(t.Dir) + "/" + name }

// pathOf returns a path that leads to an open file.
func pathOf(f *os.File) string { return "/proc/self/fd/" + strconv.Itoa(int(f.Fd())) }

func (t *target) signal(signal unix.Signal) error {
	return unix.PidfdSendSignal(int(t.Dir.Fd()), signal, nil, 0)
}

// options returns the process's arguments, after the words of the named variables.
func (t *target) options(variables ...string) (words []string) {
	for _, name := range variables {
		words = append(words, strings.Fields(variable(t.env, name))...)
	}
	args, _ := t.proc.CmdLine() // It has ended, which the next step finds.
	return append(words, args...)
}

// mapped returns the path of the file in the first of the process's mappings that fits, or "".
func (t *target) mapped(fits func(*procfs.ProcMap) bool) string {
	mappings, _ := t.proc.ProcMaps() // As above.
	for _, m := range mappings {
		if fits(m) {
			return strings.TrimSuffix(m.Pathname, " (deleted)")
		}
	}
	return ""
}

func (t *target) mappedNamed(pattern string) string {
	return t.mapped(func(m *procfs.ProcMap) bool { return strings.Contains(m.Pathname, pattern) })
}

// handler returns the path of the file that holds a signal's handler, and its flags.
func (t *target) handler(signal unix.Signal) (file string, flags uint64, err error) {
	h, err := t.Handler(signal)
	if err == nil && h.Address <= 1 {
		err = notYet("it has no handler for " + unix.SignalName(signal))
	}
	if err != nil {
		return "", 0, err
	}
	return t.mapped(func(m *procfs.ProcMap) bool {
		return uint64(m.StartAddr) <= h.Address && h.Address < uint64(m.EndAddr)
	}), h.Flags, nil
}

// open opens a path as the process would find it. No link leads out of its root, and no FIFO makes it wait.
func (t *target) open(name string, flags uint64) (*os.File, error) {
	if flags&unix.O_PATH == 0 {
		flags |= unix.O_NONBLOCK | unix.O_NOCTTY
	}
	fd, err := unix.Openat2(int(t.root.Fd()), name, &unix.OpenHow{
		Flags: flags | unix.O_CLOEXEC, Resolve: unix.RESOLVE_IN_ROOT | unix.RESOLVE_NO_MAGICLINKS,
	})
	if err != nil {
		return nil, &fs.PathError{Op: "open", Path: name, Err: err}
	}
	return os.NewFile(uintptr(fd), name), nil
}

func (t *target) has(name string) bool {
	f, err := t.open(name, unix.O_PATH)
	return err == nil && f.Close() == nil
}

// makeDirectory makes a directory that the process can read, among its temporary files.
func (t *target) makeDirectory() (dir *os.File, remove func(), err error) {
	for _, home := range temporaryHomes {
		if dir, remove, err = t.makeDirectoryIn(home); err == nil {
			return dir, remove, nil
		}
	}
	return nil, nil, fmt.Errorf("neither its /tmp nor its /dev/shm can be written: %w", err)
}

func (t *target) makeDirectoryIn(home string) (*os.File, func(), error) {
	parent, err := t.open(home, unix.O_DIRECTORY)
	if err != nil {
		return nil, nil, err
	}
	name, at := directoryPrefix+rand.Text(), int(parent.Fd())
	fd, err := -1, unix.Mkdirat(at, name, 0o700)
	if err == nil {
		fd, err = unix.Openat(at, name, unix.O_DIRECTORY|unix.O_NOFOLLOW|unix.O_CLOEXEC, 0)
	}
	if err != nil {
		return nil, nil, errors.Join(err, parent.Close())
	}
	dir := os.NewFile(uintptr(fd), path.Join(home, name))
	pid, _ := t.ownPID() // If it has ended, no file gets that name.
	remove := func() {
		// Whatever cannot be removed is small, and among temporary files.
		for _, file := range []string{nodeLifeline, jvmLifeline, scriptName, jarName, assemblyName(pid)} {
			_ = unix.Unlinkat(fd, file, 0)
		}
		_ = unix.Unlinkat(at, name, unix.AT_REMOVEDIR)
		dir.Close()
		parent.Close()
	}
	// The process may own the parent, and have put a directory of its own in this one's place.
	var stat unix.Stat_t
	if err = unix.Fstat(fd, &stat); err == nil && int(stat.Uid) != os.Geteuid() {
		err = fmt.Errorf("%s belongs to another user", dir.Name())
	}
	if err == nil {
		err = dir.Chmod(0o755)
	}
	if err != nil {
		remove()
		return nil, nil, err
	}
	return dir, remove, nil
}

// onSpareThread calls f on a thread that ends with it, so f may change the thread's namespaces and user.
func onSpareThread(f func() error) error {
	done := make(chan error)
	go func() {
		runtime.LockOSThread()
		if unix.Gettid() == os.Getpid() {
			// The main thread never ends, and /proc/self describes it. While it is held, another is used.
			defer runtime.UnlockOSThread()
			done <- onSpareThread(f)
			return
		}
		done <- f()
	}()
	return <-done
}
