package kube

import (
	"slices"
	"sync/atomic"
	"unsafe"

	"github.com/underspan/underspan/internal/report"
	"github.com/underspan/underspan/internal/span"
)

// maxWaiting bounds the bytes of the spans in a MetadataQueue.
const maxWaiting = 2 << 20

// MetadataQueue gives each span the latest resource of its process, and holds those whose container is about to be
// identified. The zero value is ready. All but Losses belongs to the goroutine that reads events.
type MetadataQueue struct {
	waiting  []*queued
	bytes    int
	cutShort atomic.Uint64
}

type queued struct {
	span span.Span
	next func(*span.Span)
	size int
}

// Pass gives s to next, or a copy of it later.
func (q *MetadataQueue) Pass(s *span.Span, next func(*span.Span)) {
	first := s.Resource
	if first.Latest == nil {
		next(s)
		return
	}
	latest, wait := first.Latest()
	if wait && q.hold(s, next) {
		return
	}
	// The caller knows the process by its first resource.
	s.Resource = latest
	next(s)
	s.Resource = first
}

func (q *MetadataQueue) hold(s *span.Span, next func(*span.Span)) bool {
	size := int(unsafe.Sizeof(queued{})) + len(s.Name) + len(s.TraceState)
	for _, a := range s.Attrs {
		size += int(unsafe.Sizeof(a)) + len(a.Str)
	}
	if q.bytes+size > maxWaiting {
		q.cutShort.Add(1)
		return false
	}
	held := &queued{*s, next, size}
	held.span.Attrs = slices.Clone(s.Attrs)
	q.waiting, q.bytes = append(q.waiting, held), q.bytes+size
	return true
}

// Tick lets go of the spans that have nothing more to wait for.
func (q *MetadataQueue) Tick() { q.release(false) }

// Flush lets go of all.
func (q *MetadataQueue) Flush() { q.release(true) }

func (q *MetadataQueue) release(all bool) {
	q.waiting = slices.DeleteFunc(q.waiting, func(held *queued) bool {
		latest, wait := held.span.Resource.Latest()
		if wait && !all {
			return false
		}
		held.span.Resource = latest
		held.next(&held.span)
		q.bytes -= held.size
		return true
	})
}

// Losses returns the queue's fault.
func (q *MetadataQueue) Losses() report.Losses {
	return report.Losses{Faults: map[string]uint64{"metadata_wait_cut_short": q.cutShort.Load()}}
}
