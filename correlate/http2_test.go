package correlate

import (
	"bytes"
	"fmt"
	"math"
	"slices"
	"strings"
	"syscall"
	"testing"

	"golang.org/x/net/http2/hpack"

	"github.com/underspan/underspan/correlate/internal/protocol/http2"
	"github.com/underspan/underspan/internal/event"
	"github.com/underspan/underspan/internal/span"
)

const (
	getFields  = ":method=GET :scheme=http :authority=shop :path=/a"
	callFields = ":method=POST :scheme=http :authority=pay:50051 :path=/pay.Bank/Charge content-type=application/grpc"
	callHead   = ":status=200 content-type=application/grpc"
)

// wire makes the events of one HTTP/2 connection, as one of its ends sees them.
type wire struct {
	conn event.Conn
	role span.Kind
	ends event.Endpoints
	// piece is the most bytes in a piece.
	piece          int
	client, server sender
}

type sender struct {
	*hpack.Encoder
	out    bytes.Buffer
	serial uint16
}

func newWire(on int, role span.Kind) *wire {
	w := &wire{conn: conn(on), role: role, ends: tcp, piece: 4096}
	for _, s := range []*sender{&w.client, &w.server} {
		s.Encoder, s.serial = hpack.NewEncoder(&s.out), math.MaxUint16
	}
	return w
}

// block encodes fields that are written as "name=value name=value".
func (w *wire) block(from *sender, id uint32, fields string) (events []event.Event) {
	from.out.Reset()
	for field := range strings.FieldsSeq(fields) {
		name, value, _ := strings.Cut(field, "=")
		if err := from.WriteField(hpack.HeaderField{Name: name, Value: value}); err != nil {
			panic(err)
		}
	}
	for last := false; !last; from.serial++ {
		data := bytes.Clone(from.out.Next(w.piece))
		last = from.out.Len() == 0
		events = append(events, event.Event{Kind: event.Block, Conn: w.conn, Seq: id, Data: data, Piece: event.Piece{
			Outgoing: (from == &w.server) == (w.role == span.Server), Serial: from.serial, First: events == nil, Last: last,
		}})
	}
	return events
}

func (w *wire) request(id uint32, fields string) []event.Event {
	events := w.block(&w.client, id, fields)
	e := &events[len(events)-1]
	e.Kind, e.Protocol, e.Role, e.Endpoints, e.Context.Sampled = event.Request, span.HTTP2, w.role, w.ends, true
	return events
}

func (w *wire) headers(id uint32, blocks ...string) (events []event.Event) {
	for _, fields := range blocks {
		events = append(events, w.block(&w.server, id, fields)...)
	}
	return events
}

func (w *wire) answer(id uint32, blocks ...string) []event.Event {
	return append(w.headers(id, blocks...), event.Event{Kind: event.Response, Conn: w.conn, Seq: id})
}

func (w *wire) roundTrip(id uint32, request string, blocks ...string) []event.Event {
	return append(w.request(id, request), w.answer(id, blocks...)...)
}

func (w *wire) path(id uint32, protocol span.Protocol, path string) event.Event {
	return event.Event{Kind: event.Path, Conn: w.conn, Seq: id, Protocol: protocol, Data: []byte(path)}
}

func (w *wire) reset(id uint32, code int) event.Event {
	return event.Event{Kind: event.Reset, Conn: w.conn, Seq: id, Status: code, Cause: event.PeerClosed}
}

func (w *wire) close(cause event.Cause) event.Event {
	return event.Event{Kind: event.Abort, Conn: w.conn, Cause: cause, Errno: syscall.ECONNRESET}
}

