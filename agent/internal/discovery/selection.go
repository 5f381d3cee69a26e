package discovery

import (
	"errors"
	"fmt"
	"io/fs"
	"path/filepath"
	"slices"
	"strings"

	"github.com/underspan/underspan/agent/internal/proc"
)

const (
	// maxComm is the length at which the kernel cuts a process's short name.
	maxComm = 15
	// socketManager listens on behalf of the services that it starts. A scan for a port passes it over,
	// because every service is its descendant.
	socketManager = "systemd"
)

// Selection says which processes to trace. The selectors add up, inside the fence, and each takes in
// the descendants of what it selects.
type Selection struct {
	Fence      string
	Everything bool
	PIDs       []uint32
	Ports      []uint16
	Exes       []string
	// Pods says that a cluster's rules are a second fence, and PodsOnly that it keeps out what is in no pod.
	Pods, PodsOnly bool
}

// ForKernel returns what the kernel needs to select by itself, or to say when the Tracker should look.
func (s Selection) ForKernel() (everything bool, ports []uint16, watchExecs bool) {
	// Only the Tracker can tell a process's pod.
	if s.Pods {
		return false, nil, s.Everything || len(s.Exes) > 0
	}
	if s.Everything {
		return true, nil, false
	}
	return false, s.Ports, len(s.Exes) > 0
}

// wantsExec reports whether a process that is not selected is to be looked at, now that it runs exe.
func (s Selection) wantsExec(exe, comm string) bool {
	return s.Everything && s.Pods || s.matches(exe, comm)
}

// matches compares a glob with a slash to the executable's path. Any other is compared to its base name
// and to the process's short name, which is that of the link or script that it was started by.
func (s Selection) matches(exe, comm string) bool {
	return slices.ContainsFunc(s.Exes, func(glob string) bool {
		if strings.Contains(glob, "/") {
			return match(glob, exe)
		}
		return exe != "" && match(glob, filepath.Base(exe)) || len(comm) < maxComm && match(glob, comm)
	})
}

// mayHaveMatched reports whether a process of which only the short name is left may have matched.
func (s Selection) mayHaveMatched(comm string) bool {
	return slices.ContainsFunc(s.Exes, func(glob string) bool {
		glob = filepath.Base(glob)
		return match(glob, comm) || len(comm) == maxComm && strings.HasPrefix(glob, comm)
	})
}

func match(glob, name string) bool {
	ok, _ := filepath.Match(glob, name)
	return ok && name != ""
}

// CheckPIDs returns an error, with its remedy, if a process selected by its ID cannot be traced.
func (t *Tracker) CheckPIDs() error { return t.checkPIDs(t.selection.Load().PIDs) }

func (t *Tracker) checkPIDs(pids []uint32) error {
	for _, pid := range pids {
		leader, err := proc.Leader(pid)
		switch {
		case errors.Is(err, fs.ErrNotExist):
			return fmt.Errorf("--pid %d: no such process; check the ID with ps, or select with --exe or --port", pid)
		case err != nil:
			return fmt.Errorf("--pid %d: %w", pid, err)
		case leader != pid:
			return fmt.Errorf("--pid %d: this is a thread; give its process, --pid %d", pid, leader)
		case pid == t.self:
			return fmt.Errorf("--pid %d: this is the agent, which never traces itself; give another process", pid)
		case !isLive(pid):
			return fmt.Errorf("--pid %d: this has ended, or is a kernel thread; give a running program", pid)
		case !t.kernel.InFence(pid):
			return fmt.Errorf("--pid %d: the process is outside the fence %s; move it in, or widen --cgroup",
				pid, t.selection.Load().Fence)
		}
	}
	return nil
}
