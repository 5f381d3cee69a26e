// Package ring reads a BPF ring buffer in batches.
//
// cilium/ebpf's reader takes a lock and touches both of the ring's positions for each record, which takes their cache
// lines from the hooks. It also maps the ring twice, and both count as resident.
package ring

import (
	"errors"
	"fmt"
	"os"
	"runtime"
	"sync/atomic"
	"unsafe"

	"golang.org/x/sys/unix"
)

// releaseShare is the part of the ring that is read before the kernel is told of the room.
const releaseShare = 64

// Reader is not safe for concurrent use.
type Reader struct {
	// consumer and producer each start with a position: a count of all bytes so far.
	consumer, producer []byte
	data               []byte
	// read is the position of the next record, and known the producer's when it was last looked at.
	read, known uint64
	record      []byte
}

// Open maps a ring of the given size.
func Open(fd, size int) (*Reader, error) {
	page := os.Getpagesize()
	consumer, err := unix.Mmap(fd, 0, page, unix.PROT_READ|unix.PROT_WRITE, unix.MAP_SHARED)
	if err != nil {
		return nil, fmt.Errorf("map the ring's position: %w", err)
	}
	producer, err := unix.Mmap(fd, int64(page), page+size, unix.PROT_READ, unix.MAP_SHARED)
	if err != nil {
		return nil, errors.Join(fmt.Errorf("map the ring: %w", err), unix.Munmap(consumer))
	}
	at := position(consumer).Load()
	return &Reader{consumer: consumer, producer: producer, data: producer[page:], read: at, known: at}, nil
}

func position(page []byte) *atomic.Uint64 { return (*atomic.Uint64)(unsafe.Pointer(&page[0])) }

// Refresh lets Next see what has been written so far, and reports whether any of that is unread.
func (r *Reader) Refresh() bool {
	r.known = position(r.producer).Load()
	return r.read != r.known
}

// Next returns a copy of the next record that Refresh has seen, which is valid until the next call, or false.
func (r *Reader) Next() ([]byte, bool) {
	size := uint64(len(r.data))
	for r.read != r.known {
		at := r.read & (size - 1)
		header := (*atomic.Uint32)(unsafe.Pointer(&r.data[at])).Load()
		if header&unix.BPF_RINGBUF_BUSY_BIT != 0 {
			runtime.Gosched() // A hook is copying it.
			continue
		}
		length, start := uint64(header&^unix.BPF_RINGBUF_DISCARD_BIT), at+unix.BPF_RINGBUF_HDR_SZ
		r.record = append(r.record[:0], r.data[start:min(start+length, size)]...)
		if start+length > size {
			r.record = append(r.record, r.data[:start+length-size]...)
		}
		r.read += (unix.BPF_RINGBUF_HDR_SZ + length + 7) &^ 7
		if released := position(r.consumer); r.read == r.known || r.read-released.Load() >= size/releaseShare {
			released.Store(r.read)
		}
		if header&unix.BPF_RINGBUF_DISCARD_BIT == 0 {
			return r.record, true
		}
	}
	return nil, false
}

// Close unmaps the ring.
func (r *Reader) Close() error { return errors.Join(unix.Munmap(r.consumer), unix.Munmap(r.producer)) }
