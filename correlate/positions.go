package correlate

import (
	"sync"
	"sync/atomic"
	"time"

	"github.com/underspan/underspan/correlate/internal/held"
	"github.com/underspan/underspan/internal/event"
	"github.com/underspan/underspan/internal/span"
)

const (
	// maxHeldBytes bounds the spans of the connections in doubt.
	maxHeldBytes = 16 << 20
	// positionTimeout is how long a span is held, and how long an idle connection is remembered.
	positionTimeout = int64(time.Minute)

	// One pause of this length proves a position, and so do shorter ones that add up to enoughPauses.
	enoughPause  = int64(250 * time.Millisecond)
	enoughPauses = int64(2 * time.Second)
	// excessFactor is how much longer both must be if TCP's counts suggest a pipeline.
	excessFactor = 4

	// A busy connection needs so many round trips, and any pause; or enoughRoundTripsAlone; or, if it has never had two replies
	// due, to keep that up for a time. Hardly any client of HTTP pipelines.
	enoughRoundTrips      = 256
	enoughRoundTripsAlone = 1024
	enoughTime            = int64(30 * time.Second)
	enoughHTTPTime        = int64(10 * time.Second)
)

// positions holds back the spans of connections that were picked up midway. Replies may be due there to requests that
// were not seen, and each would be paired with a later request. No byte tells. But a server that is behind goes on
// answering when no request is known to be pending, so silence at such a time shows that none is.
type positions struct {
	emit  func(*span.Span)
	lost  *atomic.Uint64
	quiet func(event.Conn) bool

	// waiting has those with spans.
	waiting map[event.Conn]*position
	store   held.Store
	// now is the time of the latest tick.
	now, nextTick int64

	// mu guards waitingIn, which counts those that wait by their process, for status.
	mu        sync.Mutex
	waitingIn map[uint32]int
}

// position is what is known of one connection.
type position struct {
	conn  event.Conn
	pid   uint32
	slips uint8
	// open is the number of its requests.
	open  int
	spans held.List
	// heldSince is when the first of the spans ended, and active when a request last began or ended.
	heldSince, active int64
	// askAt is when the kernel may next be asked.
	askAt int64
	// pipelined says that it has been seen with more than one reply due, and over that it is no longer followed.
	pipelined, over bool
	evidence
}

// evidence is what has been seen since the position last slipped.
type evidence struct {
	proven bool
	since  int64
	// These are of the calls that have ended.
	calls, total, longest int64
	paused                int64
	// roundTrips counts the requests that began with nothing due, since one last met unread replies then.
	roundTrips int
	// excess is event.Doubt's, as long as that stays the same.
	excess uint8
}

// suspect reports whether some segments have had no answer, although each of late has had just one.
func (e *evidence) suspect() bool { return e.excess > 1 }

// isPause reports whether a server that was behind would have answered within this time.
func (e *evidence) isPause(silence int64) bool {
	return e.calls > 0 && silence > min(8*e.total/e.calls, 2*e.longest+int64(time.Second))
}

// factor is by how much pauses must be longer than usual.
func (e *evidence) factor() int64 {
	if e.suspect() {
		return excessFactor
	}
	return 1
}

// begin takes a request that has a Doubt. Its result is for request.position.
func (ps *positions) begin(conn *connection, e *event.Event, began int64) *position {
	p, d := conn.position, e.Doubt
	if p == nil {
		p = &position{conn: e.Conn, pid: e.PID, slips: d.Slips, evidence: evidence{since: began, excess: d.Excess}}
		conn.position = p
	}
	if p.slips != d.Slips {
		ps.slip(p, began)
	}
	silence := began - p.active
	p.slips, p.active = d.Slips, began
	p.open++
	switch {
	case p.proven:
	case p.open > 1:
		p.pipelined = true
	case d.Unread:
		p.pipelined, p.roundTrips = true, 0
	default:
		p.roundTrips++
		if d.Excess != p.excess {
			p.excess = 0
		}
		if p.isPause(silence) {
			p.paused += silence
		} else {
			silence = 0
		}
		if silence >= enoughPause*p.factor() || p.paused >= enoughPauses*p.factor() || p.alternates(began, e.Kind) {
			ps.prove(p)
		}
	}
	return p
}

