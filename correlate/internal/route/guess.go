package route

import (
	"strings"

	"github.com/underspan/underspan/internal/conf"
)

const (
	// identifier stands for a segment that does not read as words.
	identifier = "{id}"
	// maxDepth bounds the segments of a route; conf.AnyRest stands for further ones.
	maxDepth = 8
	// wordsShare is the part of a service's routes that can differ in one place. More words than that are names or
	// search terms, and conf.AnySegment stands for them.
	wordsShare = 4
	leastWords = 8
)

// guesses holds a tree of routes for each service. Every leaf is a route, so the caps bound the nodes too.
type guesses struct {
	services          map[string]*tree
	routes            int
	perService, total int
}

type tree struct {
	node
	routes int
}

type node struct {
	children map[string]*node
	route    *Route
	// used is when route last had a request.
	used int64
}

func (g *guesses) limit(perService, total int) {
	if g.services == nil || g.perService != perService || g.total != total {
		*g = guesses{services: map[string]*tree{}, perService: perService, total: total}
	}
}

// find returns the node that has the route of a request, or nil. If it is a new one, that takes learn, and room.
func (g *guesses) find(r *Request, learn bool) *node {
	t := g.services[r.Service]
	var at *node
	if t != nil {
		at = &t.node
	}
	var buffer [maxDepth + 1]string
	segments := buffer[:0]
	for path := r.Path; path != "" && (at != nil || learn); {
		segment := conf.AnyRest
		if len(segments) < maxDepth {
			segment, path = nextSegment(path)
			segment, at = g.step(at, segment)
		} else {
			path, at = "", at.child(segment)
		}
		segments = append(segments, segment)
	}
	if at == nil || at.route == nil {
		if !learn || g.routes >= g.total || t != nil && t.routes >= g.perService || g.perService == 0 {
			return nil
		}
		at = g.add(r.Service, segments)
	}
	at.used = r.Now
	return at
}

func (n *node) child(segment string) *node {
	if n == nil {
		return nil
	}
	return n.children[segment]
}

// step returns what stands for a segment below at, and its node. Either node may be nil.
func (g *guesses) step(at *node, segment string) (string, *node) {
	segment, _, _ = strings.Cut(segment, ";") // Parameters, such as a session's ID.
	if next := at.child(segment); next != nil && segment != conf.AnyRest {
		return segment, next
	}
	switch {
	case segment == "":
	case !isWords(segment):
		segment = identifier
	case at != nil && len(at.children) >= max(g.perService/wordsShare, leastWords):
		segment = conf.AnySegment
	}
	return segment, at.child(segment)
}

func (g *guesses) add(service string, segments []string) *node {
	t := g.services[service]
	if t == nil {
		t = new(tree)
		g.services[service] = t
	}
	at := &t.node
	for _, segment := range segments {
		if at.children == nil {
			at.children = map[string]*node{}
		}
		if at.children[segment] == nil {
			at.children[strings.Clone(segment)] = new(node)
		}
		at = at.children[segment]
	}
	at.route = &Route{Text: "/" + strings.Join(segments, "/")}
	t.routes++
	g.routes++
	return at
}

func (g *guesses) expire(usedBefore int64) {
	for service, t := range g.services {
		dropped := t.prune(usedBefore)
		g.routes -= dropped
		if t.routes -= dropped; t.routes == 0 {
			delete(g.services, service)
		}
	}
}

func (n *node) prune(usedBefore int64) (dropped int) {
	if n.route != nil && n.used < usedBefore {
		n.route, dropped = nil, 1
	}
	for segment, child := range n.children {
		if dropped += child.prune(usedBefore); child.route == nil && len(child.children) == 0 {
			delete(n.children, segment)
		}
	}
	return dropped
}
