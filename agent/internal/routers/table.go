package routers

import (
	"bytes"
	"net/url"
	"slices"
	"strings"
	"unicode/utf8"
)

// redacted stands in a span's path for what may be a secret.
const redacted = "REDACTED"

// node is a step in a router's table. It takes the start of what is left of a path, and then is a route or has further
// steps, which are tried in order. One that has neither was not understood, so nothing is known of a path that it takes.
type node struct {
	// The path must start with literal. That is what it takes, unless it has a pattern.
	literal string
	pattern pattern
	// segment gives the pattern only the next segment, without its slash.
	segment bool
	// mount says that what it takes ends with a slash, which it leaves, and that no later step is then tried.
	mount bool
	// doubtful says that the application's own code may yet pass it over.
	doubtful bool

	// A route with last set needs the path to end here, and one with methods needs one of those.
	route   []byte
	last    bool
	methods []string

	steps []node
}

// matching returns a step with a pattern.
func matching(p pattern) node { return node{literal: p.literal(), pattern: p} }

// branch gives a step further ones, which may be none.
func (n node) branch(steps []node) node {
	n.steps = append([]node{}, steps...)
	return n
}

// count returns how many routes there are in some steps, and how many of the steps were not understood.
func count(steps []node) (routes, opaque int) {
	for _, n := range steps {
		switch {
		case !n.pattern.valid() || n.route == nil && n.steps == nil:
			opaque++
		case n.route != nil:
			routes++
		default:
			r, o := count(n.steps)
			routes, opaque = routes+r, opaque+o
		}
	}
	return routes, opaque
}

// match returns the route of a request, or nil if it has none or that is in doubt. The path is a span's.
func match(table []node, method, path string) []byte {
	decoded, err := url.PathUnescape(path)
	// To Python, $ also matches before a final newline.
	if err != nil || !utf8.ValidString(decoded) || strings.HasSuffix(decoded, "\n") {
		return nil
	}
	s := search{method: method}
	s.try(table, decoded, false)
	return s.found
}

type search struct {
	method string
	found  []byte
}

// try reports whether the search is over. It goes on past a doubtful route, which stands only if no other matches.
func (s *search) try(steps []node, path string, doubtful bool) bool {
	for i := range steps {
		n := &steps[i]
		if !strings.HasPrefix(path, n.literal) || n.methods != nil && !slices.Contains(n.methods, s.method) {
			continue
		}
		rest, verdict := n.take(path)
		doubtful := doubtful || n.doubtful || verdict == perhaps
		switch {
		case verdict == no || verdict != unknown && n.last && rest != "":
		case verdict != unknown && n.steps != nil:
			if s.try(n.steps, rest, doubtful) || n.mount {
				return true
			}
		case verdict == unknown || n.route == nil || s.found != nil && !bytes.Equal(s.found, n.route):
			s.found = nil
			return true
		default:
			if s.found = n.route; !doubtful {
				return true
			}
		}
	}
	return false
}

// take returns what a step leaves of a path that starts with its literal.
func (n *node) take(path string) (rest string, v verdict) {
	end := len(n.literal)
	switch {
	case n.segment:
		segment, _, _ := strings.Cut(path[end:], "/")
		_, v = n.pattern.search(segment)
		end += len(segment)
	case n.pattern != "":
		end, v = n.pattern.search(path)
	default:
		v = yes
	}
	if n.mount && end > 0 {
		end--
	}
	return path[end:], v
}
