package route

import (
	"bytes"
	"cmp"
	"net/url"
	"strings"

	"github.com/underspan/underspan/correlate/internal/attrs"
	"github.com/underspan/underspan/internal/event"
	"github.com/underspan/underspan/internal/printable"
)

// maxDeclared bounds the routes of each form that are remembered, and maxText the bytes of each.
const maxDeclared, maxText = 4096, 1024

var unmount = strings.NewReplacer("/*/*/", "/", "/*/", "/")

// Declare returns the route that a server has reported, or nil if that is none.
func (f *Finder) Declare(form event.RouteForm, text []byte) *Route {
	if len(text) == 0 || len(text) > maxText || int(form) >= len(f.declared) {
		return nil
	}
	if text[0] != '/' && form != event.WholeRoute {
		// A ServeMux pattern is [METHOD ][HOST]/[PATH].
		slash := bytes.IndexByte(text, '/')
		if slash < 0 || form > event.MatchedPattern {
			return nil
		}
		text = text[slash:]
	}
	if r := f.declared[form][string(text)]; r != nil {
		return r
	}
	return keep(&f.declared[form], text, newDeclared(form, printable.Escape(string(text))))
}

func keep(in *map[string]*Route, text []byte, r *Route) *Route {
	if *in == nil || len(*in) >= maxDeclared {
		*in = map[string]*Route{}
	}
	(*in)[string(text)] = r
	return r
}

func newDeclared(form event.RouteForm, text string) *Route {
	r := &Route{Text: text, Source: declared, form: form}
	if form == event.WholeRoute {
		return r
	}
	if form == event.MatchedChain {
		// What is left for a mounted router may be a slash that the request does not have.
		if text = unmount.Replace(text); text != "/" {
			text = strings.TrimRight(text, "/")
		}
		return newDeclared(event.MatchedRoute, cmp.Or(text, "/"))
	}
	slash := strings.LastIndexByte(text, '/')
	stem, last := text[:slash], text[slash+1:]
	// After a prefix, a wildcard with a name is a handler's own.
	named := false
	switch form {
	case event.MatchedPrefix:
		r.open, stem = true, strings.TrimSuffix(text, "/")
	case event.MatchedRoute:
		r.open, named = strings.Contains(last, "*") && !strings.HasSuffix(last, "}"), !strings.HasSuffix(last, "*")
	default:
		r.open, named = last == "" || strings.HasSuffix(last, "...}"), last != ""
	}
	if r.open {
		r.stem = stem
		if stem == "" || !named && !strings.Contains(stem, "{") && !strings.Contains(stem, "/:") {
			r.mount = stem + "/"
		}
	}
	return r
}

// Match is what the routers of a server have made of a request so far. The zero value is nothing.
type Match struct {
	route *Route
	// missing counts the segments at the start of the path that come before route.
	missing int
}

// Narrow adds what the next router has matched, which may be nil. That router was given the path seen, and the request
// has path. One that was given anything but the end of that is passed over, as is any that an endpoint's handler calls.
func (f *Finder) Narrow(m Match, inner *Route, seen []byte, path string) Match {
	if inner == nil || m.route != nil && !m.route.open {
		return m
	}
	stripped, ok := 0, true
	if string(seen) != path {
		stripped, ok = strippedFrom(path, string(seen))
	}
	if !ok {
		return m
	}
	if m.route != nil && stripped > m.missing {
		_, rest := cutSegments(path, m.missing)
		if prefix, ok := m.route.prefix(rest, stripped-m.missing); ok {
			return Match{f.join(prefix, inner), m.missing}
		}
	}
	return Match{inner, stripped}
}

// Complete returns the Pattern of a request, given that of its server's own Request.
func (f *Finder) Complete(m Match, r *Request) *Route {
	outer := r.Pattern
	switch {
	case outer != nil && !outer.open && strings.Count(outer.Text, "/") == strings.Count(r.Path, "/"):
		return outer
	case m.missing == 0:
		return m.route
	}
	if prefix, ok := outer.prefix(r.Path, m.missing); ok {
		return f.join(prefix, m.route)
	}
	// No router has declared what was stripped, which may be a tenant's name as well as /api.
	if !f.guessing || m.route.open || match(f.served, r.Service, r.Path) != nil {
		return nil
	}
	start := Request{Service: r.Service, Status: r.Status, Now: r.Now}
	start.Path, _ = cutSegments(r.Path, m.missing)
	prefix, _ := f.guess(&f.proven, &start, 0)
	if prefix == nil {
		return nil
	}
	f.text = append(append(f.text[:0], prefix.Text...), m.route.Text...)
	if known := f.completed[string(f.text)]; known != nil {
		return known
	}
	return keep(&f.completed, f.text, &Route{Text: string(f.text), Source: guessed})
}

func (f *Finder) join(prefix string, inner *Route) *Route {
	f.text = append(append(f.text[:0], prefix...), inner.Text...)
	return f.Declare(inner.form, f.text)
}

// prefix returns the first n segments of an open route, if it has so many and they fit those of path.
func (r *Route) prefix(path string, n int) (string, bool) {
	if r == nil || strings.Count(r.stem, "/") < n || strings.Count(path, "/") < n {
		return "", false
	}
	prefix, _ := cutSegments(r.stem, n)
	for rest := prefix; rest != ""; {
		var own, sent string
		own, rest = nextSegment(rest)
		sent, path = nextSegment(path)
		wildcard := strings.HasPrefix(own, ":") || strings.Contains(own, "{") && strings.Contains(own, "}")
		if !wildcard && !sameSegment(sent, own) {
			return "", false
		}
	}
	return prefix, true
}

// cutSegments splits a path after n segments.
func cutSegments(path string, n int) (start, rest string) {
	for rest = path; n > 0 && rest != ""; n-- {
		_, rest = nextSegment(rest)
	}
	return path[:len(path)-len(rest)], rest
}

// strippedFrom returns how many segments of path come before seen, if that is its end. A final slash does not count.
func strippedFrom(path, seen string) (n int, ok bool) {
	if !strings.HasPrefix(path, "/") || !strings.HasPrefix(seen, "/") {
		return 0, false
	}
	if decoded, err := url.PathUnescape(path); err == nil && decoded == seen {
		return 0, true
	}
	path, seen = strings.TrimSuffix(path, "/"), strings.TrimSuffix(seen, "/")
	if n = strings.Count(path, "/") - strings.Count(seen, "/"); n < 0 {
		return 0, false
	}
	for _, path = cutSegments(path, n); path != ""; {
		var sent, own string
		sent, path = nextSegment(path)
		if own, seen = nextSegment(seen); !sameSegment(sent, own) {
			return 0, false
		}
	}
	return n, true
}

// sameSegment reports whether a segment of a span's path may be what a router has.
func sameSegment(sent, own string) bool {
	return sent == own || strings.Contains(sent, attrs.Redacted) || plain(sent) == own
}
