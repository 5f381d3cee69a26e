package correlate

import (
	"math/rand/v2"
	"strconv"
	"strings"
	"testing"
	"time"

	"github.com/underspan/underspan/internal/event"
	"github.com/underspan/underspan/internal/span"
)

// midway plays a connection that is older than the agent, as the kernel would report it.
type midway struct {
	*rig
	doubt           event.Doubt
	now             int64
	asked, answered uint32
	unread          bool
}

func newMidway(t testing.TB) *midway {
	m := &midway{rig: newRig(t), doubt: event.Doubt{Unproven: true}, now: int64(time.Hour)}
	m.SetHooks(Hooks{
		Trace: func(*span.Span) {}, LeaveToSDK: func(uint32) error { return nil },
		Now: func() int64 { return m.now }, Quiet: func(event.Conn) bool { return !m.unread },
	})
	return m
}

func (m *midway) wait(d time.Duration) {
	m.now += int64(d)
	m.Tick()
	m.Tick()
}

func (m *midway) play(e event.Event) {
	e.Time, e.Conn = m.now, conn(0)
	m.send(e)
}

// ask sends a request whose path is the status that it will get.
func (m *midway) ask(status int) {
	e := get(0, m.asked, "/"+strconv.Itoa(status))
	e.Doubt = m.doubt
	m.asked++
	m.play(e)
}

func (m *midway) answer(status int) {
	if m.asked == m.answered {
		m.doubt.Slips++
		m.play(event.Event{Kind: event.Slipped})
		return
	}
	m.answered++
	m.play(reply(0, m.answered-1, status))
}

func (m *midway) roundTrips(n int, took, between time.Duration) {
	for range n {
		m.wait(between)
		m.ask(200)
		m.wait(took)
		m.answer(200)
	}
}

func (m *midway) expect(spans int, lost uint64) {
	m.t.Helper()
	if got := m.Losses().Requests["position_unknown"]; len(m.spans) != spans || got != lost {
		m.t.Errorf("there are %d spans and %d losses, want %d and %d", len(m.spans), got, spans, lost)
	}
}

func TestWhatProvesAPosition(t *testing.T) {
	const ms, us = time.Millisecond, time.Microsecond
	for name, c := range map[string]struct {
		play  func(*midway)
		spans int
		lost  uint64
	}{
		"nothing yet":               {func(m *midway) { m.roundTrips(100, 50*ms, us) }, 0, 0},
		"silence":                   {func(m *midway) { m.roundTrips(3, ms, us); m.wait(time.Second) }, 3, 0},
		"silence after slow calls":  {func(m *midway) { m.roundTrips(3, time.Second, us); m.wait(2 * time.Second) }, 0, 0},
		"silence with unread bytes": {func(m *midway) { m.roundTrips(3, ms, us); m.unread = true; m.wait(time.Second) }, 0, 0},
		"short pauses":              {func(m *midway) { m.roundTrips(30, ms, 100*ms) }, 30, 0},
		"many round trips":          {func(m *midway) { m.roundTrips(enoughRoundTripsAlone, 100*us, us) }, enoughRoundTripsAlone, 0},
		"a long time":               {func(m *midway) { m.roundTrips(12, time.Second, us) }, 12, 0},
		"not if TCP disagrees":      {func(m *midway) { m.doubt.Excess = 2; m.roundTrips(2000, 10*ms, us); m.Close() }, 0, 2000},
		"a quiet end": {func(m *midway) {
			m.roundTrips(3, ms, us)
			m.play(event.Event{Kind: event.Settled, Cause: event.LocalClosed})
		}, 3, 0},
		"a stray reply":             {func(m *midway) { m.roundTrips(3, ms, us); m.answer(200); m.roundTrips(1, ms, us); m.wait(time.Second) }, 1, 3},
		"one that was not reported": {func(m *midway) { m.roundTrips(3, ms, us); m.doubt.Slips++; m.roundTrips(1, ms, time.Millisecond) }, 0, 3},
		"a failure owes nothing to replies": {func(m *midway) {
			m.roundTrips(3, ms, us)
			m.ask(200)
			m.play(event.Event{Kind: event.Slipped, Cause: event.PeerClosed})
			m.play(abort(0, 3, 0, event.PeerClosed, 0))
		}, 1, 3},
		"waiting ends": {func(m *midway) {
			m.roundTrips(3, ms, us)
			m.Expire(m.now+2*positionTimeout, func(event.Conn, uint32) bool { return false })
		}, 0, 3},
	} {
		t.Run(name, func(t *testing.T) {
			m := newMidway(t)
			c.play(m)
			m.expect(c.spans, c.lost)
		})
	}
}

