// Package correlate turns the kernel's events into spans. It touches no kernel and does no I/O.
//
// All protocols share one table of connections and one budget. Each has a decoder in internal/protocol, which says what
// its messages mean.
//
// The kernel counts an HTTP request as lost when it cannot deliver one of its events. The rest of such a
// request is dropped here without being counted again.
package correlate

import (
	"math"
	"sync/atomic"

	"github.com/underspan/underspan/correlate/internal/attrcache"
	"github.com/underspan/underspan/correlate/internal/attrs"
	"github.com/underspan/underspan/correlate/internal/dialog"
	"github.com/underspan/underspan/correlate/internal/httpconv"
	"github.com/underspan/underspan/correlate/internal/inflate"
	"github.com/underspan/underspan/correlate/internal/keep"
	"github.com/underspan/underspan/correlate/internal/preamble"
	"github.com/underspan/underspan/correlate/internal/route"
	"github.com/underspan/underspan/correlate/internal/sdk"
	"github.com/underspan/underspan/internal/conf"
	"github.com/underspan/underspan/internal/event"
	"github.com/underspan/underspan/internal/prepared"
	"github.com/underspan/underspan/internal/span"
)

// Correlator pairs requests with their ends. Any goroutine may call Configure, Losses and Traffic; the other
// methods must be called from one at a time.
type Correlator struct {
	resource func(pid uint32) *span.Resource
	out      func(*span.Span)

	// next is the settings that have yet to be applied, or nil.
	next   atomic.Pointer[conf.Spans]
	http   httpconv.Describer
	routes route.Finder
	tail   keep.TailSampler
	sdks   sdk.Detector
	keeper prepared.Keeper

	protocols  protocols
	conns      table
	used       budget
	positions  positions
	operations operations
	cache      attrcache.Cache
	clients    preamble.Clients

	// These are scratch memory, or kept for reuse.
	message   dialog.Message
	builder   attrs.Builder
	spare     []*request
	sparePart []byte
	inflater  inflate.Inflater

	bootToWall int64
	// statistics and statisticsTime are those of the event at hand.
	statistics     event.Facts
	statisticsTime int64
	// latest is the greatest event time so far. busy says that an event came since the last Expire, and ticking
	// since the last Tick.
	latest        int64
	busy, ticking bool

	lost   [lossCount]atomic.Uint64
	faults faults
	// countFault is faults.count, bound once for all decoders.
	countFault func(string)
}

// New returns a Correlator that asks resource about the process of each request as it begins, and
// gives emit each span as it ends. The span is reused after emit returns.
func New(resource func(pid uint32) *span.Resource, emit func(*span.Span)) *Correlator {
	c := &Correlator{resource: resource, out: emit}
	c.positions = positions{emit: c.emit, lost: &c.lost[positionUnknown], waiting: map[event.Conn]*position{}}
	c.countFault = c.faults.count
	c.register(registered)
	c.Configure(conf.Spans{})
	return c
}

// KeepStatements must be called before the first event, if prepared statements are to outlast the agent.
func (c *Correlator) KeepStatements(keeper prepared.Keeper) { c.keeper = keeper }

// SetClock gives the nanoseconds to add to CLOCK_BOOTTIME to get Unix time. Requests that are already
// open keep the offset that they began with.
func (c *Correlator) SetClock(bootToWall int64) { c.bootToWall = bootToWall }

// Handle takes one event, and keeps no reference to it. Of the process events it needs only Exit.
func (c *Correlator) Handle(e *event.Event) {
	c.reconfigure()
	c.latest, c.busy, c.ticking = max(c.latest, e.Time), true, true
	c.statistics, c.statisticsTime = e.Facts, e.Time
	switch e.Kind {
	case event.Fragment:
		c.headPart(e)
	case event.Request:
		if c.clients.Any() {
			e.Endpoints.Client = c.clients.Find(e.Conn)
		}
		if e.Protocol == span.HTTP && e.Offset != 0 {
			c.headPart(e)
		} else {
			c.request(e)
		}
	case event.Response, event.Reset, event.ResponseHead:
		c.reply(e)
	case event.Block:
		c.block(e)
	case event.Path, event.Table, event.Fields, event.Statement:
		c.told(e)
	case event.MessagePart, event.MessageEnd, event.Call:
		c.framed(e)
	case event.Body:
		c.body(e)
	case event.Preamble:
		c.clients.Add(e.Conn, preamble.Parse(e.Data))
	case event.Route:
		c.pattern(e)
	case event.Abort, event.Hangup:
		if conn := c.conns.find(e.Conn); conn != nil {
			conn.abort(e)
			conn.release()
		}
	case event.Settled, event.Slipped:
		if conn := c.conns.find(e.Conn); conn != nil && conn.position != nil {
			c.positions.handle(conn, e)
			conn.release()
		}
	case event.ConnectFailed:
		c.connectFailed(e)
	case event.OperationBegins:
		c.beginOperation(e)
	case event.OperationGoesOn, event.OperationEnds:
		c.continueOperation(e)
	case event.Exit:
		c.cancelOperations(e)
	}
}

// Expire frees the requests whose end was lost. Call it every few seconds, between batches of events,
// with the time on CLOCK_BOOTTIME. An HTTP request stays open for as long as pending says that the kernel
// has it, and a connection of any protocol but HTTP/1 for as long as it says so of number 0.
func (c *Correlator) Expire(bootNow int64, pending func(event.Conn, uint32) bool) {
	// The end of a request that the kernel has let go of may still be in the ring. It is not once a
	// later event has been read, or once the ring has run dry.
	s := sweep{now: bootNow, readUpTo: bootNow, pending: pending}
	if c.busy {
		s.readUpTo = c.latest
	}
	c.busy = false
	for conn := range c.conns.all {
		conn.expire(&s)
		c.positions.expire(conn, bootNow)
		conn.release()
	}
	c.expireOperations(bootNow-maxOperationTime, closeUnseen)
	c.routes.Expire(bootNow)
	c.tail.Expire(bootNow)
	c.sdks.Expire()
}

// Close releases the spans that wait for an SDK to export. It counts the open requests as lost, since their outcome
// is unknown, and frees them. Call Expire just before, so that those which the kernel has counted are left out.
func (c *Correlator) Close() {
	for conn := range c.conns.all {
		c.positions.close(conn)
		conn.close()
		conn.release()
	}
	c.expireOperations(math.MaxInt64, openAtShutdown)
	c.joinOperations(math.MaxInt64)
	c.sdks.Release(math.MaxInt64)
}
