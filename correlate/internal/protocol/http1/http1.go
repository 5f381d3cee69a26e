// Package http1 decodes HTTP/1.0 and HTTP/1.1, whose responses come in the order of their requests.
package http1

import (
	"github.com/underspan/underspan/correlate/internal/attrcache"
	"github.com/underspan/underspan/correlate/internal/attrs"
	"github.com/underspan/underspan/correlate/internal/dialog"
	"github.com/underspan/underspan/correlate/internal/httpconv"
	"github.com/underspan/underspan/correlate/internal/sdk"
	"github.com/underspan/underspan/internal/event"
	"github.com/underspan/underspan/internal/span"
)

// Protocol registers the decoder.
var Protocol = dialog.Protocol{Builtin: span.HTTP, Transient: true, New: New, Faults: []string{dialog.ResponseHeadDropped}}

type decoder struct {
	dialog.Conn
	// newest is the key of the latest request.
	newest uint64
}

// New returns the decoder of a connection.
func New(conn dialog.Conn) dialog.Decoder { return &decoder{Conn: conn} }

func (*decoder) Note(*dialog.Message) {}

func (*decoder) Size() int { return 0 }

// before compares the numbers of requests, which wrap around.
func before(a, b uint64) bool { return int32(a-b) < 0 }

func (d *decoder) Request(m *dialog.Message, call *dialog.Call, b *attrs.Builder) bool {
	if !before(d.newest, m.Key) {
		// The kernel has started counting afresh, so it has forgotten these, and their ends were lost.
		for old := d.Open.Oldest(); old != nil; old = d.Open.Oldest() {
			d.Open.Drop(old)
		}
	}
	d.newest = m.Key

	var h httpconv.Head
	if !h.Parse(m.Data) {
		return false
	}
	s := call.Span
	key := h.AppendKey(d.Cache.Key(span.HTTP, s.Kind, b.Brief, call.Ends))
	call.Entry = d.Cache.Describe(b, key, call.Ends, func() (found attrcache.Description) {
		found.Name, found.Title = d.HTTP.Describe(b, &h, s.Kind, call.Ends)
		return found
	})
	s.Protocol, s.Name, s.Cached, call.Title = span.HTTP, call.Entry.Name, call.Entry.Ref, call.Entry.Title
	d.HTTP.RequestHead(b, m.Data)
	call.Carries = sdk.ExportOfHead(m.Data)
	return true
}

func (d *decoder) Reply(m *dialog.Message, open dialog.Calls) {
	switch e := m.Event; e.Kind {
	case event.Response:
		for call := open.Oldest(); call != nil && !before(m.Key, call.Key); call = open.Oldest() {
			if call.Key == m.Key {
				call.Status, call.Span.Sizes = e.Status, e.Sizes
				open.End(call)
				return
			}
			open.Drop(call) // Its end was lost.
		}
	case event.ResponseHead:
		if call := open.Find(m.Key); call != nil && d.HTTP.ResponseHeaders != nil {
			d.responseHead(call, e)
		}
	}
}

// responseHead takes a part of one. If an earlier part is missing, what came before that stands.
func (d *decoder) responseHead(call *dialog.Call, e *event.Event) {
	if e.Offset != 0 && e.Offset != len(call.ResponseHead) {
		return
	}
	part := e.Data[:min(len(e.Data), event.MaxHead-e.Offset)]
	if d.Open.Reserve(call, e.Offset+len(part)-len(call.ResponseHead)) {
		call.ResponseHead = append(call.ResponseHead[:e.Offset], part...)
	} else {
		d.Count(dialog.ResponseHeadDropped)
	}
}

// Abandon implements dialog.Abandoner. A request before the one that the Abort names has ended, and its end was lost.
func (*decoder) Abandon(call *dialog.Call, end *event.Event) bool {
	if call.Key == uint64(end.Seq) {
		call.Status = end.Status
	}
	return !before(call.Key, uint64(end.Seq))
}
