// Package command runs the command of "underspan exec" much as a shell would, but in a cgroup of its
// own and held at its first instruction until it is traced.
package command

import (
	"errors"
	"fmt"
	"io/fs"
	"os"
	"os/exec"
	"os/signal"
	"path/filepath"
	"runtime"
	"strings"
	"syscall"

	"golang.org/x/sys/unix"
)

// Exit statuses, as in a shell.
const (
	notExecutable = 126
	notFound      = 127
	signalled     = 128
)

// StartError says why a command could not be run, and with which status a shell would exit.
type StartError struct {
	Status  int
	message string
}

func (e *StartError) Error() string { return e.message }

func startError(name string, err error) error {
	status := notExecutable
	var reason string
	errno, _ := errors.AsType[syscall.Errno](err)
	switch {
	case errors.Is(err, exec.ErrNotFound):
		status, reason = notFound, "command not found; check its spelling and PATH, which sudo resets"
	case errors.Is(err, fs.ErrNotExist):
		status, reason = notFound, "no such file; check the path, and the #! line of a script"
	case errno == syscall.EPERM:
		reason = "cannot be held at its start, as ptrace is refused; allow ptrace, or start it yourself and use underspan run --pid"
	case errors.Is(err, fs.ErrPermission):
		reason = "permission denied; make it executable with chmod +x"
	case errno == syscall.ENOEXEC:
		reason = "not a program for this machine; if it is a script, start it with a #! line"
	case errno != 0:
		reason = errno.Error()
	default:
		reason = err.Error()
	}
	return &StartError{status, name + ": " + reason}
}

// Command is a program that has been found, with its arguments.
type Command struct {
	// Args start with its name.
	Args []string
	// Env is its environment. If it is nil, that is this process's.
	Env []string

	path    string
	signals chan os.Signal
	process *os.Process
}

// New finds args[0]. From then until Close, signals no longer end this process: they are the command's.
func New(args []string) (*Command, error) {
	path, err := exec.LookPath(args[0])
	if errors.Is(err, exec.ErrNotFound) && !strings.Contains(args[0], "/") && isOnPath(args[0]) {
		err = fs.ErrPermission
	}
	if err != nil && !errors.Is(err, exec.ErrDot) {
		return nil, startError(args[0], err)
	}
	c := &Command{path: path, Args: args, signals: make(chan os.Signal, 32)}
	for _, sig := range []os.Signal{
		syscall.SIGHUP, syscall.SIGINT, syscall.SIGQUIT, syscall.SIGTERM, syscall.SIGUSR1, syscall.SIGUSR2,
		syscall.SIGALRM, syscall.SIGWINCH, syscall.SIGPIPE,
	} {
		// One that is ignored, as under nohup, has to stay so for the command to inherit that.
		if !signal.Ignored(sig) {
			signal.Notify(c.signals, sig)
		}
	}
	return c, nil
}

func isOnPath(name string) bool {
	for _, dir := range filepath.SplitList(os.Getenv("PATH")) {
		if info, err := os.Stat(filepath.Join(dir, name)); err == nil && !info.IsDir() {
			return true
		}
	}
	return false
}

// Close stops catching signals, but for SIGPIPE: a closed terminal or pipe must not prevent cleaning up.
func (c *Command) Close() {
	signal.Ignore(syscall.SIGPIPE)
	signal.Stop(c.signals)
}

// Run starts the command with this process's standard streams, calls prepare while it
// is stopped before its first instruction, forwards signals to it, and returns its exit status. If
// prepare fails, the command never runs.
func (c *Command) Run(prepare func(pid uint32) error) (int, error) {
	for len(c.signals) > 0 {
		if sig := (<-c.signals).(syscall.Signal); sig != syscall.SIGWINCH && sig != syscall.SIGPIPE {
			return signalled + int(sig), nil
		}
	}
	if err := c.start(prepare); err != nil {
		return 0, err
	}
	done := make(chan struct{})
	defer close(done)
	go c.forward(done)

	state, err := c.process.Wait()
	if err != nil {
		return 0, fmt.Errorf("wait for %s: %w", c.Args[0], err)
	}
	if status := state.Sys().(syscall.WaitStatus); status.Signaled() {
		return signalled + int(status.Signal()), nil
	}
	return state.ExitCode(), nil
}

func (c *Command) start(prepare func(pid uint32) error) (err error) {
	// The tracer of a process is one thread.
	runtime.LockOSThread()
	defer runtime.UnlockOSThread()

	c.process, err = os.StartProcess(c.path, c.Args, &os.ProcAttr{
		Env:   c.Env,
		Files: []*os.File{os.Stdin, os.Stdout, os.Stderr},
		Sys:   &syscall.SysProcAttr{Ptrace: true},
	})
	if err != nil {
		return startError(c.Args[0], err)
	}
	pid := c.process.Pid
	// WNOWAIT leaves the status of a command that was killed meanwhile for Run to collect.
	for err = unix.EINTR; errors.Is(err, unix.EINTR); {
		err = unix.Waitid(unix.P_PID, pid, new(unix.Siginfo), unix.WSTOPPED|unix.WEXITED|unix.WNOWAIT, nil)
	}
	if err == nil {
		err = prepare(uint32(pid))
	}
	if err == nil {
		if err = unix.PtraceDetach(pid); err == nil || errors.Is(err, unix.ESRCH) {
			return nil
		}
	}
	_ = c.process.Kill()
	_, _ = c.process.Wait()
	return fmt.Errorf("start %s: %w", c.Args[0], err)
}

func (c *Command) forward(done <-chan struct{}) {
	for {
		select {
		case <-done:
			return
		case sig := <-c.signals:
			if sig != syscall.SIGPIPE && !c.gotFromTerminal(sig) {
				_ = c.process.Signal(sig) // fails only once it has ended
			}
		}
	}
}

// gotFromTerminal reports whether the command has the signal already. A terminal signals its whole
// foreground process group, and many programs take a second Ctrl-C as an order to quit at once.
func (c *Command) gotFromTerminal(sig os.Signal) bool {
	if sig != syscall.SIGINT && sig != syscall.SIGQUIT && sig != syscall.SIGWINCH {
		return false
	}
	tty, err := unix.Open("/dev/tty", unix.O_RDONLY|unix.O_NONBLOCK|unix.O_CLOEXEC, 0)
	if err != nil {
		return false
	}
	defer func() { _ = unix.Close(tty) }()
	foreground, err := unix.IoctlGetUint32(tty, unix.TIOCGPGRP)
	if err != nil || int(foreground) != unix.Getpgrp() {
		return false
	}
	group, err := unix.Getpgid(c.process.Pid)
	return err == nil && group == int(foreground)
}
