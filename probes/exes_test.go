package probes

import (
	"errors"
	"io"
	"os"
	"path/filepath"
	"testing"
	"time"

	"golang.org/x/sys/unix"

	"github.com/underspan/underspan/probes/internal/bpf"
	"github.com/underspan/underspan/probes/internal/content"
)

// twin returns a copy of a file that stat cannot tell from any other such copy, as in two images.
func twin(t *testing.T, from string) content.File {
	t.Helper()
	const size = 64 << 20
	epoch := time.Unix(1, 0)
	path := filepath.Join(t.TempDir(), "twin")
	data, err := os.ReadFile(from)
	if err := errors.Join(err, os.WriteFile(path, data, 0o600), os.Truncate(path, size), os.Chtimes(path, epoch, epoch)); err != nil {
		t.Fatal(err)
	}
	f, err := os.Open(path)
	if err != nil {
		t.Fatal(err)
	}
	t.Cleanup(func() { f.Close() })
	return content.File{File: f, Stamp: content.Stamp{Size: size, Modified: unix.Timespec{Sec: 1}, Changed: unix.Timespec{Sec: 1}}}
}

func TestTwinsThatRunTogetherGetTheirOwnKeys(t *testing.T) {
	tracer := needStage(t).tracer
	tracer.mu.Lock()
	defer tracer.mu.Unlock()
	for range 2 {
		for from, want := range map[string]bpf.UsRuntimeModel{
			"/proc/self/exe": bpf.UsRuntimeModelRUNS_GOROUTINES, "/bin/sh": bpf.UsRuntimeModelRUNS_THREADS,
		} {
			used, err := tracer.useExe(twin(t, from))
			if err != nil {
				t.Fatal(err)
			}
			defer tracer.exes.release(used.exe)
			var told bpf.UsRuntime
			if err := tracer.maps.exes.Lookup(&used.key, &told); err != nil || told.Model != want {
				t.Errorf("the kernel takes %s for %v (%v), want %v", from, told.Model, err, want)
			}
		}
	}
}

type countingCloser struct{ closed *int }

func (c countingCloser) Close() error {
	*c.closed++
	return nil
}

func TestProbesOfAnOverwrittenBuildGoFirst(t *testing.T) {
	var placed placedProbes
	var closed int
	old, same, other := twin(t, "/bin/sh"), twin(t, "/bin/sh"), twin(t, "/proc/self/exe")
	digest, err := content.Read(old, func(io.ReaderAt) {})
	if err != nil {
		t.Fatal(err)
	}
	probe := placed.add(inspected{old.Inode, digest}, countingCloser{&closed})
	if err := placed.removeOutdated(same, nil); err != nil || closed != 0 {
		t.Errorf("with the same content it was closed %d times: %v", closed, err)
	}
	if err := placed.removeOutdated(other, nil); err != nil || closed != 1 {
		t.Errorf("with other content it was closed %d times: %v", closed, err)
	}
	if err := probe.Close(); err != nil || closed != 1 || len(placed.in) != 0 {
		t.Errorf("in the end it was closed %d times, and %v is left: %v", closed, placed.in, err)
	}
}
