package correlate

import (
	"github.com/underspan/underspan/correlate/internal/route"
	"github.com/underspan/underspan/correlate/internal/sdk"
	"github.com/underspan/underspan/internal/event"
	"github.com/underspan/underspan/internal/span"
)

const (
	// maxOpen and maxOpenBytes bound the open requests of all connections, and their attributes' text.
	maxOpen      = 64 << 10
	maxOpenBytes = 32 << 20
	// maxPerConn bounds those of one connection, and so the time that one event can take.
	maxPerConn = 1024
	// maxSpare bounds the ended requests that are kept for reuse.
	maxSpare = 1024
	// usualAttrs is room for the attributes of most spans.
	usualAttrs = 17
)

// request is a span that has begun.
type request struct {
	span span.Span
	seq  uint32
	// began is the span's start on the boot clock.
	began int64
	// size is the length of its attributes' text and of responseHead.
	size int
	// goneAt is when the kernel was first found not to have it pending, or 0.
	goneAt int64
	// carries is the telemetry in it, pattern what a ServeMux matched, and responseHead what has come of that.
	carries      sdk.Export
	pattern      *route.Route
	responseHead []byte
	// facts are those of its start.
	facts event.Facts
	// stem is nil if span.Stem is zero.
	stem *stem
	// position is that of its connection, if that was picked up midway.
	position *position

	next *request
}

// openRequests holds the requests that wait for their end.
type openRequests struct {
	conns      queues
	len, bytes int
	spare      []*request
}

// before compares sequence numbers, which wrap around.
func before(a, b uint32) bool { return int32(a-b) < 0 }

// blank returns an empty request, to be given to add or recycle.
func (o *openRequests) blank() *request {
	n := len(o.spare) - 1
	if n < 0 {
		return &request{span: span.Span{Attrs: make([]span.Attr, 0, usualAttrs)}}
	}
	r := o.spare[n]
	o.spare[n], o.spare = nil, o.spare[:n]
	return r
}

func (o *openRequests) recycle(r *request) {
	r.leavePosition()
	if len(o.spare) < maxSpare {
		attrs := r.span.Attrs
		if r.size > maxStemText { // Little text is not worth the time.
			clear(attrs)
		}
		*r = request{}
		r.span.Attrs = attrs[:0]
		o.spare = append(o.spare, r)
	}
}

// add appends r to its connection's queue, if there is room.
func (o *openRequests) add(conn event.Conn, r *request) bool {
	q := o.conns.find(conn)
	if q != nil && !before(q.last.seq, r.seq) {
		// The kernel has started counting afresh, so it has forgotten these, and their ends were lost.
		o.remove(conn, func(*request) bool { return true })
		q = nil
	}
	if o.len >= maxOpen || o.bytes+r.size > maxOpenBytes || q != nil && q.len >= maxPerConn {
		return false
	}
	if q == nil {
		q = o.conns.add(conn)
	}
	q.push(r)
	o.len++
	o.bytes += r.size
	return true
}

// find returns an open request, or nil.
func (o *openRequests) find(conn event.Conn, seq uint32) *request {
	q := o.conns.find(conn)
	if q == nil {
		return nil
	}
	r := q.first
	for r != nil && r.seq != seq {
		r = r.next
	}
	return r
}

// remove shows done the open requests of a connection, oldest first, and recycles those it accepts.
func (o *openRequests) remove(conn event.Conn, done func(*request) bool) {
	q := o.conns.find(conn)
	if q == nil {
		return
	}
	r := q.first
	for q.first, q.last, q.len = nil, nil, 0; r != nil; {
		next := r.next
		if done(r) {
			o.len--
			o.bytes -= r.size
			o.recycle(r)
		} else {
			q.push(r)
		}
		r = next
	}
	if q.len == 0 {
		o.conns.dropEmpty(conn)
	}
}
