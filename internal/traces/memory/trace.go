package memory

import (
	"net"
	"slices"
	"strconv"
	"time"

	"github.com/underspan/underspan/internal/span"
	"github.com/underspan/underspan/internal/text"
	"github.com/underspan/underspan/internal/traces"
)

// The attributes that say what a span was about and how it ended, best first. Files from SDKs may have the older names.
var (
	detailKeys = []string{"db.query.text", "db.statement", "url.full", "http.url", "url.path", "http.target"}
	statusKeys = []string{
		"http.response.status_code", "http.status_code", "rpc.status_code", "rpc.response.status_code", "db.response.status_code", "error.type",
	}
)

// node needs the lock.
func (s *Store) node(r record, known names) *node {
	b := r.body()
	n := bareNode(r)
	n.service, n.name, n.detail = s.service(r), known.of(b.name), text.Clip(s.keys.first(b.attrs, detailKeys...), maxName)
	if n.detail == "" && n.kind.Outgoing() {
		n.detail = s.peer(b)
	}
	return n
}

// peer returns the address that a call went to, or "". It needs the lock.
func (s *Store) peer(b body) string {
	host := text.Clip(s.keys.first(b.attrs, "server.address", "network.peer.address", "net.peer.name"), maxName)
	if port := s.keys.first(b.attrs, "server.port", "network.peer.port", "net.peer.port"); host != "" && port != "" {
		return net.JoinHostPort(host, port)
	}
	return host
}

// summary takes a tree that is arranged.
func (s *Store) summary(id span.TraceID, t *tree) traces.Summary {
	root, longest := t.nodes[0], t.nodes[0]
	sum := traces.Summary{
		ID: id.String(), Service: root.service.name, Namespace: root.service.namespace, Name: root.name, Detail: root.detail,
		Start: time.Unix(0, t.top.start), Duration: time.Duration(t.top.end - t.top.start), SpanCount: len(t.nodes),
	}
	seen := map[string]bool{}
	for _, n := range t.nodes {
		if n.failed {
			sum.Errors++
		}
		if n.late {
			sum.Late++
		}
		sum.Extent = max(sum.Extent, time.Duration(n.end-t.top.start))
		if n.critical > longest.critical {
			longest = n
		}
		if !seen[n.service.name] {
			sum.Services, seen[n.service.name] = append(sum.Services, n.service.name), true
		}
	}
	sum.Longest = traces.Share{
		ID: longest.id.String(), Service: longest.service.name, Namespace: longest.service.namespace,
		Name: longest.name, Critical: time.Duration(longest.critical),
	}

	s.mu.Lock()
	defer s.mu.Unlock()
	horizon := s.horizon
	if held, ok := s.pins.byTrace[id]; ok {
		horizon = held.horizon
	}
	sum.Partial = horizon != 0 && t.top.start <= horizon || root.mayHaveLostRequest(horizon)
	return sum
}

// trees returns those of the traces that are held, arranged. It calls makeNode with the lock held.
func (s *Store) trees(ids []span.TraceID, makeNode func(record) *node) map[span.TraceID]*tree {
	trees := make(map[span.TraceID]*tree, len(ids))
	for _, id := range ids {
		trees[id] = &tree{}
	}
	s.each(func(r record) {
		if t := trees[r.trace()]; t != nil {
			t.nodes = append(t.nodes, makeNode(r))
		}
	})
	for id, t := range trees {
		if len(t.nodes) == 0 {
			delete(trees, id)
		} else {
			t.arrange()
		}
	}
	return trees
}

// load returns a trace in full, arranged, or nil.
func (s *Store) load(id span.TraceID) *tree {
	known := names{}
	return s.trees([]span.TraceID{id}, func(r record) *node {
		n := s.node(r, known)
		n.whole = new(s.decode(r))
		return n
	})[id]
}

// Trace implements traces.Source.
func (s *Store) Trace(id span.TraceID) *traces.Trace {
	s.asking.Lock()
	defer s.asking.Unlock()
	t := s.load(id)
	if t == nil {
		return nil
	}
	trace := &traces.Trace{Summary: s.summary(id, t), Spans: make([]traces.Span, len(t.nodes))}
	resources := map[*span.Resource]int{}
	for i, n := range t.nodes {
		if _, ok := resources[n.whole.Resource]; !ok {
			resources[n.whole.Resource] = len(trace.Resources)
			trace.Resources = append(trace.Resources, attributes(n.whole.Resource.Attrs))
		}
		trace.Spans[i] = n.row(t.top.start, resources[n.whole.Resource])
		t.nodes[i].whole = nil // A large trace need not be in memory twice.
	}
	trace.Findings = findings(trace)
	return trace
}

func (n *node) row(origin int64, resource int) traces.Span {
	row := traces.Span{
		ID: n.id.String(), Depth: n.depth, Service: n.service.name, Namespace: n.service.namespace,
		Name: n.name, Detail: n.detail, Kind: n.kind.Name(), AfterResponse: n.late,
		Failed: n.failed, Offset: time.Duration(n.start - origin), Duration: time.Duration(n.end - n.start),
		Self: time.Duration(n.self()), Critical: time.Duration(n.critical), Attributes: attributes(n.whole.Attrs), Resource: resource,
	}
	if n.parent != (span.ID{}) {
		row.Parent = n.parent.String()
	}
	for _, key := range slices.Backward(statusKeys) {
		switch value := row.Attributes[key].(type) {
		case string:
			row.Status = text.Clip(value, maxName)
		case int64:
			row.Status = strconv.FormatInt(value, 10)
		}
	}
	for _, stretch := range slices.Backward(n.path) {
		row.Path = append(row.Path, [2]time.Duration{time.Duration(stretch[0] - origin), time.Duration(stretch[1] - origin)})
	}
	for _, l := range n.whole.Links {
		row.Links = append(row.Links, traces.Link{Trace: l.TraceID.String(), Span: l.ID.String()})
	}
	for _, e := range n.whole.Events {
		row.Events = append(row.Events, traces.Event{Name: e.Name, Offset: time.Duration(e.Time - origin), Attributes: attributes(e.Attrs)})
	}
	return row
}

func attributes(attrs []span.Attr) map[string]any {
	// exact is the largest integer that JavaScript reads without rounding it.
	const exact = 1 << 53
	values := make(map[string]any, len(attrs))
	for _, a := range attrs {
		if values[a.Key] = a.JSONValue(); a.IsInt && (a.Int > exact || a.Int < -exact) {
			values[a.Key] = a.Text()
		}
	}
	return values
}
