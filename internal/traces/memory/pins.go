package memory

import (
	"cmp"
	"maps"
	"math"
	"slices"
	"time"

	"github.com/underspan/underspan/internal/span"
)

const (
	// perRoute is how many of its slowest traces a route pins, and how many of its latest failed ones.
	perRoute = 5
	// staleAfter is the age at which a slow trace yields its place to any other, so that an old spike hides no new one.
	staleAfter = int64(15 * time.Minute)
)

// pins are the traces that outlast their turn in the ring.
type pins struct {
	byTrace map[span.TraceID]pin
	// hints counts the pins by a few bits of their trace, which spares most evictions a look into the map.
	hints  [1 << 14]uint16
	serial uint32
	// bytes sums those of the pins.
	bytes, maxBytes int
}

type pin struct {
	// serial tells this pin from an earlier one of the same trace. A record holds that of the pin that has paid for it.
	serial uint32
	places int32
	bytes  int
	// horizon is the store's as of the pinning. The trace has lost no span since.
	horizon int64
}

// best is a route's claim on traces.
type best struct {
	slowest, failed [perRoute]place
	nextFailed      int
	// A span takes a place among the slowest if it is longer than floor, or ends after staleAt.
	floor, staleAt int64
}

type place struct {
	trace         span.TraceID
	serial        uint32
	duration, end int64
}

func newPins(maxBytes int) pins { return pins{byTrace: map[span.TraceID]pin{}, maxBytes: maxBytes} }

func (p *pins) hint(id span.TraceID) *uint16 {
	return &p.hints[(order.Uint64(id[:])^order.Uint64(id[8:]))*0x9e3779b97f4a7c15>>50]
}

// consider pins the trace of s if s is among the best of its route.
func (p *pins) consider(b *best, s *span.Span, horizon int64) {
	duration := s.End - s.Start
	if s.Failed && b.failed[(b.nextFailed+perRoute-1)%perRoute].trace != s.TraceID {
		p.put(&b.failed[b.nextFailed], s, horizon)
		b.nextFailed = (b.nextFailed + 1) % perRoute
	}
	if duration <= b.floor && s.End <= b.staleAt {
		return
	}
	worth := func(at *place) int64 {
		if at.end+staleAfter < s.End {
			return -1
		}
		return at.duration
	}
	weakest := &b.slowest[0]
	for i := range b.slowest {
		at := &b.slowest[i]
		if at.trace == s.TraceID { // One trace takes one place, however often it has this route.
			weakest = at
			break
		}
		if worth(at) < worth(weakest) {
			weakest = at
		}
	}
	if duration > worth(weakest) {
		p.put(weakest, s, horizon)
	}
	b.floor, b.staleAt = math.MaxInt64, math.MaxInt64
	for i := range b.slowest {
		b.floor, b.staleAt = min(b.floor, b.slowest[i].duration), min(b.staleAt, b.slowest[i].end+staleAfter)
	}
}

func (p *pins) put(at *place, s *span.Span, horizon int64) {
	held, ok := p.byTrace[s.TraceID]
	if !ok {
		p.serial = max(p.serial+1, 1)
		held = pin{serial: p.serial, horizon: horizon}
		*p.hint(s.TraceID)++
	}
	held.places++
	p.byTrace[s.TraceID] = held
	p.vacate(at)
	*at = place{s.TraceID, held.serial, s.End - s.Start, s.End}
}

func (p *pins) vacate(at *place) {
	held, ok := p.byTrace[at.trace]
	if !ok || held.serial != at.serial {
		return
	}
	if held.places--; held.places > 0 {
		p.byTrace[at.trace] = held
	} else {
		p.remove(at.trace, held)
	}
}

func (p *pins) remove(id span.TraceID, held pin) {
	p.bytes -= held.bytes
	*p.hint(id)--
	delete(p.byTrace, id)
}

// forget gives up all of a route's places.
func (p *pins) forget(b *best) {
	for i := range perRoute {
		p.vacate(&b.slowest[i])
		p.vacate(&b.failed[i])
	}
}

// keeps reports whether a record whose turn has come is to stay.
func (p *pins) keeps(r record) bool {
	id := r.trace()
	if *p.hint(id) == 0 {
		return false
	}
	held, ok := p.byTrace[id]
	if ok && order.Uint32(r[atPin:]) != held.serial {
		order.PutUint32(r[atPin:], held.serial)
		held.bytes += len(r)
		p.byTrace[id], p.bytes = held, p.bytes+len(r)
	}
	return ok
}

// trim lets go of the oldest pins if all take too much. It frees an eighth more than it must, so as to run seldom.
func (p *pins) trim() {
	if p.bytes <= p.maxBytes {
		return
	}
	age := func(id span.TraceID) uint32 {
		if held := p.byTrace[id]; held.bytes < p.maxBytes/2 {
			return p.serial - held.serial
		}
		return math.MaxUint32 // One endless trace must not push out all the others.
	}
	for _, id := range slices.SortedFunc(maps.Keys(p.byTrace), func(a, b span.TraceID) int { return cmp.Compare(age(b), age(a)) }) {
		if p.bytes <= p.maxBytes-p.maxBytes/8 {
			return
		}
		p.remove(id, p.byTrace[id])
	}
}
