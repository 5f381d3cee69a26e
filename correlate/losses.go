package correlate

import "github.com/underspan/underspan/internal/report"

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
	blockUndecodable
	tableDropped
	decoderDropped
	recordsUncounted
	lossCount
)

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
			"head_expired":             c.lost[headExpired].Load(),
			"header_block_undecodable": c.lost[blockUndecodable].Load(),
			"header_table_dropped":     c.lost[tableDropped].Load(),
			"session_dropped":          c.lost[decoderDropped].Load(),
			"records_uncounted":        c.lost[recordsUncounted].Load(),
		},
	}
	c.addFaults(losses.Faults)
	return losses
}
