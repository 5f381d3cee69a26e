package correlate

import (
	"fmt"
	"maps"
	"math"
	"net/netip"
	"reflect"
	"slices"
	"strings"
	"syscall"
	"testing"
	"time"

	"github.com/underspan/underspan/internal/conf"
	"github.com/underspan/underspan/internal/event"
	"github.com/underspan/underspan/internal/span"
)

const second = int64(time.Second)

var (
	resource = &span.Resource{Service: "shop"}
	tcp      = event.Endpoints{Local: netip.MustParseAddrPort("10.0.0.1:80"), Remote: netip.MustParseAddrPort("10.0.0.2:4000")}
)

// rig is a Correlator that keeps its spans.
type rig struct {
	*Correlator
	t     testing.TB
	spans []span.Span
}

func newRig(t testing.TB) *rig {
	r := &rig{t: t}
	r.Correlator = New(func(uint32) *span.Resource { return resource }, func(s *span.Span) {
		kept := *s
		kept.Attrs = slices.Clone(s.Attrs)
		r.spans = append(r.spans, kept)
	})
	r.Configure(conf.Spans{Routes: conf.Routes{NoGuessing: true}})
	return r
}

// send overwrites each event's data afterwards, as the ring does.
func (r *rig) send(events ...event.Event) {
	for _, e := range events {
		e.Data = slices.Clone(e.Data)
		r.Handle(&e)
		clear(e.Data)
	}
}

func conn(n int) event.Conn { return event.Conn{Socket: uint64(n / 2), Generation: uint32(n % 2)} }

func get(on int, seq uint32, path string) event.Event {
	return event.Event{
		Kind: event.Request, Conn: conn(on), Seq: seq, Protocol: span.HTTP, Role: span.Server, Endpoints: tcp,
		Data: []byte("GET " + path + " HTTP/1.1\r\nHost: shop\r\n\r\n"),
	}
}

func reply(on int, seq uint32, status int) event.Event {
	return event.Event{Kind: event.Response, Conn: conn(on), Seq: seq, Status: status}
}

func abort(on int, seq uint32, status int, cause event.Cause, errno syscall.Errno) event.Event {
	return event.Event{Kind: event.Abort, Conn: conn(on), Seq: seq, Status: status, Cause: cause, Errno: errno}
}

// split cuts a Request into Fragments and a Request, at offsets that ascend.
func split(e event.Event, at ...int) (parts []event.Event) {
	for _, end := range at {
		parts = append(parts, event.Event{Kind: event.Fragment, Conn: e.Conn, Seq: e.Seq, Offset: e.Offset, Data: e.Data[:end-e.Offset]})
		e.Offset, e.Data = end, e.Data[end-e.Offset:]
	}
	return append(parts, e)
}

// values joins those of the attributes that s has.
func values(s span.Span, keys ...string) string {
	var found []string
	for _, key := range keys {
		for _, a := range s.Attrs {
			if a.Key == key && a.IsInt {
				found = append(found, fmt.Sprint(a.Int))
			} else if a.Key == key {
				found = append(found, a.Str)
			}
		}
	}
	return strings.Join(found, " ")
}

// expect takes the spans so far, and compares each one's path, status and error.
func (r *rig) expect(want ...string) {
	r.t.Helper()
	var got []string
	for _, s := range r.spans {
		got = append(got, values(s, "url.path", "http.response.status_code", "error.type"))
		if s.Failed != (values(s, "error.type") != "") {
			r.t.Errorf("Failed disagrees with error.type in %+v", s)
		}
	}
	if r.spans = nil; !slices.Equal(got, want) {
		r.t.Errorf("got spans %q, want %q", got, want)
	}
}

func (r *rig) holdsNothing() {
	r.t.Helper()
	if listed := len(slices.Collect(r.conns.all)); listed != 0 || r.conns.len != 0 || r.used != (budget{}) {
		r.t.Errorf("still has %d connections, counts %d, and uses %+v", listed, r.conns.len, r.used)
	}
}

// settled checks that nothing is held, and that these are all the losses.
func (r *rig) settled(want map[string]uint64) {
	r.t.Helper()
	r.holdsNothing()
	losses := r.Losses()
	maps.Copy(losses.Requests, losses.Faults)
	maps.DeleteFunc(losses.Requests, func(_ string, n uint64) bool { return n == 0 })
	if !maps.Equal(losses.Requests, want) {
		r.t.Errorf("got losses %v, want %v", losses.Requests, want)
	}
}