// only takes the one span so far, and checks the "key=value" pairs in want. An empty value means none.
func (r *rig) only(name, want string) span.Span {
	r.t.Helper()
	if len(r.spans) != 1 {
		r.t.Fatalf("got %d spans, want 1", len(r.spans))
	}
	s := r.spans[0]
	r.spans = nil
	grpc := values(s, "rpc.system.name") == "grpc"
	if s.Name != name || s.Failed != (values(s, "error.type") != "") || grpc != (s.Protocol == span.GRPC) || !grpc && s.Protocol != span.HTTP {
		r.t.Errorf("want a span named %s, got %+v", name, s)
	}
	for pair := range strings.FieldsSeq(want) {
		if key, value, _ := strings.Cut(pair, "="); values(s, key) != value {
			r.t.Errorf("%s is %q, want %q", key, values(s, key), value)
		}
	}
	if strings.Contains(fmt.Sprint(s.Attrs), "s3cret") {
		r.t.Errorf("a secret leaks: %v", s.Attrs)
	}
	return s
}

func TestStreamsBecomeSpans(t *testing.T) {
	const method = "pay.Bank/Charge"
	for _, c := range []struct{ about, request, response, name, both, server, client string }{
		{"HTTP", ":method=GET :scheme=http :authority=shop:81 :path=/a?b=s3cret user-agent=curl cookie=s3cret x-forwarded-for=10.9.9.9", ":status=404", "GET",
			"network.protocol.version=2 url.scheme=http server.address=shop server.port=81 user_agent.original=curl http.response.status_code=404",
			"url.path=/a url.query=b=REDACTED client.address=10.9.9.9 error.type=", "url.full=http://shop:81/a?b=REDACTED error.type=404"},
		{"interim and trailers", getFields, ":status=100|:status=103|:status=503|:status=200 digest=x", "GET", "http.response.status_code=503 error.type=503", "", ""},
		{"interim alone", getFields, ":status=103", "GET", "http.response.status_code= error.type=", "", ""},
		{"Host", ":method=PURGE :scheme=https :path=/ host=shop", ":status=200", "HTTP", "http.request.method_original=PURGE url.scheme=https", "", "server.port=443"},
		{"CONNECT", ":method=CONNECT :authority=db:5432", ":status=200", "CONNECT", "server.address=db server.port=5432 url.path= url.full=", "", ""},
		{"no URL as a path", ":method=GET :authority=shop :path=http://a:s3cret@b/", ":status=400", "GET", "server.address=shop url.path= url.full=", "", ""},
		{"gRPC-Web", getFields + " content-type=application/grpc-web", ":status=200 grpc-status=5", "GET", "rpc.status_code=", "", ""},
		{"gRPC", callFields + "+proto authorization=s3cret", callHead + "|grpc-status=0", method,
			"rpc.method=pay.Bank/Charge rpc.method_original= rpc.status_code=OK server.address=pay server.port=50051 network.peer.port=4000 " +
				"error.type= http.request.method= http.response.status_code=", "", ""},
		{"trailers only", callFields, callHead + " grpc-status=5 grpc-message=s3cret", method, "rpc.status_code=NOT_FOUND", "error.type=", "error.type=NOT_FOUND"},
		{"server's fault", callFields, callHead + "|grpc-status=14", method, "rpc.status_code=UNAVAILABLE error.type=UNAVAILABLE", "", ""},
		{"code with no name", callFields, callHead + "|grpc-status=17", method, "rpc.status_code=17", "error.type=", "error.type=17"},
		{"no status", callFields, callHead + " grpc-status=0|grpc-status=-1", method, "rpc.status_code= error.type=", "", ""},
		{"proxy's answer", callFields, ":status=502", method, "rpc.status_code= http.response.status_code=502 error.type=502", "", ""},
		{"not a method", ":path=/a/b/c?s3cret content-type=application/grpc", callHead, "grpc", "rpc.method=_OTHER rpc.method_original=a/b/c server.address=", "", ""},
	} {
		for role, want := range map[span.Kind]string{span.Server: c.server, span.Client: c.client} {
			t.Run(fmt.Sprint(c.about, "/", role), func(t *testing.T) {
				r, w := newRig(t), newWire(1, role)
				// The second time, the fields come from the tables.
				for id, piece := range []int{1, 4096} {
					w.piece = piece
					r.send(w.roundTrip(uint32(2*id+1), c.request, strings.Split(c.response, "|")...)...)
					r.only(c.name, c.both+" "+want)
				}
				r.send(w.close(event.PeerClosed))
				r.settled(nil)
			})
		}
	}
}

