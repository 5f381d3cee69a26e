package kube

import (
	"slices"
	"strings"
	"testing"

	"github.com/underspan/underspan/internal/span"
)

// newcomer is a process whose resource is awaited.
type newcomer struct {
	first, latest *span.Resource
	awaited       bool
	passed        []string
}

func newNewcomer() *newcomer {
	n := &newcomer{first: &span.Resource{Service: "program"}, awaited: true}
	n.latest = n.first
	n.first.Latest = func() (*span.Resource, bool) { return n.latest, n.awaited }
	return n
}

func (n *newcomer) take(s *span.Span) {
	n.passed = append(n.passed, s.Resource.Service+" "+s.Attrs[0].Str)
}

func TestSpansWaitForTheirMetadata(t *testing.T) {
	var q MetadataQueue
	n := newNewcomer()
	s := &span.Span{Resource: n.first, Attrs: make([]span.Attr, 1)}
	pass := func(value string) {
		s.Attrs[0].Str = value
		q.Pass(s, n.take)
		q.Tick()
	}
	pass("a")
	pass("b")
	if n.passed != nil {
		t.Errorf("%q did not wait", n.passed)
	}
	n.latest, n.awaited = &span.Resource{Service: "web"}, false
	q.Tick()
	pass("c")
	if want := []string{"web a", "web b", "web c"}; !slices.Equal(n.passed, want) || s.Resource != n.first || q.bytes != 0 {
		t.Errorf("passed %q, want %q; %d bytes are held", n.passed, want, q.bytes)
	}
}

func TestAFullMetadataQueueLosesNoSpan(t *testing.T) {
	const spans = 3000
	var q MetadataQueue
	n := newNewcomer()
	s := &span.Span{Resource: n.first, Attrs: []span.Attr{span.String("k", strings.Repeat("x", 1000))}}
	for range spans {
		q.Pass(s, n.take)
	}
	early := q.Losses().Faults["metadata_wait_cut_short"]
	if q.bytes > maxWaiting || early == 0 || int(early) != len(n.passed) {
		t.Errorf("%d bytes wait; %d spans went early, and %d were counted", q.bytes, len(n.passed), early)
	}
	if q.Flush(); len(n.passed) != spans {
		t.Errorf("%d of %d spans came out", len(n.passed), spans)
	}
}
