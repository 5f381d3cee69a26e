package proc

import (
	"io/fs"
	"os"
	"strconv"
	"syscall"

	"golang.org/x/sys/unix"
)

// Root is the file system that the process with this PID sees. It opens only regular files and directories, and only
// those whose mode lets that process read them. No link leads out of it.
type Root uint32

// Open implements fs.FS. It also takes an absolute path, and its files are *os.File.
func (r Root) Open(name string) (fs.File, error) {
	owner, err := os.Stat(Path(uint32(r), ""))
	if err != nil {
		return nil, err
	}
	root, err := unix.Open(Path(uint32(r), "root"), unix.O_PATH|unix.O_CLOEXEC, 0)
	if err != nil {
		return nil, err
	}
	defer func() { _ = unix.Close(root) }()
	// To open a device or a FIFO for reading would already have an effect.
	found, err := unix.Openat2(root, name, &unix.OpenHow{
		Flags: unix.O_PATH | unix.O_CLOEXEC, Resolve: unix.RESOLVE_IN_ROOT | unix.RESOLVE_NO_MAGICLINKS,
	})
	if err != nil {
		return nil, &fs.PathError{Op: "open", Path: name, Err: err}
	}
	defer func() { _ = unix.Close(found) }()
	var file unix.Stat_t
	if err := unix.Fstat(found, &file); err != nil {
		return nil, err
	}
	kind, user := file.Mode&unix.S_IFMT, owner.Sys().(*syscall.Stat_t)
	readable := user.Uid == 0 || user.Uid == file.Uid || file.Mode&0o004 != 0 || user.Gid == file.Gid && file.Mode&0o040 != 0
	if kind != unix.S_IFREG && kind != unix.S_IFDIR || !readable {
		return nil, &fs.PathError{Op: "open", Path: name, Err: fs.ErrPermission}
	}
	opened, err := os.Open("/proc/self/fd/" + strconv.Itoa(found))
	if err != nil {
		return nil, err
	}
	return opened, nil
}
