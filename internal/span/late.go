package span

import "time"

// LateWindow is how long after its response a request can still start a call.
const LateWindow = 35 * time.Second

// A call that is given up at a deadline, or whose last bytes are left unread, ends just after the response that waited
// for it. So it may overrun that by maxOverrun, and by one part in overrunShare of its own duration.
const (
	maxOverrun   = int64(5 * time.Millisecond)
	overrunShare = 20
)

// Phase says whether a span is work that its request did not wait for. The zero value is what stands above a root.
type Phase struct {
	// Late is set if the span, or one above it, starts or runs on after its request's response.
	Late bool
	// response is the end of the server span that children work for, or 0.
	response int64
}

// Child returns the phase of a span whose parent is in this one.
func (p Phase) Child(kind Kind, start, end int64) Phase {
	if kind == Server {
		return Phase{p.Late, end}
	}
	if overrun := end - p.response; p.response != 0 && overrun > 0 {
		p.Late = p.Late || overrun > min(maxOverrun, (end-start)/overrunShare)
	}
	if kind.Incoming() || kind.Outgoing() {
		p.response = 0
	}
	return p
}

// AfterResponse reports whether a server span did not wait for its child.
func AfterResponse(request, child *Span) bool {
	return Phase{response: request.End}.Child(child.Kind, child.Start, child.End).Late
}
