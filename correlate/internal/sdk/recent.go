package sdk

import (
	"sync/atomic"
	"time"

	"github.com/underspan/underspan/internal/report"
	"github.com/underspan/underspan/internal/span"
)

// period is half of the time that a window covers at most.
const period = int64(30 * time.Second)

// window counts a process's spans of the latest period in which it had any, and of the one before. One goroutine adds,
// and any may read.
type window struct {
	// ends is when the latest period does.
	ends    int64
	latest  uint8
	periods [2]counts
}

type counts struct {
	// calls are by whether they have a parent, and by their carrier. Each call is in one cell, so no share passes 100%.
	calls [2][span.TCPOption + 1]atomic.Uint32
	// unknown is by the bits of span.Unknown.
	unknown [3]atomic.Uint32
}

// at returns the counts of the period that holds this time.
func (w *window) at(now int64) *counts {
	if now >= w.ends {
		if now >= w.ends+period {
			w.periods[w.latest].clear()
		}
		w.latest, w.ends = 1-w.latest, now+period
		w.periods[w.latest].clear()
	}
	return &w.periods[w.latest]
}

func (c *counts) clear() {
	for _, cells := range [...][]atomic.Uint32{c.calls[0][:], c.calls[1][:], c.unknown[:]} {
		for i := range cells {
			cells[i].Store(0)
		}
	}
}

func (w *window) read() (r report.Recent) {
	for i := range w.periods {
		c := &w.periods[i]
		for linked := range c.calls {
			for carrier := range c.calls[linked] {
				n := uint64(c.calls[linked][carrier].Load())
				r.Calls += n
				r.Linked += n * uint64(linked)
				switch span.Carrier(carrier) {
				case span.UnknownCarrier:
				case span.NoCarrier:
					r.Carriers.None += n
				case span.ApplicationHeader:
					r.Carriers.OwnHeader += n
				case span.TCPOption:
					r.Carriers.TCPOption += n
				default:
					r.Carriers.Header += n
				}
			}
		}
		for bit, sum := range []*uint64{&r.Unknown.Method, &r.Unknown.Status, &r.Unknown.Statement} {
			*sum += uint64(c.unknown[bit].Load())
		}
	}
	return r
}

// isCall reports whether a span is that of a call which may be made for a request. A consumer polls for none.
func isCall(s *span.Span) bool {
	return s.Kind == span.Producer || s.Kind == span.Client && s.Protocol != span.Messaging
}

// End counts a span that has ended, if it is a call's or lacks something.
func (d *Detector) End(s *span.Span, now int64) {
	if s.Kind != span.Server || s.Unknown != 0 {
		d.end(s, now)
	}
}

func (d *Detector) end(s *span.Span, now int64) {
	p := d.process(s.Resource)
	if isCall(s) && !s.OwnContext && !p.left.Load() && s.Carrier <= span.TCPOption {
		linked := 0
		if s.Parent != (span.ID{}) {
			linked = 1
		}
		p.window.at(now).calls[linked][s.Carrier].Add(1)
	}
	for bit := 0; s.Unknown>>bit != 0 && bit < len(counts{}.unknown); bit++ {
		if s.Unknown>>bit&1 != 0 {
			p.window.at(now).unknown[bit].Add(1)
		}
	}
}
