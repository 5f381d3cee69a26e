// Package memory keeps recent spans in memory, within a fixed size, and answers the viewer's questions about them.
//
// Storing is cheap and asking is not: a span is appended to a ring of chunks with no index, and a question reads the
// whole ring. When a chunk's turn comes again, the spans of pinned traces stay in it, and the others make room.
package memory

import (
	"fmt"
	"runtime"
	"sync"
	"time"

	"golang.org/x/sys/unix"

	"github.com/underspan/underspan/internal/span"
	"github.com/underspan/underspan/internal/traces"
)

const (
	chunkSize = 64 << 10
	// MinSize is the least that New takes.
	MinSize = 8 * chunkSize
)

// Encoder returns spans as one document.
type Encoder func([]*span.Span) ([]byte, error)

// Options configures a Store.
type Options struct {
	// Size is the room for spans, in bytes.
	Size int
	// OTLP encodes a download in that format.
	OTLP Encoder
	// Now is the clock. Requests are counted from Since on, in intervals of Step.
	Now   func() time.Time
	Since time.Time
	Step  time.Duration
}

// Store is a traces.Source. It is safe for concurrent use.
type Store struct {
	otlp Encoder
	now  func() time.Time
	// asking lets one question in at a time, which bounds the memory that answers take.
	asking sync.Mutex

	// mu guards what follows.
	mu sync.Mutex
	// chunks hold whole records. The one at head is being filled.
	chunks [][]byte
	head   int
	// stored counts every span so far, and evicted those that are gone.
	stored, evicted, cut uint64
	// horizon is the latest end of a span that is gone.
	horizon int64
	scratch []byte
	keys    keys
	sources sources
	counts  counts
	pins    pins
}

// New returns an empty Store. Its memory becomes resident only as spans fill it.
func New(o Options) (*Store, error) {
	size := max(o.Size, MinSize) / chunkSize * chunkSize
	// In Go's heap the ring would count twice, since the collector lets the heap grow by as much as is live.
	memory, err := unix.Mmap(-1, 0, size, unix.PROT_READ|unix.PROT_WRITE, unix.MAP_PRIVATE|unix.MAP_ANONYMOUS|unix.MAP_NORESERVE)
	if err != nil {
		return nil, fmt.Errorf("cannot reserve %d bytes for recent traces: %w", size, err)
	}
	s := &Store{otlp: o.OTLP, now: o.Now, sources: newSources(size / 8), pins: newPins(size / 2)}
	s.counts = newCounts(o.Since, o.Step, size/8, &s.pins)
	for at := 0; at < size; at += chunkSize {
		s.chunks = append(s.chunks, memory[at:at:at+chunkSize])
	}
	runtime.AddCleanup(s, func(memory []byte) { _ = unix.Munmap(memory) }, memory)
	return s, nil
}

// Add counts a span as a request, stores it, or does both. It does not keep sp.
func (s *Store) Add(sp *span.Span, count, store bool) {
	s.mu.Lock()
	defer s.mu.Unlock()
	r := s.counts.routeOf(sp)
	if count && r != nil {
		s.counts.add(r, sp)
	}
	if !store {
		return
	}
	if r != nil {
		s.pins.consider(&r.best, sp, s.horizon)
	}
	s.stored++
	source := s.sources.acquire(sp.Resource)
	if s.scratch = s.keys.encode(s.scratch[:0], sp, source, s.stored); len(s.scratch) > maxRecord {
		s.cut++
		s.scratch = s.keys.encode(s.scratch[:0], shorten(sp), source, s.stored)
	}
	for len(s.chunks[s.head])+len(s.scratch) > chunkSize {
		s.advance()
	}
	s.chunks[s.head] = append(s.chunks[s.head], s.scratch...)
}

// advance moves on to the oldest chunk, and clears it of all but pinned traces. As those take at most half of the
// ring, and a record at most a quarter of a chunk, a few steps always find room.
func (s *Store) advance() {
	s.head = (s.head + 1) % len(s.chunks)
	rest := s.chunks[s.head]
	kept := rest[:0]
	for len(rest) > 0 {
		r := next(&rest)
		if s.pins.keeps(r) {
			kept = append(kept, r...)
			continue
		}
		s.evicted++
		s.horizon = max(s.horizon, r.end())
		s.sources.release(r.source())
	}
	s.chunks[s.head] = kept
	s.pins.trim()
}

// each calls visit for every record, with the lock held. It lets go between chunks, so that no span waits for long.
func (s *Store) each(visit func(record)) {
	for i := range s.chunks {
		s.mu.Lock()
		for rest := s.chunks[i]; len(rest) > 0; {
			visit(next(&rest))
		}
		s.mu.Unlock()
	}
}

// Cut returns the number of spans that were too large to be stored whole.
func (s *Store) Cut() uint64 {
	s.mu.Lock()
	defer s.mu.Unlock()
	return s.cut
}

// Overflowed returns the number of requests that were counted without their route, for lack of room.
func (s *Store) Overflowed() uint64 {
	s.mu.Lock()
	defer s.mu.Unlock()
	return s.counts.overflowed
}

// usage needs the lock.
func (s *Store) usage() traces.Usage {
	u := traces.Usage{Spans: int(s.stored - s.evicted), Capacity: len(s.chunks) * chunkSize, Evicted: s.evicted}
	for _, chunk := range s.chunks {
		u.Bytes += len(chunk)
	}
	return u
}
