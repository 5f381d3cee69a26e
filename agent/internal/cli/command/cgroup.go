package command

import (
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"
	"slices"
	"strconv"
	"strings"
	"syscall"
	"time"

	"github.com/underspan/underspan/agent/internal/proc"
)

// OwnCgroup returns the directory of this process's cgroup below root, the cgroup v2 mount. In a
// container that mounts only its own part of the tree, that is root itself.
func OwnCgroup(root string) string {
	data, _ := os.ReadFile("/proc/self/cgroup")
	for line := range strings.Lines(string(data)) {
		if path, ok := strings.CutPrefix(strings.TrimSuffix(line, "\n"), "0::"); ok {
			if dir := filepath.Join(root, path); slices.Contains(proc.Members(dir), uint32(os.Getpid())) {
				return dir
			}
		}
	}
	return root
}

// Cgroup is the directory of a cgroup that was made for one command.
type Cgroup string

// nameFormat starts the name of a Cgroup, and takes the PID of its maker.
const nameFormat = "underspan-exec-%d-"

// NewCgroup makes a cgroup below parent. An error includes its remedy.
func NewCgroup(parent string) (Cgroup, error) {
	removeAbandoned(parent)
	dir, err := os.MkdirTemp(parent, fmt.Sprintf(nameFormat, os.Getpid()))
	if err == nil {
		// Runtimes read their CPU and memory limits here, also after giving up root.
		if err = os.Chmod(dir, 0o755); err == nil {
			return Cgroup(dir), nil
		}
		_ = os.Remove(dir)
	}
	remedy := "name a writable cgroup with --cgroup"
	if errors.Is(err, fs.ErrPermission) {
		remedy = "run as root (sudo), or " + remedy
	}
	if errno, ok := errors.AsType[syscall.Errno](err); ok {
		err = errno
	}
	return "", fmt.Errorf("cannot make a cgroup for the command in %s (%w); %s", parent, err, remedy)
}

// removeAbandoned removes the cgroups whose makers were killed. The kernel keeps those still in use.
func removeAbandoned(parent string) {
	entries, _ := os.ReadDir(parent)
	for _, entry := range entries {
		var maker int
		if _, err := fmt.Sscanf(entry.Name(), nameFormat, &maker); err == nil && maker > 0 &&
			errors.Is(syscall.Kill(maker, 0), syscall.ESRCH) {
			_ = syscall.Rmdir(filepath.Join(parent, entry.Name()))
		}
	}
}

// Add moves a process into the cgroup.
func (c Cgroup) Add(pid uint32) error { return move(pid, string(c)) }

// Remove moves whatever still runs in the cgroup, or below it, to the first of homes that takes it,
// and removes the cgroup. It ends no process.
func (c Cgroup) Remove(homes ...string) error {
	// Leftovers can fork while they are being moved, and one that is exiting cannot be moved at all.
	const attempts, pause = 200, 10 * time.Millisecond
	var err error
	for range attempts {
		pids, _ := proc.List(string(c))
		for _, pid := range pids {
			for _, home := range homes {
				if move(pid, home) == nil {
					break
				}
			}
		}
		if err = removeTree(string(c)); !errors.Is(err, syscall.EBUSY) {
			break
		}
		time.Sleep(pause)
	}
	return err
}

func move(pid uint32, cgroup string) error {
	return os.WriteFile(filepath.Join(cgroup, "cgroup.procs"), strconv.AppendUint(nil, uint64(pid), 10), 0)
}

func removeTree(dir string) error {
	entries, _ := os.ReadDir(dir)
	for _, entry := range entries {
		if entry.IsDir() {
			if err := removeTree(filepath.Join(dir, entry.Name())); err != nil {
				return err
			}
		}
	}
	if err := syscall.Rmdir(dir); !errors.Is(err, fs.ErrNotExist) {
		return err
	}
	return nil
}
