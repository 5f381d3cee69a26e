// Package route groups the paths of HTTP requests into a bounded number of routes.
package route

import (
	"cmp"
	"net/http"
	"strings"
	"time"

	"github.com/underspan/underspan/internal/conf"
	"github.com/underspan/underspan/internal/event"
)

const (
	defaultPerService = 200
	defaultTotal      = 2000
	// maxNames bounds the span names that a route remembers.
	maxNames = 8
	// idleTimeout is how long a guessed route lasts without a request.
	idleTimeout = int64(30 * time.Minute)
)

// The sources of a route.
const (
	declared   = "declared"
	configured = "configured"
	guessed    = "guessed"
)

// Route is a group of paths.
type Route struct {
	Text string
	// Source says whose word it is: the server's, the user's or the agent's.
	Source string
	names  []string

	// The rest is for one that a router has matched.
	form event.RouteForm
	// open is set if it takes whatever follows, and stem is then its whole segments before that. If it has no other
	// wildcard, another router may be mounted there, and mount is the stem and a slash.
	open        bool
	stem, mount string
}

// Name returns the name of a span with this route.
func (r *Route) Name(method string) string {
	for _, name := range r.names {
		if name[:len(name)-len(r.Text)-1] == method {
			return name
		}
	}
	name := method + " " + r.Text
	if len(r.names) < maxNames {
		r.names = append(r.names, name)
	}
	return name
}

// Finder finds routes. The zero value needs Configure.
type Finder struct {
	// The templates under "" are those of any service.
	served, called map[string]*templates
	// declared has the routes that servers have reported, by their form and text. text is scratch memory.
	declared [event.MatchedChain + 1]map[string]*Route
	// completed has those whose start is a guess.
	completed map[string]*Route
	text      []byte

	guessing bool
	// Routes that a service has answered with success are proven. The others have a smaller allowance of their
	// own, so that requests for what does not exist cannot crowd out those for what does.
	proven, doubtful guesses
	// Files have another, for the same reason. Those that have no route of their own share anyFile.
	files   guesses
	anyFile *Route
	// era changes whenever a path that has a proven route may get another.
	era uint64
}

// Configure applies settings. Guessed routes stay, unless their caps change.
func (f *Finder) Configure(c conf.Routes) {
	f.served, f.called = map[string]*templates{}, map[string]*templates{}
	all := conf.ServiceRoutes{Templates: c.Templates, ClientTemplates: c.ClientTemplates}
	for _, s := range append([]conf.ServiceRoutes{all}, c.Services...) {
		if t := f.served[s.Service].add(s.Templates); t != nil {
			f.served[s.Service] = t
		}
		if t := f.called[s.Service].add(s.ClientTemplates); t != nil {
			f.called[s.Service] = t
		}
	}
	f.guessing, f.anyFile = !c.NoGuessing, &Route{Text: anyFile, Source: guessed}
	f.era++
	const doubtfulShare, filesShare = 5, 2
	each, total := cmp.Or(c.MaxPerService, defaultPerService), cmp.Or(c.MaxTotal, defaultTotal)
	f.doubtful.limit(each/doubtfulShare, total/doubtfulShare)
	f.proven.limit(each-each/doubtfulShare, total-total/doubtfulShare)
	f.files.limit(each/filesShare, total/filesShare)
}

// Request is one that a service has served.
type Request struct {
	Service, Path string
	// Pattern is what the server has declared, if anything.
	Pattern *Route
	// Status is 0 if none was seen.
	Status int
	// Now is on the clock that Expire is given.
	Now int64
	// Recent, if set, is shared by requests with the same Path.
	Recent *Recent
}

// Recent is the route that was last found for a path, if that holds whatever the status. The zero value holds none.
type Recent struct {
	service        string
	pattern, route *Route
	// node is nil unless the route can expire.
	node *node
	era  uint64
}

// Again returns what Served would, if r.Recent is enough to tell, and otherwise nil. It needs no Path.
func (f *Finder) Again(r *Request) *Route {
	last := r.Recent
	if last.era != f.era || last.pattern != r.Pattern || last.service != r.Service {
		return nil
	}
	if last.node != nil {
		last.node.used = r.Now
	}
	return last.route
}

func (f *Finder) remember(r *Request, route *Route, at *node) *Route {
	if r.Recent != nil {
		*r.Recent = Recent{r.Service, r.Pattern, route, at, f.era}
	}
	return route
}

// Served returns the route of a request, or nil. full says that one would have been guessed, but for a cap.
func (f *Finder) Served(r Request) (route *Route, full bool) {
	pattern := r.Pattern
	if pattern != nil && !pattern.open || !strings.HasPrefix(r.Path, "/") {
		return pattern, false
	}
	if route = match(f.served, r.Service, r.Path); route != nil {
		return f.remember(&r, route, nil), false
	}
	mounted := 0
	if pattern != nil {
		if pattern.mount == "" || r.Path == pattern.Text {
			return f.remember(&r, pattern, nil), false
		}
		// It need not be a prefix, as an outer handler may have stripped one.
		if strings.HasPrefix(r.Path, pattern.mount) {
			mounted = len(pattern.mount)
		}
		if pattern.Text == "/" {
			pattern = nil // It says nothing of the request.
		}
	}
	if !f.guessing {
		return pattern, false
	}
	switch resourceOf(r.Path) {
	case staticFile:
		return f.remember(&r, cmp.Or(pattern, f.anyFile), nil), false
	case namedFile:
		if route, full = f.guess(&f.files, &r, mounted); full {
			return cmp.Or(pattern, f.anyFile), false
		}
	default:
		route, full = f.guess(&f.proven, &r, mounted)
	}
	return cmp.Or(route, pattern), full
}

func (f *Finder) guess(proven *guesses, r *Request, mounted int) (route *Route, full bool) {
	s := r.Status
	succeeded := s/100 == 2 || s == http.StatusNotModified || s == http.StatusSwitchingProtocols
	if at := proven.find(r, mounted, succeeded); at != nil {
		return f.remember(r, at.route, at), false
	}
	if !succeeded && s != http.StatusNotFound && s != http.StatusMethodNotAllowed {
		if at := f.doubtful.find(r, mounted, true); at != nil {
			return at.route, false
		}
	}
	return nil, succeeded
}

// NamesCalls reports whether Called can return anything.
func (f *Finder) NamesCalls() bool { return len(f.called) > 0 }

// Called returns the template that matches a path which a service has called, or nil.
func (f *Finder) Called(service, path string) *Route {
	if !strings.HasPrefix(path, "/") {
		return nil
	}
	return match(f.called, service, path)
}

func match(byService map[string]*templates, service, path string) *Route {
	if len(byService) == 0 {
		return nil
	}
	if r := byService[service].match(path); r != nil {
		return r
	}
	return byService[""].match(path)
}

// Expire forgets the guessed routes that have been idle, which makes room for others.
func (f *Finder) Expire(now int64) {
	f.era++
	f.proven.expire(now - idleTimeout)
	f.doubtful.expire(now - idleTimeout)
	f.files.expire(now - idleTimeout)
}
