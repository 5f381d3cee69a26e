package keep

import (
	"maps"
	"math"
	"strings"
	"time"

	"github.com/underspan/underspan/correlate/internal/attrs"
	"github.com/underspan/underspan/internal/span"
)

const (
	// maxOperations bounds the operations whose durations are followed. A further one is never unusually slow.
	maxOperations = 4096
	operationIdle = int64(30 * time.Minute)

	// Each bucket is 19% wider than the one before. They reach from shortest to over ten minutes.
	buckets     = 104
	perDoubling = 4
	shortest    = float64(10 * time.Microsecond)
	// An operation can be slow from its warmUp-th request on. Counts are halved at window, so that old ones fade.
	warmUp = 50
	window = 2000
	// reviewEvery is how many requests pass between two workings of the percentile.
	reviewEvery = 25
	percentile  = 0.95
)

// operation is requests that should take about as long as each other.
type operation struct {
	service, name string
	// server is the one that a call went to.
	server string
	kind   span.Kind
}

type histogram struct {
	counts [buckets]uint16
	total  uint16
	// usual is the upper bound of the percentile's bucket, or 0 while too little is known.
	usual  float64
	latest int64
}

type latencies map[operation]*histogram

// observe records a duration, and reports whether it is more than factor times the usual one.
func (l latencies) observe(s *span.Span, took int64, factor float64, now int64) (unusual bool) {
	op := operation{service: s.Resource.Service, name: s.Name, kind: s.Kind}
	if s.Kind != span.Server {
		op.server = attrs.Find(s, attrs.ServerAddress)
	}
	h := l[op]
	if h == nil {
		if len(l) >= maxOperations {
			return false
		}
		// They share their memory with the rest of the span's text.
		op.name, op.server = strings.Clone(op.name), strings.Clone(op.server)
		h = new(histogram)
		l[op] = h
	}
	unusual = h.usual > 0 && float64(took) > factor*h.usual
	h.latest = now
	// Failures are often instant, and would make the next success look slow.
	if !s.Failed {
		h.add(took)
	}
	return unusual
}

func (h *histogram) add(took int64) {
	h.counts[min(int(perDoubling*math.Log2(max(float64(took)/shortest, 1))), buckets-1)]++
	if h.total++; h.total < warmUp || h.total%reviewEvery != 0 {
		return
	}
	bucket := 0
	for below := h.counts[0]; float64(below) < percentile*float64(h.total); below += h.counts[bucket] {
		bucket++
	}
	h.usual = shortest * math.Exp2(float64(bucket+1)/perDoubling)
	if h.total >= window {
		h.total = 0
		for i := range h.counts {
			h.counts[i] /= 2
			h.total += h.counts[i]
		}
	}
}

func (l latencies) expire(now int64) {
	maps.DeleteFunc(l, func(_ operation, h *histogram) bool { return now-h.latest > operationIdle })
}
