package correlate

import (
	"fmt"
	"math/rand/v2"
	"slices"
	"strings"
	"testing"

	"github.com/underspan/underspan/correlate/internal/protocol/fastcgi"
	"github.com/underspan/underspan/correlate/internal/protocol/http2"
	"github.com/underspan/underspan/correlate/internal/protocol/redis"
	"github.com/underspan/underspan/internal/event"
	"github.com/underspan/underspan/internal/span"
)

// peer makes the events of a connection on which request n, from 1, may be begun and answered.
type peer struct {
	begin, answer func(n uint32) []event.Event
	abort         func(event.Cause) event.Event
	// counts says that the correlator, and not the kernel, counts the requests whose end is lost.
	counts bool
}

var peers = map[string]func(on int) peer{
	"HTTP/1": func(on int) peer {
		return peer{
			begin:  func(n uint32) []event.Event { return []event.Event{get(on, n, "/")} },
			answer: func(n uint32) []event.Event { return []event.Event{reply(on, n, 200)} },
			abort:  func(cause event.Cause) event.Event { return abort(on, 0, 0, cause, 0) },
		}
	},
	"HTTP/2": func(on int) peer {
		w := newWire(on, span.Server)
		return peer{
			begin:  func(n uint32) []event.Event { return w.request(n, getFields) },
			answer: func(n uint32) []event.Event { return w.answer(n, ":status=200") },
			abort:  w.close,
		}
	},
	"Redis": func(on int) peer {
		return peer{
			begin:  func(n uint32) []event.Event { return []event.Event{command(on, event.Call, n, "PING")} },
			answer: func(n uint32) []event.Event { return []event.Event{command(on, event.MessageEnd, n, "")} },
			abort: func(cause event.Cause) event.Event {
				return event.Event{Kind: event.Hangup, Conn: conn(on), Cause: cause}
			},
			counts: true,
		}
	},
}

// command returns the first part of a Redis command or, for a MessageEnd, its reply.
func command(on int, kind event.Kind, n uint32, data string) event.Event {
	return event.Event{
		Kind: kind, Conn: conn(on), Role: span.Client, Endpoints: tcp, Data: []byte(data),
		Message: event.Message{Protocol: redis.Protocol.Framer, Key: uint64(n), First: true, Reply: kind == event.MessageEnd},
	}
}

// lost is what the correlator counts for n requests whose end is lost.
func (p peer) lost(reason string, n uint64) map[string]uint64 {
	if !p.counts {
		return nil
	}
	return map[string]uint64{reason: n}
}

func eachProtocol(t *testing.T, test func(*rig, peer)) {
	for name, newPeer := range peers {
		t.Run(name, func(t *testing.T) { test(newRig(t), newPeer(0)) })
	}
}

func (r *rig) count(want int) {
	r.t.Helper()
	if len(r.spans) != want {
		r.t.Errorf("got %d spans, want %d", len(r.spans), want)
	}
	r.spans = nil
}

func TestAnAbortFailsWhatIsOpenUnlessItsOutcomeIsUnknown(t *testing.T) {
	eachProtocol(t, func(r *rig, p peer) {
		r.send(slices.Concat(p.begin(1), p.begin(2), []event.Event{p.abort(event.PeerClosed)})...)
		if len(r.spans) != 2 || values(r.spans[1], "error.type") != "connection_closed" {
			r.t.Errorf("got %+v", r.spans)
		}
		r.send(append(p.begin(3), p.abort(event.FramingLost))...)
		r.count(2)
		r.settled(p.lost("framing_lost", 1))
	})
}

func TestWhatTheKernelHasAgainDoesNotExpire(t *testing.T) {
	eachProtocol(t, func(r *rig, p peer) {
		r.send(p.begin(1)...)
		for i, pending := range []func(event.Conn, uint32) bool{never, always, never, always} {
			r.Expire(int64(i+1)*10*second, pending)
		}
		r.send(append(p.answer(1), p.abort(event.PeerClosed))...)
		r.count(1)
		r.settled(nil)
	})
}

func TestWhatTheKernelHasForgottenExpires(t *testing.T) {
	eachProtocol(t, func(r *rig, p peer) {
		r.send(append(p.begin(1), p.begin(2)...)...)
		r.Expire(second, never)
		r.Expire(second+endGrace, never)
		r.settled(p.lost("ring_full", 2))
	})
}

