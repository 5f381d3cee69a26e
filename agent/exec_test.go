package agent

import (
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"slices"
	"strings"
	"syscall"
	"testing"

	"golang.org/x/sys/unix"

	"github.com/underspan/underspan/agent/internal/agenttest"
	"github.com/underspan/underspan/agent/internal/proc"
)

// wait is the end of a script that has set its traps.
const wait = "; echo ready; while :; do sleep 0.02; done"

// fenced returns an agent that runs script below parent.
func fenced(t *testing.T, kernel, parent, script string) (*exec.Cmd, *agenttest.Buffer) {
	cmd, stderr := child(t, kernel, "exec", "--cgroup", parent, "--", "sh", "-c", script)
	cmd.Env = append(cmd.Env, "TEST_CGROUP_ROOT="+agenttest.CgroupRoot(t))
	return cmd, stderr
}

func expectEnd(t *testing.T, agent *agenttest.Process, stdout string, status int) {
	t.Helper()
	if gotStdout, gotStatus := agent.Wait(); gotStdout != stdout || gotStatus != status {
		t.Errorf("got %q and status %d, want %q and %d", gotStdout, gotStatus, stdout, status)
	}
}

func subgroups(parent string) []string {
	files, _ := filepath.Glob(parent + "/*/cgroup.procs")
	for i := range files {
		files[i] = filepath.Dir(files[i])
	}
	return files
}

func expectNoSubgroup(t *testing.T, parent string) {
	t.Helper()
	if left := subgroups(parent); len(left) > 0 {
		t.Errorf("left behind: %v", left)
	}
}

func TestExecHoldsTheCommandUntilItIsAttached(t *testing.T) {
	// Without TEST_CGROUP_ROOT, this is a machine with cgroup v1 alone.
	cmd, stderr := child(t, "slow", "exec", "echo", "--first", "word")
	cmd.Env = append(cmd.Env, "OTEL_SERVICE_NAME=greeter", "UNDERSPAN_ALL=true")
	expectEnd(t, agenttest.Start(t, cmd), "attached to echo\n--first word\n", 0)
	agenttest.Contains(t, stderr.String(), "greeter", "/first")
	if strings.Contains(stderr.String(), "level=") {
		t.Errorf("the command's terminal got a log:\n%s", stderr)
	}
}

func TestExecPassesOnStreamsAndEnvironment(t *testing.T) {
	cmd, stderr := child(t, "", "exec", "--", "sh", "-c", `cat; cat <&3; echo "$WORD" >&2; grep TracerPid /proc/$$/status`)
	third, err := os.Open(agenttest.WriteFile(t, "third", "three\n"))
	agenttest.Must(t, err)
	defer third.Close()
	cmd.Stdin, cmd.ExtraFiles, cmd.Env = strings.NewReader("in\x00\n"), []*os.File{third}, append(cmd.Env, "WORD=inherited")
	expectEnd(t, agenttest.Start(t, cmd), "in\x00\nthree\nTracerPid:\t0\n", 0)
	agenttest.Contains(t, stderr.String(), "inherited\n")
}

func TestExecExitsAsTheCommandDid(t *testing.T) {
	for script, status := range map[string]int{"exit 0": 0, "exit 42": 42, "kill -KILL $$": 137} {
		cmd, stderr := child(t, "", "exec", "--", "sh", "-c", script)
		expectEnd(t, agenttest.Start(t, cmd), "", status)
		if strings.Contains(stderr.String(), "underspan:") {
			t.Errorf("%s: the agent added an error:\n%s", script, stderr)
		}
	}
}

func TestExecExplainsACommandThatCannotStart(t *testing.T) {
	plain := agenttest.WriteFile(t, "plain", "")
	agenttest.Must(t, os.Chmod(plain, 0o644))
	for _, c := range []struct {
		command string
		status  int
		want    string
	}{
		{"absent", 127, "absent: command not found"},
		{"./absent", 127, "no such file"},
		{agenttest.WriteFile(t, "orphan", "#!/absent\n"), 127, "the #! line"},
		{agenttest.WriteFile(t, "text", "echo hello\n"), 126, "start it with a #! line"},
		{plain, 126, "chmod +x"},
		{"plain", 126, "chmod +x"},
		{"/", 126, "is a directory"},
	} {
		cmd, stderr := child(t, "", "exec", "--", c.command, secret)
		cmd.Env = append(cmd.Env, "PATH="+filepath.Dir(plain))
		expectEnd(t, agenttest.Start(t, cmd), "", c.status)
		expectOneLine(t, stderr.String(), c.want)
		if strings.Contains(stderr.String(), secret) {
			t.Errorf("an argument is in %q", stderr)
		}
	}
}

