package memory

import (
	"hash/maphash"
	"math/bits"
	"strings"
	"time"

	"github.com/underspan/underspan/internal/span"
	"github.com/underspan/underspan/internal/text"
)

const (
	// Steps is the number of intervals for which requests are remembered.
	Steps = 180
	// minHistory is the least room for them, in bytes. Past their room there are fewer.
	minHistory = 1 << 20
	// sharedRoutes is the room for the routes of requests, and as much again for those of calls, which can be far more.
	sharedRoutes = 512
	// Past that a service can still have ownRoutes in each direction, out of reservedRoutes for all services.
	ownRoutes      = 16
	reservedRoutes = 512
	// other names the route and, once routes of that name fill up too, the service that takes what finds no room.
	other        = "(other)"
	maxOverflows = 256

	// A histogram has eight bins to each doubling, from 1 µs to four hours, so a bin's middle is within 6% of its values.
	bins    = 256
	subBits = 3
	// countBits is what a closed bin has for its count, beside its number.
	countBits = 24
)

// side is the requests that a service takes, or the calls that it makes.
type side struct {
	service  service
	outgoing bool
}

type routeKey struct {
	side
	name string
}

type route struct {
	routeKey
	best best
	// overflow is set if the route stands for those that found no room.
	overflow bool
	// open and bins count the current step. used is the last step with a span.
	open totals
	bins [bins]uint32
	used int64
}

type totals struct {
	requests, errors  uint64
	shortest, longest int64
}

func (t *totals) merge(more totals) {
	if t.requests == 0 || more.shortest < t.shortest {
		t.shortest = more.shortest
	}
	t.requests, t.errors, t.longest = t.requests+more.requests, t.errors+more.errors, max(t.longest, more.longest)
}

// tally is one route in one step. It never changes.
type tally struct {
	step int64
	key  *routeKey
	totals
	// bins lists those that are not empty.
	bins []uint32
}

func (t *tally) size() int { return 144 + 4*len(t.bins) }

// counts holds rate, errors and duration by route and by step of time. Steps are numbered from the Unix epoch.
type counts struct {
	width int64
	// since is the time from which the counts are complete.
	since  int64
	step   int64
	routes map[routeKey]*route
	// bySide and byDirection count the routes, but for overflows. overflowed counts the requests in those.
	bySide      map[side]int
	byDirection map[bool]int
	overflowed  uint64
	services    recentServices
	// cached and recent hold guesses, which spare nearly every span the map. That is slow to hash a key of several parts.
	cached span.Memo[*route]
	recent [1024]*route
	seed   maphash.Seed
	// history holds the closed steps, oldest first.
	history         []tally
	bytes, maxBytes int
	pins            *pins
}

func newCounts(since time.Time, width time.Duration, room int, p *pins) counts {
	return counts{
		width: int64(width), since: since.UnixNano(), step: since.UnixNano() / int64(width), routes: map[routeKey]*route{},
		bySide: map[side]int{}, byDirection: map[bool]int{},
		seed: maphash.MakeSeed(), maxBytes: max(room, minHistory), pins: p,
	}
}

// routeOf returns nil for a span that is no request, but a step inside one.
func (c *counts) routeOf(s *span.Span) *route {
	if !s.Kind.Incoming() && !s.Kind.Outgoing() && s.Parent != (span.ID{}) {
		return nil
	}
	c.reach(s.End)
	key := routeKey{side{c.services.of(s.Resource), s.Kind.Outgoing()}, text.Clip(s.Name, maxName)}
	var slot **route
	if s.Cached.Len > 0 {
		slot, _ = c.cached.Of(s.Cached)
	} else {
		slot = &c.recent[(maphash.String(c.seed, key.name)+3*maphash.String(c.seed, key.service.name)+uint64(s.Kind))%uint64(len(c.recent))]
	}
	if *slot == nil || (*slot).routeKey != key {
		if *slot = c.routes[key]; *slot == nil {
			*slot = c.newRoute(key)
		}
	}
	(*slot).used = c.step
	return *slot
}

