package memory

import (
	"bytes"
	"cmp"
	"encoding/hex"
	"slices"
	"unicode/utf8"

	"github.com/underspan/underspan/internal/span"
	"github.com/underspan/underspan/internal/traces"
)

// Search implements traces.Source.
func (s *Store) Search(q traces.Query) traces.Results {
	s.asking.Lock()
	defer s.asking.Unlock()
	s.mu.Lock()
	results := traces.Results{Cursor: s.stored, Traces: []traces.Summary{}}
	s.mu.Unlock()

	m := matcher{Query: q, store: s, text: lower([]byte(q.Text))}
	top := ranking{limit: cmp.Or(q.Limit, traces.DefaultLimit)}
	due := s.due(q.After, q.Until)
	if (q.Slowest || q.Min > 0) && q.Route == "" {
		m.late = s.lateSpans()
	}
	s.each(func(r record) {
		rank := r.end()
		if q.Slowest {
			rank = m.waited(r)
		}
		if top.admits(rank) && (due == nil || due[r.trace()]) && m.matches(r) {
			top.add(r.trace(), rank)
		}
	})
	top.settle()
	results.More = top.more

	ids, known := make([]span.TraceID, len(top.list)), names{}
	for i, c := range top.list {
		ids[i] = c.trace
	}
	for id, t := range s.trees(ids, func(r record) *node { return s.node(r, known) }) {
		results.Traces = append(results.Traces, s.summary(id, t))
	}
	slices.SortFunc(results.Traces, func(a, b traces.Summary) int {
		if q.Slowest && a.Duration != b.Duration {
			return cmp.Compare(b.Duration, a.Duration)
		}
		return cmp.Or(b.Start.Compare(a.Start), cmp.Compare(a.ID, b.ID))
	})
	return results
}

// due says of traces whether their last span came between two cursors. It is nil if there are none.
func (s *Store) due(after, until uint64) map[span.TraceID]bool {
	if after == 0 && until == 0 {
		return nil
	}
	due := map[span.TraceID]bool{}
	s.each(func(r record) {
		if r.sequence() <= after {
			return
		}
		if sofar, seen := due[r.trace()]; sofar || !seen {
			due[r.trace()] = until == 0 || r.sequence() <= until
		}
	})
	return due
}

// ranking keeps the traces with the highest ranks, in room for a few times its limit.
type ranking struct {
	limit int
	list  []candidate
	// Once there are more than the limit, floor is the lowest rank that is in.
	more  bool
	floor int64
}

type candidate struct {
	trace span.TraceID
	rank  int64
}

func (r *ranking) admits(rank int64) bool { return !r.more || rank > r.floor }

func (r *ranking) add(trace span.TraceID, rank int64) {
	if r.list = append(r.list, candidate{trace, rank}); len(r.list) > 4*r.limit {
		r.settle()
	}
}

func (r *ranking) settle() {
	slices.SortFunc(r.list, func(a, b candidate) int { return cmp.Compare(b.rank, a.rank) })
	seen := make(map[span.TraceID]bool, r.limit)
	kept := r.list[:0]
	for _, c := range r.list {
		if seen[c.trace] {
			continue
		}
		if len(kept) == r.limit {
			r.more, r.floor = true, kept[r.limit-1].rank
			break
		}
		kept, seen[c.trace] = append(kept, c), true
	}
	r.list = kept
}

type matcher struct {
	traces.Query
	store        *Store
	late         map[spanKey]bool
	text, buffer []byte
}

// waited returns how long a span made a request that is asked about wait.
func (m *matcher) waited(r record) int64 {
	if len(m.late) > 0 && m.late[spanKey{r.trace(), r.id()}] && (m.Service == "" || r.kind() != span.Server) {
		return 0
	}
	return r.end() - r.start()
}

// matches needs the lock.
func (m *matcher) matches(r record) bool {
	if m.Min > 0 && m.waited(r) < int64(m.Min) || m.Max != 0 && r.end()-r.start() > int64(m.Max) || m.Failed && !r.failed() ||
		m.Service != "" && !m.store.service(r).is(m.Service) {
		return false
	}
	b := r.body()
	if _, path, _ := bytes.Cut(b.name, []byte(" ")); m.Route != "" && string(b.name) != m.Route && string(path) != m.Route {
		return false
	}
	if len(m.text) == 0 {
		return true
	}
	m.buffer = hex.AppendEncode(m.buffer[:0], r[atTrace:atID])
	if len(m.text) >= traces.MinIDDigits && bytes.HasPrefix(m.buffer, m.text) {
		return true
	}
	m.buffer = m.buffer[:0]
	for m.spell(b.name, b.attrs); len(b.events) > 0; {
		_, name, attrs := takeEvent(&b.events)
		m.spell(name, attrs)
	}
	return bytes.Contains(lower(m.buffer), m.text)
}

// spell adds a span or an event to the buffer.
func (m *matcher) spell(name, attrs []byte) {
	m.buffer = append(append(m.buffer, 0), name...)
	for a := (attr{}); m.store.keys.take(&attrs, &a); {
		m.buffer = a.appendValue(append(append(append(m.buffer, 0), a.key...), '='))
	}
}

// lower works in place while the text is ASCII.
func lower(b []byte) []byte {
	for i, c := range b {
		if c >= utf8.RuneSelf {
			return bytes.ToLower(b)
		}
		if 'A' <= c && c <= 'Z' {
			b[i] += 'a' - 'A'
		}
	}
	return b
}