func TestStreamKeepsItsPlaceInTheTrace(t *testing.T) {
	r, w := newRig(t), newWire(1, span.Server)
	events := w.roundTrip(1, callFields, callHead+" grpc-status=12")
	events[0].Time, events[2].Time = 5, 12
	events[0].Context = event.Context{TraceID: span.TraceID{1}, ID: span.ID{2}, Parent: span.ID{3}, Sampled: true, Source: event.FromHeader}
	r.SetClock(1000)
	r.send(events[0])
	r.SetClock(0)
	r.send(events[1:]...)
	s := r.only("grpc", "rpc.method=_OTHER rpc.method_original=pay.Bank/Charge error.type=UNIMPLEMENTED underspan.parent.source=header")
	if s.Start != 1005 || s.End != 1012 || s.TraceID[0] != 1 || s.ID[0] != 2 || s.Parent[0] != 3 || !s.Sampled || !s.RemoteParent || s.Resource != resource {
		t.Errorf("got %+v", s)
	}
}

func TestTLS(t *testing.T) {
	r, w, plain := newRig(t), newWire(1, span.Client), get(2, 0, "/a")
	w.ends.TLS, plain.Endpoints.TLS = true, true
	r.send(plain, reply(2, 0, 200))
	r.only("GET", "url.scheme=https")
	plain.Role = span.Client
	for _, events := range [][]event.Event{{plain, reply(2, 0, 200)}, w.roundTrip(1, getFields, ":status=200")} {
		r.send(events...)
		r.only("GET", "url.scheme=https url.full=https://shop/a server.port=443")
	}
	r.send(w.roundTrip(3, callFields, callHead)...)
	r.only("pay.Bank/Charge", "url.scheme=https")
}

func TestStreamsThatBreakOff(t *testing.T) {
	r, w := newRig(t), newWire(1, span.Client)
	id := uint32(1)
	for code, want := range map[int]string{0: "stream_reset", 7: "REFUSED_STREAM", 8: "CANCEL", 13: "HTTP_1_1_REQUIRED", 14: "_OTHER", -1: "_OTHER"} {
		r.send(append(w.request(id, callFields), w.reset(id, code))...)
		r.only("pay.Bank/Charge", "rpc.status_code= error.type="+want)
		id += 2
	}
	r.send(slices.Concat(w.request(21, callFields), w.headers(21, callHead, "grpc-status=0"), []event.Event{w.reset(21, 8), w.reset(21, 8)})...)
	r.only("pay.Bank/Charge", "rpc.status_code=OK error.type=")

	r.send(slices.Concat(w.request(23, getFields), w.request(25, getFields), w.headers(25, ":status=200"))...)
	r.send(w.path(27, span.GRPC, "/never.Sent/Call"), w.close(event.SocketError))
	r.expect("ECONNRESET", "200 ECONNRESET")
	r.send(append(newWire(1, span.Client).request(1, getFields), w.close(event.FramingLost))...)
	r.expect()
	r.settled(nil)
}

func TestPushesAndRequestTrailersOnlyFeedTheTables(t *testing.T) {
	r, w := newRig(t), newWire(1, span.Server)
	r.send(slices.Concat(
		w.request(1, getFields), w.block(&w.client, 1, ":status=500"), w.headers(0, getFields), w.answer(2, ":status=418"),
		w.answer(1, ":status=418"), w.roundTrip(3, getFields, ":status=418"))...)
	r.expect("/a 418", "/a 418")
}

