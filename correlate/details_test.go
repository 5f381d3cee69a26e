package correlate

import (
	"fmt"
	"strings"
	"testing"

	"github.com/underspan/underspan/internal/conf"
	"github.com/underspan/underspan/internal/event"
	"github.com/underspan/underspan/internal/span"
)

func detail(kind event.Kind, on int, seq uint32, offset int, data string) event.Event {
	return event.Event{Kind: kind, Conn: conn(on), Seq: seq, Offset: offset, Data: []byte(data)}
}

func TestRoutesNameSpans(t *testing.T) {
	r := newRig(t)
	r.Configure(conf.Spans{Routes: conf.Routes{ClientTemplates: []conf.Template{"/users/{name}"}}})
	r.send(get(1, 0, "/users/ann"), get(1, 1, "/users/7?a=b"), detail(event.Route, 1, 0, 0, "GET /users/{user}"), reply(1, 0, 200))
	r.only("GET /users/{user}", "http.route=/users/{user}")
	r.send(reply(1, 1, 200))
	r.only("GET /users/{id}", "http.route=/users/{id}")

	w := newWire(2, span.Server)
	r.send(append(w.request(1, getFields), detail(event.Route, 2, 1, 0, "/{page}"))...)
	r.send(w.answer(1, ":status=200")...)
	r.only("GET /{page}", "http.route=/{page}")
	r.send(w.roundTrip(3, callFields, callHead, "grpc-status=0")...)
	r.only("pay.Bank/Charge", "http.route=")

	for path, template := range map[string]string{"/users/ann?a=/b": "/users/{name}", "/orders/7": ""} {
		call := get(1, 0, path)
		call.Role = span.Client
		r.send(call, reply(1, 0, 200))
		r.only(strings.TrimSpace("GET "+template), "http.route= url.template="+template)
	}
}

func TestFullRoutesAreCounted(t *testing.T) {
	r := newRig(t)
	r.Configure(conf.Spans{Routes: conf.Routes{MaxPerService: 1}})
	r.send(get(1, 0, "/a"), reply(1, 0, 200))
	r.only("GET /a", "")
	r.send(get(1, 1, "/b"), reply(1, 1, 200))
	r.only("GET", "http.route=")
	r.settled(map[string]uint64{"routes_full": 1})
}

func TestKnownMethodsAreReplaced(t *testing.T) {
	r, w := newRig(t), newWire(2, span.Server)
	r.Configure(conf.Spans{KnownMethods: []string{"PURGE"}})
	r.send(get(1, 0, "/a"), reply(1, 0, 200))
	r.only("HTTP /a", "http.request.method=_OTHER http.request.method_original=GET")
	r.send(w.roundTrip(1, ":method=PURGE :path=/a", ":status=200")...)
	r.only("PURGE /a", "http.request.method=PURGE http.request.method_original=")
}

func choosing(t *testing.T, request, response conf.HeaderName) *rig {
	r := newRig(t)
	r.Configure(conf.Spans{Routes: conf.Routes{NoGuessing: true}, Headers: conf.Headers{
		Request: []conf.HeaderName{request}, Response: []conf.HeaderName{response},
	}})
	return r
}

// lists takes the one span so far, and compares its lists.
func (r *rig) lists(want string) {
	r.t.Helper()
	var got []string
	for _, a := range r.spans[0].Attrs {
		if a.IsList {
			got = append(got, a.Key+"="+strings.ReplaceAll(a.Str, "\n", "|"))
		}
	}
	if all := fmt.Sprint(r.spans); strings.Join(got, " ") != want || len(r.spans) != 1 || strings.Contains(all, "secret") {
		r.t.Errorf("got %q, want %q, in %s", got, want, all)
	}
	r.spans = nil
}

