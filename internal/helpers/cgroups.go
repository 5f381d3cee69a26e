package helpers

import (
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"slices"
	"strconv"
	"strings"

	"github.com/prometheus/procfs"
	"golang.org/x/sys/unix"
)

// cgroup is a process's place in one hierarchy.
type cgroup struct {
	// dir lies at or below mount.
	mount, dir string
	// shared is set if the agent is there too.
	shared, unified bool
}

// withCgroups calls f with the process's cgroups. f runs in the host's cgroup namespace, since from a container's the
// others can be neither named nor joined.
func (t *target) withCgroups(f func([]cgroup) error) error {
	return onSpareThread(func() error {
		// If that fails, those in the agent's own namespace are still found.
		_ = enterNamespace("/proc/1/ns/cgroup", unix.CLONE_NEWCGROUP)
		self, err := procfs.Self()
		if err != nil {
			return err
		}
		ours, errOurs := self.Cgroups()
		theirs, errTheirs := t.proc.Cgroups()
		mounts, errMounts := self.MountInfo()
		if err := errors.Join(errOurs, errTheirs, errMounts); err != nil {
			return err
		}
		var groups []cgroup
		for _, their := range theirs {
			group := locateCgroup(their, mounts)
			group.shared = slices.ContainsFunc(ours, func(our procfs.Cgroup) bool {
				return our.HierarchyID == their.HierarchyID && our.Path == their.Path
			})
			if group.dir != "" {
				groups = append(groups, group)
			} else if !group.shared {
				return fmt.Errorf("its cgroup %s is in no mount that the agent has", their.Path)
			}
		}
		return f(groups)
	})
}

// eachCgroup calls f with the directory of each cgroup whose limits count for the process, until that fails.
func (t *target) eachCgroup(f func(dir string) error) error {
	return t.withCgroups(func(groups []cgroup) error {
		for _, group := range groups {
			for _, dir := range group.lineage() {
				if err := f(dir); err != nil {
					return err
				}
			}
		}
		return nil
	})
}

// locateCgroup finds a cgroup in the mount that shows most of what is above it.
func locateCgroup(c procfs.Cgroup, mounts []*procfs.MountInfo) cgroup {
	found, longest := cgroup{unified: c.HierarchyID == 0}, -1
	for _, m := range mounts {
		fits := m.FSType == "cgroup2"
		if !found.unified && len(c.Controllers) > 0 {
			_, controls := m.SuperOptions[c.Controllers[0]]
			fits = m.FSType == "cgroup" && (controls || "name="+m.SuperOptions["name"] == c.Controllers[0])
		}
		below, within := strings.CutPrefix(c.Path+"/", strings.TrimSuffix(m.Root, "/")+"/")
		if fits && within && filepath.IsLocal("./"+below) && len(below) >= longest {
			found.mount, found.dir, longest = m.MountPoint, filepath.Join(m.MountPoint, below), len(below)
		}
	}
	return found
}

// join moves a process to a cgroup. It does so in the unified hierarchy even if it is there, as the kernel's side
// stops tracing a visitor when it moves.
func (c cgroup) join(pid int) error {
	if c.shared && !c.unified {
		return nil
	}
	if err := os.WriteFile(filepath.Join(c.dir, "cgroup.procs"), []byte(strconv.Itoa(pid)), 0); err != nil && !c.shared {
		return fmt.Errorf("only a process in its cgroup is sure to outlive the agent and close its inspector: %w", err)
	}
	return nil
}

// lineage returns the directories of the cgroup and of those above it.
func (c cgroup) lineage() []string {
	dirs := []string{c.dir}
	for dir := c.dir; len(dir) > len(c.mount); {
		dir = filepath.Dir(dir)
		dirs = append(dirs, dir)
	}
	return dirs
}

// enterNamespace moves the calling thread, which must be a spare one, unless it is in that namespace.
func enterNamespace(name string, kind int) error {
	namespace, err := os.Open(name)
	if err != nil {
		return err
	}
	defer namespace.Close()
	theirs, _ := namespace.Stat() // Without these two, it is entered.
	if ours, _ := os.Stat("/proc/thread-self/ns/" + filepath.Base(name)); os.SameFile(ours, theirs) {
		return nil
	}
	return unix.Setns(int(namespace.Fd()), kind)
}
