// Package harness runs real programs under the real agent, and compares the spans that come out with those
// that a test expects. Each test has a cgroup, an agent and a receiver of its own, so tests may run in parallel.
//
// These variables change what it does:
//
//	UNDERSPAN_TEST_BIN       a directory that test/internal/build has filled; otherwise all is built first
//	UNDERSPAN_TEST_HOOKS     the agent's --hooks
//	UNDERSPAN_TEST_GUEST     this is a slow throw-away guest: counts shrink, and tests may trace all of it
//	UNDERSPAN_TEST_PATIENCE  how long nothing may happen before a test gives up, such as 3s
//	UNDERSPAN_TEST_SLOW      adds the tests and the counts that take minutes
//	CI                       a missing prerequisite fails a test instead of skipping it
package harness

import (
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"testing"
	"time"

	"github.com/underspan/underspan/internal/rig"
	"github.com/underspan/underspan/internal/testenv"
	"github.com/underspan/underspan/test/internal/programs"
)

var (
	// Guest and Slow are those of package testenv.
	Guest, Slow = testenv.Guest, testenv.Slow
	// Patience is how long a step may take before it counts as stalled.
	Patience = 30 * time.Second

	bin = os.Getenv("UNDERSPAN_TEST_BIN")
)

// Main prepares the programs, runs the tests and returns the exit status.
func Main(m *testing.M) int {
	if err := setPatience(); err != nil {
		fmt.Fprintln(os.Stderr, err)
		return 2
	}
	if bin == "" && os.Geteuid() == 0 {
		var err error
		if bin, err = os.MkdirTemp("", "underspan-e2e-"); err == nil {
			defer os.RemoveAll(bin)
			err = errors.Join(os.Chmod(bin, 0o755), programs.Build(bin)) // Some tests run as another user.
		}
		if err != nil {
			fmt.Fprintln(os.Stderr, err)
			return 1
		}
	}
	return m.Run()
}

func setPatience() (err error) {
	if Guest {
		Patience = time.Minute
	}
	if value := os.Getenv("UNDERSPAN_TEST_PATIENCE"); value != "" {
		if Patience, err = time.ParseDuration(value); err != nil {
			return fmt.Errorf("UNDERSPAN_TEST_PATIENCE: %w", err)
		}
	}
	return nil
}

// Bin returns the path of one of the suite's programs.
func Bin(name string) string { return filepath.Join(bin, name) }

// Count returns full, or few in a guest and with -short.
func Count(full, few int) int {
	if Guest || testing.Short() {
		return few
	}
	return full
}

// Rounds is Count for a number that takes long. Only the slow tests have time for all.
func Rounds(all, some, few int) int {
	if Slow {
		return Count(all, few)
	}
	return Count(some, few)
}

// Long leaves a test out of the smoke set that -short runs.
func Long(t *testing.T) {
	t.Helper()
	if testing.Short() {
		t.Skip("not in the short set")
	}
}

// OnlyIfSlow leaves a test to `make test-slow`.
func OnlyIfSlow(t *testing.T) {
	t.Helper()
	if !Slow || testing.Short() {
		t.Skip("only `make test-slow` runs it")
	}
}

// OnlyInGuest skips a test that acts on the whole machine, unless that is a guest.
func OnlyInGuest(t *testing.T) {
	t.Helper()
	if !Guest {
		t.Skip("acts on the whole machine, so only `make test-kernels` runs it")
	}
}

// These are those of package testenv.
var (
	Missing = testenv.Missing
	Tool    = testenv.Tool
)

// Check ends the test if err is not nil.
func Check(t *testing.T, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

// Eventually waits until check returns nil, and ends the test with its last error if that never happens.
func Eventually(t *testing.T, check func() error) {
	t.Helper()
	deadline := time.Now().Add(Patience)
	for pause := time.Millisecond; ; pause = min(2*pause, 200*time.Millisecond) {
		err := check()
		if err == nil {
			return
		}
		if time.Now().After(deadline) {
			t.Fatalf("after %v: %v", Patience, err)
		}
		time.Sleep(pause)
	}
}

// Install copies one of the suite's programs to path. A file that is there keeps its inode.
func Install(t *testing.T, program, path string) string {
	t.Helper()
	data, err := os.ReadFile(Bin(program))
	Check(t, err)
	Check(t, rig.WriteExecutable(path, data))
	return path
}
