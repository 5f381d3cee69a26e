package routers

import (
	"regexp"
	"strings"

	"github.com/underspan/underspan/agent/internal/routers/pyheap"
)

const starletteRouting, fastapiRouting = "starlette.routing", "fastapi.routing"

var (
	starletteParameter = regexp.MustCompile(`\{[a-zA-Z_]\w*(:[a-zA-Z_]\w*)?\}`)
	// starletteWildcards is for the prefixes that FastAPI has not compiled.
	starletteWildcards = map[string]string{"": "[^/]+", ":str": "[^/]+", ":int": "[0-9]+", ":path": ".*"}
)

// starlette reads an application of Starlette or FastAPI.
func (r *reader) starlette(app pyheap.Object) []node {
	steps := r.starletteRouter(app.Attr("router"), place{}, 0)
	// A proxy may or may not have stripped this.
	if root, _ := app.Attr("root_path").Str(); strings.Trim(root, "/") != "" {
		return append([]node{node{literal: root + "/", mount: true}.branch(steps)}, steps...)
	}
	return steps
}

// place is where a router stands: below mounts, which have taken their part of the path, and then below the prefixes with
// which it was included.
type place struct{ mounted, included string }

func (r *reader) starletteRouter(router pyheap.Object, at place, depth int) (steps []node) {
	routes, ok := router.Attr("routes").Items()
	if !ok {
		return []node{{}}
	}
	for _, route := range routes {
		switch definer := route.Definer("matches"); {
		case !r.enter(depth) || definer != starletteRouting && definer != fastapiRouting:
			steps = append(steps, node{})
		case route.Is(starletteRouting, "WebSocketRoute"):
		case route.Is(fastapiRouting, "_IncludedRouter"):
			// Older releases of FastAPI copy the routes instead.
			prefix, ok := route.Attr("include_context").Attr("prefix").Str()
			if !ok {
				return append(steps, node{})
			}
			steps = append(steps, r.starletteRouter(route.Attr("original_router"), place{at.mounted, at.included + prefix}, depth+1)...)
		default:
			steps = append(steps, r.starletteRoute(route, at, depth))
		}
	}
	return steps
}

func (r *reader) starletteRoute(route pyheap.Object, at place, depth int) node {
	own := route.Vars()
	path, hasPath := own["path"].Str()
	source, hasSource := own["path_regex"].Source()
	prefix, ok := expand(at.included, starletteParameter, func(groups []string) (string, bool) {
		wildcard, ok := starletteWildcards[groups[1]]
		return wildcard, ok
	})
	if !hasPath || !hasSource || !ok {
		return node{}
	}
	whole, text := "^"+string(prefix)+strings.TrimPrefix(source, "^"), at.mounted+at.included+path
	if route.Is(starletteRouting, "Route") {
		n := matching(pattern(whole))
		n.route, n.methods = []byte(text), methods(own["methods"])
		return n
	}
	whole, ok = strings.CutSuffix(whole, "(?P<path>.*)$")
	if !ok || !route.Is(starletteRouting, "Mount") {
		return node{}
	}
	n := matching(pattern(whole))
	n.mount = true
	// Middleware holds what it wraps as app.
	for app, wrappers := own["app"], 0; !app.Missing() && wrappers < maxDepth; app, wrappers = app.Attr("app"), wrappers+1 {
		if isStarlette(app) {
			r.mounted[app] = true
			app = app.Attr("router")
		}
		if app.Is(starletteRouting, "Router") {
			return n.branch(r.starletteRouter(app, place{mounted: text}, depth+1))
		}
	}
	n.route = []byte(text + "/{path}")
	return n
}

func isStarlette(o pyheap.Object) bool { return o.Is("starlette.applications", "Starlette") }
