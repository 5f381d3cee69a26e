package span

import "sync/atomic"

// CacheSlots bounds what each stage remembers of the attribute cache, whose entries have two slots each.
const CacheSlots = 2048

// CacheRef refers to an entry of the attribute cache. It stands for the attributes that a span starts with, so that a stage
// can reuse what it made of them for an earlier span. The zero value stands for none. Whoever changes or removes one of
// those attributes must clear it.
type CacheRef struct {
	// id holds its slot in the low bits, and is never used twice.
	id uint64
	// Len is the number of attributes.
	Len int
}

var entries atomic.Uint64

// NewCacheRef returns a CacheRef for n attributes, which takes the place of any other in that slot.
func NewCacheRef(slot, n int) CacheRef { return CacheRef{entries.Add(1)*CacheSlots + uint64(slot), n} }

// Memo holds a value for each CacheRef in use. The zero value is ready, and it is not safe for concurrent use.
type Memo[T any] struct {
	slots *[CacheSlots]memoSlot[T]
}

type memoSlot[T any] struct {
	id    uint64
	value T
}

// Of returns the value of a CacheRef, which must not be zero. Unless known is set the value is a leftover, whose memory may be
// reused, and the caller must set it.
func (m *Memo[T]) Of(s CacheRef) (value *T, known bool) {
	if m.slots == nil {
		m.slots = new([CacheSlots]memoSlot[T])
	}
	slot := &m.slots[s.id%CacheSlots]
	known, slot.id = slot.id == s.id, s.id
	return &slot.value, known
}
