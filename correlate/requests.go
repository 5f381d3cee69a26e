package correlate

import (
	"github.com/underspan/underspan/correlate/internal/attrcache"
	"github.com/underspan/underspan/correlate/internal/bodies"
	"github.com/underspan/underspan/correlate/internal/dialog"
	"github.com/underspan/underspan/correlate/internal/route"
	"github.com/underspan/underspan/internal/event"
	"github.com/underspan/underspan/internal/span"
)

// usualAttrs is room for the attributes of most spans.
const usualAttrs = 18

// request is a span that has begun. Its Call is what the decoder sees of it.
type request struct {
	dialog.Call
	span span.Span
	// began is the span's start on the boot clock.
	began int64
	// size is its share of budget.openBytes.
	size int
	// goneAt is when the kernel was first found not to have it pending, or 0.
	goneAt int64
	// pattern is the route that its server has declared, and match what each of that one's routers has.
	pattern *route.Route
	match   route.Match
	// bodies is nil unless some have been read.
	bodies *bodies.Exchange
	// position is that of its connection, if that was picked up midway.
	position *position
	// connect and retransmissions are the statistics of its start.
	connect         event.Micros
	retransmissions uint32
	source          event.Source
}

// newRequest returns an empty request, which must in the end be recycled.
func (c *Correlator) newRequest(kind span.Kind) (r *request) {
	if n := len(c.spare) - 1; n >= 0 {
		r, c.spare[n], c.spare = c.spare[n], nil, c.spare[:n]
	} else {
		r = &request{span: span.Span{Attrs: make([]span.Attr, 0, usualAttrs)}}
	}
	r.Span, r.span.Kind = &r.span, kind
	return r
}

func (c *Correlator) recycle(r *request) {
	r.leavePosition()
	if len(c.spare) < maxSpare {
		attrs := r.span.Attrs
		if r.size > attrcache.MaxText { // Little text is not worth the time.
			clear(attrs)
		}
		*r = request{}
		r.span.Attrs = attrs[:0]
		c.spare = append(c.spare, r)
	}
}

func (c *Correlator) lose(r *request, why loss) {
	c.lost[why].Add(1)
	c.recycle(r)
}
