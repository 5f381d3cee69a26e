package goexe

import (
	"debug/elf"
	"reflect"
	"slices"
)

const (
	pkgGorilla = "github.com/gorilla/mux"
	pkgGin     = "github.com/gin-gonic/gin"
	pkgEcho4   = "github.com/labstack/echo/v4"
	pkgEcho5   = "github.com/labstack/echo/v5"
	pkgChi     = "github.com/go-chi/chi/v5"

	funcServeMux     = "net/http.(*ServeMux).ServeHTTP"
	funcStripPrefix  = "net/http.StripPrefix"
	funcTimeout      = "net/http.(*timeoutHandler).ServeHTTP"
	funcGorillaMatch = pkgGorilla + ".routeRegexpGroup.setMatch"
	funcGorillaParse = pkgGorilla + ".newRouteRegexp"
	funcGinServe     = pkgGin + ".(*Engine).ServeHTTP"
	funcGinHandle    = pkgGin + ".(*Engine).handleHTTPRequest"
	funcEcho4Serve   = pkgEcho4 + ".(*Echo).ServeHTTP"
	funcEcho4Find    = pkgEcho4 + ".(*Router).Find"
	funcEcho5Serve   = pkgEcho5 + ".(*Echo).serveHTTP"
	funcEcho5Route   = pkgEcho5 + ".(*DefaultRouter).Route"
	funcChiServe     = pkgChi + ".(*Mux).ServeHTTP"
	funcChiFind      = pkgChi + ".(*node).FindRoute"
)

// requestCopiers give a handler another Request than the server's own.
var requestCopiers = []string{"net/http.(*Request).WithContext", "net/http.(*Request).Clone", funcStripPrefix}

// storeClients write on their caller's goroutine, where no context is seen.
var storeClients = []string{
	"database/sql.(*DB).conn", "github.com/jackc/pgx/v5/pgconn.ConnectConfig", "github.com/redis/go-redis/v9.(*baseClient).process",
}

var routerNames = slices.Concat(requestCopiers, storeClients, []string{
	funcServeMux, funcTimeout, funcGorillaMatch, funcGorillaParse, funcGinServe, funcGinHandle, funcEcho4Serve, funcEcho4Find, funcEcho5Serve, funcEcho5Route,
	funcChiServe, funcChiFind,
})

// RouterKind is an index of Exe.Routers.
type RouterKind int

// The routers that are known.
const (
	ServeMux RouterKind = iota
	Gorilla
	Gin
	Echo4
	Echo5
	Chi
	RouterKinds
)

// Router says where a router's match is found.
type Router struct {
	// Site is hit for each request that the router is given, and Code is the same place as in a CodeRange. That of
	// ServeMux is an indirect call, which the kernel may have to step through.
	Site uint64
	Code uint32
	// Context leads to the data word of the request's context, and Seen to the bytes of the path that the router is
	// given. The length of that, as of Text, is the next word or the next argument.
	Context, Seen Path
	// Text leads to the bytes of the route, or for Chi to the elements of a slice of its parts.
	Text Path
	// Mark has Offsets if Text holds only once the request is answered. Both then start at an object from a pool, and Mark
	// leads to another value when that has gone to another request.
	Mark Path
	// Kind leads to Gorilla's regexpType.
	Kind Path
}

func (p *program) routers(exe *Exe, response record) {
	for _, r := range []struct {
		kind     RouterKind
		name     string
		linked   bool
		describe func(request record) *Router
	}{
		// The server's own Request has the pattern, unless a copy took its place.
		{ServeMux, "ServeMux", exe.Routes != nil && p.linked(funcServeMux) && slices.ContainsFunc(requestCopiers, p.linked), p.serveMux},
		{Gorilla, "gorilla/mux", p.linked(funcGorillaParse), p.gorilla},
		{Gin, "gin", p.linked(funcGinServe), p.gin},
		{Echo4, "echo 4", p.linked(funcEcho4Serve), p.echo4},
		{Echo5, "echo 5", p.linked(funcEcho5Route), p.echo5},
		{Chi, "chi", p.linked(funcChiServe), p.chi},
	} {
		if r.linked && !p.optional(r.name+"'s routes", func() {
			_, request := response.follow("req")
			exe.Routers[r.kind] = r.describe(request)
		}) {
			exe.Routers[r.kind] = nil
		}
	}
	exe.HidesPatterns = p.linked(funcStripPrefix) || p.linked(funcTimeout)
	exe.QueriesUnderTimeout = p.linked(funcTimeout) && slices.ContainsFunc(storeClients, p.linked)
}

