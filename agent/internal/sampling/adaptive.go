package sampling

import (
	"sync/atomic"
	"time"
)

const (
	// evidence is how many of the latest requests the traffic is estimated by, so that the estimate follows
	// busy services quickly and quiet ones steadily.
	evidence = 50
	// memory is how many ticks are looked back for them.
	memory = 128
	// epochTraces is how many traces should have been sampled before the headroom is checked.
	epochTraces = 20
	maxHeadroom = 1000
)

// counts are of the requests that a service's sampler decided, since they were last taken.
type counts struct{ requests, sampled atomic.Int64 }

// steering finds the ratio that gives a service its target of traces a second.
//
// The kernel caps the traces at the target, which holds at once, however the traffic jumps. The ratio offers
// the cap somewhat more than it lets through. So traces are spread over time and picked by their IDs, and
// chance does not leave the target short.
type steering struct {
	target float64
	ratio  float64
	// headroom is the multiple of the target that is offered. It grows while too few traces come, as when
	// rules drop many of the requests that are counted.
	headroom float64

	history [memory]struct{ requests, seconds float32 }
	ticks   int
	epoch   struct{ sampled, seconds float64 }
}

func newSteering(target float64) *steering {
	s := &steering{target: target, ratio: 1}
	s.headroom = s.leastHeadroom()
	return s
}

// leastHeadroom is more for a low target, whose cap saves up too few traces to bridge a gap.
func (s *steering) leastHeadroom() float64 {
	saved := max(s.target, 1)
	return 1.5 + 8/(saved*saved)
}

// step takes in one tick.
func (s *steering) step(requests, sampled int64, elapsed time.Duration) {
	latest := &s.history[s.ticks%memory]
	latest.requests, latest.seconds = float32(requests), float32(elapsed.Seconds())
	s.ticks++

	s.epoch.sampled += float64(sampled)
	s.epoch.seconds += elapsed.Seconds()
	if due := s.target * s.epoch.seconds; s.epoch.seconds >= 1 && due >= epochTraces {
		if share := s.epoch.sampled / due; share < 0.9 && s.ratio < 1 {
			s.headroom = min(s.headroom*1.25/max(share, 0.25), maxHeadroom)
		} else if share > 0.97 || s.ratio == 1 && s.traffic() < s.target {
			s.headroom = max(s.headroom*0.95, s.leastHeadroom())
		}
		s.epoch.sampled, s.epoch.seconds = 0, 0
	}
	s.ratio = min(1, s.headroom*s.target/s.traffic())
}

// traffic estimates the requests a second.
func (s *steering) traffic() float64 {
	var requests, seconds float64
	for back := 1; back <= min(s.ticks, memory) && requests < evidence; back++ {
		tick := s.history[(s.ticks-back)%memory]
		// Of an earlier tick only as much counts as is needed, or a past flood would hide the calm after it.
		part := 1.0
		if back > 1 {
			part = min(1, (evidence-requests)/float64(tick.requests))
		}
		requests += part * float64(tick.requests)
		seconds += part * float64(tick.seconds)
	}
	return requests / max(seconds, 1e-3)
}
