package correlate

import (
	"cmp"
	"time"

	"github.com/underspan/underspan/correlate/internal/dialog"
	"github.com/underspan/underspan/internal/event"
)

// This file has the ways in which a connection ends with requests open: the kernel says so, it is found to have
// forgotten them, or the agent stops.

// endGrace allows for the time between the kernel ending a request and its event entering the ring.
const endGrace = int64(time.Second)

// loseAll drops the open requests, whose ends the kernel could not report. Those of a builtin protocol it has counted.
func (conn *connection) loseAll(why loss) {
	conn.endWaiting()
	for conn.open.len() > 0 {
		if conn.Drop(conn.Oldest()); !conn.builtin() {
			conn.c.lost[why].Add(1)
		}
	}
}

// endWaiting emits the streams that have ended, and wait only for a helper to tell how.
func (conn *connection) endWaiting() {
	if conn.builtin() {
		conn.endFunc(func(r *request) bool { return r.Ended != 0 })
	}
}

// endFunc removes the requests of a builtin protocol that over accepts. Those that have not ended the kernel has counted.
func (conn *connection) endFunc(over func(*request) bool) {
	conn.open.removeFunc(func(r *request) bool {
		if !over(r) {
			return false
		}
		if conn.c.used.refund(r); r.Ended != 0 {
			conn.finish(r, 0)
		} else {
			conn.c.recycle(r)
		}
		return true
	})
}

// abort takes an Abort or a Hangup.
func (conn *connection) abort(e *event.Event) {
	switch {
	case e.Message.AfterGap, conn.builtin() != (e.Kind == event.Abort): // Or else it ends a later protocol.
		conn.loseAll(ringFull)
	case e.Cause == event.FramingLost && e.Message.Unseen:
		conn.loseAll(closeUnseen)
	case e.Cause == event.FramingLost && e.Message.SwitchedOff:
		conn.loseAll(switchedOff)
	case e.Cause == event.FramingLost:
		conn.loseAll(framingLost)
	}
	conn.noteCarrier(e)
	abandoner, _ := conn.decoder.(dialog.Abandoner)
	for conn.open.len() > 0 {
		r := conn.take(conn.Oldest())
		if abandoner != nil && !abandoner.Abandon(&r.Call, e) {
			conn.c.recycle(r)
			continue
		}
		if r.Ended == 0 && r.Failure == "" && r.Status == 0 {
			r.leavePosition()
		}
		if r.Ended == 0 {
			r.Failure = cmp.Or(r.Failure, errorType(e))
		}
		conn.finish(r, e.Time)
	}
	conn.unfollow()
}

// sweep is one run of Expire.
type sweep struct {
	// All events up to readUpTo have been read.
	now, readUpTo int64
	pending       func(event.Conn, uint32) bool
}

// gone reports whether the kernel has not had something for so long that its end cannot be in the ring. since is the time
// at which it was first missed, or 0.
func (s *sweep) gone(since *int64, id event.Conn, seq uint32) bool {
	switch {
	case s.pending(id, seq):
		*since = 0
	case *since == 0:
		*since = s.now
	default:
		return s.readUpTo-*since >= endGrace
	}
	return false
}

// expire frees what has lost its end.
func (conn *connection) expire(s *sweep) {
	c, head := conn.c, &conn.toServer
	if conn.builtin() {
		conn.endFunc(func(r *request) bool { return s.gone(&r.goneAt, conn.id, uint32(r.Key)) })
	}
	switch {
	case conn.protocol == nil:
	case conn.protocol.Transient:
		if head.begun && s.gone(&head.goneAt, conn.id, head.seq) {
			c.empty(head)
			c.lost[headExpired].Add(1)
		}
	case s.gone(&conn.goneAt, conn.id, 0):
		conn.loseAll(ringFull)
		conn.unfollow()
	}
	conn.open.shrink()
}

// close counts the open requests as lost: to the shutdown if the kernel still has them, and otherwise as expire would.
func (conn *connection) close() {
	conn.endWaiting()
	for conn.goneAt == 0 && conn.open.len() > 0 {
		r := conn.take(conn.Oldest())
		if r.goneAt == 0 {
			conn.c.lost[openAtShutdown].Add(1)
		}
		conn.c.recycle(r)
	}
	conn.loseAll(ringFull)
	conn.unfollow()
}