func TestExecForwardsSignals(t *testing.T) {
	names := strings.Fields("HUP INT QUIT USR1 USR2 ALRM WINCH")
	cmd, _ := child(t, "", "exec", "--", "sh", "-c", `for s in `+strings.Join(names, " ")+`; do trap "echo $s" $s; done`+wait)
	agent := agenttest.Idle(t, cmd)
	for _, name := range names {
		agent.Signal(t, unix.SignalNum("SIG"+name))
		if got := agent.Line(t); got != name {
			t.Errorf("sent %s, and the command got %s", name, got)
		}
	}
	agent.Signal(t, syscall.SIGTERM)
	expectEnd(t, agent, "", 143)
}

func TestExecKeepsAnIgnoredSignalIgnored(t *testing.T) {
	cmd, _ := child(t, "", "exec", "--", "sh", "-c", "kill -HUP $$; echo alive")
	cmd.Path, cmd.Args = "/bin/sh", append([]string{"sh", "-c", `trap "" HUP; exec "$@"`, "nohup"}, cmd.Args...)
	expectEnd(t, agenttest.Start(t, cmd), "alive\n", 0)
}

func TestExecDoesNotRepeatCtrlC(t *testing.T) {
	keyboard, err := os.OpenFile("/dev/ptmx", os.O_RDWR|syscall.O_NOCTTY, 0)
	agenttest.Must(t, err)
	defer keyboard.Close()
	agenttest.Must(t, unix.IoctlSetPointerInt(int(keyboard.Fd()), unix.TIOCSPTLCK, 0))
	number, err := unix.IoctlGetUint32(int(keyboard.Fd()), unix.TIOCGPTN)
	agenttest.Must(t, err)
	terminal, err := os.OpenFile(fmt.Sprint("/dev/pts/", number), os.O_RDWR|syscall.O_NOCTTY, 0)
	agenttest.Must(t, err)
	defer terminal.Close()

	cmd, _ := child(t, "", "exec", "--", "sh", "-c", `trap "echo INT" INT; trap "exit 5" TERM`+wait)
	cmd.Stdin, cmd.SysProcAttr = terminal, &syscall.SysProcAttr{Setsid: true, Setctty: true}
	agent := agenttest.Idle(t, cmd)

	// Stopped, the agent takes its signal after the command has, so that a repeat would show.
	agent.Signal(t, syscall.SIGSTOP)
	_, err = keyboard.WriteString("\x03")
	agenttest.Must(t, err)
	if got := agent.Line(t); got != "INT" {
		t.Errorf("got %q", got)
	}
	agent.Signal(t, syscall.SIGCONT)
	agent.Signal(t, syscall.SIGTERM)
	expectEnd(t, agent, "", 5)
}

func TestExecServesWhenAskedTo(t *testing.T) {
	cmd, stderr := child(t, "", "exec", "--listen", "127.0.0.1:0", "--", "sh", "-c", agenttest.IdleScript)
	agenttest.Idle(t, cmd)
	_, status := agenttest.Get(t, awaitLog(t, stderr, "ready", "listen"), "/status")
	agenttest.Contains(t, status, `"processes":[{"pid":`)
}

func TestCommandOutlivesBrokenTracing(t *testing.T) {
	cmd, stderr := child(t, "broken", "exec", "--", "sh", "-c", `trap "exit 3" TERM`+wait)
	agent := agenttest.Idle(t, cmd)
	awaitLog(t, stderr, `"tracing has stopped; the command goes on"`, "error")
	agent.Signal(t, syscall.SIGTERM)
	expectEnd(t, agent, "", 3)
}

