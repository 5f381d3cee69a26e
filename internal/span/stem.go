package span

import "sync/atomic"

// StemSlots is the size of the attribute cache. It bounds what each stage remembers of them.
const StemSlots = 1024

// Stem is an entry of the attribute cache. It stands for the attributes that a span starts with, so that a stage can reuse
// what it made of them for an earlier span. The zero value stands for none.
// Whoever changes or removes one of those attributes must clear it.
type Stem struct {
	// id holds its slot in the low bits, and is never used twice.
	id uint64
	// Len is the number of attributes.
	Len int
}

var entries atomic.Uint64

// NewStem returns a Stem for n attributes, which takes the place of any other in that slot.
func NewStem(slot, n int) Stem { return Stem{entries.Add(1)*StemSlots + uint64(slot), n} }

// Memo holds a value for each Stem in use. The zero value is ready, and it is not safe for concurrent use.
type Memo[T any] struct {
	slots *[StemSlots]memoSlot[T]
}

type memoSlot[T any] struct {
	id    uint64
	value T
}

// Of returns the value of a Stem, which must not be zero. Unless known is set the value is a leftover, whose memory may be
// reused, and the caller must set it.
func (m *Memo[T]) Of(s Stem) (value *T, known bool) {
	if m.slots == nil {
		m.slots = new([StemSlots]memoSlot[T])
	}
	slot := &m.slots[s.id%StemSlots]
	known, slot.id = slot.id == s.id, s.id
	return &slot.value, known
}
