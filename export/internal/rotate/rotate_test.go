package rotate

import (
	"fmt"
	"io"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"

	"golang.org/x/sys/unix"

	"github.com/underspan/underspan/internal/must"
)

func open(t *testing.T, path string, maxSize int64, keep int, lines ...string) *File {
	t.Helper()
	f, err := Open(path, maxSize, keep)
	must.Succeed(t, err)
	t.Cleanup(func() { must.Succeed(t, f.Close()) })
	add(t, f, lines...)
	return f
}

func add(t *testing.T, f *File, lines ...string) {
	t.Helper()
	for _, line := range lines {
		_, err := io.WriteString(f, line+"\n")
		must.Succeed(t, err)
	}
}

// expect compares the files beside path, in the order of their names.
func expect(t *testing.T, path string, want ...string) {
	t.Helper()
	names, _ := filepath.Glob(filepath.Join(filepath.Dir(path), "*"))
	var got []string
	for _, name := range names {
		data, err := os.ReadFile(name)
		must.Succeed(t, err)
		got = append(got, string(data))
	}
	if !slices.Equal(got, want) {
		t.Errorf("%q hold %q, want %q", names, got, want)
	}
}

func TestTheNewestFilesStay(t *testing.T) {
	path := filepath.Join(t.TempDir(), "new", "spans.jsonl")
	f := open(t, path, 4, 2, "1", "2", "3", "4")
	for name, mode := range map[string]os.FileMode{path: 0o600, filepath.Dir(path): 0o700} {
		if info, err := os.Stat(name); err != nil || info.Mode().Perm() != mode {
			t.Errorf("%s: %v, %v", name, info, err)
		}
	}
	must.Succeed(t, os.WriteFile(strings.Replace(path, ".jsonl", "-notes.jsonl", 1), []byte("mine"), 0o600))
	add(t, f, "longer than a file", "5", "6", "7")
	expect(t, path, "longer than a file\n", "5\n6\n", "mine", "7\n")
}

func TestAClockSetBackCostsNoNewFile(t *testing.T) {
	path := filepath.Join(t.TempDir(), "spans")
	must.Succeed(t, os.WriteFile(path+"-2999-01-01T00-00-00.000", []byte("old"), 0o600))
	open(t, path, 2, 1, "1", "2")
	expect(t, path, "2\n", "1\n")
}

func TestALineCutByACrashSpoilsNoOther(t *testing.T) {
	path := filepath.Join(t.TempDir(), "spans.jsonl")
	must.Succeed(t, os.WriteFile(path, []byte("1\n{\"cut"), 0o600))
	open(t, path, 100, 1, "2")
	expect(t, path, "1\n{\"cut\n2\n")
}

func TestAFileThatWasMovedIsStartedAnew(t *testing.T) {
	path := filepath.Join(t.TempDir(), "spans.jsonl")
	f := open(t, path, 100, 1, "1")
	must.Succeed(t, os.Rename(path, path+".1"))
	add(t, f, "2")
	expect(t, path, "2\n", "1\n")
}

func TestAFailedWriteLeavesNoPartOfALine(t *testing.T) {
	path := filepath.Join(t.TempDir(), "spans.jsonl")
	f := open(t, path, 1<<30, 1, "1")
	var usual unix.Rlimit
	must.Succeed(t, unix.Getrlimit(unix.RLIMIT_FSIZE, &usual))
	must.Succeed(t, unix.Setrlimit(unix.RLIMIT_FSIZE, &unix.Rlimit{Cur: 1 << 20, Max: usual.Max}))
	_, err := f.Write(make([]byte, 2<<20))
	must.Succeed(t, unix.Setrlimit(unix.RLIMIT_FSIZE, &usual))
	if err == nil {
		t.Error("wrote past the limit")
	}
	add(t, f, "2")
	expect(t, path, "1\n2\n")
}

func TestRefusals(t *testing.T) {
	path := filepath.Join(t.TempDir(), "spans.jsonl")
	open(t, path, 100, 1)
	must.Succeed(t, os.Symlink(path, path+".link"))
	for name, want := range map[string]string{path: "in use by another agent", path + ".link": "not a regular file", path + "/x": "not a directory"} {
		if _, err := Open(name, 100, 1); !strings.Contains(fmt.Sprint(err), want) {
			t.Errorf("%s: got %v, want %q", name, err, want)
		}
	}
}
