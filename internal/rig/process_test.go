package rig

import (
	"context"
	"errors"
	"os"
	"os/exec"
	"regexp"
	"strings"
	"syscall"
	"testing"
)

func shell(script string) Command { return Command{Args: []string{"sh", "-c", script}} }

func TestStartWaitsForTheAddressAndStopEndsTheProcess(t *testing.T) {
	t.Setenv("OTEL_SERVICE_NAME", "leaked")
	c := shell(`echo starting >&2; echo "INFO ready listen=$HOST:1$OTEL_SERVICE_NAME" >&2; exec sleep 60`)
	c.Env = []string{"HOST=here"}
	p, err := Start(t.Context(), c)
	if err != nil {
		t.Fatal(err)
	}
	if p.Addr != "here:1" {
		t.Errorf("Addr = %q, want here:1", p.Addr)
	}
	if err := errors.Join(p.Stop(), p.Stop()); err != nil {
		t.Error(err)
	}
	if err := syscall.Kill(p.PID, 0); !errors.Is(err, syscall.ESRCH) {
		t.Errorf("the process outlived Stop: %v", err)
	}
}

func TestAnEarlyExitIsReportedWithItsLog(t *testing.T) {
	_, err := Start(t.Context(), shell(`seq 100 >&2; echo no BTF >&2; exit 3`))
	if err == nil || !strings.Contains(err.Error(), "exit status 3") || !strings.HasSuffix(err.Error(), "no BTF") {
		t.Fatalf("got %v, want the status and the last line", err)
	}
	if got := strings.Count(err.Error(), "\n"); got != logLines {
		t.Errorf("kept %d lines, want %d", got, logLines)
	}
}

func TestStartGivesUpWhenInterrupted(t *testing.T) {
	ctx, cancel := context.WithCancel(t.Context())
	cancel()
	if _, err := Start(ctx, shell("exec sleep 60")); !errors.Is(err, context.Canceled) {
		t.Errorf("got %v, want context.Canceled", err)
	}
}

// The test runs itself again as a shell starts a job under nohup.
func TestChildrenOfABackgroundJobIgnoreNoSignal(t *testing.T) {
	const again = "RIG_TEST_IN_BACKGROUND"
	cmd, want := exec.Command("grep", "SigIgn", "/proc/self/status"), `SigIgn:\s+[0-9a-f]+[08]\n`
	if os.Getenv(again) == "" {
		cmd, want = exec.Command("sh", "-c", `trap "" HUP INT QUIT; exec "$@"`, "sh", os.Args[0], "-test.run", t.Name()), "^PASS"
		cmd.Env = append(os.Environ(), again+"=1")
	}
	p, err := Spawn(cmd, "")
	if err != nil {
		t.Fatal(err)
	}
	defer p.Kill()
	if _, err := p.AwaitMatch(t.Context(), &p.Stdout, regexp.MustCompile(want)); err != nil {
		t.Errorf("%v, and printed:\n%s", err, &p.Stdout)
	}
}
