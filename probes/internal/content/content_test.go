package content

import (
	"errors"
	"io"
	"math/rand/v2"
	"os"
	"path/filepath"
	"strings"
	"testing"

	"golang.org/x/sys/unix"
)

func must[T any](value T, err error) T {
	if err != nil {
		panic(err)
	}
	return value
}

// newFile returns random bytes under a stamp that no write changes.
func newFile(t testing.TB, size int, changed unix.Timespec) File {
	data := make([]byte, size)
	_, _ = rand.NewChaCha8([32]byte{}).Read(data)
	f := must(os.Create(filepath.Join(t.TempDir(), "file")))
	t.Cleanup(func() { f.Close() })
	must(f.Write(data))
	file := must(Of(f))
	file.Changed = changed
	return file
}

func flip(f File, offset int64) {
	var b [1]byte
	must(f.ReadAt(b[:], offset))
	b[0] ^= 0x55
	must(f.WriteAt(b[:], offset))
}

func readAll(r io.ReaderAt) { must(io.Copy(io.Discard, io.NewSectionReader(r, 0, 1<<40))) }

var imageTime, oldTime = unix.Timespec{Sec: 1}, unix.Timespec{Sec: 1, Nsec: 1}

func TestAnyByteThatWasReadCounts(t *testing.T) {
	const size = 100*pageSize + 77
	random := rand.New(rand.NewPCG(1, 2))
	for i := range 50 {
		f := newFile(t, size, imageTime)
		if i%2 == 0 {
			f = must(Of(f.File)) // A time that is too young to vouch.
		}
		var read []int64
		d := must(Read(f, func(r io.ReaderAt) {
			for range 5 {
				offset := random.Int64N(size)
				n, _ := r.ReadAt(make([]byte, 1+random.IntN(20*pageSize)), offset)
				read = append(read, offset, offset+random.Int64N(int64(n)), offset+int64(n)-1)
			}
		}))
		for _, offset := range read {
			if flip(f, offset); d.Matches(f) {
				t.Fatalf("a change at %d is missed", offset)
			}
			if flip(f, offset); !d.Matches(f) {
				t.Fatal("the same content does not match")
			}
		}
	}
}

func TestSitesAreCheckedWhateverTheStampSays(t *testing.T) {
	const site = 5*pageSize - 2
	for _, changed := range []int64{10, site, site + 3} {
		for _, probedBefore := range []bool{false, true} {
			f := newFile(t, 10*pageSize, oldTime)
			d := must(Read(f, readAll))
			if probedBefore && d.CheckSites(f, []uint64{site}) != nil {
				t.Fatal("the same content is refused")
			}
			flip(f, changed)
			if err := d.CheckSites(f, []uint64{site}); !errors.Is(err, ErrChanged) || d.Matches(f) {
				t.Errorf("after a change at %d the error is %v", changed, err)
			}
		}
	}
}

func TestAFileThatIsBeingWrittenHasNoDigest(t *testing.T) {
	f := newFile(t, pageSize, oldTime)
	if _, err := Read(f, func(io.ReaderAt) { must(f.WriteString("more")) }); !errors.Is(err, ErrChanged) {
		t.Errorf("the error is %v", err)
	}
}

func TestRewrittenCodeIsFound(t *testing.T) {
	page := os.Getpagesize()
	f := newFile(t, 3*page, oldTime)
	code := must(unix.Mmap(int(f.Fd()), int64(page), page, unix.PROT_READ|unix.PROT_WRITE|unix.PROT_EXEC, unix.MAP_PRIVATE))
	defer func() { _ = unix.Munmap(code) }()
	sites := []uint64{16, uint64(page + 64), uint64(2*page - 4)}
	if err := CheckMapped(uint32(os.Getpid()), f, sites); err != nil {
		t.Fatal(err)
	}
	copy(code[64:], "\xe9\x01\x02\x03\x04")
	if err := CheckMapped(uint32(os.Getpid()), f, sites); err == nil || !strings.Contains(err.Error(), "rewritten") {
		t.Errorf("the error is %v", err)
	}
}

func TestOtherProbesAreNoRewriting(t *testing.T) {
	for _, c := range []struct {
		arch, stored, mapped string
		want                 bool
	}{
		{"amd64", "\x55\x48\x89\xe5", "\xcc\x48\x89\xe5", true},
		{"amd64", "\x55\x0f\x1f\x44\x00\x00\xc3", "\x55\xe8\x01\x02\x03\x04\xc3", true},
		{"amd64", "\x55\x48\x89\xe5\x90", "\xe8\x01\x02\x03\x04", false},
		{"arm64", "\xfd\x7b\xbf\xa9", "\xa0\x00\x20\xd4", true},
		{"arm64", "\xfd\x7b\xbf\xa9", "\x10\x00\x00\x14", false},
	} {
		if sameButForBreakpoints([]byte(c.stored), []byte(c.mapped), c.arch) != c.want {
			t.Errorf("%s: % x for % x should pass: %t", c.arch, c.mapped, c.stored, c.want)
		}
	}
}

// BenchmarkMatches takes a file of which 8 MiB were read, and that has ten pages with sites.
func BenchmarkMatches(b *testing.B) {
	for name, changed := range map[string]unix.Timespec{"stamp": oldTime, "whole": imageTime} {
		b.Run(name, func(b *testing.B) {
			f := newFile(b, 8<<20, changed)
			d := must(Read(f, readAll))
			for site := range uint64(10) {
				_ = d.CheckSites(f, []uint64{site << 16})
			}
			for b.Loop() {
				if !d.Matches(f) {
					b.Fatal("no match")
				}
			}
		})
	}
}
