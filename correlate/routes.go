package correlate

import (
	"cmp"
	"strings"

	"github.com/underspan/underspan/correlate/internal/attrs"
	"github.com/underspan/underspan/correlate/internal/route"
	"github.com/underspan/underspan/internal/conf"
	"github.com/underspan/underspan/internal/event"
	"github.com/underspan/underspan/internal/span"
)

// pattern takes a Route.
func (c *Correlator) pattern(e *event.Event) {
	conn := c.conns.find(e.Conn)
	if conn == nil || !conn.builtin() {
		return
	}
	switch r, form := conn.find(uint64(e.Seq)), event.RouteForm(e.Status); {
	case r == nil || e.Offset > len(e.Data):
	case form < event.MatchedPattern:
		r.pattern = c.routes.Declare(form, e.Data)
	default:
		matched := c.routes.Declare(form, e.Data[e.Offset:])
		r.match = c.routes.Narrow(r.match, matched, e.Data[:e.Offset], attrs.Find(&r.span, attrs.URLPath))
	}
}

// addRoute names an HTTP span, whose name so far is its method, after its route, which it returns or nil.
func (c *Correlator) addRoute(r *request) (found *route.Route) {
	s, key := &r.span, attrs.Route
	if s.Kind == span.Server {
		found = c.servedRoute(r)
	} else if c.routes.NamesCalls() {
		found, key = c.routes.Called(s.Resource.Service, calledPath(s)), attrs.URLTemplate
	}
	if found != nil {
		s.Name, s.Attrs = found.Name(s.Name), span.AppendString(s.Attrs, key, found.Text)
		if s.Kind == span.Server && (s.Sampled || c.tail.On()) {
			s.Attrs = span.AppendString(s.Attrs, attrs.RouteSource, found.Source)
		}
	}
	if c.http.Paths == conf.PathsAsRoutes {
		replacePath(s, found)
	}
	return found
}

// replacePath puts a route, which may be nil, in place of a span's path.
func replacePath(s *span.Span, found *route.Route) {
	path := "/" + attrs.Redacted
	if found != nil {
		path = found.Text
	}
	for i := range s.Attrs {
		switch a := &s.Attrs[i]; a.Key {
		case attrs.URLPath:
			if a.Str != path && a.Str != "*" {
				a.Str, s.Cached = path, span.CacheRef{}
			}
		case attrs.URLFull:
			if origin, sent, query := splitURL(a.Str); sent != path && sent != "" {
				a.Str, s.Cached = origin+path+query, span.CacheRef{}
			}
		}
	}
}

func (c *Correlator) servedRoute(r *request) *route.Route {
	request := route.Request{Service: r.span.Resource.Service, Pattern: r.pattern, Status: r.Status, Now: c.latest}
	if r.match != (route.Match{}) {
		request.Path = attrs.Find(&r.span, attrs.URLPath)
		request.Pattern = c.routes.Complete(r.match, &request)
	}
	if router := r.span.Resource.Router; router != nil && request.Pattern == nil {
		// Its name is still its method.
		request.Pattern = c.routes.Declare(event.WholeRoute, router(r.span.Name, attrs.Find(&r.span, attrs.URLPath)))
	}
	if r.hasEntry() {
		request.Recent = &r.Entry.Served
		if found := c.routes.Again(&request); found != nil {
			return found
		}
	}
	request.Path = attrs.Find(&r.span, attrs.URLPath)
	found, full := c.routes.Served(request)
	if full {
		c.lost[routesFull].Add(1)
	}
	return found
}

func calledPath(s *span.Span) string {
	full := attrs.Find(s, attrs.URLFull)
	if full == "" {
		return attrs.Find(s, attrs.URLPath)
	}
	_, path, _ := splitURL(full)
	return cmp.Or(path, "/")
}

// splitURL cuts a url.full into three parts that add up to it.
func splitURL(full string) (origin, path, query string) {
	beforeQuery, _, _ := strings.Cut(full, "?")
	_, path, _ = strings.Cut(beforeQuery, "://")
	if slash := strings.IndexByte(path, '/'); slash >= 0 {
		path = path[slash:]
	} else {
		path = ""
	}
	return beforeQuery[:len(beforeQuery)-len(path)], path, full[len(beforeQuery):]
}