func TestConnectionOlderThanTheAgent(t *testing.T) {
	const unknown = "server.address= server.port= url.full= rpc.status_code= error.type= "
	r, w := newRig(t), newWire(1, span.Client)
	w.roundTrip(1, callFields, callHead, "grpc-status=0")
	w.roundTrip(3, ":method=PUT :path=/a")

	r.send(w.roundTrip(5, callFields, callHead, "grpc-status=0")...)
	r.only("POST", unknown+"url.path= http.response.status_code= underspan.unknown=method,status")
	r.send(w.path(7, span.GRPC, "/pay.Bank/Charge"))
	r.send(w.roundTrip(7, callFields, callHead, "grpc-status=14")...)
	r.only("pay.Bank/Charge", unknown+"underspan.unknown=status")
	r.send(append(w.request(9, ":method=PUT :authority=pay:50051 :path=/a"), w.path(9, span.HTTP2, "/a?b=s3cret"))...)
	r.send(w.answer(9, ":status=200")...)
	r.only("HTTP", unknown+"http.request.method=_OTHER http.request.method_original= url.path=/a url.query=b=REDACTED")
	for _, id := range []uint32{11, 13} {
		r.send(append(w.request(id, getFields+"/new"), w.path(id, span.HTTP2, "/other"))...)
		r.send(w.answer(id, ":status=201")...)
		r.only("GET", "url.full=http://shop/a/new http.response.status_code=201")
	}

	// Here only the requests were missed.
	w = newWire(2, span.Server)
	w.request(1, callFields)
	r.send(w.roundTrip(3, callFields, callHead, "grpc-status=0")...)
	r.only("grpc", "rpc.method=_OTHER rpc.method_original= rpc.status_code=OK underspan.unknown=method")
	if faults := r.Losses().Faults; faults["method_unknown"] != 3 || faults["status_unknown"] != 2 {
		t.Errorf("the faults are %v", faults)
	}
}

// nghttp2 gives a path no entry, so that alone is known.
func TestAnUnknownStatusIsNoSuccess(t *testing.T) {
	const post, failure = ":method=POST content-type=application/grpc :path=/pay.Bank/", callHead + " grpc-status=14"
	r, w := newRig(t), newWire(1, span.Server)
	w.roundTrip(1, post+"Warm", failure)

	r.send(w.roundTrip(3, post+"A", failure)...)
	r.only("POST", "http.response.status_code= error.type= underspan.unknown=status")
	r.send(w.roundTrip(5, post+"B", callHead, "grpc-status=14")...)
	r.only("pay.Bank/B", "rpc.status_code= http.response.status_code= underspan.unknown=status")
	r.send(w.roundTrip(7, post+"C", failure)...)
	r.only("pay.Bank/C", "rpc.status_code= http.response.status_code= underspan.unknown=status")

	// A body that ends the stream leaves no room for a status of gRPC's.
	events := w.roundTrip(9, post+"1", callHead)
	events[len(events)-1].Sizes = span.Sizes{Response: 1, HasResponse: true}
	r.send(events...)
	if s := r.spans[0]; s.Unknown != 0 || values(s, "http.response.status_code") != "200" {
		t.Errorf("got %+v", s)
	}
}

func TestALostPieceSpoilsNoLaterField(t *testing.T) {
	for lost := range 3 {
		r, w := newRig(t), newWire(1, span.Server)
		r.send(w.roundTrip(1, ":path=/one", ":status=200")...)
		w.piece = 2
		events := w.roundTrip(3, ":path=/two", ":status=200")
		r.send(slices.Delete(events, lost, lost+1)...)
		// Had the table been kept, the index of /two would give /one.
		r.send(slices.Concat(w.roundTrip(5, ":path=/two", ":status=200"), w.roundTrip(7, ":path=/new"), w.roundTrip(9, ":path=/new"))...)
		want := []string{"/one 200", "200", "200", "/new", "/new"}
		if lost == 2 {
			want = slices.Delete(want, 1, 2)
		}
		r.expect(want...)
	}
}