func always(event.Conn, uint32) bool { return true }
func never(event.Conn, uint32) bool  { return false }

func TestWholeSpanAcrossAClockStep(t *testing.T) {
	r, begin, end := newRig(t), get(1, 0, "/a"), reply(1, 0, 200)
	begin.Time, end.Time = 5, 12
	begin.Context = event.Context{TraceID: span.TraceID{1}, ID: span.ID{2}, Parent: span.ID{3}, Sampled: true, Source: event.FromHeader}
	r.SetClock(1000)
	r.send(begin)
	r.SetClock(-second)
	r.send(end, begin, end)
	want := span.Span{
		TraceID: span.TraceID{1}, ID: span.ID{2}, Parent: span.ID{3}, RemoteParent: true, Sampled: true,
		Kind: span.Server, Protocol: span.HTTP, Name: "GET", Start: 1005, End: 1012, Resource: resource,
		Attrs: []span.Attr{
			span.String("http.request.method", "GET"), span.String("url.scheme", "http"), span.String("url.path", "/a"),
			span.String("server.address", "shop"), span.String("client.address", "10.0.0.2"),
			span.String("network.protocol.version", "1.1"), span.String("network.peer.address", "10.0.0.2"),
			span.Int("network.peer.port", 4000), span.String("underspan.parent.source", "header"),
			span.Int("http.response.status_code", 200),
		},
	}
	later := want
	later.Start, later.End, later.Cached = 5-second, 12-second, r.spans[1].Cached
	if !reflect.DeepEqual(r.spans, []span.Span{want, later}) {
		t.Errorf("got  %+v\nwant %+v", r.spans, []span.Span{want, later})
	}
}

func TestStatus(t *testing.T) {
	for role, want := range map[span.Kind][]string{
		span.Server: {"/", "/ 101", "/ 399", "/ 400", "/ 499", "/ 500 500", "/ 999 999"},
		span.Client: {"", "101", "399", "400 400", "499 499", "500 500", "999 999"},
	} {
		r, e := newRig(t), get(1, 0, "/")
		e.Role = role
		for _, status := range []int{0, 101, 399, 400, 499, 500, 999} {
			r.send(e, reply(1, 0, status))
		}
		r.expect(want...)
	}
}

func TestParentSource(t *testing.T) {
	for source, want := range map[event.Source]string{
		event.NoParent: " false true", event.FromHeader: "header true true", event.FromSameNode: "same_node true true",
		event.FromTCPOption: "tcp_option true true", event.FromThread: "thread false true",
		event.FromGoroutine: "goroutine false true", event.FromGoContext: "go_context false true",
		event.FromForwardedHeader: "forwarded_header false true", event.FromApplication: " false false",
	} {
		r, e := newRig(t), get(1, 0, "/")
		e.Context = event.Context{Parent: span.ID{1}, Sampled: true, Source: source}
		r.send(e, reply(1, 0, 200))
		s := r.spans[0]
		if got := fmt.Sprintf("%s %t %t", values(s, "underspan.parent.source"), s.RemoteParent, s.Sampled); got != want {
			t.Errorf("source %d: name, remote and sampled are %q, want %q", source, got, want)
		}
	}
}

func TestOnlyASpanThatCanBeExportedIsDescribedInFull(t *testing.T) {
	const labels, rest = "GET https 1.1 /a 500 500", "shop curl 10.0.0.2 4000 b=REDACTED"
	for _, c := range []struct {
		sampled bool
		keep    conf.Keep
		rest    string
	}{{true, conf.Keep{}, rest}, {false, conf.Keep{Errors: true}, rest}, {false, conf.Keep{}, ""}} {
		r, e := newRig(t), get(1, 0, "")
		r.Configure(conf.Spans{Keep: c.keep, Routes: conf.Routes{Templates: []conf.Template{"/a"}}})
		e.Data, e.Context.Sampled = []byte("GET /a?b=1 HTTP/1.1\r\nHost: shop\r\nUser-Agent: curl\r\nX-Forwarded-Proto: https\r\n\r\n"), c.sampled
		r.send(e, reply(1, 0, 500))
		s := r.spans[0]
		if got := values(s, "http.request.method", "url.scheme", "network.protocol.version", "http.route", "http.response.status_code", "error.type"); got != labels {
			t.Errorf("%+v: the labels are %q", c, got)
		}
		if got := values(s, "server.address", "user_agent.original", "client.address", "network.peer.port", "url.query"); got != c.rest {
			t.Errorf("%+v: the rest is %q", c, got)
		}
	}
}

