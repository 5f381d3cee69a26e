package helpers

import (
	"fmt"
	"os"
	"path"
	"strings"

	"golang.org/x/sys/unix"
)

// A visitor leaves a mark in its directory from before the signal until the inspector is closed. If it is killed
// meanwhile, a later agent can tell that inspector from one that somebody wants open.

// maxTemporaries bounds how many names are read in a directory of temporary files.
const maxTemporaries = 1 << 16

// markName tells the process from all others that share its /tmp, also from a later one with its ID.
func (t *target) markName() string {
	stat, _ := t.proc.Stat() // It has ended, which the next step finds.
	return fmt.Sprintf("signalled-%d-%d", t.PID, stat.Starttime)
}

// markedDirectories opens those that hold a mark of the process.
func (t *target) markedDirectories() (marked []*os.File) {
	mark := t.markName()
	for _, home := range temporaryHomes {
		parent, err := t.open(home, unix.O_DIRECTORY)
		if err != nil {
			continue
		}
		names, _ := parent.Readdirnames(maxTemporaries) // What cannot be read has no marks.
		parent.Close()
		for _, name := range names {
			if !strings.HasPrefix(name, directoryPrefix) {
				continue
			}
			dir, err := t.open(path.Join(home, name), unix.O_DIRECTORY|unix.O_NOFOLLOW)
			if err != nil {
				continue
			}
			var stat unix.Stat_t
			if unix.Fstat(int(dir.Fd()), &stat) == nil && int(stat.Uid) == os.Geteuid() &&
				unix.Fstatat(int(dir.Fd()), mark, &stat, unix.AT_SYMLINK_NOFOLLOW) == nil {
				marked = append(marked, dir)
			} else {
				dir.Close()
			}
		}
	}
	return marked
}

// removeMarked removes a directory that makeDirectory has made, with its mark. What cannot be removed is small.
func removeMarked(dir *os.File, mark string) {
	for _, file := range []string{mark, nodeLifeline, jvmLifeline} {
		_ = unix.Unlinkat(int(dir.Fd()), file, 0)
	}
	_ = unix.Unlinkat(int(dir.Fd()), "../"+path.Base(dir.Name()), unix.AT_REMOVEDIR)
}
