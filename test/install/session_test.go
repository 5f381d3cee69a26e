package install

import (
	"context"
	"errors"
	"os/exec"
	"regexp"
	"slices"
	"strings"
	"syscall"
	"testing"
	"time"

	"github.com/underspan/underspan/internal/rig"
	"github.com/underspan/underspan/test/internal/harness"
)

const (
	checkout = "../.."
	// patience covers a build with a cold cache.
	patience = 10 * time.Minute
)

// command returns a command that sees neither the agent's settings nor those of a make that runs this test.
func command(dir string, args ...string) *exec.Cmd {
	cmd := exec.Command(args[0], args[1:]...)
	cmd.Dir, cmd.Env = dir, slices.DeleteFunc(rig.Environ(), regexp.MustCompile(`^(MAKE|MFLAGS=|PWD=)`).MatchString)
	return cmd
}

func with(cmd *exec.Cmd, env ...string) *exec.Cmd {
	cmd.Env = append(cmd.Env, env...)
	return cmd
}

// output runs a command that must succeed.
func output(t *testing.T, cmd *exec.Cmd) string {
	t.Helper()
	s := start(t, cmd)
	if err := s.wait(); err != nil {
		t.Fatalf("%s: %v\n%s", cmd, err, s.text())
	}
	return strings.TrimSpace(s.text())
}

// A session is a job as a shell would run it: a process group whose two output streams go to one place.
type session struct {
	*rig.Process
	t   *testing.T
	log rig.Output
}

func start(t *testing.T, cmd *exec.Cmd) *session {
	t.Helper()
	s := &session{t: t}
	cmd.Stdout, cmd.Stderr = &s.log, &s.log
	var err error
	s.Process, err = rig.Spawn(cmd, "")
	harness.Check(t, err)
	t.Cleanup(func() {
		s.SignalGroup(syscall.SIGTERM)
		s.EndsWithin(harness.Patience)
		s.Kill()
	})
	return s
}

func (s *session) wait() error {
	if !s.EndsWithin(patience) {
		return errors.New("it does not end")
	}
	if s.Status() != 0 {
		return errors.New(s.Cmd.ProcessState.String())
	}
	return nil
}

func (s *session) text() string { return s.log.String() }

// await returns the submatches of pattern as soon as the output holds it.
func (s *session) await(pattern string, limit time.Duration) []string {
	s.t.Helper()
	ctx, cancel := context.WithTimeout(s.t.Context(), limit)
	defer cancel()
	match, err := s.AwaitMatch(ctx, &s.log, regexp.MustCompile(pattern))
	if err != nil {
		s.t.Fatalf("%s printed no %q: %v\n%s", s.Cmd, pattern, err, s.text())
	}
	return match
}
