// Package agenttest holds what the agent's tests share: real processes and cgroups, and a kernel that
// is not real.
package agenttest

import (
	"context"
	"io"
	"net/http"
	"os"
	"os/exec"
	"path/filepath"
	"strconv"
	"strings"
	"syscall"
	"testing"
	"time"

	"github.com/underspan/underspan/internal/rig"
	"github.com/underspan/underspan/internal/testenv"
)

// patience is how long a test waits for what should happen at once, on a slow and busy machine.
const patience = 30 * time.Second

// Eventually waits until done reports true.
func Eventually(t testing.TB, what string, done func() bool) {
	t.Helper()
	for deadline := time.Now().Add(patience); !done(); time.Sleep(2 * time.Millisecond) {
		if time.Now().After(deadline) {
			t.Fatalf("gave up waiting until %s", what)
		}
	}
}

// Must fails the test if err is not nil.
func Must(t testing.TB, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

// Contains checks that text holds each of parts.
func Contains(t testing.TB, text string, parts ...string) {
	t.Helper()
	for _, part := range parts {
		if !strings.Contains(text, part) {
			t.Errorf("%q is missing from:\n%s", part, text)
		}
	}
}

// WriteFile writes an executable file in a directory of its own, and returns its path.
func WriteFile(t testing.TB, name, text string) string {
	t.Helper()
	path := filepath.Join(t.TempDir(), name)
	Must(t, rig.WriteExecutable(path, []byte(text)))
	return path
}

// Process is a child that runs until it is stopped or the test ends.
type Process struct {
	PID uint32

	process *rig.Process
	// read is how much of the standard output has been returned.
	read int
}

// Start starts cmd with a standard input that stays open.
func Start(t testing.TB, cmd *exec.Cmd) *Process {
	t.Helper()
	if cmd.Stdin == nil {
		_, err := cmd.StdinPipe()
		Must(t, err)
	}
	process, err := rig.Spawn(cmd, "")
	Must(t, err)
	t.Cleanup(process.Kill)
	return &Process{PID: uint32(process.PID), process: process}
}

// Idle starts a command that runs IdleScript, and returns once it is waiting.
func Idle(t testing.TB, cmd *exec.Cmd) *Process {
	t.Helper()
	p := Start(t, cmd)
	p.Line(t)
	return p
}

// Unreaped starts a command that runs IdleScript, and returns once it is waiting. Unlike a Process it stays a zombie
// from when it is killed until it is waited for, or the test ends.
func Unreaped(t testing.TB, cmd *exec.Cmd) (pid uint32) {
	t.Helper()
	_, err := cmd.StdinPipe()
	Must(t, err)
	out, err := cmd.StdoutPipe()
	Must(t, err)
	Must(t, cmd.Start())
	t.Cleanup(func() { _, _ = cmd.Process.Kill(), cmd.Wait() })
	_, err = out.Read(make([]byte, 1))
	Must(t, err)
	return uint32(cmd.Process.Pid)
}

// IdleScript is a shell script for Idle.
const IdleScript = "echo ready; read line"

// Shell returns a command that runs script.
func Shell(script string) *exec.Cmd { return exec.Command("/bin/sh", "-c", script) }

// Line returns the next line of the process's standard output.
func (p *Process) Line(t testing.TB) string {
	t.Helper()
	ctx, cancel := context.WithTimeout(t.Context(), patience)
	defer cancel()
	var line string
	Must(t, p.process.Await(ctx, func() (whole bool) {
		line, _, whole = strings.Cut(p.unread(), "\n")
		return whole
	}))
	p.read += len(line) + 1
	return strings.TrimSpace(line)
}

func (p *Process) unread() string { return p.process.Stdout.String()[p.read:] }

// LinePID returns the PID on the next line of the process's standard output.
func (p *Process) LinePID(t testing.TB) uint32 {
	t.Helper()
	pid, err := strconv.ParseUint(p.Line(t), 10, 32)
	Must(t, err)
	return uint32(pid)
}

// Signal signals the process alone.
func (p *Process) Signal(t testing.TB, sig os.Signal) {
	t.Helper()
	Must(t, p.process.Cmd.Process.Signal(sig))
}

// Wait returns the rest of the standard output, and the exit status or -1.
func (p *Process) Wait() (output string, status int) {
	if !p.process.EndsWithin(2 * patience) {
		p.Stop()
	}
	return p.unread(), p.process.Status()
}

// Stop kills the process and its group.
func (p *Process) Stop() { p.process.Kill() }

// Cgroup makes an empty cgroup v2. Without one the test is skipped or, under CI, fails.
func Cgroup(t testing.TB) string {
	t.Helper()
	dir, err := rig.NewCgroup("agent-test-")
	if err != nil {
		testenv.Missing(t, err)
	}
	t.Cleanup(func() { Eventually(t, dir+" can be removed", func() bool { return syscall.Rmdir(dir) == nil }) })
	return dir
}

// CgroupRoot returns where cgroup v2 is mounted.
func CgroupRoot(t testing.TB) string {
	t.Helper()
	root, err := rig.CgroupRoot()
	if err != nil {
		testenv.Missing(t, err)
	}
	return root
}

// FakeCgroup makes a plain directory that lists pids as a cgroup does.
func FakeCgroup(t testing.TB, pids ...uint32) string {
	t.Helper()
	dir := t.TempDir()
	SetMembers(t, dir, pids...)
	return dir
}

// SetMembers replaces the members of a FakeCgroup.
func SetMembers(t testing.TB, dir string, pids ...uint32) {
	t.Helper()
	var list []byte
	for _, pid := range pids {
		list = append(strconv.AppendUint(list, uint64(pid), 10), '\n')
	}
	Must(t, os.WriteFile(filepath.Join(dir, "next"), list, 0o644))
	Must(t, os.Rename(filepath.Join(dir, "next"), filepath.Join(dir, "cgroup.procs")))
}

// Buffer collects output, and is safe for concurrent use.
type Buffer = rig.Output

// Get asks a server on addr for path, and returns the status code and the body.
func Get(t testing.TB, addr, path string) (int, string) {
	t.Helper()
	response, err := http.Get("http://" + addr + path)
	Must(t, err)
	defer response.Body.Close()
	body, err := io.ReadAll(response.Body)
	Must(t, err)
	return response.StatusCode, string(body)
}