// A server works through its queue, and the client keeps that filled, for a while.
func TestNoPipelineIsPairedWrongly(t *testing.T) {
	for seed := range uint64(300) {
		r, m := rand.New(rand.NewPCG(seed, 6)), newMidway(t)
		var queue []int
		for range r.IntN(5) {
			queue = append(queue, 200)
		}
		pace := time.Duration(1+r.IntN(50_000)) * time.Microsecond
		for range 1 + r.IntN(4) {
			depth := 1 + r.IntN(5)
			for n := r.IntN(100); n > 0 || len(queue) > 0; {
				if n > 0 && len(queue) < depth {
					n, queue = n-1, append(queue, 201+r.IntN(200))
					m.ask(queue[len(queue)-1])
					continue
				}
				m.wait(time.Duration(r.Int64N(int64(pace))))
				m.answer(queue[0])
				queue = queue[1:]
			}
		}
		m.wait(time.Minute)
		for _, s := range m.spans {
			if path, status := attrOf(&s, "url.path").Str, attrOf(&s, "http.response.status_code").Int; path != "/"+strconv.FormatInt(status, 10) {
				t.Fatalf("with seed %d, %s has the status %d", seed, path, status)
			}
		}
		m.expect(len(m.spans), uint64(int(m.asked)-len(m.spans)))
	}
}

func attrOf(s *span.Span, key string) span.Attr {
	for _, a := range s.Attrs {
		if a.Key == key {
			return a
		}
	}
	return span.Attr{}
}

func TestHeldSpansAreBounded(t *testing.T) {
	const calls = 50_000
	m := newMidway(t)
	m.doubt.Excess = 2
	m.roundTrips(calls, time.Microsecond, 0)
	if held := m.positions.store.Bytes; held > maxHeldBytes+4096 {
		t.Errorf("%d bytes are held", held)
	}
	m.wait(2 * time.Second)
	m.expect(len(m.spans), uint64(calls-len(m.spans)))
}

func TestTheLargestDecoderMakesRoom(t *testing.T) {
	r := newRig(t)
	pg := func(kind, body string) string {
		n := len(body) + 4
		return kind + string([]byte{0, 0, byte(n >> 8), byte(n)}) + body
	}
	send := func(on int, kind event.Kind, m event.Message, data string) {
		m.Protocol, m.First = 3, true
		r.send(event.Event{Kind: kind, Conn: conn(on), Role: span.Client, Endpoints: tcp, Message: m, Data: []byte(data)})
	}
	prepare := func(on, name int) {
		send(on, event.MessageEnd, event.Message{Type: 'H'}, pg("P", strconv.Itoa(name)+"\x00SELECT "+strings.Repeat("a,", 1500)+"b FROM t\x00"))
	}
	// Idle connections fill the budget, and then an active one takes it over the edge. Three of them hold an eighth.
	for n := 0; r.used.decoderBytes < maxDecoderBytes-20_000; n++ {
		prepare(1+n/1000, n)
	}
	for n := range 20 {
		prepare(0, n)
	}
	send(0, event.Call, event.Message{Type: 'E'}, pg("B", "\x000\x00")+pg("E", "\x00"))
	send(0, event.MessageEnd, event.Message{Type: 'Z', Reply: true}, "")
	if dropped := r.Losses().Faults["session_dropped"]; len(r.spans) != 1 || r.spans[0].Name != "SELECT t" || dropped != 3 {
		t.Errorf("%d sessions were dropped, and the spans are %+v", dropped, r.spans)
	}
}

func TestTrafficCountsTheConnectionsThatHoldSpans(t *testing.T) {
	m := newMidway(t)
	unproven := func() (n int) {
		_, byPID := m.Traffic()
		for _, traffic := range byPID {
			n += traffic.Connections.Unproven
		}
		return n
	}
	m.roundTrips(3, time.Millisecond, time.Microsecond)
	held := unproven()
	if m.wait(time.Second); held != 1 || unproven() != 0 {
		t.Errorf("%d while its spans are held, and %d after", held, unproven())
	}
}