func TestHTTP1Headers(t *testing.T) {
	const (
		final  = "HTTP/1.1 200 OK\r\nSet-Cookie: secret\r\nLocation: /next?code=secret\nETag:1\r\n\r\nBody: secret\r\n"
		early  = "HTTP/1.1 103 Early Hints\r\nLink: </a>\r\n\r\n"
		wanted = "http.request.header.x-tenant=a|b,c"
	)
	r, request := choosing(t, "x-*", "*"), get(1, 0, "/")
	request.Data = []byte("GET / HTTP/1.1\r\nX-Tenant: a\r\nAccept: secret\r\nX-Api-Key: secret\r\nx-tenant:  b,c \r\n\r\n")
	for cut := 1; cut < len(final); cut++ {
		r.send(request, detail(event.ResponseHead, 1, 0, 0, early), detail(event.ResponseHead, 1, 0, 0, final[:cut]),
			detail(event.ResponseHead, 1, 0, cut, final[cut:]), reply(1, 0, 200))
		r.lists(wanted + " http.response.header.location=/next?REDACTED http.response.header.etag=1")
	}
	// The final head is lost, and then a part of it.
	r.send(request, detail(event.ResponseHead, 1, 0, 0, early), reply(1, 0, 200))
	r.lists(wanted)
	r.send(request, detail(event.ResponseHead, 1, 0, 0, "HTTP/1.1 200 OK\r\nA: "), detail(event.ResponseHead, 1, 0, 99, "secret\r\n"), reply(1, 0, 200))
	r.lists(wanted)
	r.settled(map[string]uint64{})
}

func TestResponseHeadsAreBounded(t *testing.T) {
	const fit = maxOpenBytes / event.MaxHead
	r, head := choosing(t, "a", "*"), "HTTP/1.1 200 OK\r\n"+strings.Repeat("A: b\r\n", 4000)
	for i := range fit + 1 {
		r.send(get(i, 0, "/"))
	}
	for i := range fit + 1 {
		r.send(detail(event.ResponseHead, i, 0, 0, head))
	}
	if r.used.openBytes > maxOpenBytes || r.Losses().Faults["response_head_dropped"] == 0 {
		t.Errorf("holds %d bytes, with the faults %v", r.used.openBytes, r.Losses().Faults)
	}
	r.send(reply(0, 0, 200))
	r.lists("http.response.header.a=b" + strings.Repeat("|b", 31))
}

func TestHTTP2HeadersAndMetadata(t *testing.T) {
	const more = " x-tenant=a authorization=secret x-tenant=b x-auth=secret accept=secret"
	for _, role := range []span.Kind{span.Server, span.Client} {
		r, w := choosing(t, "x-*", "*"), newWire(1, role)
		// The second time, the fields come from the tables.
		for id := uint32(1); id < 9; id += 4 {
			r.send(w.roundTrip(id, getFields+more, ":status=103 link=early", ":status=200 etag=1 set-cookie=secret", "x-sum=2")...)
			r.lists("http.request.header.x-tenant=a|b http.response.header.etag=1 http.response.header.x-sum=2")
			r.send(w.roundTrip(id+2, callFields+more, ":status=200", "grpc-status=0 grpc-message=secret grpc-status-details-bin=secret")...)
			r.lists("rpc.request.metadata.x-tenant=a|b rpc.request.header.x-tenant=a|b " +
				"rpc.response.metadata.grpc-status=0 rpc.response.trailer.grpc-status=0")
		}
		r.send(w.close(event.PeerClosed))
		r.settled(map[string]uint64{})
	}
}

func TestAChoiceChangesUnderAConnection(t *testing.T) {
	r, w := choosing(t, "x-old", "none"), newWire(1, span.Server)
	r.send(w.roundTrip(1, getFields+" x-old=a accept=b", ":status=200")...)
	r.lists("http.request.header.x-old=a")
	r.Configure(conf.Spans{Headers: conf.Headers{Request: []conf.HeaderName{"accept"}}})
	// The table has no value for the first of them.
	r.send(w.roundTrip(3, getFields+" x-old=a accept=b accept=c", ":status=200")...)
	r.lists("http.request.header.accept=c")
}

func TestSizes(t *testing.T) {
	r, w := newRig(t), newWire(2, span.Client)
	want := span.Sizes{Request: 3, Response: 5, HasRequest: true, HasResponse: true}
	for _, events := range [][]event.Event{
		{get(1, 0, "/"), reply(1, 0, 200)}, w.roundTrip(1, getFields, ":status=200"), w.roundTrip(3, callFields, callHead, "grpc-status=0"),
	} {
		events[len(events)-1].Sizes = want
		r.send(events...)
	}
	r.send(get(1, 1, "/"), abort(1, 1, 200, event.PeerClosed, 0))
	for i, want := range []span.Sizes{want, want, want, {}} {
		if got := r.spans[i].Sizes; got != want {
			t.Errorf("span %d has the sizes %+v", i, got)
		}
	}
}