func TestOnlyWhatTheKernelHasIsOpenAtShutdown(t *testing.T) {
	eachProtocol(t, func(r *rig, p peer) {
		r.send(p.begin(1)...)
		r.Expire(second, never)
		r.Close()
		r.settled(p.lost("ring_full", 1))
	})
	eachProtocol(t, func(r *rig, p peer) {
		r.send(p.begin(1)...)
		r.Expire(second, always)
		r.Close()
		r.settled(map[string]uint64{"open_at_shutdown": 1})
	})
}

func TestAPipelineMayHaveAnyDepth(t *testing.T) {
	const depth = 2 * maxUnsorted
	eachProtocol(t, func(r *rig, p peer) {
		for _, events := range []func(uint32) []event.Event{p.begin, p.answer} {
			for n := range uint32(depth) {
				r.send(events(n + 1)...)
			}
		}
		r.count(depth)
		r.Expire(second, always)
		if c := r.conns.find(conn(0)); c != nil && cap(c.open.room) > 16 {
			r.t.Errorf("an idle connection keeps room for %d requests", cap(c.open.room))
		}
	})
}

// The end of the first protocol was lost. Its request must not take an answer or a failure of the second.
func TestAConnectionChangesItsProtocol(t *testing.T) {
	for first, newFirst := range peers {
		for second, newSecond := range peers {
			if first == second {
				continue
			}
			t.Run(first+" to "+second, func(t *testing.T) {
				r, a, b := newRig(t), newFirst(0), newSecond(0)
				r.send(slices.Concat(a.begin(1), a.begin(2), b.begin(1), b.answer(1), []event.Event{b.abort(event.PeerClosed)})...)
				r.count(1)
				r.settled(a.lost("ring_full", 2))
				if a.counts != b.counts {
					r.send(append(newFirst(0).begin(1), b.abort(event.PeerClosed))...)
					r.count(0)
					r.settled(a.lost("ring_full", 3))
				}
			})
		}
	}
}

func TestAPathEndsNoRequestOfAnotherProtocol(t *testing.T) {
	r := newRig(t)
	r.send(get(0, 1, "/a"), newWire(0, span.Client).path(1, span.GRPC, "/b/c"), reply(0, 1, 200))
	r.expect("/a 200")
	r.settled(nil)
}

func TestPathsKeepNoConnectionThatTheKernelHasForgotten(t *testing.T) {
	r, w := newRig(t), newWire(0, span.Client)
	for i := range uint32(2) {
		path := w.path(1+2*i, span.GRPC, "/b/c")
		path.Time = int64(1+i) * 10 * second
		r.send(path)
		r.Expire(path.Time, never)
	}
	r.settled(nil)
}

func TestAllProtocolsShareOneBudget(t *testing.T) {
	r := newRig(t)
	for n := range uint32(maxOpen) {
		r.send(get(0, n, "/"))
	}
	for _, newPeer := range peers {
		p := newPeer(1)
		r.send(append(p.begin(1), p.abort(event.PeerClosed))...)
	}
	r.send(abort(0, 0, 0, event.FramingLost, 0))
	r.count(0)
	r.settled(map[string]uint64{"too_many_open": uint64(len(peers))})
}

func TestAMessageWithNoRoomIsDecodedAsFarAsItGoes(t *testing.T) {
	r, head := newRig(t), split(get(0, 0, "/a HTTP/1.1\r\nX: "+strings.Repeat("x", 9000)), 20, 9000)
	first := command(1, event.MessagePart, 1, "$4\r\nPING\r\n")
	more, last := command(1, event.MessagePart, 1, strings.Repeat("x", 9000)), command(1, event.Call, 1, "")
	more.Message.First, last.Message.First = false, false
	r.send(head[0], first)
	for on := 2; r.used.partBytes+8192 <= maxPartBytes; on++ {
		r.send(command(on, event.MessagePart, 1, strings.Repeat("x", 8192)))
	}
	r.send(head[1], head[2], reply(0, 0, 200), more, last, command(1, event.MessageEnd, 1, ""))
	if len(r.spans) != 2 || values(r.spans[0], "url.path") != "/a" || r.spans[1].Name != "PING" {
		t.Errorf("got %+v", r.spans)
	}
	r.Close()
	r.settled(map[string]uint64{"message_cut": 2})
}

func TestAStreamOutlivesDetailsThatHaveNoRoom(t *testing.T) {
	r, w := choosing(t, "none", "*"), newWire(1, span.Server)
	r.send(w.request(1, ":method=GET")...)
	taken := maxOpenBytes - r.used.openBytes
	r.used.openBytes += taken
	r.send(w.path(1, span.HTTP2, "/a"))
	r.send(append(w.answer(1, ":status=200 etag=1"), w.close(event.PeerClosed))...)
	r.used.openBytes -= taken
	r.only("GET", "url.path= http.response.status_code=200 http.response.header.etag=")
	r.settled(map[string]uint64{"response_head_dropped": 1, "path_dropped": 1})
}

