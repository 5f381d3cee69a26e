package correlate

import (
	"fmt"
	"math/rand/v2"
	"strconv"
	"strings"
	"testing"
	"unicode/utf8"

	"github.com/underspan/underspan/internal/event"
	"github.com/underspan/underspan/internal/span"
)

// Odd seeds lose events. Each span must then say the truth about its own stream, or nothing.
func TestInterleavedStreams(t *testing.T) {
	for seed := range uint64(20) {
		random, r, lossy := rand.New(rand.NewPCG(seed, 4)), newRig(t), seed%2 == 1
		wires := []*wire{newWire(0, span.Server), newWire(1, span.Client), newWire(2, span.Client)}
		path := func(n int) string { return fmt.Sprint("/", n%37) }
		status := func(n int) string { return strconv.Itoa(200 + n%23) }
		const total = 600
		var open []int
		for next := 0; next < total || len(open) > 0; {
			var events []event.Event
			if next < total && (len(open) == 0 || random.IntN(3) > 0) {
				w := wires[next%3]
				w.piece = 1 + random.IntN(60)
				events = w.request(uint32(2*next+1), fmt.Sprint(":method=PUT :authority=h :path=", path(next), " x-id=", next))
				events[len(events)-1].Time = int64(next)
				open, next = append(open, next), next+1
			} else {
				i := random.IntN(len(open))
				n := open[i]
				open[i], open = open[len(open)-1], open[:len(open)-1]
				events = wires[n%3].answer(uint32(2*n+1), ":status=103", ":status="+status(n))
			}
			for _, e := range events {
				if !lossy || random.IntN(100) > 0 {
					r.send(e)
				}
			}
		}
		if len(r.spans) < total*9/10 || !lossy && len(r.spans) != total {
			t.Fatalf("seed %d: %d spans of %d", seed, len(r.spans), total)
		}
		for _, s := range r.spans {
			n := int(s.Start)
			for got, want := range map[string]string{
				strings.TrimPrefix(values(s, "url.path", "url.full"), "http://h"): path(n), values(s, "http.response.status_code"): status(n),
			} {
				if got != want && (got != "" || !lossy) {
					t.Fatalf("seed %d, stream %d: got %q, want %q", seed, n, got, want)
				}
			}
		}
		r.Expire(second, never)
		r.Expire(3*second, never)
		if lossy {
			r.lost[methodUnknown].Store(0)
			r.lost[statusUnknown].Store(0)
		}
		r.settled(nil)
	}
}

// FuzzHTTP2Events reads events of two bytes and their data.
func FuzzHTTP2Events(f *testing.F) {
	f.Add([]byte("\x18\x25\x82\x44\x02/a\x39\x21\x88\x02\x20"))
	f.Add([]byte("\x25\x44/a/b\x38\x41\x83\x19\x4f\x40\x0bgrpc-status\x015\x04\x40"))
	kinds := [8]event.Kind{event.Request, event.Block, event.Response, event.Reset, event.Abort, event.Path, event.Block, event.Request}
	f.Fuzz(func(t *testing.T, input []byte) {
		r, requests := newRig(t), 0
		var serials [2]uint16
		for len(input) >= 2 {
			flags, id, n := input[0], input[1]>>5, min(int(input[1]&31), len(input)-2)
			out := flags >> 5 & 1
			e := event.Event{
				Kind: kinds[flags&7], Seq: uint32(id), Protocol: span.HTTP2, Role: span.Server + span.Kind(out), Data: input[2 : 2+n],
				Conn: conn(int(flags >> 7)), Status: n, Cause: event.PeerClosed, Endpoints: tcp,
				Piece: event.Piece{First: flags&8 != 0, Last: flags&16 != 0, Outgoing: out == 1, Serial: serials[out]},
			}
			switch e.Kind {
			case event.Path:
				e.Protocol += span.Protocol(out)
			case event.Request:
				requests++
				fallthrough
			case event.Block:
				serials[out] += 1 + uint16(flags>>6&1)
			}
			r.send(e)
			input = input[2+n:]
		}
		r.send(abort(0, 0, 0, event.PeerClosed, 0), abort(1, 0, 0, event.PeerClosed, 0))
		if r.holdsNothing(); len(r.spans) > requests {
			t.Fatalf("%d spans of %d requests", len(r.spans), requests)
		}
		for _, s := range r.spans {
			seen := map[string]bool{}
			for _, a := range s.Attrs {
				if seen[a.Key] || !a.IsInt && a.Str == "" || !utf8.ValidString(a.Str) || s.Name == "" {
					t.Fatalf("bad %s in %+v", a.Key, s)
				}
				seen[a.Key] = true
			}
		}
	})
}

// BenchmarkStream takes gRPC calls from request to span, among others that are open on the same connection.
func BenchmarkStream(b *testing.B) {
	for _, open := range []uint32{1, 64, 1000, 50_000} {
		b.Run(fmt.Sprint("open=", open), func(b *testing.B) {
			c, w := New(func(uint32) *span.Resource { return resource }, func(*span.Span) {}), newWire(0, span.Server)
			first := w.roundTrip(0, callFields, callHead, "grpc-status=0")
			for i := range first {
				c.Handle(&first[i])
			}
			events, n := w.roundTrip(0, callFields, callHead, "grpc-status=0"), uint32(0)
			step := func() {
				n++
				events[0].Seq, events[1].Seq, events[2].Seq, events[3].Seq = n, n-open, n-open, n-open
				for i := range events {
					c.Handle(&events[i])
				}
				events[0].Piece.Serial++
				events[1].Piece.Serial += 2
				events[2].Piece.Serial += 2
			}
			for range open {
				step()
			}
			b.ReportAllocs()
			for b.Loop() {
				step()
			}
		})
	}
}
