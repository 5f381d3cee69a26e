package correlate

import (
	"cmp"

	"github.com/underspan/underspan/correlate/internal/dialog"
)

//go:generate go run ../internal/register go internal/protocol Protocol protocols_gen.go

// protocol is a registered one, with what its decoders share.
type protocol struct {
	dialog.Protocol
	shared any
}

// protocols finds them by the numbers that events have. One that is not registered is nil.
type protocols struct {
	framed, builtin [256]*protocol
}

func (c *Correlator) register(all []dialog.Protocol) {
	for _, declared := range all {
		p := &protocol{Protocol: declared}
		if p.Builtin != 0 {
			c.protocols.builtin[p.Builtin] = p
		} else {
			c.protocols.framed[p.Framer] = p
		}
		p.Dropped = cmp.Or(p.Dropped, "session_dropped")
		c.faults.declare(p.Dropped)
		c.faults.declare(p.Faults...)
	}
}
