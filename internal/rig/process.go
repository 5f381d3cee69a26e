package rig

import (
	"context"
	"errors"
	"fmt"
	"os"
	"os/exec"
	"os/signal"
	"path/filepath"
	"regexp"
	"strings"
	"sync"
	"syscall"
	"time"
)

const (
	stopTimeout = 20 * time.Second
	// outputTimeout is how long descendants may hold the output open once a process has exited.
	outputTimeout = 30 * time.Second
	maxOutput     = 16 << 20
	logLines      = 20
)

// Output keeps the first 16 MiB of what is written to it. It is safe for concurrent use.
type Output struct {
	mu   sync.Mutex
	text strings.Builder
}

func (o *Output) Write(data []byte) (int, error) {
	o.mu.Lock()
	defer o.mu.Unlock()
	o.text.Write(data[:min(len(data), maxOutput-o.text.Len())])
	return len(data), nil
}

func (o *Output) String() string {
	o.mu.Lock()
	defer o.mu.Unlock()
	return o.text.String()
}

// Process is a started command.
type Process struct {
	Cmd *exec.Cmd
	PID int
	// Stdout and Stderr collect the streams that Cmd sends nowhere else.
	Stdout, Stderr Output

	done chan struct{}
	// err may be read once done is closed.
	err error
}

// Detached returns the attributes of a process that dies with the caller. In a session of its own it does not see
// Ctrl-C, and is stopped in its turn.
func Detached() *syscall.SysProcAttr {
	return &syscall.SysProcAttr{Setsid: true, Pdeathsig: syscall.SIGKILL}
}

// A background job starts with SIGINT ignored, and one under nohup with SIGHUP. Children would inherit that, but
// they get the default action for a signal that is caught. Go catches SIGQUIT in any case.
var catchIgnoredSignals = sync.OnceFunc(func() {
	for _, sig := range []os.Signal{syscall.SIGINT, syscall.SIGHUP} {
		if signal.Ignored(sig) {
			signal.Notify(make(chan os.Signal, 1), sig)
		}
	}
})

// Spawn starts cmd in the cgroup with that directory, or in the caller's if it is "". A cmd without attributes is
// Detached.
func Spawn(cmd *exec.Cmd, cgroup string) (*Process, error) {
	catchIgnoredSignals()
	p := &Process{Cmd: cmd, done: make(chan struct{})}
	if cmd.Stdout == nil {
		cmd.Stdout = &p.Stdout
	}
	if cmd.Stderr == nil {
		cmd.Stderr = &p.Stderr
	}
	if cmd.SysProcAttr == nil {
		cmd.SysProcAttr = Detached()
	}
	if cgroup != "" {
		dir, err := os.Open(cgroup)
		if err != nil {
			return nil, err
		}
		defer dir.Close()
		cmd.SysProcAttr.UseCgroupFD, cmd.SysProcAttr.CgroupFD = true, int(dir.Fd())
	}
	cmd.WaitDelay = outputTimeout
	if err := cmd.Start(); err != nil {
		return nil, err
	}
	p.PID = cmd.Process.Pid
	go func() {
		defer close(p.done)
		p.err = cmd.Wait()
	}()
	return p, nil
}

// Ended reports whether the process has exited and all of its output has arrived.
func (p *Process) Ended() bool {
	select {
	case <-p.done:
		return true
	default:
		return false
	}
}

// EndsWithin waits that long for the process to end, and reports whether it has.
func (p *Process) EndsWithin(limit time.Duration) bool {
	select {
	case <-p.done:
	case <-time.After(limit):
	}
	return p.Ended()
}

// Status returns the exit status of a process that has Ended, or -1 if a signal ended it.
func (p *Process) Status() int { return p.Cmd.ProcessState.ExitCode() }

// EndedBy reports whether this signal has ended the process.
func (p *Process) EndedBy(sig syscall.Signal) bool {
	return p.Ended() && p.Cmd.ProcessState.Sys().(syscall.WaitStatus).Signal() == sig
}

// Await waits until done reports true. It fails once the process or the context has ended.
func (p *Process) Await(ctx context.Context, done func() bool) error {
	for ; ctx.Err() == nil; time.Sleep(5 * time.Millisecond) {
		ended := p.Ended()
		if done() {
			return nil
		}
		if ended {
			return fmt.Errorf("it has ended (%s)", p.Cmd.ProcessState)
		}
	}
	return ctx.Err()
}

// AwaitMatch returns the submatches of pattern as soon as output holds it.
func (p *Process) AwaitMatch(ctx context.Context, output *Output, pattern *regexp.Regexp) (match []string, err error) {
	err = p.Await(ctx, func() bool {
		match = pattern.FindStringSubmatch(output.String())
		return match != nil
	})
	return match, err
}

// SignalGroup signals the process and its children, as a terminal does.
func (p *Process) SignalGroup(sig syscall.Signal) {
	// Once it has ended, its ID may be another's.
	if !p.Ended() {
		_ = syscall.Kill(-p.PID, sig) // It may have ended just now.
	}
}

// Kill ends the process and its children with SIGKILL, and waits.
func (p *Process) Kill() {
	p.SignalGroup(syscall.SIGKILL)
	_ = p.Cmd.Process.Kill() // It may lead no group.
	<-p.done
}

// Stop ends the process with SIGTERM, or kills it if that takes too long, and waits for it. It returns an
// error, with the end of the log, if the process failed or had to be killed. It may be called again.
func (p *Process) Stop() error {
	if err := p.Cmd.Process.Signal(syscall.SIGTERM); err != nil && !errors.Is(err, os.ErrProcessDone) {
		return p.failure(err)
	}
	if !p.EndsWithin(stopTimeout) {
		p.Kill()
	}
	if p.err == nil || p.EndedBy(syscall.SIGTERM) {
		return nil
	}
	return p.failure(p.err)
}

func (p *Process) failure(err error) error {
	lines := strings.FieldsFunc(p.Stderr.String(), func(r rune) bool { return r == '\n' })
	var log strings.Builder
	for _, line := range lines[max(0, len(lines)-logLines):] {
		log.WriteString("\n  " + line)
	}
	return fmt.Errorf("%s: %w%s", filepath.Base(p.Cmd.Path), err, log.String())
}

// WriteExecutable writes a file that can be run at once, though other goroutines start processes. One that is there
// keeps its inode.
func WriteExecutable(path string, data []byte) error {
	// A process forked while the file is open for writing would keep it from being run.
	syscall.ForkLock.RLock()
	defer syscall.ForkLock.RUnlock()
	return os.WriteFile(path, data, 0o755)
}
