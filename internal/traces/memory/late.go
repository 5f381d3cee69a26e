package memory

import (
	"maps"
	"slices"

	"github.com/underspan/underspan/internal/span"
)

// maxTrees is how many traces are arranged at once, which bounds the memory that finding late spans takes.
const maxTrees = 1 << 14

// mayHaveLostRequest takes a root, and reports whether it is a call whose request may be among the spans that have
// made room. A call is stored before its request, and so goes first, unless it came after the response.
func (n *node) mayHaveLostRequest(horizon int64) bool {
	return horizon != 0 && n.kind.Outgoing() && n.parent != span.ID{} && !n.remoteParent && n.start-int64(span.LateWindow) <= horizon
}

// spanKey names a span among those of all traces.
type spanKey struct {
	trace span.TraceID
	id    span.ID
}

// lateSpans returns the work after a response, and that which is not known to be anything else since its request is gone.
func (s *Store) lateSpans() map[spanKey]bool {
	s.mu.Lock()
	horizon := s.horizon
	s.mu.Unlock()
	late := map[spanKey]bool{}
	for ids := range slices.Chunk(s.mayBeLate(horizon), maxTrees) {
		for id, t := range s.trees(ids, bareNode) {
			orphaned := false
			for _, n := range t.nodes {
				if n.depth == 0 {
					orphaned = n.mayHaveLostRequest(horizon)
				}
				if n.late || orphaned {
					late[spanKey{id, n.id}] = true
				}
			}
		}
	}
	return late
}

// mayBeLate returns the traces in which a span outlasts its parent in the same process, or may have lost it.
func (s *Store) mayBeLate(horizon int64) []span.TraceID {
	// ends has the latest end among the children of each parent.
	ends := map[spanKey]int64{}
	isChild := func(r record) bool { return r.kind() != span.Server && r.parent() != span.ID{} }
	s.each(func(r record) {
		if isChild(r) {
			parent := spanKey{r.trace(), r.parent()}
			ends[parent] = max(ends[parent], r.end())
		}
	})
	if len(ends) == 0 {
		return nil
	}
	found := map[span.TraceID]bool{}
	s.each(func(r record) {
		key := spanKey{r.trace(), r.id()}
		if ends[key] > r.end() {
			found[key.trace] = true
		}
		delete(ends, key)
	})
	for missing := range ends {
		if horizon != 0 {
			found[missing.trace] = true
		}
	}
	return slices.Collect(maps.Keys(found))
}
