package messaging

import (
	"hash/maphash"
	"time"

	"github.com/underspan/underspan/internal/span"
)

const (
	// generation is how many records are surely remembered. Up to twice as many are.
	generation = 32 << 10
	// leeway is how far a record's timestamp may lie outside the span that made it: a broker may stamp it.
	leeway = int64(time.Second / time.Millisecond)
)

var seed = maphash.MakeSeed()

// place is that of a record in Kafka. Another cluster has the same places, and so has a topic that was made anew.
type place struct {
	topic     uint64
	offset    int64
	partition int32
}

// maker is the span that made a record. Its times are in nanoseconds, and the record's in milliseconds or -1.
type maker struct {
	start, end, stamped int64
	link                span.Link
	// contested says that another made a record at the same place and about the same time.
	contested bool
}

// could reports whether it can have made a record with a timestamp between first and last.
func (m *maker) could(first, last int64) bool {
	return m.stamped >= 0 && first <= m.stamped && m.stamped <= last || m.start/1e6-leeway <= last && first <= m.end/1e6+leeway
}

// Records remembers which span made each recent record in Kafka. The zero value is empty.
type Records struct {
	newer, older map[place]maker
}

func (r *Records) find(at place) (maker, bool) {
	if m, ok := r.newer[at]; ok {
		return m, true
	}
	m, ok := r.older[at]
	return m, ok
}

// places yields those of an operation's records that are known, up to a generation of them.
func (o *Operation) places(yield func(place, *run) bool) {
	left := generation
	for i := 0; i < len(o.runs) && o.system == Kafka; i++ {
		r := &o.runs[i]
		at := place{maphash.String(seed, r.destination), r.offset, r.partition}
		for ; r.offset >= 0 && r.partition >= 0 && at.offset-r.offset < r.count && left > 0; at.offset, left = at.offset+1, left-1 {
			if !yield(at, r) {
				return
			}
		}
	}
}

// Add takes the span of a producer's operation, which has ended.
func (r *Records) Add(o *Operation, s *span.Span, end int64) {
	for at, run := range o.places {
		m := maker{start: s.Start, end: end, stamped: run.first, link: span.Link{TraceID: s.TraceID, ID: s.ID, Sampled: s.Sampled}}
		if other, ok := r.find(at); ok {
			m.contested = other.could(s.Start/1e6, end/1e6) || run.first >= 0 && other.could(run.first, run.last)
		}
		if len(r.newer) >= generation || r.newer == nil {
			r.newer, r.older = map[place]maker{}, r.newer
		}
		r.newer[at] = m
	}
}

// Lacks reports whether the maker of any record that a consumer's operation has is yet to be known.
func (r *Records) Lacks(o *Operation) bool {
	if o.named >= o.messages() {
		return false
	}
	for at := range o.places {
		if _, ok := r.find(at); !ok {
			return true
		}
	}
	return false
}

// Join links a consumer's span to those that made its records, unless their headers have done so.
func (r *Records) Join(o *Operation, s *span.Span) {
	named := o.named >= o.messages()
	for at, run := range o.places {
		m, ok := r.find(at)
		if !ok || m.contested || run.first < 0 || !m.could(run.first, run.last) {
			continue
		}
		if o.made == 0 || m.start < o.made {
			o.made = m.start
		}
		if !named && m.link.ID != s.Parent {
			o.link(m.link)
		}
	}
}
