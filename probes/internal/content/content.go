// Package content tells whether a file still holds what was read of it. Its size, inode and times cannot: a build may
// overwrite it and set the time back, and an image gives all its files one time. Nor can a build ID, which may be
// missing or fixed. So a Digest covers the very pages from which an inspection drew its result, and no others, which
// keeps it cheap for a large program.
package content

import (
	"errors"
	"hash/maphash"
	"io"
	"maps"
	"os"
	"slices"
	"time"

	"golang.org/x/sys/unix"
)

const (
	pageSize = 4 << 10
	// runPages is the most that is read at once.
	runPages = 16
	// longestInstruction is that of amd64.
	longestInstruction = 15
	// maxStamps bounds the stamps of a Digest. Each container that has the file may give it another.
	maxStamps = 256
	// settled is how long ago a file must have changed, to be sure that a further change gets another time.
	settled = 2 * time.Second
)

// ErrChanged says that a file is not what it was when it was inspected.
var ErrChanged = errors.New("its file has changed since it was inspected")

// seed is secret, so nobody can make two files with one sum.
var seed = maphash.MakeSeed()

// Inode says where a file is, whatever it holds. Uprobes belong to that.
type Inode struct{ Device, Number uint64 }

// File is an open file, with what stat said of it.
type File struct {
	*os.File
	Stamp
}

// Stamp is what stat says of a file.
type Stamp struct {
	Inode
	Size              int64
	Modified, Changed unix.Timespec
}

// Of stamps an open file.
func Of(f *os.File) (File, error) {
	var stat unix.Stat_t
	err := unix.Fstat(int(f.Fd()), &stat)
	return File{f, Stamp{Inode{stat.Dev, stat.Ino}, stat.Size, stat.Mtim, stat.Ctim}}, err
}

// vouches reports whether any later write will give the file another stamp. No program can set the time of change,
// but one in whole seconds may come from an image.
func (s Stamp) vouches() bool {
	return s.Changed.Nsec != 0 && time.Since(time.Unix(s.Changed.Unix())) > settled
}

// Digest stands for what an inspection read of a file. It is not safe for concurrent use.
type Digest struct {
	size int64
	runs []run
	sum  uint64
	// vital has the sums of the pages that are compared whatever the stamp is: the first, and those with a probe site.
	vital map[int64]uint64
	// stamps are those that vouch for all the runs.
	stamps map[Stamp]bool
}

// run is a range of pages.
type run struct{ first, count int64 }

type recorder struct {
	File
	pages map[int64]bool
}

func (r recorder) ReadAt(p []byte, offset int64) (int, error) {
	n, err := r.File.ReadAt(p, offset)
	for page := offset / pageSize; n > 0 && page*pageSize < offset+int64(n); page++ {
		r.pages[page] = true
	}
	return n, err
}

// Read calls inspect, whose result then holds for any file that the Digest matches.
func Read(f File, inspect func(io.ReaderAt)) (*Digest, error) {
	vouches, r := f.vouches(), recorder{f, map[int64]bool{0: true}}
	inspect(r)
	d := &Digest{size: f.Size, vital: map[int64]uint64{}, stamps: map[Stamp]bool{}}
	for _, page := range slices.Sorted(maps.Keys(r.pages)) {
		if n := len(d.runs) - 1; n >= 0 && d.runs[n].first+d.runs[n].count == page {
			d.runs[n].count++
		} else {
			d.runs = append(d.runs, run{page, 1})
		}
	}
	var sumErr, headErr error
	d.sum, sumErr = sum(f, d.runs...)
	d.vital[0], headErr = sum(f, run{0, 1})
	after, err := Of(f.File)
	if err := errors.Join(sumErr, headErr, err); err != nil {
		return nil, err
	}
	if after.Size != f.Size || after.Modified != f.Modified {
		return nil, ErrChanged
	}
	if vouches {
		d.stamps[f.Stamp] = true
	}
	return d, nil
}

func sum(f io.ReaderAt, runs ...run) (uint64, error) {
	var hash maphash.Hash
	hash.SetSeed(seed)
	var buffer []byte
	for _, r := range runs {
		for page, end := r.first, r.first+r.count; page < end; page += runPages {
			size := int(min(end-page, runPages)) * pageSize
			buffer = slices.Grow(buffer[:0], size)[:size]
			n, err := f.ReadAt(buffer, page*pageSize)
			if err != nil && !errors.Is(err, io.EOF) {
				return 0, err
			}
			hash.Write(buffer[:n])
		}
	}
	return hash.Sum64(), nil
}

func hasSum(f File, want uint64, runs ...run) bool {
	got, err := sum(f, runs...)
	return err == nil && got == want
}

// Matches reports whether f has the content that was read. That takes a few pages if it has matched before with this
// stamp, and otherwise all that the inspection read.
func (d *Digest) Matches(f File) bool {
	if f.Size != d.size {
		return false
	}
	for page, want := range d.vital {
		if !hasSum(f, want, run{page, 1}) {
			return false
		}
	}
	if d.stamps[f.Stamp] {
		return true
	}
	vouches := f.vouches()
	if !hasSum(f, d.sum, d.runs...) {
		return false
	}
	if vouches {
		if len(d.stamps) == maxStamps {
			clear(d.stamps)
		}
		d.stamps[f.Stamp] = true
	}
	return true
}

// CheckSites fails unless the instructions at these offsets of f are the ones that were inspected.
func (d *Digest) CheckSites(f File, offsets []uint64) error {
	fresh := map[int64]uint64{}
	for _, offset := range offsets {
		for _, page := range []int64{int64(offset / pageSize), int64((offset + longestInstruction - 1) / pageSize)} {
			if _, known := d.vital[page]; known {
				continue
			}
			var err error
			if fresh[page], err = sum(f, run{page, 1}); err != nil {
				return err
			}
		}
	}
	if len(fresh) > 0 {
		// No stamp is taken on trust for a site's first probe.
		clear(d.stamps)
	}
	if !d.Matches(f) {
		return ErrChanged
	}
	maps.Copy(d.vital, fresh)
	return nil
}
