// Package http2 puts header blocks together, and describes a stream as an HTTP request or a gRPC call.
package http2

import (
	"cmp"

	"github.com/underspan/underspan/correlate/internal/attrcache"
	"github.com/underspan/underspan/correlate/internal/attrs"
	"github.com/underspan/underspan/correlate/internal/dialog"
	"github.com/underspan/underspan/correlate/internal/hpack"
	"github.com/underspan/underspan/internal/event"
	"github.com/underspan/underspan/internal/span"
)

const (
	blockUndecodable = "header_block_undecodable"
	pathDropped      = "path_dropped"

	// maxSpare bounds the ended streams that are kept for reuse.
	maxSpare = 1024
)

// Protocol registers the decoder.
var Protocol = dialog.Protocol{
	Builtin: span.HTTP2, New: New, Dropped: "header_table_dropped",
	Faults: []string{blockUndecodable, pathDropped, dialog.ResponseHeadDropped},
}

type decoder struct {
	dialog.Conn
	*scratch
	in, out direction
	early   earlyPaths
	copies  copies
	// hadCalls is set once a stream has been gRPC's.
	hadCalls bool
}

// scratch serves all connections.
type scratch struct {
	hpack hpack.Decoder
	// fields are those of the latest block.
	fields hpack.Fields
	spare  []*state
}

// state is a call's State. Its attributes are made at its end, as its protocol may not be known before.
type state struct {
	stream
	ends event.Endpoints
	// position is that of the incoming table after the request.
	position int
	// copied is a copy of a server's outgoing table that was made before the handler began, or nil.
	copied *tableCopy
}

// New returns the decoder of a connection.
func New(conn dialog.Conn) dialog.Decoder {
	return &decoder{Conn: conn, scratch: dialog.Shared[scratch](conn)}
}

func (d *decoder) Size() int { return d.in.bytes() + d.out.bytes() + d.early.bytes + d.copies.bytes }

// decode takes a piece of a header block, and reports whether that was the last, so that d.fields has the block's.
func (d *decoder) decode(e *event.Event) bool {
	from := &d.in
	if e.Piece.Outgoing {
		from = &d.out
	}
	d.hpack.Choose(d.HTTP.RequestHeaders, d.HTTP.ResponseHeaders)
	if err := from.add(&d.hpack, e, &d.fields); err != nil {
		d.Count(blockUndecodable)
	}
	return e.Piece.Last
}

func (d *decoder) Request(m *dialog.Message, call *dialog.Call, _ *attrs.Builder) bool {
	if len(d.copies.requests) > 0 {
		d.restoreAtRequest(m.Key)
	}
	if !d.decode(m.Event) {
		return false
	}
	if old := d.Open.Find(m.Key); old != nil {
		// The kernel has forgotten the stream that had this ID, and its end was lost.
		d.Open.Drop(old)
	}
	var s *state
	if n := len(d.spare) - 1; n >= 0 {
		s, d.spare[n], d.spare = d.spare[n], nil, d.spare[:n]
	} else {
		s = new(state)
	}
	s.ends, s.position = *call.Ends, d.in.table.Position()
	s.takeRequest(&d.fields)
	if p, found := d.early.take(m.Key); found {
		d.takePath(&s.stream, p)
	}
	call.State, call.Holds, call.Carries = s, s.requestBytes(), s.carries()
	return true
}

func (d *decoder) Reply(m *dialog.Message, open dialog.Calls) {
	e, call := m.Event, open.Find(m.Key)
	if call != nil && e.Kind == event.Block && e.Piece.Outgoing {
		d.restoreAtResponse(call.State.(*state))
	}
	if e.Kind == event.Block && !d.decode(e) || call == nil || call.Ended != 0 {
		return
	}
	switch s := call.State.(*state); e.Kind {
	case event.Block:
		// Promises, pushed responses and a request's trailers matter to the table alone.
		if e.Piece.Outgoing == (call.Span.Kind == span.Server) {
			call.FirstByte = cmp.Or(call.FirstByte, m.Time)
			d.response(call, s)
		}
	case event.Reset:
		call.Failure, s.resetByPeer = errorType(e.Status), e.Cause == event.PeerClosed
		call.Span.Sizes = e.Sizes
		open.End(call)
	case event.Response:
		if call.Span.Sizes = e.Sizes; s.awaitsHelper() {
			call.Ended = m.Time
		} else {
			open.End(call)
		}
	}
}

func (d *decoder) response(call *dialog.Call, s *state) {
	had := len(s.response)
	s.takeResponse(&d.fields)
	if added := s.response[had:]; len(added) > 0 && !d.Open.Reserve(call, fieldBytes(added)) {
		clear(added)
		s.response = s.response[:had]
		d.Count(dialog.ResponseHeadDropped)
	}
}

// Describe implements dialog.LateDescriber.
func (d *decoder) Describe(call *dialog.Call, b *attrs.Builder) {
	s, sp := call.State.(*state), call.Span
	d.hpack.Complete(&d.in.table, &s.request)
	s.takeTold(false)
	s.settle(sp.Sizes, d.hadCalls)
	d.hadCalls = d.hadCalls || s.grpc
	key := s.appendKey(d.Cache.Key(span.HTTP2, sp.Kind, b.Brief, &s.ends), call.Failure)
	found := d.Cache.Describe(b, key, &s.ends, func() attrcache.Description {
		return s.describe(d.HTTP, b, sp.Kind, &s.ends, call.Failure)
	})
	d.HTTP.RequestHeaders.Add(b, s.request.Chosen, s.grpc)
	d.HTTP.ResponseHeaders.Add(b, s.response, s.grpc)
	if sp.Protocol, sp.Name, sp.Cached = found.Protocol, found.Name, found.Ref; sp.Name == "" {
		described, _ := b.Finish()
		sp.Name = described[0].Str
	}
	sp.Unknown, call.Title = found.Unknown, found.Title
	call.Entry, call.Status, call.Failure, call.Ends = found, found.Status, found.Failure, &s.ends
	if s.stream, s.copied = (stream{}), nil; len(d.spare) < maxSpare {
		d.spare = append(d.spare, s)
	}
}