func TestExecFencesTheCommandBelowItsOwnCgroup(t *testing.T) {
	own := agenttest.Cgroup(t)
	cmd, _ := child(t, "", "exec", "--", "sh", "-c", `trap "exit 0" TERM; echo $$`+wait)
	cmd.Env = append(cmd.Env, "TEST_CGROUP_ROOT="+agenttest.CgroupRoot(t))
	cmd.Path, cmd.Args = "/bin/sh", append([]string{"sh", "-c", `echo $$ >"$0/cgroup.procs" && exec "$@"`, own}, cmd.Args...)
	agent := agenttest.Start(t, cmd)
	command := agent.LinePID(t)
	agent.Line(t)
	if made := subgroups(own); len(made) != 1 || !slices.Contains(proc.Members(made[0]), command) ||
		!slices.Equal(proc.Members(own), []uint32{agent.PID}) {
		t.Errorf("want the agent alone in %s, and the command in one cgroup below it; got %v", own, made)
	}
	agent.Signal(t, syscall.SIGTERM)
	expectEnd(t, agent, "", 0)
	expectNoSubgroup(t, own)
}

func TestExecLeavesDaemonsRunningButNoCgroup(t *testing.T) {
	parent := agenttest.Cgroup(t)
	cmd, _ := fenced(t, "", parent, `sleep 60 >/dev/null 2>&1 & cd `+parent+`/underspan-* && mkdir nested && echo $! >nested/cgroup.procs; echo $!`)
	agent := agenttest.Start(t, cmd)
	daemon := agent.LinePID(t)
	defer func() { _ = syscall.Kill(int(daemon), syscall.SIGKILL) }()
	expectEnd(t, agent, "", 0)
	expectNoSubgroup(t, parent)
	if got := proc.Members(parent); !slices.Equal(got, []uint32{daemon}) {
		t.Errorf("the parent holds %v, want the daemon, %d", got, daemon)
	}
}

func TestExecDoesNotRunWhatItCannotTrace(t *testing.T) {
	parent := agenttest.Cgroup(t)
	cmd, stderr := fenced(t, "refusing", parent, "echo ran")
	expectEnd(t, agenttest.Start(t, cmd), "", 1)
	expectOneLine(t, stderr.String(), "not permitted; run as root")
	expectNoSubgroup(t, parent)

	agenttest.Must(t, os.WriteFile(parent+"/cgroup.max.descendants", []byte("0"), 0))
	cmd, stderr = fenced(t, "", parent, "echo ran")
	expectEnd(t, agenttest.Start(t, cmd), "", 1)
	expectOneLine(t, stderr.String(), "name a writable cgroup with --cgroup")
}

func TestExecCleansUpWhenItsReaderHasGone(t *testing.T) {
	parent := agenttest.Cgroup(t)
	reader, writer, err := os.Pipe()
	agenttest.Must(t, err)
	defer writer.Close()
	reader.Close()
	cmd, _ := fenced(t, "", parent, "exit 7")
	cmd.Stderr = writer
	expectEnd(t, agenttest.Start(t, cmd), "", 7)
	expectNoSubgroup(t, parent)
}

func TestCommandOutlivesAKilledAgentAndTheNextCleansUp(t *testing.T) {
	parent := agenttest.Cgroup(t)
	input, typed, err := os.Pipe()
	agenttest.Must(t, err)
	defer input.Close()
	defer typed.Close()
	cmd, _ := fenced(t, "", parent, agenttest.IdleScript+"; echo survived")
	cmd.Stdin = input
	agent := agenttest.Idle(t, cmd)
	agent.Signal(t, syscall.SIGKILL)
	agenttest.Eventually(t, "the agent is dead", func() bool {
		stat, _ := proc.ReadStat(agent.PID)
		return !stat.Live
	})
	typed.Close()
	expectEnd(t, agent, "survived\n", -1)
	agenttest.Eventually(t, "the command has ended", func() bool {
		pids, _ := proc.List(parent)
		return len(pids) == 0
	})

	inUse := fmt.Sprintf("%s/underspan-exec-%d-1", parent, os.Getpid())
	agenttest.Must(t, os.Mkdir(inUse, 0o755))
	defer os.Remove(inUse)
	cmd, _ = fenced(t, "", parent, "true")
	expectEnd(t, agenttest.Start(t, cmd), "", 0)
	if left := subgroups(parent); !slices.Equal(left, []string{inUse}) {
		t.Errorf("got %v, want only the cgroup whose maker still runs", left)
	}
}
