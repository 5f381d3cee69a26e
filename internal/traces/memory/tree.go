package memory

import (
	"cmp"
	"slices"

	"github.com/underspan/underspan/internal/span"
)

// node is as much of a span as its place in a trace depends on.
type node struct {
	id, parent           span.ID
	start, end           int64
	service              service
	name, detail         string
	kind                 span.Kind
	failed, remoteParent bool
	// whole is set only if the trace is wanted in full.
	whole *span.Span

	depth int
	// late is set for work after a response.
	late     bool
	children []*node
	// path is the node's own stretches of the critical path, latest first, and critical is their sum.
	path     [][2]int64
	critical int64
}

// bareNode has no text.
func bareNode(r record) *node {
	return &node{id: r.id(), parent: r.parent(), start: r.start(), end: r.end(), kind: r.kind(), failed: r.failed(), remoteParent: r.remoteParent()}
}

// tree is the spans of one trace.
type tree struct {
	nodes []*node
	// top spans the trace but for its late work, and has the roots as its children.
	top node
}

// arrange puts the nodes in the order of a waterfall, and finds the critical path. There must be one.
func (t *tree) arrange() {
	all := t.nodes
	slices.SortStableFunc(all, func(a, b *node) int { return cmp.Or(cmp.Compare(a.start, b.start), cmp.Compare(b.end, a.end)) })
	t.top = node{start: all[0].start, end: all[0].start, depth: -1}
	byID := make(map[span.ID]*node, len(all))
	for _, n := range slices.Backward(all) {
		byID[n.id] = n
	}
	delete(byID, span.ID{})
	for _, n := range all {
		parent := cmp.Or(byID[n.parent], &t.top)
		parent.children = append(parent.children, n)
	}

	t.nodes = make([]*node, 0, len(all))
	placed := make(map[*node]bool, len(all))
	var place func(n *node, depth int, above span.Phase)
	place = func(n *node, depth int, above span.Phase) {
		phase := above.Child(n.kind, n.start, n.end)
		if n.late = phase.Late; !n.late {
			t.top.end = max(t.top.end, n.end)
		}
		t.nodes, n.depth, placed[n] = append(t.nodes, n), depth, true
		n.children = slices.DeleteFunc(n.children, func(child *node) bool { return placed[child] })
		for _, child := range n.children {
			place(child, depth+1, phase)
		}
	}
	for _, root := range t.top.children {
		place(root, 0, span.Phase{})
	}
	// Parents are named on the wire, so they can form a circle, to which no root leads.
	for _, n := range all {
		if !placed[n] {
			t.top.children = append(t.top.children, n)
			place(n, 0, span.Phase{})
		}
	}
	t.top.walk(t.top.start, t.top.end)
}

// walk shares out a stretch of the critical path between n and its descendants. Going back from the end, it follows
// the child that ended last, since that is the one that n was waiting for.
func (n *node) walk(from, to int64) {
	claim := func(from, to int64) {
		if from < to {
			n.path, n.critical = append(n.path, [2]int64{from, to}), n.critical+to-from
		}
	}
	for _, child := range slices.SortedStableFunc(slices.Values(n.children), func(a, b *node) int { return cmp.Compare(b.end, a.end) }) {
		if start, end := max(child.start, from), min(child.end, to); start < end && !child.late {
			claim(end, to)
			child.walk(start, end)
			to = start
		}
	}
	claim(from, to)
}

// self returns the time that no child covers, of those that n waited for.
func (n *node) self() int64 {
	self, covered := n.end-n.start, n.start
	for _, child := range n.children {
		if start, end := max(child.start, covered), min(child.end, n.end); start < end && child.late == n.late {
			self, covered = self-(end-start), end
		}
	}
	return self
}
