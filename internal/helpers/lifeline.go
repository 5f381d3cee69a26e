package helpers

import (
	"errors"
	"io"
	"io/fs"
	"os"

	"golang.org/x/sys/unix"
)

// lifelineVariable names the directory of a lifeline.
const lifelineVariable = "UNDERSPAN_LIFELINE"

// The files in that directory. Node and .NET can see whether a FIFO has a writer, and the JVM whether a file is locked.
const (
	nodeLifeline = "node"
	jvmLifeline  = "jvm"
)

// lifeline is what keeps helpers awake. However the agent ends, the kernel closes it and they notice.
type lifeline struct{ fifo, lock *os.File }

// newLifeline fills an empty directory. Any user may read its files, and so none but the owner can hold them.
func newLifeline(dir *os.File) (*lifeline, error) {
	if err := unix.Mkfifoat(int(dir.Fd()), nodeLifeline, 0o600); err != nil {
		return nil, err
	}
	fifo, err := openReadable(dir, nodeLifeline, 0)
	if err != nil {
		return nil, err
	}
	l := &lifeline{fifo: fifo}
	if l.lock, err = openReadable(dir, jvmLifeline, unix.O_CREAT|unix.O_EXCL); err == nil {
		err = unix.FcntlFlock(l.lock.Fd(), unix.F_OFD_SETLK, &unix.Flock_t{Type: unix.F_WRLCK})
	}
	if err != nil {
		_ = l.Close()
		return nil, err
	}
	return l, nil
}

// lend makes a lifeline in a directory that the process can read, and returns it if load has put a helper to work there.
func (t *target) lend(load func(dir *os.File, line *lifeline) error) (io.Closer, error) {
	dir, remove, err := t.makeDirectory()
	if err != nil {
		return nil, err
	}
	defer remove()
	line, err := newLifeline(dir)
	if err != nil {
		return nil, err
	}
	if err := load(dir, line); err != nil {
		return nil, errors.Join(err, line.Close())
	}
	return line, nil
}

func (l *lifeline) Close() error { return errors.Join(l.fifo.Close(), l.lock.Close()) }

// isHeld reports whether an agent holds the lock file of a lifeline.
func isHeld(lock *os.File) bool {
	holder := unix.Flock_t{Type: unix.F_RDLCK}
	return unix.FcntlFlock(lock.Fd(), unix.F_OFD_GETLK, &holder) == nil && holder.Type != unix.F_UNLCK
}

// openReadable opens a file in dir for writing, and lets all users read it whatever the umask is.
func openReadable(dir *os.File, name string, flags int) (*os.File, error) {
	fd, err := unix.Openat(int(dir.Fd()), name, flags|unix.O_RDWR|unix.O_NOFOLLOW|unix.O_CLOEXEC, 0o600)
	if err != nil {
		return nil, &fs.PathError{Op: "open", Path: name, Err: err}
	}
	f := os.NewFile(uintptr(fd), name)
	if err := f.Chmod(0o644); err != nil {
		return nil, errors.Join(err, f.Close())
	}
	return f, nil
}

// writeReadable makes a file in dir that all users may read.
func writeReadable(dir *os.File, name string, data []byte) error {
	f, err := openReadable(dir, name, unix.O_CREAT|unix.O_EXCL)
	if err != nil {
		return err
	}
	_, err = f.Write(data)
	return errors.Join(err, f.Close())
}
