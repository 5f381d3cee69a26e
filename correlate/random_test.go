package correlate

import (
	"fmt"
	"math"
	"math/rand/v2"
	"slices"
	"testing"

	"github.com/underspan/underspan/internal/event"
	"github.com/underspan/underspan/internal/span"
)

// script plays the kernel for one connection. It returns the events that get through a ring that drops
// one in ten, and the spans of the requests that lose none.
func script(r *rand.Rand, on int) (events []event.Event, spans []string) {
	type pending struct {
		seq    uint32
		path   string
		intact bool
	}
	deliver := func(e event.Event) bool {
		if r.IntN(10) == 0 {
			return false
		}
		events = append(events, e)
		return true
	}
	var open []pending
	seq := math.MaxUint32 - r.Uint32N(20)
	for range r.IntN(40) {
		if len(open) > 0 && r.IntN(2) == 0 {
			status := 200 + r.IntN(200)
			if deliver(reply(on, open[0].seq, status)) && open[0].intact {
				spans = append(spans, fmt.Sprint(open[0].path, " ", status))
			}
			open = open[1:]
			continue
		}
		p := pending{seq, fmt.Sprintf("/%d/%d", on, seq), true}
		// Few places to cut, so that parts of different heads often fit together.
		for _, part := range split(get(on, seq, p.path), []int{8, 16, 24}[:r.IntN(4)]...) {
			p.intact = deliver(part) && p.intact
		}
		open, seq = append(open, p), seq+1
	}
	if deliver(abort(on, seq-uint32(len(open)), 0, event.PeerClosed, 0)) {
		for _, p := range open {
			if p.intact {
				spans = append(spans, p.path+" connection_closed")
			}
		}
	}
	return events, spans
}

func TestLossyRingGivesExactlyTheIntactRequests(t *testing.T) {
	for seed := range uint64(200) {
		random, r := rand.New(rand.NewPCG(seed, 0)), newRig(t)
		var streams [][]event.Event
		var want, got []string
		for on := range 8 {
			events, spans := script(random, on)
			streams, want = append(streams, events), append(want, spans...)
		}
		for len(streams) > 0 {
			if i := random.IntN(len(streams)); len(streams[i]) == 0 {
				streams = slices.Delete(streams, i, i+1)
			} else {
				r.send(streams[i][0])
				streams[i] = streams[i][1:]
			}
		}
		for _, s := range r.spans {
			got = append(got, values(s, "url.path", "http.response.status_code", "error.type"))
		}
		slices.Sort(got)
		if slices.Sort(want); !slices.Equal(got, want) {
			t.Fatalf("seed %d:\ngot  %q\nwant %q", seed, got, want)
		}
		r.Expire(second, never)
		r.Expire(3*second, never)
		r.lost[headExpired].Store(0) // a fault, not a second count of the request
		r.settled(nil)
	}
}

// FuzzHandle sends events in any order. Every four bytes are one event.
func FuzzHandle(f *testing.F) {
	f.Add([]byte{1, 0, 0, 9, 2, 0, 9, 99, 3, 0, 0, 200, 2, 1, 0, 99, 0, 0, 0, 9, 4, 1, 1, 2, 5, 0, 1, 1})
	f.Fuzz(func(t *testing.T, program []byte) {
		r, now, begun := newRig(t), second, 0
		for ; len(program) >= 4; program = program[4:] {
			a, b := program[2], program[3]
			e := get(int(program[1]>>6), uint32(int8(program[1]<<2)>>2), "/a?b=c")
			e.Kind, e.Time, e.Began = event.Kind(program[0]%6), now+int64(a), now+int64(b)
			e.Status, e.Cause, e.Context.Source = int(b)*3, event.Cause(a%6), event.Source(b)
			e.Offset = min(int(a), len(e.Data))
			e.Data = e.Data[e.Offset:min(e.Offset+int(b), len(e.Data))]
			switch e.Kind {
			case 0:
				now += int64(b) * second
				r.Expire(now, func(_ event.Conn, seq uint32) bool { return seq%2 == uint32(a) })
			case event.Request, event.ConnectFailed:
				begun++
			}
			r.send(e)
		}
		if len(r.spans) > begun || slices.ContainsFunc(r.spans, func(s span.Span) bool { return s.End < s.Start || s.Name == "" }) {
			t.Fatalf("%d requests gave %+v", begun, r.spans)
		}
		for on := range 4 {
			r.send(abort(on, 0, 0, event.FramingLost, 0))
		}
		r.holdsNothing()
	})
}
