package correlate

import (
	"maps"
	"sync"

	"github.com/underspan/underspan/internal/report"
)

// loss is a reason for which the correlator gives up on something. What the kernel has counted is not
// among them.
type loss int

const (
	tooManyOpen loss = iota
	undecodable
	openAtShutdown
	positionUnknown
	// The kernel counts these four too, but not for the protocols other than HTTP once a call has arrived.
	ringFull
	framingLost
	closeUnseen
	switchedOff
	// headExpired is a fault, as an unfinished head is not yet a request.
	headExpired
	// The rest are faults too: they cost attributes, but no span.
	messageCut
	recordsUncounted
	linksDropped
	bodyUnread
	routesFull
	statementCut
	methodUnknown
	statusUnknown
	statementUnknown
	lossCount
)

// faults counts those that protocols declare, by their names. Any goroutine may use it.
type faults struct {
	mu     sync.Mutex
	counts map[string]uint64
}

// declare is for before the first count.
func (f *faults) declare(names ...string) {
	if f.counts == nil {
		f.counts = map[string]uint64{}
	}
	for _, name := range names {
		f.counts[name] = 0
	}
}

func (f *faults) count(name string) {
	f.mu.Lock()
	defer f.mu.Unlock()
	f.counts[name]++
}

// Losses counts what was given up since New. Any goroutine may call it.
func (c *Correlator) Losses() report.Losses {
	losses := report.Losses{
		Requests: map[string]uint64{
			"too_many_open":    c.lost[tooManyOpen].Load(),
			"undecodable":      c.lost[undecodable].Load(),
			"open_at_shutdown": c.lost[openAtShutdown].Load(),
			"position_unknown": c.lost[positionUnknown].Load(),
			"ring_full":        c.lost[ringFull].Load(),
			"framing_lost":     c.lost[framingLost].Load(),
			"close_unseen":     c.lost[closeUnseen].Load(),
			"switched_off":     c.lost[switchedOff].Load(),
		},
		Faults: map[string]uint64{
			"head_expired":        c.lost[headExpired].Load(),
			"message_cut":         c.lost[messageCut].Load(),
			"records_uncounted":   c.lost[recordsUncounted].Load(),
			"links_dropped":       c.lost[linksDropped].Load(),
			"body_unread":         c.lost[bodyUnread].Load(),
			"routes_full":         c.lost[routesFull].Load(),
			"statement_cut":       c.lost[statementCut].Load(),
			"method_unknown":      c.lost[methodUnknown].Load(),
			"status_unknown":      c.lost[statusUnknown].Load(),
			"statement_unknown":   c.lost[statementUnknown].Load(),
			"keep_over_rate":      c.tail.OverRate.Load(),
			"keep_memory_full":    c.tail.Evicted.Load(),
			"keep_trace_too_long": c.tail.TooLong.Load(),
			"sdk_wait_cut_short":  c.sdks.CutShort.Load(),
			"sdk_not_left":        c.sdks.NotLeft.Load(),
		},
	}
	c.faults.mu.Lock()
	defer c.faults.mu.Unlock()
	maps.Copy(losses.Faults, c.faults.counts)
	return losses
}
