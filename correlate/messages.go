package correlate

import (
	"github.com/underspan/underspan/correlate/internal/dialog"
	"github.com/underspan/underspan/internal/event"
	"github.com/underspan/underspan/internal/span"
)

// This file makes messages of the kernel's events, and gives each to the decoder of its connection.

// enter is follow for a protocol that may not be registered. If it returns nil it has counted the request, if e begins one.
func (c *Correlator) enter(e *event.Event, p *protocol, begins bool) (conn *connection) {
	why := undecodable
	if p != nil {
		conn, why = c.follow(e, p), tooManyOpen
	}
	if conn == nil && begins {
		c.lost[why].Add(1)
	}
	return conn
}

// framed takes a MessagePart, a MessageEnd or a Call.
func (c *Correlator) framed(e *event.Event) {
	m, last := &e.Message, e.Kind != event.MessagePart
	conn := c.enter(e, c.protocols.framed[m.Protocol], e.Kind == event.Call)
	if conn == nil {
		return
	}
	part, data := &conn.toServer, e.Data
	if m.Reply {
		part = &conn.toClient
	}
	if m.First {
		c.empty(part)
	}
	switch {
	case m.First && last:
	case m.First || part.begun:
		c.extend(part, data, event.MaxKept, last)
		data = part.data
	default:
		data = nil // The start of the message was missed, and cannot be made up for.
	}
	if !last {
		return
	}

	c.message = dialog.Message{Key: m.Key, Detail: m.Detail, Type: m.Type, PID: e.PID, Data: data, Time: e.Time}
	if e.Kind == event.Call {
		conn.begin(e, e.Began, m.Alone, part.cut)
	} else if c.noteCut(part.cut); m.Reply {
		conn.decoder.Reply(&c.message, conn)
	} else {
		conn.decoder.Note(&c.message)
	}
	c.empty(part)
	conn.done()
}

func (c *Correlator) noteCut(cut bool) {
	if cut {
		c.lost[messageCut].Add(1)
	}
}

// builtinMessage returns the message for an event of HTTP/1 or HTTP/2.
func (c *Correlator) builtinMessage(e *event.Event, data []byte) *dialog.Message {
	m := &c.message
	m.Key, m.Data, m.Time, m.Event = uint64(e.Seq), data, e.Time, e
	return m
}

// request takes a Request that is not the rest of a head.
func (c *Correlator) request(e *event.Event) {
	if conn := c.enter(e, c.protocols.builtin[e.Protocol], true); conn != nil {
		c.empty(&conn.toServer)
		c.builtinMessage(e, e.Data[:min(len(e.Data), event.MaxHead)])
		conn.begin(e, e.Time, true, false)
		conn.done()
	}
}

// headPart takes a Fragment, or the Request that follows those. If a part is missing the kernel has counted the request.
func (c *Correlator) headPart(e *event.Event) {
	conn := c.enter(e, c.protocols.builtin[span.HTTP], e.Offset == 0)
	if conn == nil {
		return
	}
	head, last := &conn.toServer, e.Kind == event.Request
	if e.Offset == 0 {
		c.empty(head)
		head.seq = e.Seq
	}
	whole := e.Offset == 0 || head.begun && head.seq == e.Seq && head.seen == min(e.Offset, event.MaxHead)
	if whole {
		c.extend(head, e.Data, event.MaxHead, last)
	}
	if whole && last {
		c.builtinMessage(e, head.data)
		conn.begin(e, e.Time, true, head.cut)
	}
	if !whole || last {
		c.empty(head)
	}
	conn.done()
}

// reply takes a Response, a Reset or a ResponseHead.
func (c *Correlator) reply(e *event.Event) {
	if conn := c.conns.find(e.Conn); conn != nil && conn.builtin() {
		conn.noteCarrier(e)
		conn.decoder.Reply(c.builtinMessage(e, e.Data), conn)
		conn.release()
	}
}

// noteCarrier gives a call the carrier that the event which ends it names.
func (conn *connection) noteCarrier(e *event.Event) {
	if e.Carrier == span.UnknownCarrier {
		return
	}
	if r := conn.find(conn.c.builtinMessage(e, nil).Key); r != nil {
		r.span.Carrier = e.Carrier
	}
}

// block takes a Block.
func (c *Correlator) block(e *event.Event) {
	if conn := c.follow(e, c.protocols.builtin[span.HTTP2]); conn != nil {
		conn.decoder.Reply(c.builtinMessage(e, e.Data), conn)
		conn.done()
	}
}

// told takes a Path, a Table, Fields or a Statement. That comes from a program and not from the socket, so it shows neither
// that other requests are over nor that the kernel follows the connection.
func (c *Correlator) told(e *event.Event) {
	p, conn := c.protocols.builtin[span.HTTP2], c.conns.find(e.Conn)
	if e.Kind == event.Statement {
		p = c.protocols.framed[e.Message.Protocol]
	}
	if p == nil {
		return
	}
	if conn == nil || conn.protocol != p && conn.open.len() == 0 {
		conn = c.follow(e, p)
	}
	if conn == nil || conn.protocol != p {
		return
	}
	if e.Kind != event.Statement {
		conn.decoder.Note(c.builtinMessage(e, e.Data))
	} else if learner, ok := conn.decoder.(dialog.Learner); ok {
		learner.Learn(e.Data)
	}
	conn.done()
}
