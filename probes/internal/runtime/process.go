package runtime

import (
	"errors"
	"fmt"
	"io/fs"
	"os"

	"github.com/prometheus/procfs"
	"golang.org/x/sys/unix"

	"github.com/underspan/underspan/probes/internal/content"
)

// Process is a traced process, for as long as it runs one executable.
type Process struct {
	PID     uint32
	Program *Program
	// Inode and Digest say which file its executable is, and what that held.
	Inode  content.Inode
	Digest *content.Digest
	// Listening is closed once it has been seen to open a TCP port.
	Listening chan struct{}

	state any
}

// StateOf returns what a Driver keeps about a process, which starts as the zero value.
func StateOf[T any](p *Process) *T {
	if p.state == nil {
		p.state = new(T)
	}
	return p.state.(*T)
}

// Running returns a process's state in /proc, unless it is ending.
func Running(pid uint32) (procfs.ProcStat, bool) {
	const flagExiting = 0x4
	var stat procfs.ProcStat
	proc, err := procfs.NewProc(int(pid))
	if err == nil {
		stat, err = proc.Stat()
	}
	return stat, err == nil && stat.Flags&flagExiting == 0
}

// OpenExe opens the executable that a process runs now. The error is fs.ErrNotExist if it has ended.
func OpenExe(pid uint32) (content.File, error) {
	f, err := os.Open(fmt.Sprintf("/proc/%d/exe", pid))
	if errors.Is(err, unix.ESRCH) {
		err = fs.ErrNotExist
	}
	if err != nil {
		return content.File{}, err
	}
	file, err := content.Of(f)
	if err != nil {
		return file, errors.Join(err, f.Close())
	}
	return file, nil
}
