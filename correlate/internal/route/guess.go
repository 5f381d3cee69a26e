package route

import (
	"strings"

	"github.com/underspan/underspan/correlate/internal/words"
	"github.com/underspan/underspan/internal/conf"
)

const (
	// identifier stands for a segment that does not read as words.
	identifier = "{id}"
	// maxDepth bounds the segments of a route; conf.AnyRest stands for further ones.
	maxDepth = 8
	// wordsShare is the part of a service's routes that can differ in any one place.
	wordsShare = 4
	leastWords = 8
	// namesPerFree is how many words a place such as /api may have for each route that is still free.
	namesPerFree = 4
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
// The path's first mounted bytes are known to be fixed.
func (g *guesses) find(r *Request, mounted int, learn bool) *node {
	t := g.services[r.Service]
	var at *node
	if t != nil {
		at = &t.node
	}
	var buffer [maxDepth + 1]string
	segments, parent := buffer[:0], ""
	for path := r.Path; path != "" && (at != nil || learn); {
		sent, rest := nextSegment(path)
		sent = withoutParameters(sent)
		segment := sent
		switch {
		case len(segments) == maxDepth:
			segment, rest = conf.AnyRest, ""
		case len(r.Path)-len(rest) < mounted || sent == "" || sent != conf.AnyRest && at.child(sent) != nil:
		default:
			var ok bool
			if segment, ok = g.step(t, at, sent, parent, rest == ""); !ok {
				return nil
			}
		}
		segments, at, parent, path = append(segments, segment), at.child(segment), sent, rest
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

// step returns what stands for a segment that is new below at, which may be nil. It fails if that has no room.
func (g *guesses) step(t *tree, at *node, segment, parent string, last bool) (stands string, ok bool) {
	suffix := ""
	if last {
		suffix = words.Suffix(segment)
	}
	if !words.Fixed(segment, parent) && (suffix == "" || !words.Fixed(segment[:len(segment)-len(suffix)], parent)) {
		return identifier + suffix, true
	}
	if at == nil || len(at.children) < max(g.perService/wordsShare, leastWords) {
		return segment, true
	}
	// A place gets more than its share only by leaving room for others. Further words are taken for users' names or
	// search terms, unless no such thing is likely there.
	switch free := g.perService - t.routes; {
	case words.PrecedesNames(parent):
		return segment, len(at.children) < namesPerFree*free
	case !words.PrecedesMembers(parent) && len(at.children) < free:
		return segment, true
	}
	return conf.AnySegment + suffix, true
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
	at.route = &Route{Text: "/" + strings.Join(segments, "/"), Source: guessed}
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
