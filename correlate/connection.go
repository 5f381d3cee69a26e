package correlate

import (
	"github.com/underspan/underspan/correlate/internal/dialog"
	"github.com/underspan/underspan/internal/event"
	"github.com/underspan/underspan/internal/span"
)

// connection is an entry of the table.
type connection struct {
	id   event.Conn
	next *connection
	c    *Correlator

	// protocol and decoder are nil unless it is followed. late is the decoder, if that is one.
	protocol *protocol
	decoder  dialog.Decoder
	late     dialog.LateDescriber
	// size is the decoder's, when last asked.
	size int
	role span.Kind

	open queue
	// toServer and toClient are its unfinished messages.
	toServer, toClient partial
	// doubtful is set from a loss until no request is pending, and lastKey is that of the latest request.
	doubtful   bool
	doubtedFor loss
	lastKey    uint64
	// goneAt is when the kernel was first found not to follow it, or 0.
	goneAt int64
	// position is set if it was picked up midway, and may outlast the decoder.
	position *position
}

// follow returns the connection of an event, with a decoder of the given protocol, or nil if there is no room. It must be
// released before the next event.
func (c *Correlator) follow(e *event.Event, p *protocol) *connection {
	conn := c.conns.find(e.Conn)
	if conn == nil {
		if conn = c.conns.add(e.Conn, c); conn == nil {
			return nil
		}
	}
	if conn.goneAt = 0; conn.protocol != p || e.Message.AfterGap {
		conn.restart(e, p)
	}
	return conn
}

// restart is for the first event of a protocol, and for one after a gap. What is open then has lost its end.
func (conn *connection) restart(e *event.Event, p *protocol) {
	if conn.loseAll(ringFull); conn.protocol != p {
		conn.unfollow()
	}
	m := &e.Message
	conn.protocol, conn.role, conn.doubtful, conn.doubtedFor = p, e.Role, m.AfterGap, ringFull
	conn.newDecoder(m.Fresh && !m.AfterGap)
}

func (conn *connection) newDecoder(fresh bool) {
	c := conn.c
	c.used.decoderBytes -= conn.size
	conn.size, conn.decoder = 0, conn.protocol.New(dialog.Conn{
		Role: conn.role, Fresh: fresh, Shared: &conn.protocol.shared, HTTP: &c.http, Cache: &c.cache, Open: conn, Count: c.countFault,
		ID: conn.id, Keeper: c.keeper,
	})
	conn.late, _ = conn.decoder.(dialog.LateDescriber)
}

// unfollow frees all but the position of a connection that has nothing open.
func (conn *connection) unfollow() {
	c := conn.c
	c.empty(&conn.toServer)
	c.empty(&conn.toClient)
	c.used.decoderBytes -= conn.size
	conn.protocol, conn.decoder, conn.late, conn.size = nil, nil, nil, 0
}

// builtin reports whether it is followed as HTTP/1 or HTTP/2.
func (conn *connection) builtin() bool { return conn.protocol != nil && conn.protocol.Builtin != 0 }

// release takes a connection out of the table if it is idle.
func (conn *connection) release() {
	if p := conn.protocol; (p == nil || p.Transient && conn.open.len() == 0 && !conn.toServer.begun) && conn.position == nil {
		conn.c.conns.remove(conn)
	}
}

// done ends an event that the decoder has had.
func (conn *connection) done() {
	if conn.protocol.Transient {
		conn.release()
	} else {
		conn.weigh()
	}
}
