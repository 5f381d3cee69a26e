package hpack

import (
	"bytes"
	"hash/maphash"
	"unsafe"

	"github.com/underspan/underspan/correlate/internal/headers"
)

const (
	// initialSize is the size of a table until its encoder says otherwise.
	initialSize = 4096
	// MaxSize is how much of a table is followed, in the sizes of RFC 7541. It allows 2,048 entries.
	MaxSize = 64 << 10
	// overhead is what the RFC adds to the size of each entry.
	overhead = 32
	// forgotten is how far a Position moves when a table is emptied, which is further than any table reaches.
	forgotten = 1 << 20
)

type entry struct {
	value []byte
	// spelling is the name of a static entry, or of one that was chosen when it was made.
	spelling string
	// valueLen and nameLen are the lengths as sent. An unseen name counts as empty, so that an entry is
	// never taken for larger than it is, and none is evicted early.
	valueLen uint32
	// hash is that of the value, by which an entry is known in a Copy.
	hash    uint32
	nameLen uint16
	name    Name
}

func (e *entry) size() int { return int(e.nameLen) + int(e.valueLen) + overhead }

var seed = maphash.MakeSeed()

func (e *entry) setHash(value []byte) { e.hash = uint32(maphash.Bytes(seed, value)) }

func (e *entry) setValue(value []byte, chosen bool) {
	e.value, e.valueLen = nil, uint32(len(value))
	switch {
	case len(value) == 0:
	case e.name < other:
		e.value = bytes.Clone(value[:min(len(value), MaxValue)])
	case chosen:
		// One more byte shows that it was cut.
		e.value = bytes.Clone(value[:min(len(value), headers.MaxValue+1)])
	}
}

// Table is the newest part of a dynamic table. The zero value is ready for use.
type Table struct {
	// ring holds len entries, the oldest at first. Its length is 0 or a power of two.
	ring       []entry
	first, len int
	// size is that of the entries as the RFC counts it, and held is the memory of their values.
	size, held int
	// limit is the size that the encoder stated, if stated is set.
	limit  int
	stated bool
	// missed is set once something is known to have been missed, which may have been a size update.
	missed   bool
	position int
}

// Bytes returns the memory that t holds.
func (t *Table) Bytes() int { return len(t.ring)*int(unsafe.Sizeof(entry{})) + t.held }

// Forget empties t. It must be called when any part of a block goes undecoded.
func (t *Table) Forget() { *t = Table{missed: true, position: t.position + forgotten} }

// Position goes up by one with each entry.
func (t *Table) Position() int { return t.position }

func (t *Table) capacity() int {
	switch {
	case t.stated:
		return t.limit
	case t.missed:
		return MaxSize
	}
	return initialSize
}

func (t *Table) slot(age int) *entry { return &t.ring[(t.first+t.len-1-age)&(len(t.ring)-1)] }

// at returns the entry at an index, from 1.
func (t *Table) at(index int) entry {
	if index <= len(static) {
		return static[index-1]
	}
	if age := index - len(static) - 1; age < t.len {
		return *t.slot(age)
	}
	t.missed = true
	return entry{name: unseen}
}

func (t *Table) resize(size int) {
	t.limit, t.stated = min(size, MaxSize), true
	t.evictTo(t.limit)
}

func (t *Table) evictTo(size int) {
	for t.len > 0 && t.size > size {
		oldest := &t.ring[t.first]
		t.size, t.held = t.size-oldest.size(), t.held-cap(oldest.value)
		*oldest = entry{}
		t.first, t.len = (t.first+1)&(len(t.ring)-1), t.len-1
	}
}

func (t *Table) insert(e entry) {
	t.position++
	room := t.capacity() - e.size()
	if t.evictTo(room); room < 0 {
		return
	}
	if t.len == len(t.ring) {
		grown := make([]entry, max(2*t.len, 8))
		n := copy(grown, t.ring[t.first:])
		copy(grown[n:], t.ring[:t.first])
		t.ring, t.first = grown, 0
	}
	t.len++
	*t.slot(0) = e
	t.size, t.held = t.size+e.size(), t.held+cap(e.value)
}