func TestLongAndMalformedBlocks(t *testing.T) {
	r, w := newRig(t), newWire(1, span.Server)
	r.send(w.roundTrip(1, "cookie="+strings.Repeat("~", 64<<10)+" "+getFields, ":status=200")...)
	r.only("GET", "url.path=/a")
	r.send(w.roundTrip(3, getFields+" cookie="+strings.Repeat("~", http2.MaxBlock)+" user-agent=late", ":status=200")...)
	r.only("GET", "url.path=/a user_agent.original=")
	r.send(w.roundTrip(5, ":method=GET user-agent=late :path=/?"+strings.Repeat("s3cret", 4000), ":status=200")...)
	r.only("GET", "url.query=REDACTED… user_agent.original=")

	events := w.roundTrip(7, getFields+"/b", ":status=200")
	events[0].Data = append(events[0].Data, 0x80)
	r.send(append(events, w.close(event.PeerClosed))...)
	r.only("HTTP", "url.path= http.response.status_code=200")
	r.settled(map[string]uint64{"header_block_undecodable": 2, "method_unknown": 1})
}

func TestStreamsAndTablesExpire(t *testing.T) {
	r, w := newRig(t), newWire(1, span.Server)
	r.send(slices.Concat(w.request(1, getFields), w.request(3, getFields))...)
	r.send(w.path(5, span.GRPC, "/a/b"))
	for now := range int64(3) {
		r.Expire((now+1)*second, func(_ event.Conn, id uint32) bool { return id <= 1 })
	}
	r.send(slices.Concat(w.answer(3, ":status=201"), w.answer(1, ":status=201"), w.request(7, getFields))...)
	r.expect("/a 201")
	r.Expire(10*second, never)
	r.send(w.answer(7, ":status=201")...)
	r.expect("/a 201")
	r.Expire(20*second, never)
	r.Expire(30*second, never)
	r.settled(nil)

	r.send(append(w.request(9, getFields), w.path(11, span.GRPC, "/a/b"))...)
	r.Close()
	r.settled(map[string]uint64{"open_at_shutdown": 1})
}

func TestTheLargestTableMakesRoom(t *testing.T) {
	r, w := newRig(t), newWire(0, span.Server)
	for n := range maxDecoderBytes / http2.MaxBlock {
		r.send(event.Event{Kind: event.Block, Conn: conn(1 + n), Piece: event.Piece{First: true}, Data: make([]byte, http2.MaxBlock)})
	}
	r.send(w.request(1, ":path=/kept")...)
	if dropped := r.Losses().Faults["header_table_dropped"]; dropped == 0 || r.conns.find(conn(0)).size == 0 {
		t.Errorf("%d tables were dropped, and the active one has %d bytes", dropped, r.conns.find(conn(0)).size)
	}
}

func TestBoundsOfHTTP2(t *testing.T) {
	for name, c := range map[string]struct {
		fits   int
		fields string
	}{"streams": {maxOpen, ""}, "text": {maxOpenBytes / 4000, ":path=/" + strings.Repeat("a", 3999)}} {
		t.Run(name, func(t *testing.T) {
			r, w := newRig(t), newWire(1, span.Server)
			for n := range c.fits + 2 {
				r.send(w.request(uint32(2*n+1), c.fields)...)
			}
			r.send(w.close(event.FramingLost))
			r.settled(map[string]uint64{"too_many_open": 2})
		})
	}
	for name, c := range map[string]struct {
		fits   int
		e      event.Event
		reason string
		lost   uint64
	}{
		"connections": {maxConns, newWire(0, span.Server).request(1, "")[0], "too_many_open", 2},
		"tables": {maxDecoderBytes / http2.MaxBlock,
			event.Event{Kind: event.Block, Piece: event.Piece{First: true}, Data: make([]byte, http2.MaxBlock)}, "header_table_dropped",
			maxDecoderBytes/http2.MaxBlock/8 + 1},
	} {
		t.Run(name, func(t *testing.T) {
			r := newRig(t)
			for n := range c.fits + 2 {
				c.e.Conn = conn(n)
				r.send(c.e)
			}
			r.Expire(second, never)
			r.Expire(3*second, never)
			r.settled(map[string]uint64{c.reason: c.lost})
		})
	}
}
