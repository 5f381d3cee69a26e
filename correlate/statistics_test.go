package correlate

import (
	"maps"
	"testing"

	"github.com/underspan/underspan/internal/event"
	"github.com/underspan/underspan/internal/span"
)

func TestStatistics(t *testing.T) {
	const began, ms = 5e9, 1e6
	for _, test := range []struct {
		name       string
		lasted     int64
		start, end event.Facts
		want       map[string]int64
	}{
		{name: "nothing is known", lasted: 20 * ms},
		{
			name: "retransmissions are those since the start", lasted: ms,
			start: event.Facts{Retransmissions: 7, RTT: 50, Connect: 1}, end: event.Facts{Retransmissions: 9, RTT: 80},
			want: map[string]int64{span.Retransmissions: 2, span.RoundTrip: 80, span.ConnectTime: 0},
		},
		{name: "a total that was reset", lasted: ms, start: event.Facts{Retransmissions: 7}},
		{
			name: "the first byte of a stream", lasted: 3 * ms, start: event.Facts{FirstByte: began + 2*ms},
			want: map[string]int64{span.FirstByte: 2000},
		},
		{name: "a response that began before its request", lasted: ms, end: event.Facts{FirstByte: began - 1}},
		{name: "a span that is shorter than a tick", lasted: 9 * ms, end: event.Facts{CPU: 4001, CPUWait: 1}},
		{
			name: "a thread's times fit into the span", lasted: 10 * ms, end: event.Facts{CPU: 12001, CPUWait: 3001},
			want: map[string]int64{span.CPUTime: 7000, span.CPUWait: 3000},
		},
	} {
		r := request{span: span.Span{End: test.lasted}, began: began, connect: test.start.Connect, retransmissions: test.start.Retransmissions}
		r.FirstByte = test.start.FirstByte
		addStatistics(&r, &test.end)
		got := map[string]int64{}
		for _, a := range r.span.Attrs {
			got[a.Key] = a.Int
		}
		if !maps.Equal(got, test.want) {
			t.Errorf("%s: got %v, want %v", test.name, got, test.want)
		}
	}
}
