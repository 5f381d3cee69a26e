// Package correlate turns the kernel's events into spans. It touches no kernel and does no I/O.
//
// The kernel counts a request as lost when it cannot deliver one of its events. The rest of such a
// request is dropped here without being counted again.
package correlate

import (
	"hash/maphash"
	"math"
	"sync/atomic"
	"time"

	"github.com/underspan/underspan/correlate/internal/attrs"
	"github.com/underspan/underspan/correlate/internal/http1"
	"github.com/underspan/underspan/correlate/internal/keep"
	"github.com/underspan/underspan/correlate/internal/protocol/http2"
	"github.com/underspan/underspan/correlate/internal/route"
	"github.com/underspan/underspan/correlate/internal/sdk"
	"github.com/underspan/underspan/internal/conf"
	"github.com/underspan/underspan/internal/event"
	"github.com/underspan/underspan/internal/span"
)

// endGrace allows for the time between the kernel ending a request and its event entering the ring.
const endGrace = int64(time.Second)

// Correlator pairs requests with their ends. Any goroutine may call Configure, Losses and Traffic; the other
// methods must be called from one at a time.
type Correlator struct {
	resource func(pid uint32) *span.Resource
	out      func(*span.Span)

	// next is the settings that have yet to be applied, or nil.
	next   atomic.Pointer[conf.Spans]
	http   http1.Decoder
	routes route.Finder
	keeper keep.Keeper
	judge  sdk.Judge

	heads      heads
	open       openRequests
	streams    streams
	messages   messages
	positions  positions
	builder    attrs.Builder
	stems      stems
	bootToWall int64
	// facts and factsTime are those of the event at hand.
	facts     event.Facts
	factsTime int64
	// latest is the greatest event time so far. busy says that an event came since the last Expire, and ticking
	// since the last Tick.
	latest        int64
	busy, ticking bool

	lost                     [lossCount]atomic.Uint64
	routesFull, headsDropped atomic.Uint64
	statementsCut            atomic.Uint64
}

// New returns a Correlator that asks resource about the process of each request as it begins, and
// gives emit each span as it ends. The span is reused after emit returns.
func New(resource func(pid uint32) *span.Resource, emit func(*span.Span)) *Correlator {
	c := &Correlator{resource: resource, out: emit, stems: stems{seed: maphash.MakeSeed()}}
	c.positions.emit, c.positions.lost = c.emit, &c.lost[positionUnknown]
	c.Configure(conf.Spans{})
	c.reset()
	return c
}

func (c *Correlator) reset() {
	c.heads = heads{unfinished: map[event.Conn]*head{}}
	c.open = openRequests{}
	c.streams = streams{conns: map[event.Conn]*connection{}, byID: map[streamID]*stream{}}
}

// SetClock gives the nanoseconds to add to CLOCK_BOOTTIME to get Unix time. Requests that are already
// open keep the offset that they began with.
func (c *Correlator) SetClock(bootToWall int64) { c.bootToWall = bootToWall }

// Handle takes one event, and keeps no reference to it. It ignores process events.
func (c *Correlator) Handle(e *event.Event) {
	c.reconfigure()
	c.latest, c.busy, c.ticking = max(c.latest, e.Time), true, true
	c.facts, c.factsTime = e.Facts, e.Time
	switch e.Kind {
	case event.Fragment:
		if !c.heads.add(e) {
			c.lost[tooManyOpen].Add(1)
		}
	case event.Request:
		if e.Protocol == span.HTTP2 {
			c.openStream(e)
		} else {
			c.request(e)
		}
	case event.Response:
		if !c.endStream(e, "") {
			c.response(e)
		}
	case event.Block:
		c.block(e)
	case event.Path:
		c.path(e)
	case event.Route:
		c.pattern(e)
	case event.ResponseHead:
		c.responseHead(e)
	case event.Reset:
		c.endStream(e, http2.ErrorType(e.Status))
	case event.Abort:
		c.abort(e)
		c.abortStreams(e)
		c.messages.handle(c, e)
	case event.Settled, event.Slipped:
		c.positions.handle(e)
	case event.ConnectFailed:
		c.connectFailed(e)
	default:
		c.messages.handle(c, e)
	}
}