// alternates reports whether a connection that does not pause has had nothing due often enough, and never less.
func (p *position) alternates(now int64, kind event.Kind) bool {
	enough := enoughTime
	if kind == event.Request {
		enough = enoughHTTPTime
	}
	return !p.suspect() && (p.roundTrips >= enoughRoundTrips && p.paused > 0 || p.roundTrips >= enoughRoundTripsAlone ||
		!p.pipelined && p.calls > 0 && now-p.since >= enough)
}

// leavePosition is for a request that has ended, or whose span owes nothing to any reply.
func (r *request) leavePosition() {
	if r.position != nil {
		r.position.open--
		r.position = nil
	}
}

// hold takes the span of a request that has ended, unless it can be emitted at once.
func (ps *positions) hold(r *request, ended int64) bool {
	p, took := r.position, r.span.End-r.span.Start
	if p.active = max(p.active, ended); p.proven {
		return false
	}
	p.calls, p.total, p.longest = p.calls+1, p.total+took, max(p.longest, took)
	if p.over || ps.store.Bytes >= maxHeldBytes {
		ps.lost.Add(1)
		return true
	}
	if p.spans.Len == 0 {
		p.heldSince = ended
		ps.startWaiting(p)
	}
	ps.store.Add(&p.spans, &r.span)
	return true
}

func (ps *positions) startWaiting(p *position) {
	ps.stopWaiting(p)
	ps.waiting[p.conn] = p
	ps.mu.Lock()
	defer ps.mu.Unlock()
	if ps.waitingIn == nil {
		ps.waitingIn = map[uint32]int{}
	}
	ps.waitingIn[p.pid]++
}

func (ps *positions) stopWaiting(p *position) {
	if p = ps.waiting[p.conn]; p == nil {
		return
	}
	delete(ps.waiting, p.conn)
	ps.mu.Lock()
	defer ps.mu.Unlock()
	if ps.waitingIn[p.pid]--; ps.waitingIn[p.pid] == 0 {
		delete(ps.waitingIn, p.pid)
	}
}

func (ps *positions) prove(p *position) {
	p.proven = true
	ps.store.Drain(&p.spans, ps.emit)
	ps.stopWaiting(p)
}

func (ps *positions) drop(p *position) {
	ps.lost.Add(uint64(p.spans.Len))
	ps.store.Drain(&p.spans, nil)
	ps.stopWaiting(p)
}

func (ps *positions) slip(p *position, now int64) {
	ps.drop(p)
	p.evidence, p.pipelined = evidence{since: now}, true
}

func (ps *positions) remove(conn *connection) {
	ps.drop(conn.position)
	conn.position.over, conn.position = true, nil
}

// handle takes a Settled or a Slipped, for a connection that has a position.
func (ps *positions) handle(conn *connection, e *event.Event) {
	switch p := conn.position; {
	case e.Kind == event.Slipped && (e.Cause == 0 || e.Cause == event.FramingLost):
		ps.slip(p, e.Time)
	default:
		// A client that closes with replies due is rare, so that is taken for true unless TCP's counts suggest it.
		if e.Kind == event.Settled && (e.Cause == 0 || !p.suspect() || p.isPause(e.Time-p.active) || p.calls < 2) {
			ps.prove(p)
		}
		ps.remove(conn)
	}
}

// tick releases the spans of connections that have paused, given that all events up to now have been read.
func (ps *positions) tick(now int64) {
	if ps.now = now; now < ps.nextTick {
		return
	}
	ps.nextTick = now + enoughPause/8
	for _, p := range ps.waiting {
		if now >= p.askAt && now-p.active >= enoughPause*p.factor() {
			p.askAt = now + enoughPause
			ps.proveIfPaused(p)
		}
	}
}

func (ps *positions) proveIfPaused(p *position) {
	if p.open == 0 && p.isPause(ps.now-p.active) && (ps.quiet == nil || ps.quiet(p.conn)) {
		ps.prove(p)
	}
}

func (ps *positions) expire(conn *connection, now int64) {
	switch p := conn.position; {
	case p == nil:
	case p.open == 0 && p.spans.Len == 0 && now-p.active >= positionTimeout:
		ps.remove(conn)
	case p.spans.Len > 0 && now-p.heldSince >= positionTimeout+2*p.longest:
		ps.drop(p)
	}
}

// close takes any pause for enough, as there is no time to wait for more.
func (ps *positions) close(conn *connection) {
	if p := conn.position; p != nil {
		if p.spans.Len > 0 {
			ps.proveIfPaused(p)
		}
		ps.remove(conn)
	}
}
