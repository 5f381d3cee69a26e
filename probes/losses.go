package probes

import (
	"github.com/underspan/underspan/internal/report"
	"github.com/underspan/underspan/probes/internal/bpf"
)

func (t *Tracer) lost(loss bpf.UsLoss) (total uint64) {
	var perCPU []uint64
	if err := t.maps.losses.Lookup(loss, &perCPU); err != nil {
		t.log.Warn("cannot read the kernel's loss counts", "error", err)
	}
	for _, n := range perCPU {
		total += n
	}
	return total
}

// Losses returns what the kernel's side has lost.
func (t *Tracer) Losses() report.Losses {
	return report.Losses{
		Requests: map[string]uint64{
			"ring_full":      t.lost(bpf.UsLossLOST_RING_FULL),
			"framing_lost":   t.lost(bpf.UsLossLOST_FRAMING),
			"map_full":       t.lost(bpf.UsLossLOST_MAP_FULL),
			"close_unseen":   t.lost(bpf.UsLossLOST_CLOSE_UNSEEN),
			"switched_off":   t.lost(bpf.UsLossLOST_SWITCHED_OFF),
			"socket_unknown": t.lost(bpf.UsLossLOST_SOCKET_UNKNOWN),
		},
		Faults: map[string]uint64{
			"map_full":           t.lost(bpf.UsLossFAULT_MAP_FULL),
			"framing_lost":       t.lost(bpf.UsLossFAULT_FRAMING),
			"memory_unreadable":  t.lost(bpf.UsLossFAULT_UNREADABLE),
			"scratch_busy":       t.lost(bpf.UsLossFAULT_BUSY),
			"enrol_failed":       t.lost(bpf.UsLossFAULT_SOCKHASH) + t.carriers.adopter.failures(),
			"inject_failed":      t.lost(bpf.UsLossFAULT_INJECT),
			"carried_cut":        t.lost(bpf.UsLossFAULT_CARRIED_CUT),
			"process_event_lost": t.lostNews(),
		},
	}
}