func TestCarrierComesWithTheEnd(t *testing.T) {
	r := newRig(t)
	answered, reset := reply(1, 0, 200), abort(1, 1, 0, event.PeerClosed, 0)
	answered.Carrier, reset.Carrier = span.InsertedHeader, span.TCPOption
	r.send(get(1, 0, "/a"), get(1, 1, "/b"), get(1, 2, "/c"), answered, reset)
	var got []span.Carrier
	for _, s := range r.spans {
		got = append(got, s.Carrier)
	}
	if want := []span.Carrier{span.InsertedHeader, span.TCPOption, span.UnknownCarrier}; !slices.Equal(got, want) {
		t.Errorf("got the carriers %v, want %v", got, want)
	}
}

func TestUnixSocket(t *testing.T) {
	for role, key := range map[span.Kind]string{span.Server: "network.local.address", span.Client: "network.peer.address"} {
		r, e := newRig(t), get(1, 0, "/")
		e.Role, e.Endpoints, e.Context.Sampled = role, event.Endpoints{Unix: true, Path: "@\xff"}, true
		r.send(e, reply(1, 0, 200))
		if got := values(r.spans[0], "network.transport", key, "network.peer.port"); got != "unix @\uFFFD" {
			t.Errorf("got %q", got)
		}
	}
}

func TestConnectFailed(t *testing.T) {
	r := newRig(t)
	r.send(event.Event{Kind: event.ConnectFailed, Began: 3, Time: 9, Endpoints: tcp, Cause: event.SocketError, Errno: syscall.ECONNREFUSED})
	s := r.spans[0]
	if got := values(s, "server.address", "server.port", "network.transport"); got != "10.0.0.2 4000 tcp" ||
		s.Name != "connect" || s.Kind != span.Client || s.Protocol != span.TCP || s.Start != 3 || s.End != 9 {
		t.Errorf("got %+v", s)
	}
	r.expect("ECONNREFUSED")
}

func TestPipelineWhoseNumbersWrap(t *testing.T) {
	const last = math.MaxUint32
	r := newRig(t)
	r.send(get(0, last, "/a"), get(1, last, "/other"), get(0, 0, "/b"), get(0, 1, "/c"), get(0, 2, "/d"))
	r.send(reply(0, last, 200), reply(0, 0, 204), abort(0, 1, 503, event.SocketError, syscall.ECONNRESET), reply(1, last, 200))
	r.expect("/a 200", "/b 204", "/c 503 ECONNRESET", "/d ECONNRESET", "/other 200")
	r.settled(nil)
}

func TestAbortCauses(t *testing.T) {
	r := newRig(t)
	for _, cause := range []event.Cause{event.PeerClosed, event.LocalClosed, event.FramingLost, event.SocketError} {
		r.send(get(1, 0, "/"), split(get(1, 1, "/"), 3)[0], abort(1, 0, 0, cause, 0))
	}
	r.expect("/ connection_closed", "/ cancelled", "/ _OTHER")
	r.settled(nil)
}

func TestLostEventsGiveNoSpanAndNoSecondCount(t *testing.T) {
	parts := split(get(1, 0, "/lost"), 5, 10)
	for name, events := range map[string][]event.Event{
		"request":              {reply(1, 0, 200)},
		"first fragment":       {parts[1], parts[2], reply(1, 0, 200)},
		"middle fragment":      {parts[0], parts[2], reply(1, 0, 200)},
		"two halves of heads":  {parts[0], split(get(1, 1, "/next"), 5)[1], reply(1, 1, 200)},
		"response, then abort": {get(1, 0, "/lost"), abort(1, 1, 0, event.PeerClosed, 0)},
		"two responses":        {get(1, 0, "/lost"), reply(1, 1, 200)},
		"end, then new count":  {get(1, 7, "/lost"), get(1, 0, "/lost"), abort(1, 0, 0, event.FramingLost, 0)},
	} {
		t.Run(name, func(t *testing.T) {
			r := newRig(t)
			r.send(events...)
			r.expect()
			r.settled(nil)
		})
	}
}

func TestHeadSplitAnywhere(t *testing.T) {
	r, e := newRig(t), get(1, 0, "/a")
	for i := 1; i <= len(e.Data); i++ {
		for j := i; j <= len(e.Data); j++ {
			r.send(append(split(e, i, j), reply(1, 0, 200))...)
			r.expect("/a 200")
		}
	}
	r.settled(nil)
}

