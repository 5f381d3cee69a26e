package harness

import (
	"context"
	"errors"
	"fmt"
	"io"
	"os"
	"os/exec"
	"strconv"
	"strings"
	"syscall"
	"testing"

	"github.com/underspan/underspan/internal/rig"
)

// maxShown bounds what a failed test prints of a process's log.
const maxShown = 4 << 10

// Command says how to start a process.
type Command struct {
	// Name becomes its OTEL_SERVICE_NAME.
	Name string
	Args []string
	// Env is all of its environment, but for PATH and a default LISTEN.
	Env []string
	// Tweak, if set, has the last word.
	Tweak func(*exec.Cmd)
}

// Process is a started Command. It and its children are killed when the test ends.
type Process struct {
	*rig.Process
	Name string
	// Addr is where it listens, once it is Ready.
	Addr  string
	Stdin io.WriteCloser

	// secure says that Dial must speak TLS.
	secure bool
	place  Place
}

// Start starts c and does not wait for it.
func (p Place) Start(t *testing.T, c Command) *Process {
	t.Helper()
	cmd := exec.Command(c.Args[0], c.Args[1:]...)
	cmd.SysProcAttr = rig.Detached()
	cmd.Env = append([]string{"PATH=" + os.Getenv("PATH"), "LISTEN=" + p.anyPort()}, c.Env...)
	if c.Name != "" {
		cmd.Env = append(cmd.Env, "OTEL_SERVICE_NAME="+c.Name)
	}
	stdin, err := cmd.StdinPipe()
	Check(t, err)
	if c.Tweak != nil {
		c.Tweak(cmd)
	}
	process := &Process{Name: c.Name, Stdin: stdin, place: p}
	Check(t, p.inNetwork(func() (err error) {
		process.Process, err = rig.Spawn(cmd, p.Fence)
		return err
	}))
	t.Cleanup(func() {
		log := process.Stderr.String()
		if t.Failed() && !process.EndedBy(syscall.SIGKILL) && (strings.Count(log, "\n") > 1 || !rig.ReadyLine.MatchString(log)) {
			t.Logf("log of %s (PID %d):\n%s", cmd, process.PID, log[max(0, len(log)-maxShown):])
		}
		process.Kill()
	})
	return process
}

// Run runs a program that must succeed, and returns its standard output.
func (p Place) Run(t *testing.T, args ...string) string {
	t.Helper()
	process := p.Start(t, Command{Args: args})
	if status := process.Wait(t); status != 0 {
		t.Fatalf("%s ended with status %d", process.Cmd, status)
	}
	return process.Stdout.String()
}

// Ready waits for the line that says where the process listens.
func (p *Process) Ready(t *testing.T) *Process {
	t.Helper()
	ctx, cancel := context.WithTimeout(context.Background(), 3*Patience)
	defer cancel()
	var err error
	if p.Addr, err = p.AwaitReady(ctx); err != nil {
		t.Fatalf("%s never became ready: %v", p.Cmd, err)
	}
	return p
}

// Listening waits until a server that logs no ready line takes connections at addr.
func (p *Process) Listening(t *testing.T, addr string) *Process {
	t.Helper()
	p.Addr = addr
	Eventually(t, func() error {
		conn, err := p.place.dial(addr)
		if err == nil {
			conn.Close()
		}
		return err
	})
	return p
}

// Wait returns the exit status, or -1 if a signal ended the process.
func (p *Process) Wait(t *testing.T) int {
	t.Helper()
	if !p.EndsWithin(5 * Patience) {
		t.Fatalf("%s does not end", p.Cmd)
	}
	return p.Status()
}

// Signal sends the process a signal.
func (p *Process) Signal(t *testing.T, signal syscall.Signal) {
	t.Helper()
	Check(t, p.Cmd.Process.Signal(signal))
}

// Freeze stops the process, and waits until that has taken effect. SIGCONT undoes it.
func (p *Process) Freeze(t *testing.T) {
	t.Helper()
	p.Signal(t, syscall.SIGSTOP)
	p.AwaitFrozen(t)
}

// AwaitFrozen waits until the process has been stopped by a signal.
func (p *Process) AwaitFrozen(t *testing.T) {
	t.Helper()
	Eventually(t, func() error {
		if !strings.Contains(p.Proc(t, "status"), "State:\tT") {
			return errors.New("the process has not stopped")
		}
		return nil
	})
}

// Proc returns a file from the process's directory in /proc.
func (p *Process) Proc(t *testing.T, name string) string {
	t.Helper()
	data, err := os.ReadFile(p.procPath(name))
	Check(t, err)
	return string(data)
}

func (p *Process) procPath(name string) string { return fmt.Sprintf("/proc/%d/%s", p.PID, name) }

// Threads returns the IDs of the process's threads.
func (p *Process) Threads(t *testing.T) (ids []int) {
	t.Helper()
	entries, err := os.ReadDir(p.procPath("task"))
	Check(t, err)
	for _, entry := range entries {
		id, err := strconv.Atoi(entry.Name())
		Check(t, err)
		ids = append(ids, id)
	}
	return ids
}

// Port returns the port of Addr.
func (p *Process) Port() string { return p.Addr[strings.LastIndex(p.Addr, ":")+1:] }
