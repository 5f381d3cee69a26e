package discovery

import (
	"errors"
	"io/fs"
	"os"
)

// FenceWatch notices that the fence is gone. The kernel knows it by its ID, which a new cgroup of the same name does
// not share.
type FenceWatch struct {
	path string
	// dir is nil without a fence, and once its removal has been reported.
	dir fs.FileInfo
}

// WatchFence takes a cgroup's directory, or "".
func WatchFence(path string) *FenceWatch {
	dir, _ := os.Stat(path)
	return &FenceWatch{path, dir}
}

// JustRemoved reports true once, the first time that it finds the cgroup removed or made anew.
func (w *FenceWatch) JustRemoved() bool {
	if w.dir == nil {
		return false
	}
	dir, err := os.Stat(w.path)
	removed := errors.Is(err, fs.ErrNotExist) || err == nil && !os.SameFile(dir, w.dir)
	if removed {
		w.dir = nil
	}
	return removed
}
