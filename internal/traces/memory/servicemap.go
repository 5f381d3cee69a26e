package memory

import (
	"cmp"
	"maps"
	"slices"
	"strings"
	"time"

	"github.com/underspan/underspan/internal/span"
	"github.com/underspan/underspan/internal/text"
	"github.com/underspan/underspan/internal/traces"
)

const (
	maxEdges = 200
	// maxMapNodes bounds the work of choosing those.
	maxMapNodes = 4096

	unknown = "unknown"
)

// callers stands for whoever is not traced and calls a service.
var callers = traces.Node{Name: "callers", Kind: traces.Callers}

// call is a client span on its way to an edge.
type call struct {
	from, to uint16
	failed   bool
	duration int64
}

type graph struct {
	nodes   []traces.Node
	numbers map[traces.Node]uint16
	edges   map[[2]uint16]*traces.Edge
}

// Map implements traces.Source.
func (s *Store) Map() traces.Map {
	s.asking.Lock()
	defer s.asking.Unlock()
	g := graph{numbers: map[traces.Node]uint16{}, edges: map[[2]uint16]*traces.Edge{}}
	calls := map[span.ID]call{}
	describe := func(r record) call {
		of := s.service(r)
		return call{from: g.number(traces.Node{Name: of.name, Namespace: of.namespace, Kind: traces.Traced}), failed: r.failed(), duration: r.end() - r.start()}
	}
	s.each(func(r record) {
		if !r.kind().Outgoing() && r.kind() != span.Consumer {
			return
		}
		c, peer := describe(r), s.peerNode(r.body())
		switch c.to = g.number(peer); {
		case r.kind() == span.Consumer:
			c.from, c.to = c.to, c.from
			g.count(c)
		case peer.Kind == traces.Untraced:
			calls[r.id()] = c
		default:
			g.count(c)
		}
	})
	// at gives the service that has answered at an address, and called is set for each of those.
	at, called := map[uint16]uint16{}, map[uint16]bool{}
	var orphans []call
	s.each(func(r record) {
		if r.kind() != span.Server {
			return
		}
		served := describe(r)
		if c, ok := calls[r.parent()]; ok {
			if peer := g.nodes[c.to]; peer.Kind == traces.Untraced && peer.Name != unknown && peer.Name != other {
				at[c.to] = served.from
			}
			c.to, c.failed = served.from, c.failed || served.failed
			calls[r.parent()] = c
			called[served.from] = true
			return
		}
		served.from, served.to = g.number(callers), served.from
		if r.parent() == (span.ID{}) {
			g.count(served)
		} else {
			orphans = append(orphans, served)
		}
	})
	// One end of a call may be evicted, or not have ended yet. Other calls then say what the missing end is.
	for _, c := range calls {
		if service, ok := at[c.to]; ok {
			c.to = service
		}
		g.count(c)
	}
	for _, c := range orphans {
		if !called[c.to] {
			g.count(c)
		}
	}
	return g.result()
}

// peerNode needs the lock.
func (s *Store) peerNode(b body) traces.Node {
	if system := s.keys.first(b.attrs, "messaging.system.name", "messaging.system"); system != "" {
		return traces.Node{Name: text.Clip(system, maxName), Kind: traces.Broker} // One for all, or producers and consumers would not meet.
	}
	peer := s.peer(b)
	if system := s.keys.first(b.attrs, "db.system.name", "db.system"); system != "" {
		return traces.Node{Name: strings.TrimSpace(text.Clip(system, maxName) + " " + peer), Kind: traces.Database}
	}
	return traces.Node{Name: cmp.Or(peer, unknown), Kind: traces.Untraced}
}

func (g *graph) number(n traces.Node) uint16 {
	number, ok := g.numbers[n]
	if !ok && len(g.nodes) >= maxMapNodes {
		n.Name, n.Namespace = other, ""
		number, ok = g.numbers[n]
	}
	if !ok {
		number = uint16(len(g.nodes))
		g.nodes, g.numbers[n] = append(g.nodes, n), number
	}
	return number
}

// count leaves the sum of the durations in Mean.
func (g *graph) count(c call) {
	e := g.edges[[2]uint16{c.from, c.to}]
	if e == nil {
		e = &traces.Edge{From: int(c.from), To: int(c.to)}
		g.edges[[2]uint16{c.from, c.to}] = e
	}
	if e.Calls++; c.failed {
		e.Errors++
	}
	e.Mean += time.Duration(c.duration)
}

// result has the busiest edges, in an order that does not depend on their counts.
func (g *graph) result() traces.Map {
	byName := func(a, b *traces.Edge) int {
		of := func(node int) service { return service{g.nodes[node].Namespace, g.nodes[node].Name} }
		return cmp.Or(of(a.From).compare(of(b.From)), of(a.To).compare(of(b.To)))
	}
	edges := slices.SortedFunc(maps.Values(g.edges), func(a, b *traces.Edge) int { return cmp.Or(cmp.Compare(b.Calls, a.Calls), byName(a, b)) })
	m := traces.Map{Nodes: []traces.Node{}, Edges: []traces.Edge{}, More: len(edges) > maxEdges}
	edges = edges[:min(len(edges), maxEdges)]
	slices.SortFunc(edges, byName)
	index := func(number int) int {
		if !slices.Contains(m.Nodes, g.nodes[number]) {
			m.Nodes = append(m.Nodes, g.nodes[number])
		}
		return slices.Index(m.Nodes, g.nodes[number])
	}
	for _, e := range edges {
		m.Edges = append(m.Edges, traces.Edge{From: index(e.From), To: index(e.To), Calls: e.Calls, Errors: e.Errors, Mean: e.Mean / time.Duration(e.Calls)})
	}
	return m
}
