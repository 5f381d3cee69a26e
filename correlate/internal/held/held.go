// Package held copies spans that must outlast the call that they were handed over in.
package held

import (
	"unsafe"

	"github.com/underspan/underspan/internal/span"
)

// maxSpare bounds the copies that wait for reuse.
const maxSpare = 256

// Span is a copy, in a List.
type Span struct {
	span.Span
	size int
	next *Span
}

// List is spans in the order of their arrival.
type List struct {
	first, last *Span
	Len         int
}

// Find returns the span with an ID, or nil.
func (l *List) Find(id span.ID) *span.Span {
	for h := l.first; h != nil; h = h.next {
		if h.ID == id {
			return &h.Span
		}
	}
	return nil
}

// Store accounts for the memory of its lists. The zero value is ready for use.
type Store struct {
	Bytes int
	spare []*Span
}

// Add appends a copy of s to a list.
func (st *Store) Add(to *List, s *span.Span) {
	var h *Span
	if n := len(st.spare) - 1; n >= 0 {
		h, st.spare = st.spare[n], st.spare[:n]
	} else {
		h = new(Span)
	}
	attrs := append(h.Attrs, s.Attrs...)
	h.Span = *s
	h.Attrs = attrs
	h.size = int(unsafe.Sizeof(*h)) + sizeOf(attrs) + len(s.TraceState) + len(s.Links)*int(unsafe.Sizeof(span.Link{}))
	for _, e := range s.Events {
		h.size += int(unsafe.Sizeof(e)) + len(e.Name) + sizeOf(e.Attrs)
	}
	st.Bytes += h.size
	if to.last == nil {
		to.first = h
	} else {
		to.last.next = h
	}
	to.last = h
	to.Len++
}

func sizeOf(attrs []span.Attr) int {
	size := cap(attrs) * int(unsafe.Sizeof(span.Attr{}))
	for i := range attrs {
		size += len(attrs[i].Str)
	}
	return size
}

// Drain empties a list, and shows each span to visit unless that is nil.
func (st *Store) Drain(l *List, visit func(*span.Span)) {
	h := l.first
	for *l = (List{}); h != nil; {
		if st.Bytes -= h.size; visit != nil {
			visit(&h.Span)
		}
		next := h.next
		if len(st.spare) < maxSpare {
			clear(h.Attrs)
			*h = Span{Span: span.Span{Attrs: h.Attrs[:0]}}
			st.spare = append(st.spare, h)
		}
		h = next
	}
}
