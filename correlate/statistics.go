package correlate

import (
	"cmp"
	"time"

	"github.com/underspan/underspan/internal/event"
	"github.com/underspan/underspan/internal/span"
)

// minTimedMicros is the shortest span that gets its thread's times. Those are exact to a scheduler tick, which is 10 ms
// at the most.
const minTimedMicros = 10_000

// addStatistics gives an ended span the TCP and CPU statistics that came with its start and its end.
func addStatistics(r *request, end *event.Facts) {
	s := &r.span
	add := func(key string, value int64) { s.Attrs = span.AppendInt(s.Attrs, key, value) }
	lasted := (s.End - s.Start) / int64(time.Microsecond)

	if r.connect != 0 {
		add(span.ConnectTime, int64(r.connect-1))
	}
	if end.RTT != 0 {
		add(span.RoundTrip, int64(end.RTT))
	}
	if end.Retransmissions > r.retransmissions {
		add(span.Retransmissions, int64(end.Retransmissions-r.retransmissions))
	}
	if first := cmp.Or(end.FirstByte, r.FirstByte); first >= r.began && first != 0 {
		add(span.FirstByte, min((first-r.began)/int64(time.Microsecond), lasted))
	}
	if lasted < minTimedMicros {
		return
	}
	if end.CPUWait != 0 {
		waited := min(int64(end.CPUWait-1), lasted)
		add(span.CPUWait, waited)
		lasted -= waited
	}
	if end.CPU != 0 {
		add(span.CPUTime, min(int64(end.CPU-1), lasted))
	}
}
