// Package testenv tells a test what kind of run it is in, and decides what becomes of one that lacks a prerequisite.
package testenv

import (
	"os"
	"os/exec"
	"testing"
)

var (
	// Guest is set on a machine that exists only for this run.
	Guest = os.Getenv("UNDERSPAN_TEST_GUEST") != ""
	// Slow is set if tests may take minutes.
	Slow = os.Getenv("UNDERSPAN_TEST_SLOW") != ""
)

// Missing ends a test that lacks a prerequisite. It fails under CI and in a guest, and is skipped elsewhere.
func Missing(t testing.TB, what any) {
	t.Helper()
	if os.Getenv("CI") != "" || Guest {
		t.Fatal("missing prerequisite: ", what)
	}
	t.Skip("missing prerequisite: ", what)
}

// NeedRoot ends a test that does not run as root.
func NeedRoot(t testing.TB) {
	t.Helper()
	if os.Geteuid() != 0 {
		Missing(t, "root")
	}
}

// Tool returns the path of a program that the machine must have.
func Tool(t testing.TB, name string) string {
	t.Helper()
	path, err := exec.LookPath(name)
	if err != nil {
		Missing(t, err)
	}
	return path
}
