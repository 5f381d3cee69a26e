// Package descriptors reaches the sockets of another process.
//
// Socket diagnostics would name no descriptor, and would take CAP_SYS_ADMIN and a dump for each network namespace. So
// sockets are listed in /proc, and the kernel's side reads their state through a path that does not keep them open.
package descriptors

import (
	"errors"
	"fmt"
	"io/fs"
	"os"
	"slices"
	"strconv"
	"strings"
	"sync"

	"github.com/prometheus/procfs"
	"golang.org/x/sys/unix"
)

// ErrOtherClass is why no socket of a process may be borrowed: it would take on the borrower's traffic class and priority.
var ErrOtherClass = errors.New("the process is in another net_cls or net_prio cgroup than the agent")

// Table is the descriptors of one process. Its errors are fs.ErrNotExist for a process or a descriptor that is gone.
type Table struct {
	pid int
	dir *os.File
	// pidfd is -1 until the first is borrowed.
	pidfd int
}

// Open returns the table of a process, which must be closed.
func Open(pid uint32) (*Table, error) {
	dir, err := os.Open(fmt.Sprintf("/proc/%d/fd", pid))
	if err != nil {
		return nil, gone(err)
	}
	return &Table{pid: int(pid), dir: dir, pidfd: -1}, nil
}

// Close frees the table, and nothing that has been taken from it.
func (t *Table) Close() error {
	if t.pidfd < 0 {
		return t.dir.Close()
	}
	return errors.Join(t.dir.Close(), unix.Close(t.pidfd))
}

// List returns the descriptors that are open.
func (t *Table) List() ([]int, error) {
	names, err := t.dir.Readdirnames(0)
	fds := make([]int, 0, len(names))
	for _, name := range names {
		if fd, err := strconv.Atoi(name); err == nil {
			fds = append(fds, fd)
		}
	}
	return fds, gone(err)
}

// Path returns an O_PATH descriptor for a socket, which does not keep it open. Any other file counts as gone, since
// its file system could hang.
func (t *Table) Path(fd int) (int, error) {
	const prefix = "socket:["
	dir, name := int(t.dir.Fd()), strconv.Itoa(fd)
	var target [len(prefix)]byte
	if _, err := unix.Readlinkat(dir, name, target[:]); err != nil {
		return 0, gone(err)
	}
	if string(target[:]) != prefix {
		return 0, fs.ErrNotExist
	}
	path, err := unix.Openat(dir, name, unix.O_PATH|unix.O_CLOEXEC, 0)
	return path, gone(err)
}

// Borrow returns a copy of a descriptor. The process cannot end the connection until that is closed.
func (t *Table) Borrow(fd int) (int, error) {
	if t.pidfd < 0 {
		if err := sameClass(t.pid); err != nil {
			return 0, gone(err)
		}
		pidfd, err := unix.PidfdOpen(t.pid, 0)
		if err != nil {
			return 0, gone(os.NewSyscallError("pidfd_open", err))
		}
		t.pidfd = pidfd
	}
	borrowed, err := unix.PidfdGetfd(t.pidfd, fd, 0)
	return borrowed, gone(os.NewSyscallError("pidfd_getfd", err))
}

func gone(err error) error {
	if errors.Is(err, unix.ESRCH) || errors.Is(err, unix.EBADF) {
		return fs.ErrNotExist
	}
	return err
}

// hasClasses reports whether cgroup v1 has one of those controllers.
var hasClasses = sync.OnceValue(func() bool {
	own, err := classOf(os.Getpid())
	return err != nil || own != ""
})

func sameClass(pid int) error {
	if !hasClasses() {
		return nil
	}
	own, ownErr := classOf(os.Getpid())
	other, err := classOf(pid)
	if err = errors.Join(ownErr, err); err == nil && own != other {
		return ErrOtherClass
	}
	return err
}

func classOf(pid int) (string, error) {
	process, err := procfs.NewProc(pid)
	if err != nil {
		return "", err
	}
	cgroups, err := process.Cgroups()
	return class(cgroups), err
}

// class joins the paths of the cgroups that mark a process's packets.
func class(cgroups []procfs.Cgroup) string {
	var paths []string
	for _, c := range cgroups {
		if slices.Contains(c.Controllers, "net_cls") || slices.Contains(c.Controllers, "net_prio") {
			paths = append(paths, c.Path)
		}
	}
	return strings.Join(paths, "\n")
}
