package proc_test

import (
	"net"
	"os"
	"os/exec"
	"path/filepath"
	"slices"
	"strings"
	"testing"

	"github.com/underspan/underspan/agent/internal/agenttest"
	"github.com/underspan/underspan/agent/internal/clock"
	"github.com/underspan/underspan/agent/internal/proc"
	"github.com/underspan/underspan/internal/testenv"
)

func TestLifeOfAProcess(t *testing.T) {
	shell, err := os.ReadFile("/bin/sh")
	agenttest.Must(t, err)
	const name = "a) R (b"
	exe, err := filepath.EvalSymlinks(agenttest.WriteFile(t, name, string(shell)))
	agenttest.Must(t, err)
	cmd := exec.Command(exe, "-c", agenttest.IdleScript, "", "last")
	cmd.Env, cmd.Dir = []string{"A=1", "B=two words"}, "/"
	before := clock.Boot()
	p := agenttest.Idle(t, cmd)
	agenttest.Must(t, os.Remove(exe))

	stat, err := proc.ReadStat(p.PID)
	const rounding = 10e6
	if err != nil || !stat.Live || stat.Comm != name || int(stat.Parent) != os.Getpid() ||
		stat.Started < before-rounding || stat.Started > clock.Boot() {
		t.Errorf("got %+v (%v) for a process started after %d", stat, err, before)
	}
	if proc.Exe(p.PID) != exe || proc.Cwd(p.PID) != "/" {
		t.Errorf("got executable %q in %q", proc.Exe(p.PID), proc.Cwd(p.PID))
	}
	if !slices.Equal(proc.Args(p.PID), cmd.Args) || !slices.Equal(proc.Environ(p.PID), cmd.Env) {
		t.Errorf("got arguments %q and environment %q", proc.Args(p.PID), proc.Environ(p.PID))
	}
	if all, _ := proc.List(""); !slices.Contains(all, p.PID) || !proc.MayHaveChildren(stat.Parent) {
		t.Error("the process is not listed, or not as a child")
	}
}

func TestAProcessThatHasEnded(t *testing.T) {
	cmd := agenttest.Shell(agenttest.IdleScript)
	pid := agenttest.Unreaped(t, cmd)
	agenttest.Must(t, cmd.Process.Kill())
	agenttest.Eventually(t, "the zombie is not live", func() bool {
		stat, err := proc.ReadStat(pid)
		return err == nil && !stat.Live
	})
	_ = cmd.Wait() // It was killed.
	if _, err := proc.ReadStat(pid); err == nil || proc.Exe(pid) != "" || proc.Args(pid) != nil || proc.MayHaveChildren(pid) {
		t.Error("a process that is gone can still be read")
	}
}

func TestHugeEnvironmentKeepsWholeEntries(t *testing.T) {
	cmd := agenttest.Shell(agenttest.IdleScript)
	for letter := 'A'; letter < 'M'; letter++ {
		cmd.Env = append(cmd.Env, string(letter)+"="+strings.Repeat("x", 100_000))
	}
	if got := proc.Environ(agenttest.Idle(t, cmd).PID); !slices.Equal(got, cmd.Env[:10]) {
		t.Errorf("got %d entries, want the 10 that fit in 1 MiB", len(got))
	}
}

func TestListTakesInNestedCgroups(t *testing.T) {
	fence := agenttest.FakeCgroup(t, 5, 0)
	nested := filepath.Join(fence, "a", "b")
	agenttest.Must(t, os.MkdirAll(nested, 0o755))
	agenttest.SetMembers(t, nested, 6, 7)
	link := filepath.Join(t.TempDir(), "link")
	agenttest.Must(t, os.Symlink(fence, link))
	if got, err := proc.List(link); err != nil || !slices.Equal(got, []uint32{5, 6, 7}) {
		t.Errorf("got %v (%v)", got, err)
	}
}

func TestListeners(t *testing.T) {
	holder := func(socket any) uint32 {
		file, err := socket.(interface{ File() (*os.File, error) }).File()
		agenttest.Must(t, err)
		defer file.Close()
		cmd := agenttest.Shell(agenttest.IdleScript)
		cmd.ExtraFiles = []*os.File{file}
		return agenttest.Idle(t, cmd).PID
	}
	for _, host := range []string{"127.0.0.1", "[::1]"} {
		t.Run(host, func(t *testing.T) {
			listener, err := net.Listen("tcp", host+":0")
			if err != nil {
				testenv.Missing(t, err)
			}
			defer listener.Close()
			other, err := net.Listen("tcp", host+":0")
			agenttest.Must(t, err)
			defer other.Close()
			client, err := net.Dial("tcp", listener.Addr().String())
			agenttest.Must(t, err)
			defer client.Close()
			accepted, err := listener.Accept()
			agenttest.Must(t, err)
			defer accepted.Close()

			pids := []uint32{holder(listener), holder(other), holder(client), holder(accepted)}
			if got := proc.Listeners(pids, []uint16{listener.Addr().(*net.TCPAddr).AddrPort().Port()}); !slices.Equal(got, pids[:1]) {
				t.Errorf("got %v, want the first of %v", got, pids)
			}
		})
	}
}