func (c *counts) newRoute(key routeKey) *route {
	named := c.byDirection[false] + c.byDirection[true]
	reserved := max(c.byDirection[false]-sharedRoutes, 0) + max(c.byDirection[true]-sharedRoutes, 0)
	room := c.byDirection[key.outgoing] < sharedRoutes || c.bySide[key.side] < ownRoutes && reserved < reservedRoutes
	if !room {
		if key.name = other; c.routes[key] == nil && len(c.routes)-named >= maxOverflows {
			key.service = service{name: other}
		}
		if r := c.routes[key]; r != nil {
			return r
		}
	}
	key.name, key.service = strings.Clone(key.name), service{strings.Clone(key.service.namespace), strings.Clone(key.service.name)}
	r := &route{routeKey: key, overflow: !room}
	if c.routes[key] = r; room {
		c.bySide[key.side]++
		c.byDirection[key.outgoing]++
	}
	return r
}

func (c *counts) remove(r *route) {
	c.pins.forget(&r.best)
	delete(c.routes, r.routeKey)
	clear(c.recent[:])
	c.cached = span.Memo[*route]{}
	if r.overflow {
		return
	}
	c.byDirection[r.outgoing]--
	if c.bySide[r.side]--; c.bySide[r.side] == 0 {
		delete(c.bySide, r.side)
	}
}

func (c *counts) add(r *route, s *span.Span) {
	duration := max(s.End-s.Start, 0)
	one := totals{requests: 1, shortest: duration, longest: duration}
	if s.Failed {
		one.errors = 1
	}
	if r.overflow {
		c.overflowed++
	}
	r.open.merge(one)
	r.bins[binOf(duration)]++
}

func binOf(nanos int64) int {
	units := uint64(nanos) >> 10
	shift := max(bits.Len64(units)-1-subBits, 0)
	return min(shift<<subBits+int(units>>shift), bins-1)
}

// middleOf returns the duration that stands for a bin.
func middleOf(bin int) int64 {
	shift := max(bin>>subBits-1, 0)
	return (int64(bin-shift<<subBits)<<10 + 512) << shift
}

func (r *route) tally(step int64) tally {
	key := r.routeKey // A copy, or the history would keep routes alive that are gone.
	t := tally{step: step, key: &key, totals: r.open}
	var packed [bins]uint32
	n := 0
	for bin, count := range r.bins {
		if count > 0 {
			packed[n] = uint32(bin)<<countBits | min(count, 1<<countBits-1)
			n++
		}
	}
	t.bins = append(t.bins, packed[:n]...)
	return t
}

// reach closes the current step if a time is past it. A span that comes late counts in the current step.
func (c *counts) reach(now int64) {
	if now < (c.step+1)*c.width {
		return
	}
	closed := c.step
	c.step = now / c.width
	crowded := max(c.byDirection[false], c.byDirection[true]) >= sharedRoutes
	for _, r := range c.routes {
		if r.open.requests > 0 {
			t := r.tally(closed)
			c.history, c.bytes = append(c.history, t), c.bytes+t.size()
			r.open, r.bins = totals{}, [bins]uint32{}
		} else if crowded && r.used < c.step-Steps {
			c.remove(r)
		}
	}
	for len(c.history) > 0 && (c.history[0].step < c.step-Steps || c.bytes > c.maxBytes || c.history[0].step*c.width+c.width <= c.since) {
		c.since = max(c.since, (c.history[0].step+1)*c.width)
		c.history, c.bytes = c.history[1:], c.bytes-c.history[0].size()
	}
}

// tallies returns those of every step up to now. They may be read without the lock.
func (c *counts) tallies(now int64) (closed, open []tally) {
	if now/c.width < c.step-1 { // The clock has been set back.
		c.history, c.bytes, c.step, c.since = nil, 0, now/c.width, now
	}
	c.reach(now)
	for _, r := range c.routes {
		if r.open.requests > 0 {
			open = append(open, r.tally(c.step))
		}
	}
	return c.history, open
}
