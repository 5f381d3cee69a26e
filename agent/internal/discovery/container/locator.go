package container

import (
	"iter"
	"os"
	"path"
	"path/filepath"
	"slices"
	"strings"

	"github.com/prometheus/procfs"

	"github.com/underspan/underspan/agent/internal/proc"
)

// Locator finds the containers of processes. Any goroutine may use it.
type Locator struct {
	// roots has, by the number of a hierarchy, the cgroup at which the agent's cgroup namespace begins. /proc
	// gives every path from there, and so leaves out the names that a process shares with the agent.
	roots map[string]string
}

// NewLocator looks for the agent's own cgroups, if it has a cgroup namespace and the host's cgroups are mounted.
func NewLocator() *Locator {
	mounts, _ := procfs.GetMounts() // Without them, paths are taken as they come.
	self := uint32(os.Getpid())
	own, _ := os.ReadFile(proc.Path(self, "cgroup"))
	return newLocator(self, string(own), mounts)
}

func newLocator(self uint32, own string, mounts []*procfs.MountInfo) *Locator {
	l := &Locator{roots: map[string]string{}}
	for m := range memberships(own) {
		for _, mount := range mounts {
			if root := m.namespaceRoot(self, mount); root != "" {
				l.roots[m.hierarchy] = root
				break
			}
		}
	}
	return l
}

// Locate reports false if the process is gone.
func (l *Locator) Locate(pid uint32) (Location, bool) {
	text, err := os.ReadFile(proc.Path(pid, "cgroup"))
	return l.locate(string(text)), err == nil && len(text) > 0
}

// locate goes by the hierarchy that says most, as a runtime may leave some of cgroup v1's alone.
func (l *Locator) locate(text string) (best Location) {
	for m := range memberships(text) {
		found := parse(path.Join(l.roots[m.hierarchy], m.path))
		if found.PodUID != "" && found.ID != "" {
			return found
		}
		if best.PodUID == "" && (found.PodUID != "" || best.ID == "") {
			best = found
		}
	}
	return best
}

// membership is a line of /proc/PID/cgroup. That of cgroup v2 has no controllers.
type membership struct{ hierarchy, controllers, path string }

func memberships(text string) iter.Seq[membership] {
	return func(yield func(membership) bool) {
		for line := range strings.Lines(text) {
			hierarchy, rest, _ := strings.Cut(strings.TrimSuffix(line, "\n"), ":")
			controllers, dir, ok := strings.Cut(rest, ":")
			if ok && !yield(membership{hierarchy, controllers, strings.TrimSuffix(dir, " (deleted)")}) {
				return
			}
		}
	}
}

// namespaceRoot returns "" unless this is a mount of m's hierarchy from above the agent's cgroup namespace. The
// mount's root then reads /../.., which tells how deep to look for the cgroup that has the agent in it.
func (m membership) namespaceRoot(self uint32, mount *procfs.MountInfo) string {
	controller, _, _ := strings.Cut(m.controllers, ",")
	option, value, _ := strings.Cut(controller, "=")
	has, listed := mount.SuperOptions[option]
	ours := mount.FSType == "cgroup2" && controller == "" || mount.FSType == "cgroup" && listed && has == value
	depth := strings.Count(mount.Root, "/..")
	if !ours || depth == 0 || mount.Root != strings.Repeat("/..", depth) {
		return ""
	}
	dirs, _ := filepath.Glob(mount.MountPoint + strings.Repeat("/*", depth))
	for _, dir := range dirs {
		if slices.Contains(proc.Members(filepath.Join(dir, m.path)), self) {
			return strings.TrimPrefix(dir, mount.MountPoint)
		}
	}
	return ""
}
