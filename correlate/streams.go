package correlate

import (
	"slices"

	"github.com/underspan/underspan/correlate/internal/hpack"
	"github.com/underspan/underspan/correlate/internal/protocol/http2"
	"github.com/underspan/underspan/internal/event"
	"github.com/underspan/underspan/internal/span"
)

const (
	// maxConns and maxTableBytes bound the HTTP/2 connections, and all their tables and unfinished blocks.
	maxConns      = 64 << 10
	maxTableBytes = 64 << 20
	// maxStreams and maxStreamBytes bound the open streams of all connections, and their fields' text.
	maxStreams     = 64 << 10
	maxStreamBytes = 32 << 20
)

// connection is an HTTP/2 connection.
type connection struct {
	id      event.Conn
	in, out http2.Direction
	// first and last are the ends of its list of streams.
	first, last *stream
	goneAt      int64
}

type streamID struct {
	conn event.Conn
	seq  uint32
}

// stream is a request whose attributes are made at its end, as its protocol may not be known before.
type stream struct {
	request
	exchange http2.Exchange
	ends     event.Endpoints
	source   event.Source
	// begun is unset while only a Path has come.
	begun        bool
	conn         *connection
	older, newer *stream
}

// streams holds the state of HTTP/2. One map serves all connections, because a map never shrinks: one
// for each would keep the memory of its busiest moment.
type streams struct {
	conns             map[event.Conn]*connection
	byID              map[streamID]*stream
	tableBytes, bytes int
	spare             []*stream

	// These are scratch memory.
	decoder hpack.Decoder
	fields  hpack.Fields
	attrs   []span.Attr
}

// connection finds or adds a connection. It returns nil if there is no room.
func (ss *streams) connection(id event.Conn) *connection {
	conn := ss.conns[id]
	if conn == nil && len(ss.conns) < maxConns {
		conn = &connection{id: id}
		ss.conns[id] = conn
	}
	return conn
}

// stream finds or adds a stream. It returns nil if there is no room.
func (ss *streams) stream(conn *connection, seq uint32) *stream {
	if conn == nil {
		return nil
	}
	s := ss.byID[streamID{conn.id, seq}]
	if s != nil || len(ss.byID) >= maxStreams {
		return s
	}
	if n := len(ss.spare) - 1; n >= 0 {
		s, ss.spare[n], ss.spare = ss.spare[n], nil, ss.spare[:n]
	} else {
		s = new(stream)
	}
	s.seq, s.conn, s.older = seq, conn, conn.last
	if conn.last == nil {
		conn.first = s
	} else {
		conn.last.newer = s
	}
	conn.last, ss.byID[streamID{conn.id, seq}] = s, s
	return s
}

// weigh accounts for the text that s has come to hold. If there is no room for it, it removes s.
func (ss *streams) weigh(s *stream) (kept bool) {
	size := s.exchange.Bytes()
	ss.bytes, s.size = ss.bytes+size-s.size, size
	if kept = ss.bytes <= maxStreamBytes; !kept {
		ss.remove(s)
	}
	return kept
}

func (ss *streams) remove(s *stream) {
	if s.older == nil {
		s.conn.first = s.newer
	} else {
		s.older.newer = s.newer
	}
	if s.newer == nil {
		s.conn.last = s.older
	} else {
		s.newer.older = s.older
	}
	delete(ss.byID, streamID{s.conn.id, s.seq})
	ss.bytes -= s.size
	if *s = (stream{}); len(ss.spare) < maxSpare {
		ss.spare = append(ss.spare, s)
	}
}

// forgetLargest empties the largest tables, and returns how many. It leaves some room, so that the search is rare.
func (ss *streams) forgetLargest() (n uint64) {
	all := make([]*http2.Direction, 0, 2*len(ss.conns))
	for _, conn := range ss.conns {
		all = append(all, &conn.in, &conn.out)
	}
	slices.SortFunc(all, func(a, b *http2.Direction) int { return b.Bytes() - a.Bytes() })
	for _, d := range all {
		if ss.tableBytes <= maxTableBytes-http2.MaxBlock {
			break
		}
		before := d.Bytes()
		d.Forget()
		ss.tableBytes, n = ss.tableBytes-before+d.Bytes(), n+1
	}
	return n
}

func (ss *streams) drop(conn *connection) {
	for conn.first != nil {
		ss.remove(conn.first)
	}
	ss.tableBytes -= conn.in.Bytes() + conn.out.Bytes()
	delete(ss.conns, conn.id)
}

// expire frees the streams and connections whose end was lost.
func (ss *streams) expire(now, readUpTo int64, pending func(event.Conn, uint32) bool) {
	// A Path may come before the kernel has its stream, so what is gone once can still turn up.
	gone := func(since *int64, conn event.Conn, seq uint32) bool {
		switch {
		case pending(conn, seq):
			*since = 0
		case *since == 0:
			*since = now
		default:
			return readUpTo-*since >= endGrace
		}
		return false
	}
	for id, s := range ss.byID {
		if gone(&s.goneAt, id.conn, id.seq) {
			ss.remove(s)
		}
	}
	for id, conn := range ss.conns {
		if gone(&conn.goneAt, id, 0) {
			ss.drop(conn)
		}
	}
}
