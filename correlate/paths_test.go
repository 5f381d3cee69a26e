package correlate

import (
	"testing"

	"github.com/underspan/underspan/internal/conf"
	"github.com/underspan/underspan/internal/event"
	"github.com/underspan/underspan/internal/span"
)

func TestWhatIsExportedOfAPath(t *testing.T) {
	const target, jwt = "/users/ann@example.com/orders/7?ann@example.com=1&q=2", "eyJhbGciOiJIUzI1NiJ9.e30.c2ln"
	for paths, want := range map[conf.Paths]struct{ served, called, unnamed, method string }{
		"":                 {"/users/REDACTED/orders/7", "/users/REDACTED/orders/7", "/a/7", "pay.Bank/REDACTED"},
		conf.PathsInFull:   {"/users/ann@example.com/orders/7", "/users/ann@example.com/orders/7", "/a/7", "pay.Bank/" + jwt},
		conf.PathsAsRoutes: {"/users/{id}/orders/{id}", "/users/{user}/**", "/REDACTED", ""},
	} {
		r, w := newRig(t), newWire(2, span.Server)
		r.Configure(conf.Spans{Paths: paths, Routes: conf.Routes{ClientTemplates: []conf.Template{"/users/{user}/**"}}})
		// The third time, the attributes come from the cache.
		for i := range uint32(3) {
			request := get(1, 0, target)
			request.Context.Sampled = true
			r.send(request, reply(1, 0, 200))
			r.only("GET /users/{id}/orders/{id}", "url.query=REDACTED&q=REDACTED url.path="+want.served)
			r.send(w.roundTrip(1+4*i, ":method=GET :path="+target, ":status=200")...)
			r.only("GET /users/{id}/orders/{id}", "url.path="+want.served)
			r.send(get(1, 0, "/a/7"), reply(1, 0, 404))
			r.only("GET", "url.path="+want.unnamed)

			request.Role = span.Client
			r.send(request, reply(1, 0, 200))
			if ref := r.spans[0].Cached; paths == conf.PathsAsRoutes && ref != (span.CacheRef{}) {
				t.Error("a later stage would take the path from the cache")
			}
			r.only("GET /users/{user}/**", "url.full=http://shop"+want.called+"?REDACTED&q=REDACTED")
			r.send(w.roundTrip(3+4*i, ":method=POST content-type=application/grpc :path=/pay.Bank/"+jwt, callHead, "grpc-status=0")...)
			r.only("grpc", "rpc.method=_OTHER rpc.method_original="+want.method)
		}
	}
}

func TestAbbreviationsInAMethodAreNoToken(t *testing.T) {
	const method = "vm.VMDiskIOPSByAZService/ListVMDiskIOPSByAZAndOS"
	r, w := newRig(t), newWire(1, span.Client)
	r.send(w.roundTrip(1, ":method=POST content-type=application/grpc :path=/"+method, callHead, "grpc-status=0")...)
	r.only(method, "rpc.method="+method)
}

func TestAClientsCancelIsNoFailureOfTheServer(t *testing.T) {
	const cancel, protocolError = 8, 1
	r, w := newRig(t), newWire(1, span.Server)
	id := uint32(1)
	for range 3 {
		for _, c := range []struct {
			fields     string
			code       int
			by         event.Cause
			name, want string
		}{
			{callFields, cancel, event.PeerClosed, "pay.Bank/Charge", "error.type= rpc.status_code= underspan.reset=CANCEL"},
			{callFields, cancel, event.LocalClosed, "pay.Bank/Charge", "error.type=CANCEL underspan.reset="},
			{callFields, protocolError, event.PeerClosed, "pay.Bank/Charge", "error.type=PROTOCOL_ERROR"},
			{getFields, cancel, event.PeerClosed, "GET", "error.type=CANCEL"},
		} {
			reset := w.reset(id, c.code)
			reset.Cause = c.by
			r.send(append(w.request(id, c.fields), reset)...)
			r.only(c.name, c.want)
			id += 2
		}
	}
}

func TestHeadersAndTrailersOfACallAreToldApart(t *testing.T) {
	r, w := choosing(t, "none", "x-*"), newWire(1, span.Client)
	r.send(w.roundTrip(1, callFields, callHead+" x-a=1", "grpc-status=0 x-a=2")...)
	r.lists("rpc.response.metadata.x-a=1|2 rpc.response.header.x-a=1 rpc.response.trailer.x-a=2")
	r.send(w.roundTrip(3, callFields, callHead+" grpc-status=5 x-a=3")...)
	r.lists("rpc.response.metadata.x-a=3 rpc.response.trailer.x-a=3")
}
