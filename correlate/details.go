package correlate

import (
	"strings"

	"github.com/underspan/underspan/correlate/internal/attrs"
	"github.com/underspan/underspan/correlate/internal/route"
	"github.com/underspan/underspan/internal/event"
	"github.com/underspan/underspan/internal/span"
)

// pattern takes a Route.
func (c *Correlator) pattern(e *event.Event) {
	if s := c.streams.byID[streamID{e.Conn, e.Seq}]; s != nil {
		s.pattern = c.routes.Pattern(e.Data)
	} else if r := c.open.find(e.Conn, e.Seq); r != nil {
		r.pattern = c.routes.Pattern(e.Data)
	}
}

// addRoute names an HTTP span, whose name so far is its method, after its route if it has one.
func (c *Correlator) addRoute(r *request, status int) {
	s, key := &r.span, attrs.Route
	var found *route.Route
	if s.Kind == span.Server {
		found = c.servedRoute(r, status)
	} else if c.routes.NamesCalls() {
		found, key = c.routes.Called(s.Resource.Service, calledPath(s)), attrs.URLTemplate
	}
	if found != nil {
		s.Name, s.Attrs = found.Name(s.Name), span.AppendString(s.Attrs, key, found.Text)
	}
}

func (c *Correlator) servedRoute(r *request, status int) *route.Route {
	request := route.Request{Service: r.span.Resource.Service, Pattern: r.pattern, Status: status, Now: c.latest}
	// Another stem may have taken the place of this one meanwhile.
	if r.stem != nil && r.stem.Stem == r.span.Stem {
		request.Recent = &r.stem.served
		if found := c.routes.Again(&request); found != nil {
			return found
		}
	}
	request.Path = attrs.Find(&r.span, attrs.URLPath)
	found, full := c.routes.Served(request)
	if full {
		c.routesFull.Add(1)
	}
	return found
}

func calledPath(s *span.Span) string {
	_, rest, ok := strings.Cut(attrs.Find(s, attrs.URLFull), "://")
	if !ok {
		return attrs.Find(s, attrs.URLPath)
	}
	rest, _, _ = strings.Cut(rest, "?")
	if slash := strings.IndexByte(rest, '/'); slash >= 0 {
		return rest[slash:]
	}
	return "/"
}

// responseHead takes a ResponseHead. If a part is missing, what came before it stands.
func (c *Correlator) responseHead(e *event.Event) {
	r := c.open.find(e.Conn, e.Seq)
	if r == nil || c.http.ResponseHeaders == nil || e.Offset != 0 && e.Offset != len(r.responseHead) {
		return
	}
	part := e.Data[:min(len(e.Data), event.MaxHead-e.Offset)]
	growth := e.Offset + len(part) - len(r.responseHead)
	if c.open.bytes+growth > maxOpenBytes {
		c.headsDropped.Add(1)
		return
	}
	r.responseHead = append(r.responseHead[:e.Offset], part...)
	r.size += growth
	c.open.bytes += growth
}

// addResponseHeaders adds the chosen headers of an HTTP/1 response.
func (c *Correlator) addResponseHeaders(r *request, status int) {
	c.builder.Resume(r.span.Attrs)
	c.http.ResponseHead(&c.builder, r.responseHead, status)
	r.span.Attrs, _ = c.builder.Finish()
}
