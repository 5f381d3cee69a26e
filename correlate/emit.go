package correlate

import (
	"github.com/underspan/underspan/internal/event"
	"github.com/underspan/underspan/internal/report"
	"github.com/underspan/underspan/internal/span"
)

// Hooks are what a Correlator needs to hold spans back. Without them it has no keep rules, and traces a process
// that has an SDK like any other.
type Hooks struct {
	// Trace exports a span that emit has had as unsampled, without counting it again.
	Trace func(*span.Span)
	// LeaveToSDK makes the kernel stop giving context to the calls of a process.
	LeaveToSDK func(pid uint32) error
	// Now is the time on CLOCK_BOOTTIME.
	Now func() int64
	// Quiet reports whether a connection has no reply due or unread. Without it, the events alone decide.
	Quiet func(event.Conn) bool
}

// SetHooks must be called before the first event, with every field set but perhaps Quiet.
func (c *Correlator) SetHooks(h Hooks) {
	c.sdks.Trace, c.sdks.Leave, c.sdks.Now = h.Trace, h.LeaveToSDK, h.Now
	c.positions.quiet = h.Quiet
	c.tail.Export = func(s *span.Span) {
		if s.Sampled = true; c.sdks.Admit(s, c.latest) {
			h.Trace(s)
		}
	}
}

// emit hands over a span that has ended. It is Sampled there only if it is to be exported at once.
func (c *Correlator) emit(s *span.Span) {
	sampled, muted := s.Sampled, c.sdks.Muted(s)
	if !muted {
		c.sdks.End(s, c.latest)
	}
	s.Sampled = sampled && !muted && c.sdks.Admit(s, c.latest)
	c.out(s)
	if c.tail.On() && c.tail.Export != nil && !muted && !s.OwnContext {
		s.Sampled = sampled
		c.tail.Add(s, c.latest)
	}
}

// Tick releases the spans that have been held long enough. Call it after each batch of events, empty ones too.
func (c *Correlator) Tick() {
	c.reconfigure()
	// While events keep coming, the export that a wait is for may be among those that are yet to be read.
	readUpTo := c.latest
	if !c.ticking && c.sdks.Now != nil {
		readUpTo = c.sdks.Now()
	}
	c.ticking = false
	c.positions.tick(readUpTo)
	c.joinOperations(readUpTo)
	c.sdks.Release(readUpTo)
}

// Traffic returns the calls of all processes since New, and what is known of each process that has had a request.
// Any goroutine may call it.
func (c *Correlator) Traffic() (report.Parents, map[uint32]report.Traffic) {
	all, byPID := c.sdks.Traffic()
	c.positions.mu.Lock()
	defer c.positions.mu.Unlock()
	for pid, n := range c.positions.waitingIn {
		traffic := byPID[pid]
		traffic.Connections.Unproven = n
		byPID[pid] = traffic
	}
	return all, byPID
}
