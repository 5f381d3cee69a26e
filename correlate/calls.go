package correlate

import (
	"cmp"

	"github.com/underspan/underspan/correlate/internal/dialog"
	"github.com/underspan/underspan/correlate/internal/sdk"
	"github.com/underspan/underspan/internal/event"
)

// begin opens the request in the message at hand. alone says that no reply to an earlier one can be taken for its own,
// and cut that there was no room for all of the message.
func (conn *connection) begin(e *event.Event, began int64, alone, cut bool) {
	c := conn.c
	r := c.newRequest(e.Role)
	r.Key, r.Asked, r.Ends = c.message.Key, e.Time, &e.Endpoints
	c.startAttrs(r, e.Context.Sampled)
	if !conn.decoder.Request(&c.message, &r.Call, &c.builder) {
		if cut {
			c.lose(r, tooManyOpen)
		} else {
			c.lose(r, undecodable)
		}
		return
	}
	c.noteCut(cut)
	if c.place(r, e, began); e.Doubt.Unproven {
		r.position = c.positions.begin(conn, e, began)
	}
	if conn.late == nil {
		r.size = c.finishAttrs(r)
	}
	r.size += r.Holds
	if r.Ends = nil; r.Ended != 0 {
		conn.finish(r, 0)
		return
	}

	// Where keys repeat, the reply to a request that was lost would be taken for this one's.
	conn.doubtful = conn.doubtful && !alone
	ambiguous := conn.doubtful && r.Key == conn.lastKey
	conn.lastKey = r.Key
	switch {
	case ambiguous:
		c.lose(r, conn.doubtedFor)
	case c.used.open >= maxOpen || c.used.openBytes+r.size > maxOpenBytes || conn.open.len() >= maxUnsorted && conn.open.unsortedWith(r.Key):
		conn.doubtful, conn.doubtedFor = true, tooManyOpen
		c.lose(r, tooManyOpen)
	default:
		conn.open.push(r)
		c.used.open++
		c.used.openBytes += r.size
	}
}

// finish emits a request that is no longer open.
func (conn *connection) finish(r *request, now int64) {
	c := conn.c
	if conn.late != nil {
		c.startAttrs(r, r.span.Sampled)
		conn.late.Describe(&r.Call, &c.builder)
		r.size = c.finishAttrs(r)
	}
	if r.Uncounted {
		c.lost[recordsUncounted].Add(1)
	}
	c.end(r, cmp.Or(r.Ended, now))
	c.recycle(r)
}

// locate returns the request of an open call, and its place.
func (conn *connection) locate(call *dialog.Call) (*request, int) {
	all, i := conn.open.all(), 0
	if &all[0].Call != call {
		for i = conn.open.index(call.Key); &all[i].Call != call; {
			i++
		}
	}
	return all[i], i
}

// take removes a call from those that are open.
func (conn *connection) take(call *dialog.Call) *request {
	r, i := conn.locate(call)
	conn.open.remove(i)
	conn.c.used.refund(r)
	return r
}

// find returns the first open request with this key, or nil.
func (conn *connection) find(key uint64) *request {
	if i := conn.open.index(key); i >= 0 {
		return conn.open.all()[i]
	}
	return nil
}

// Oldest implements dialog.Calls.
func (conn *connection) Oldest() *dialog.Call {
	if conn.open.len() == 0 {
		return nil
	}
	return &conn.open.all()[0].Call
}

// Find implements dialog.Calls.
func (conn *connection) Find(key uint64) *dialog.Call {
	if r := conn.find(key); r != nil {
		return &r.Call
	}
	return nil
}

// End implements dialog.Calls.
func (conn *connection) End(call *dialog.Call) { conn.finish(conn.take(call), conn.c.message.Time) }

// Drop implements dialog.Calls.
func (conn *connection) Drop(call *dialog.Call) { conn.c.recycle(conn.take(call)) }

// Reserve implements dialog.Calls.
func (conn *connection) Reserve(call *dialog.Call, bytes int) bool {
	used := &conn.c.used
	if used.openBytes+bytes > maxOpenBytes {
		return false
	}
	r, _ := conn.locate(call)
	r.size += bytes
	used.openBytes += bytes
	return true
}

// Carries implements dialog.Calls.
func (conn *connection) Carries(call *dialog.Call, what sdk.Export) {
	call.Carries = what
	conn.c.sdks.Carries(call.Span, what)
}
