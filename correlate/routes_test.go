package correlate

import (
	"strings"
	"testing"

	"github.com/underspan/underspan/internal/conf"
	"github.com/underspan/underspan/internal/event"
)

// reported reads FORM ROUTE, or FORM PATH ROUTE.
func reported(text string) event.Event {
	words := strings.Split(text, " ")
	e := detail(event.Route, 1, 0, 0, strings.Join(words[1:], ""))
	if len(words) == 3 {
		e.Offset = len(words[1])
	}
	e.Status = int(map[string]event.RouteForm{
		"final": event.FinalPattern, "whole": event.WholeRoute, "mux": event.MatchedPattern, "route": event.MatchedRoute,
		"prefix": event.MatchedPrefix, "chain": event.MatchedChain, "unknown": 99,
	}[words[0]])
	return e
}

func TestDeclaredRoutes(t *testing.T) {
	const path, whole = "/users/ann/orders/7", "/users/{name}/orders/{id}"
	for _, c := range []struct{ path, reports, route, source string }{
		{path, "", "/users/ann/orders/{id}", "guessed"},
		{"/known/7", "", "/known/{n}", "configured"},
		{"/known/7", "whole /known/:id", "/known/:id", "declared"},
		{path, "whole users/, whole users/<name>/orders/<int:id>", "users/<name>/orders/<int:id>", "declared"},
		{"/users/", "whole /users/", "/users/", "declared"},
		{path, "unknown " + path + " /a", "/users/ann/orders/{id}", "guessed"},

		{path, "route " + path + " /users/:name/orders/:id", "/users/:name/orders/:id", "declared"},
		{path, "route " + path + " /users/{name}/*, route /orders/7 /orders/{id}", whole, "declared"},
		{path, "mux " + path + " /users/, mux /ann/orders/7 /{name}/, mux /orders/7 GET/orders/{id}, final /users/", whole, "declared"},
		{path, "chain " + path + " /users/{name}/*/*/orders/{id}", whole, "declared"},
		{"/users/ann", "chain /users/ann /users/{name}/", "/users/{name}", "declared"},
		{path, "route /ann/orders/7 /{name}/orders/{id}, final /users/", whole, "declared"},
		{path, "prefix " + path + " /users, route /ann/orders/7 /{name}/orders/{id}", whole, "declared"},
		{path, "mux " + path + " /, route " + path + " " + whole + ", final /", whole, "declared"},
		{"/users/a%20b/orders/7/", "mux /users/a%20b/orders/7 " + whole, whole, "declared"},
		{"/users/a%2Fb/orders/7", "mux /users/a/b/orders/7 " + whole, whole, "declared"},
		{"/users/ann@example.com/orders/7", "mux /users/ann@example.com/orders/7 " + whole, whole, "declared"},

		// What no router declares is guessed.
		{"/api/v1" + path, "mux " + path + " " + whole, "/api/v1" + whole, "guessed"},
		{"/4711" + path, "mux " + path + " " + whole + ", final /", "/{id}" + whole, "guessed"},
		{"/known/7", "mux /7 /{id}", "/known/{n}", "configured"},
		{"/api/orders/7", "route /api/orders/7 /api/*", "/api/orders/{id}", "guessed"},
		{"/api/orders/7", "prefix /api/orders/7 /api", "/api/orders/{id}", "guessed"},
		{"/files/a/b", "route /files/a/b /files/*path", "/files/*path", "declared"},

		// A router that is given another request says nothing of this one.
		{"/batch/7", "route /items/9 /items/:id", "/batch/{id}", "guessed"},
		{"/batch/7", "route /batch/7 /batch/:n, route /7 /:id", "/batch/:n", "declared"},
		{"/batch/7", "route /7 /:id, final /batch/{n}", "/batch/{n}", "declared"},
	} {
		t.Run(c.reports, func(t *testing.T) {
			r, request := newRig(t), get(1, 0, c.path)
			r.Configure(conf.Spans{Routes: conf.Routes{Templates: []conf.Template{"/known/{n}"}}})
			request.Context.Sampled = true
			// The third time, the attribute cache has it.
			for range 3 {
				r.send(request)
				for report := range strings.SplitSeq(c.reports, ", ") {
					r.send(reported(report))
				}
				r.send(reply(1, 0, 200))
				r.only("GET "+c.route, "http.route="+c.route+" underspan.route.source="+c.source)
			}
		})
	}
}

func FuzzReportedRoutes(f *testing.F) {
	f.Add("/a/b/c", uint8(3), "/a/b/c", "/a/*", uint8(2), "/b/c", "/{x}/c")
	f.Add("*", uint8(4), "/", "/", uint8(4), "//", "/")
	f.Add("//%2F/", uint8(2), "/", "h/", uint8(0), "", "/{a...}")
	f.Fuzz(func(t *testing.T, path string, outer uint8, outerPath, outerRoute string, inner uint8, innerPath, innerRoute string) {
		r := newRig(t)
		first, second := detail(event.Route, 1, 0, len(outerPath), outerPath+outerRoute), detail(event.Route, 1, 0, len(innerPath), innerPath+innerRoute)
		first.Status, second.Status = int(outer), int(inner)
		r.send(get(1, 0, path), first, second, reply(1, 0, 200))
		if len(r.spans) != 1 {
			t.Errorf("got %d spans", len(r.spans))
		}
	})
}