// routerAt describes a site in a function, at which a cursor stands at an http.Request.
func (p *program) routerAt(name string, site uint64, request cursor) *Router {
	r := p.routerSite(name, site)
	r.Context = request.data("ctx")
	r.Seen, _ = request.into("URL").text("Path")
	return r
}

func (p *program) routerSite(name string, site uint64) *Router {
	f := p.function(name)
	return &Router{Site: site, Code: uint32(f.start + site - p.m.offset(f.start, 1, elf.PF_X) - p.m.codeStart())}
}

// asserted returns the struct type with these fields, to a pointer to which a function converts an interface.
func (p *program) asserted(by, pkg, name string, fields ...string) record {
	f := p.function(by)
	var targets []uint64
	for _, addr := range p.machine.references(p.table.code(f), f.start) {
		if len(targets) < maxReferences && p.m.has(addr, typeElemAt+8) && p.m.kind(addr) == reflect.Pointer {
			targets = append(targets, p.m.pointer(addr+typeElemAt))
		}
	}
	return p.m.findRecord(targets, pkg, name, fields...)
}

// serveMux finds the call of the handler, whose arguments are that, a ResponseWriter and the Request.
func (p *program) serveMux(request record) *Router {
	f := p.taking(funcServeMux, 4)
	steps := p.machine.steps(p.table.code(f))
	matched := slices.IndexFunc(steps, func(s step) bool {
		return s.kind == call && p.table.named(f.start+s.target, "net/http.(*ServeMux).findHandler")
	})
	// The answer to a request for * has indirect calls too, but those lie behind a return.
	steps = steps[matched+1:]
	next := slices.IndexFunc(steps, func(s step) bool { return s.indirect || s.kind == ret })
	if matched < 0 || next < 0 || !steps[next].indirect {
		p.m.fail("%s calls no handler", funcServeMux)
		return nil
	}
	own := argument(3, request)
	r := p.routerAt(funcServeMux, p.m.offset(f.start+steps[next].at, 1, elf.PF_X), own)
	r.Text, _ = own.into("pat").text("str")
	return r
}

// gorilla takes the function that is called for each route that has matched, the innermost first.
func (p *program) gorilla(request record) *Router {
	// A host, a path and a slice of queries; the Request, the match and the route.
	r := p.routerAt(funcGorillaMatch, p.entrySite(funcGorillaMatch, 8), argument(5, request))
	path := argument(1, p.allocated(funcGorillaParse, pkgGorilla, "routeRegexp", "template", "regexpType"))
	r.Text, _ = path.text("template")
	r.Kind = path.load(path.offset("regexpType", reflect.Int))
	return r
}

// pooled describes a framework whose own context holds the Request, and is an argument of a function.
func (p *program) pooled(name string, words uint32, own cursor, request, route string) *Router {
	r := p.routerAt(name, p.entrySite(name, words), own.into(request))
	r.Mark, _ = own.into(request).text("RequestURI")
	r.Text, _ = own.text(route)
	return r
}

func (p *program) gin(record) *Router {
	own := p.asserted(funcGinServe, pkgGin, "Context", "fullPath")
	calls := p.callsIn(p.function(funcGinHandle), pkgGin+".(*Context).Next")
	if len(calls) != 1 {
		return p.pooled(funcGinHandle, 2, argument(1, own), "Request", "fullPath")
	}
	// Where that is not inlined, the match is at hand as the first handler is called.
	r := p.routerAt(funcGinHandle, p.m.offset(calls[0], 1, elf.PF_X), argument(0, own).into("Request"))
	r.Text, _ = argument(0, own).text("fullPath")
	return r
}

func (p *program) echo4(record) *Router {
	// The Router, a method, a path and a Context.
	return p.pooled(funcEcho4Find, 7, argument(6, p.asserted(funcEcho4Serve, pkgEcho4, "context", "request", "path")), "request", "path")
}

func (p *program) echo5(record) *Router {
	return p.pooled(funcEcho5Route, 2, argument(1, p.asserted(funcEcho5Serve, pkgEcho5, "Context", "request", "path")), "request", "path")
}

func (p *program) chi(record) *Router {
	// The node, the Context, a method and a path.
	r := p.routerSite(funcChiFind, p.entrySite(funcChiFind, 5))
	own := argument(1, p.asserted(funcChiServe, pkgChi, "Context", "RoutePatterns", "parentCtx"))
	r.Context, r.Mark, r.Seen = own.data("parentCtx"), own.data("parentCtx"), Path{Arg: 3}
	r.Text, _ = own.slice("RoutePatterns")
	return r
}
