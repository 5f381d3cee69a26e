package correlate

import (
	"cmp"

	"github.com/underspan/underspan/correlate/internal/protocol/http2"
	"github.com/underspan/underspan/correlate/internal/sdk"
	"github.com/underspan/underspan/internal/event"
	"github.com/underspan/underspan/internal/span"
)

// decode takes a piece of a header block. After the last, c.streams.fields has the block's fields. It
// returns nil if there is no room for the connection.
func (c *Correlator) decode(e *event.Event) *connection {
	ss := &c.streams
	conn := ss.connection(e.Conn)
	if conn == nil {
		return nil
	}
	direction := &conn.in
	if e.Piece.Outgoing {
		direction = &conn.out
	}
	others := ss.tableBytes - direction.Bytes()
	if err := direction.Add(&ss.decoder, e, &ss.fields); err != nil {
		c.lost[blockUndecodable].Add(1)
	}
	if ss.tableBytes = others + direction.Bytes(); ss.tableBytes > maxTableBytes {
		c.lost[tableDropped].Add(ss.forgetLargest())
	}
	return conn
}

func (c *Correlator) block(e *event.Event) {
	if c.decode(e) == nil || !e.Piece.Last {
		return
	}
	// Promises, pushed responses and a request's trailers matter to the table alone.
	s := c.streams.byID[streamID{e.Conn, e.Seq}]
	if s != nil && s.begun && e.Piece.Outgoing == (s.span.Kind == span.Server) {
		s.exchange.Response(&c.streams.fields)
		s.facts.FirstByte = cmp.Or(s.facts.FirstByte, e.Time)
		if !c.streams.weigh(s) {
			c.lost[tooManyOpen].Add(1)
		}
	}
}

func (c *Correlator) openStream(e *event.Event) {
	if !e.Piece.Last {
		// The fields at hand would be those of another block.
		c.block(e)
		c.lost[undecodable].Add(1)
		return
	}
	ss, conn := &c.streams, c.decode(e)
	s := ss.stream(conn, e.Seq)
	if s != nil && s.begun {
		// The kernel has forgotten the stream that had this ID, and its end was lost.
		ss.remove(s)
		s = ss.stream(conn, e.Seq)
	}
	if s != nil {
		s.exchange.Request(&ss.fields)
	}
	if s == nil || !ss.weigh(s) {
		c.lost[tooManyOpen].Add(1)
		return
	}
	s.begun, s.goneAt, conn.goneAt = true, 0, 0
	s.span.Kind, s.ends, s.source = e.Role, e.Endpoints, e.Context.Source
	s.carries = s.exchange.Carries()
	c.place(&s.request, e, e.Time)
}

func (c *Correlator) path(e *event.Event) {
	s := c.streams.stream(c.streams.connection(e.Conn), e.Seq)
	if s == nil {
		return
	}
	s.exchange.Path(e.Data, e.Protocol)
	if s.begun && s.carries == sdk.NoExport {
		s.carries = s.exchange.Carries()
		c.judge.Carries(&s.span, s.carries)
	}
	if begun := s.begun; !c.streams.weigh(s) && begun {
		c.lost[tooManyOpen].Add(1)
	}
}

// endStream takes a Response or a Reset, and reports whether its stream was open.
func (c *Correlator) endStream(e *event.Event, broke string) bool {
	s := c.streams.byID[streamID{e.Conn, e.Seq}]
	if s != nil {
		if s.span.Sizes = e.Sizes; e.Kind == event.Reset && e.Cause == event.PeerClosed {
			s.exchange.ResetByPeer()
		}
		c.emitStream(s, e.Time, broke)
		c.streams.remove(s)
	}
	return s != nil
}

func (c *Correlator) abortStreams(e *event.Event) {
	conn := c.streams.conns[e.Conn]
	if conn == nil {
		return
	}
	for s := conn.first; s != nil && e.Cause != event.FramingLost; s = s.newer {
		c.emitStream(s, e.Time, errorType(e))
	}
	c.streams.drop(conn)
}

func (c *Correlator) emitStream(s *stream, ended int64, broke string) {
	if !s.begun {
		return
	}
	c.describe(c.streams.attrs, s.span.Kind, s.span.Sampled)
	key := s.exchange.AppendKey(c.stems.begin(span.HTTP2, s.span.Kind, c.builder.Brief, &s.ends), broke)
	d := c.describeOnce(&s.request, key, &s.ends, func() http2.Description {
		return s.exchange.Describe(&c.http, &c.builder, s.span.Kind, &s.ends, broke)
	})
	s.exchange.AddHeaders(&c.http, &c.builder)
	c.finishAttrs(&s.span, &s.ends, s.source)
	if s.span.Protocol, s.span.Name = d.Protocol, d.Name; d.Name == "" {
		s.span.Name = s.span.Attrs[0].Str
	}
	c.end(&s.request, ended, d.Status, d.Failure)
	c.streams.attrs = s.span.Attrs
}