func TestPathsWaitForTheirStreams(t *testing.T) {
	r, w := newRig(t), newWire(1, span.Server)
	for id := range uint32(http2.MaxEarlyPaths + 1) {
		r.send(w.path(id+1, span.HTTP2, fmt.Sprint("/", id+1)))
	}
	for _, id := range []uint32{1, 7, http2.MaxEarlyPaths, http2.MaxEarlyPaths + 1} {
		r.send(w.roundTrip(id, ":method=GET", ":status=200")...)
	}
	r.expect("/1 200", "/7 200", fmt.Sprint("/", http2.MaxEarlyPaths, " 200"), "200")
	if size := r.conns.find(w.conn).size; size != 0 {
		t.Errorf("the paths of streams that never opened hold %d bytes", size)
	}
	r.send(w.close(event.PeerClosed))
	r.settled(map[string]uint64{"path_dropped": 1})
}

func TestAnyServersSpanIsBriefIfItCannotBeExported(t *testing.T) {
	for sampled, want := range map[bool]string{true: "GET /a curl 4000", false: "GET /a"} {
		r, e := newRig(t), command(0, event.Call, 1, "\x0e\x03REQUEST_METHODGET\x0b\x02REQUEST_URI/a\x0f\x04HTTP_USER_AGENTcurl")
		e.Message.Protocol, e.Role, e.Context.Sampled = fastcgi.Protocol.Framer, span.Server, sampled
		r.send(e, event.Event{Kind: event.Hangup, Conn: e.Conn, Cause: event.PeerClosed})
		if got := values(r.spans[0], "http.request.method", "url.path", "user_agent.original", "network.peer.port"); got != want {
			t.Errorf("got %q, want %q", got, want)
		}
	}
}

func TestQueueAgreesWithASlice(t *testing.T) {
	for seed := range uint64(50) {
		random := rand.New(rand.NewPCG(seed, 0))
		var q queue
		var want []*request
		var key uint64
		for range 1000 {
			switch n := random.IntN(100); {
			case n < 52 || len(want) == 0:
				r := new(request)
				if key += random.Uint64N(3); seed%2 == 1 && n == 0 {
					key /= 2
				}
				r.Key, want = key, append(want, r)
				q.push(r)
			case n < 98:
				i := random.IntN(len(want)) * (n % 2)
				want = slices.Delete(want, i, i+1)
				q.remove(i)
			default:
				gone := func(r *request) bool { return r.Key%5 == 0 }
				want = slices.DeleteFunc(want, gone)
				q.removeFunc(gone)
				q.shrink()
			}
			sought := key + 1 - random.Uint64N(20)
			if !slices.Equal(q.all(), want) || q.index(sought) != slices.IndexFunc(want, func(r *request) bool { return r.Key == sought }) {
				t.Fatalf("seed %d: has %d requests of %d, and key %d at %d", seed, q.len(), len(want), sought, q.index(sought))
			}
		}
	}
}

// FuzzProtocolsShareConnections mixes the events of all protocols on two connections. Every two bytes are one step.
func FuzzProtocolsShareConnections(f *testing.F) {
	f.Add([]byte{0, 0, 8, 1, 9, 1, 16, 2, 2, 1, 128, 0, 3, 0, 3, 0, 16, 3, 18, 3})
	f.Fuzz(func(t *testing.T, program []byte) {
		r, now, begun := newRig(t), second, 0
		for ; len(program) >= 2; program = program[2:] {
			op, n := program[0], uint32(program[1]%8)
			p := peers[[]string{"HTTP/1", "HTTP/2", "Redis"}[op>>3&15%3]](int(op >> 7))
			switch op % 4 {
			case 0:
				events := p.begin(n)
				events[0].Doubt.Unproven = op&4 != 0
				r.send(events...)
				begun++
			case 1:
				r.send(p.answer(n)...)
			case 2:
				r.send(p.abort(event.Cause(1 + n%4)))
			default:
				now += second
				r.Expire(now, func(_ event.Conn, seq uint32) bool { return seq == n })
			}
		}
		r.Close()
		accounted := len(r.spans)
		for _, n := range r.Losses().Requests {
			accounted += int(n)
		}
		if r.holdsNothing(); accounted > begun {
			t.Fatalf("%d requests came to %d spans and losses", begun, accounted)
		}
	})
}
