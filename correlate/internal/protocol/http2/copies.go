package http2

import (
	"slices"

	"github.com/underspan/underspan/correlate/internal/dialog"
	"github.com/underspan/underspan/correlate/internal/hpack"
	"github.com/underspan/underspan/internal/span"
)

// This file places the copies of its tables that a Go program gives. Its decoder is behind the socket, and its
// encoder ahead, each by no more than what is known of the stream that the copy came with.

// maxCopies bounds those of a client that wait for their requests.
const maxCopies = 16

// tableCopy waits for a block that shows how far ahead it can have been.
type tableCopy struct {
	*hpack.Copy
	stream   uint64
	outgoing bool
	// first and last are the positions between which it was made. An encoder's last is yet to come.
	first, last int
}

// copies are those that wait.
type copies struct {
	// requests are a client's.
	requests []tableCopy
	// response is a server's encoder's, or nil.
	response *tableCopy
	bytes    int
}

func (d *decoder) takeCopy(m *dialog.Message) {
	e := m.Event
	d.hpack.Choose(d.HTTP.RequestHeaders, d.HTTP.ResponseHeaders)
	c := tableCopy{Copy: d.hpack.ReadCopy(m.Data, e.Status), stream: m.Key, outgoing: e.Piece.Outgoing}
	if c.first, c.last = d.in.decoded, d.in.table.Position(); c.outgoing {
		c.first = d.out.table.Position()
	}
	switch call := d.Open.Find(m.Key); {
	case e.Role == span.Client:
		// If the request is seen, the socket is followed from here on.
		d.copies.requests = append(d.copies.requests[max(0, len(d.copies.requests)-maxCopies+1):], c)
	case c.outgoing:
		d.copies.response = &c
	case call != nil:
		d.in.table.Restore(c.Copy, max(c.first, call.State.(*state).position), c.last)
	}
	d.copies.weigh()
}

func (cs *copies) weigh() {
	cs.bytes = 0
	for _, c := range cs.requests {
		cs.bytes += c.Bytes()
	}
	if cs.response != nil {
		cs.bytes += cs.response.Bytes()
	}
}

// restoreAtRequest is called before a request's block is decoded.
func (d *decoder) restoreAtRequest(stream uint64) {
	d.copies.requests = slices.DeleteFunc(d.copies.requests, func(c tableCopy) bool {
		if c.stream == stream {
			d.restore(&c)
		}
		return c.stream <= stream
	})
	d.copies.weigh()
}

// restoreAtResponse is called before a server's block is decoded. A handler that began after a copy was made cannot
// have answered before that.
func (d *decoder) restoreAtResponse(s *state) {
	if s.copied == nil {
		return
	}
	if s.copied.Copy != nil {
		d.restore(s.copied)
	}
	if s.copied == d.copies.response {
		d.copies = copies{}
	}
	s.copied.Copy, s.copied = nil, nil
}

func (d *decoder) restore(c *tableCopy) {
	if c.outgoing {
		d.out.table.Restore(c.Copy, c.first, d.out.table.Position())
	} else {
		d.in.table.Restore(c.Copy, c.first, c.last)
	}
}
