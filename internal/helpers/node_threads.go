package helpers

import (
	"fmt"
	"io"
	"os"
	"slices"
	"strconv"
	"strings"

	"github.com/prometheus/procfs"
	"golang.org/x/sys/unix"
)

// nearWakeup is how far from inspector.Wakeup the semaphore lies on which Node's thread for SIGUSR1 waits.
const nearWakeup = 256

// syscallOf returns the system call that a thread waits in and its first argument, or whether it is running.
func (t *target) syscallOf(thread string) (number int, argument uint64, running bool) {
	text, _ := os.ReadFile(t.procPath("task/" + thread + "/syscall")) // A thread that has ended is in none.
	number = -1
	_, _ = fmt.Sscanf(string(text), "%d %v", &number, &argument)
	return number, argument, strings.HasPrefix(string(text), "running")
}

// mainThread reports whether the main thread waits for events, or runs. Otherwise it is blocked or stopped.
func (t *target) mainThread(i inspector) (idle, running bool) {
	if stat, err := t.proc.Stat(); err != nil || strings.EqualFold(stat.State, "t") {
		return false, false
	}
	number, argument, running := t.syscallOf(strconv.Itoa(t.PID))
	return number >= 0 && int32(argument) == int32(i.Epoll), running
}

// loopHasRun reports whether Node has finished starting. Its epoll set is filled as the event loop first waits, and
// until then holds at most an io_uring.
func (t *target) loopHasRun(i inspector) bool {
	info, err := os.Open(t.procPath("fdinfo/" + strconv.Itoa(i.Epoll)))
	if err != nil {
		return false
	}
	defer info.Close()
	start, _ := io.ReadAll(io.LimitReader(info, 1<<10)) // What cannot be read shows nothing.
	return strings.Count(string(start), "tfd:") > 1
}

// awaitsSignal reports whether the thread that passes SIGUSR1 on to the event loop is there, and has done all of that.
func (t *target) awaitsSignal(i inspector) bool {
	threads, _ := os.ReadDir(t.procPath("task")) // A process that has ended has none.
	return slices.ContainsFunc(threads, func(thread os.DirEntry) bool {
		number, address, _ := t.syscallOf(thread.Name())
		return number == unix.SYS_FUTEX && max(address, i.Wakeup)-min(address, i.Wakeup) <= nearWakeup
	})
}

// hasWorkers reports whether the process is a cluster's primary. In doubt it is.
func (t *target) hasWorkers() bool {
	// libuv handles SIGCHLD from the first child on, which spares most processes the search.
	if handler, err := t.Handler(unix.SIGCHLD); err == nil && handler.Address <= 1 {
		return false
	}
	all, err := procfs.AllProcs()
	return err != nil || slices.ContainsFunc(all, func(p procfs.Proc) bool {
		if stat, err := p.Stat(); err != nil || stat.PPID != t.PID || stat.State == "Z" {
			return false
		}
		// In the middle of an exec, it has no command line.
		args, _ := p.CmdLine()
		env, err := p.Environ()
		return len(args) == 0 || err != nil || variable(env, workerVariable) != ""
	})
}