func (c *Correlator) request(e *event.Event) {
	head, whole := c.heads.finish(e)
	if !whole {
		return
	}
	r := c.open.blank()
	r.seq, r.span.Kind, r.span.Protocol = e.Seq, e.Role, e.Protocol
	c.describe(r.span.Attrs, e.Role, e.Context.Sampled)
	var h http1.Head
	if e.Protocol != span.HTTP || !h.Parse(head) {
		c.lose(r, undecodable)
		return
	}
	key := h.AppendKey(c.stems.begin(span.HTTP, e.Role, c.builder.Brief, &e.Endpoints))
	r.span.Name = c.describeOnce(r, key, &e.Endpoints, func() http2.Description {
		return http2.Description{Name: c.http.Describe(&c.builder, &h, e.Role, &e.Endpoints)}
	}).Name
	c.http.RequestHead(&c.builder, head)
	r.carries = sdk.ExportOfHead(head)
	c.place(r, e, e.Time)
	r.size = c.finishAttrs(&r.span, &e.Endpoints, e.Context.Source)
	if !c.open.add(e.Conn, r) {
		c.lose(r, tooManyOpen)
	}
}

func (c *Correlator) lose(r *request, why loss) {
	c.lost[why].Add(1)
	c.open.recycle(r)
}

func (c *Correlator) response(e *event.Event) {
	c.open.remove(e.Conn, func(r *request) bool {
		if r.seq != e.Seq {
			return r.overtakenBy(e.Seq)
		}
		r.span.Sizes = e.Sizes
		c.end(r, e.Time, e.Status, "")
		return true
	})
}

// overtakenBy reports whether r must have ended before request seq could, so that its end was lost.
func (r *request) overtakenBy(seq uint32) bool {
	return before(r.seq, seq)
}

func (c *Correlator) abort(e *event.Event) {
	c.heads.take(e.Conn)
	c.open.remove(e.Conn, func(r *request) bool {
		switch {
		case e.Cause == event.FramingLost || r.overtakenBy(e.Seq):
		case r.seq == e.Seq && e.Status != 0:
			c.end(r, e.Time, e.Status, errorType(e))
		default:
			r.leavePosition()
			c.end(r, e.Time, 0, errorType(e))
		}
		return true
	})
}

// Expire frees the requests whose end was lost. Call it every few seconds, between batches of events,
// with the time on CLOCK_BOOTTIME. A request stays open for as long as pending says that the kernel
// has it, and an HTTP/2 connection's tables for as long as it says so of stream 0.
func (c *Correlator) Expire(bootNow int64, pending func(event.Conn, uint32) bool) {
	// The end of a request that the kernel has let go of may still be in the ring. It is not once a
	// later event has been read, or once the ring has run dry.
	readUpTo := bootNow
	if c.busy {
		readUpTo = c.latest
	}
	c.busy = false
	for conn := range c.open.conns.all {
		c.open.remove(conn, func(r *request) bool {
			if r.goneAt != 0 {
				return readUpTo-r.goneAt >= endGrace
			}
			if !pending(conn, r.seq) {
				r.goneAt = bootNow
			}
			return false
		})
	}
	c.streams.expire(bootNow, readUpTo, pending)
	c.messages.expire(c, bootNow, readUpTo, pending)
	c.lost[headExpired].Add(c.heads.expire(bootNow, pending))
	c.positions.expire(bootNow)
	c.routes.Expire(bootNow)
	c.keeper.Expire(bootNow)
	c.judge.Expire()
}

// Close releases the spans that wait for an SDK to export. It counts the open requests as lost, since their outcome
// is unknown, and frees them. Call Expire just before, so that those which the kernel has counted are left out.
func (c *Correlator) Close() {
	c.positions.close()
	c.judge.Release(math.MaxInt64)
	for _, q := range c.open.conns.all {
		for r := q.first; r != nil; r = r.next {
			if r.goneAt == 0 {
				c.lost[openAtShutdown].Add(1)
			}
		}
	}
	for _, s := range c.streams.byID {
		if s.begun && s.goneAt == 0 {
			c.lost[openAtShutdown].Add(1)
		}
	}
	c.messages.close(c)
	c.reset()
}