func TestHeadLongerThanTheKernelSends(t *testing.T) {
	r, e := newRig(t), get(1, 0, "/a HTTP/1.1\r\nCookie: "+strings.Repeat("x", 2*event.MaxHead))
	for _, offset := range []int{event.MaxHead, len(e.Data)} {
		parts := split(e, 4096, event.MaxHead)
		parts[2].Offset, parts[2].Data = offset, nil
		r.send(append(parts, reply(1, 0, 200))...)
		r.expect("/a 200")
	}
	r.settled(nil)
}

func TestUndecodable(t *testing.T) {
	r, noMethod, noProtocol := newRig(t), get(1, 0, "/"), get(1, 1, "/")
	noMethod.Data, noProtocol.Protocol = nil, 200
	r.send(noMethod, reply(1, 0, 200), noProtocol, reply(1, 1, 200))
	r.expect()
	r.settled(map[string]uint64{"undecodable": 2})
}

func TestExpireKeepsWhatTheKernelHas(t *testing.T) {
	r, parts := newRig(t), split(get(2, 0, "/slow-head"), 5)
	r.send(get(1, 0, "/slow"), parts[0])
	for hour := range int64(5) {
		r.Expire((hour+1)*3600*second, always)
	}
	r.send(reply(1, 0, 200), parts[1], reply(2, 0, 200))
	r.expect("/slow 200", "/slow-head 200")
}

func TestExpireWaitsForABacklog(t *testing.T) {
	r := newRig(t)
	r.send(get(1, 0, "/late"), get(2, 0, "/lost"))
	for i := range int64(5) {
		r.send(event.Event{Kind: event.Response, Time: i})
		r.Expire((i+1)*5*second, never)
	}
	r.send(reply(1, 0, 200), event.Event{Kind: event.Response, Time: 29 * second})
	r.Expire(30*second, never)
	r.expect("/late 200")
	r.settled(nil)
}

func TestExpireOnAnIdleRing(t *testing.T) {
	r := newRig(t)
	r.send(get(1, 0, "/lost"), split(get(2, 0, "/"), 5)[0])
	r.Expire(second, never)
	r.Expire(second+endGrace, never)
	r.expect()
	r.settled(map[string]uint64{"head_expired": 1})
}

func TestCloseCountsWhatTheKernelHasNot(t *testing.T) {
	r := newRig(t)
	r.send(get(1, 0, "/lost"), get(1, 1, "/open"), get(2, 1, "/open"), split(get(3, 0, "/"), 5)[0])
	r.Expire(second, func(_ event.Conn, seq uint32) bool { return seq == 1 })
	r.Close()
	r.Close()
	r.expect()
	r.settled(map[string]uint64{"open_at_shutdown": 2})
}

func TestBounds(t *testing.T) {
	long := "/" + strings.Repeat("x", 4000)
	for name, c := range map[string]struct {
		most int
		// parts returns the events of request i. The first of every request is sent before the others.
		parts func(i int) []event.Event
	}{
		"requests":   {maxOpen, func(i int) []event.Event { return []event.Event{get(i, 0, "/")} }},
		"text":       {maxOpenBytes / len(long), func(i int) []event.Event { return []event.Event{get(i, 0, long)} }},
		"pipeline":   {maxOpen, func(i int) []event.Event { return []event.Event{get(0, uint32(i), "/")} }},
		"heads":      {maxConns, func(i int) []event.Event { return split(get(i, 0, "/"), 5) }},
		"head bytes": {maxPartBytes / len(long), func(i int) []event.Event { return split(get(i, 0, long), len(long)) }},
	} {
		t.Run(name, func(t *testing.T) {
			r, sent := newRig(t), c.most+10
			var rest, ends []event.Event
			for i := range sent {
				parts := c.parts(i)
				r.send(parts[0])
				rest = append(rest, parts[1:]...)
				ends = append(ends, event.Event{Kind: event.Response, Conn: parts[0].Conn, Seq: parts[0].Seq, Status: 200})
			}
			r.send(append(rest, ends...)...)
			if len(r.spans) > c.most || len(r.spans) < c.most*9/10 || max(len(r.spare), r.conns.spares) > maxSpare {
				t.Errorf("held %d, want up to %d; keeps %d spare", len(r.spans), c.most, len(r.spare))
			}
			r.settled(map[string]uint64{"too_many_open": uint64(sent - len(r.spans))})
		})
	}
}
