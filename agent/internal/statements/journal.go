package statements

import (
	"bytes"
	"crypto/sha256"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"os"
	"path/filepath"
	"slices"
	"time"

	"golang.org/x/sys/unix"
)

const (
	// version starts each file. One of another version is ignored, and then overwritten.
	version   = "underspan statements 1\n"
	dirPrefix = "statements-"
	// maxIdle bounds the directories that no agent holds, such as those of fences that are gone.
	maxIdle = 16

	currentName, previousName = "current", "previous"
)

// journal is the files of the two generations, in a directory that one agent at a time holds.
type journal struct {
	dir string
	// header names the boot too, as keys mean nothing in another.
	header []byte
	// lock and current are nil unless it is open.
	lock, current *os.File
}

func newJournal(home, fence string) *journal {
	sum := sha256.Sum256([]byte(fence))
	return &journal{dir: filepath.Join(home, fmt.Sprintf("%s%x", dirPrefix, sum[:8]))}
}

func (j *journal) exists() bool {
	_, err := os.Stat(j.dir)
	return err == nil
}

func (j *journal) isOpen() bool { return j.current != nil }

func lock(dir string) (*os.File, error) {
	f, err := os.Open(dir)
	if err != nil {
		return nil, err
	}
	if err := unix.Flock(int(f.Fd()), unix.LOCK_EX|unix.LOCK_NB); err != nil {
		f.Close()
		return nil, fmt.Errorf("another agent holds it: %w", err)
	}
	return f, nil
}

// open returns what the files have, less the end of a write that was cut short.
func (j *journal) open() (previous, current generation, err error) {
	boot, err := os.ReadFile("/proc/sys/kernel/random/boot_id")
	if err != nil {
		return previous, current, err
	}
	j.header = append([]byte(version), boot...)
	if err = os.Mkdir(j.dir, 0o700); err == nil {
		defer removeIdle(filepath.Dir(j.dir))
	} else if !errors.Is(err, fs.ErrExist) {
		return previous, current, err
	}
	if j.lock, err = lock(j.dir); err != nil {
		return previous, current, err
	}
	previous = replay(j.read(previousName), new(generation))
	current = replay(j.read(currentName), &previous)
	if err = j.resume(current.size); err != nil {
		j.close()
	}
	return previous, current, err
}

// read returns a file's records, if it has any that are of use.
func (j *journal) read(name string) []byte {
	f, err := os.Open(filepath.Join(j.dir, name))
	if err != nil {
		return nil
	}
	defer f.Close()
	data, _ := io.ReadAll(io.LimitReader(f, 2*maxGeneration)) // What has been read is whole up to there.
	if records, ok := bytes.CutPrefix(data, j.header); ok {
		return records
	}
	return nil
}

// resume opens the current file for writing after so many bytes of records.
func (j *journal) resume(size int) (err error) {
	if j.current, err = os.OpenFile(filepath.Join(j.dir, currentName), os.O_WRONLY|os.O_CREATE|os.O_APPEND, 0o600); err != nil {
		return err
	}
	if size > 0 {
		return j.current.Truncate(int64(len(j.header) + size))
	}
	if err := j.current.Truncate(0); err != nil {
		return err
	}
	return j.write(j.header)
}

func (j *journal) write(records []byte) error {
	_, err := j.current.Write(records)
	return err
}

// rotate makes the current file the previous one.
func (j *journal) rotate() error {
	if err := os.Rename(filepath.Join(j.dir, currentName), filepath.Join(j.dir, previousName)); err != nil {
		return err
	}
	j.current.Close()
	return j.resume(0)
}

func (j *journal) close() {
	// Every write has been checked, and a nil file may be closed.
	j.current.Close()
	j.lock.Close()
	j.current, j.lock = nil, nil
}

// removeIdle removes the directories that no agent holds, but for the latest.
func removeIdle(home string) {
	dirs, _ := filepath.Glob(filepath.Join(home, dirPrefix+"*"))
	written := map[string]time.Time{}
	for _, dir := range dirs {
		if info, err := os.Stat(filepath.Join(dir, currentName)); err == nil {
			written[dir] = info.ModTime()
		}
	}
	slices.SortFunc(dirs, func(a, b string) int { return written[b].Compare(written[a]) })
	for _, dir := range dirs[min(len(dirs), maxIdle):] {
		if held, err := lock(dir); err == nil {
			_ = os.RemoveAll(dir) // The next agent tries again.
			held.Close()
		}
	}
}
