package memory

import (
	"fmt"
	"slices"
	"time"

	"github.com/underspan/underspan/internal/span"
	"github.com/underspan/underspan/internal/traces"
)

// delays are the kernel's measurements that can explain a trace. One does if it is a fifth of the trace or more.
var delays = []struct{ key, text string }{
	{span.ConnectTime, "Connecting"},
	{span.RoundTrip, "One network round trip"},
	{span.CPUWait, "Waiting for a CPU"},
	{span.CPUTime, "Running on a CPU"},
}

func findings(t *traces.Trace) (found []traces.Finding) {
	if at := firstFailure(t.Spans, false); at >= 0 {
		found = append(found, traces.Finding{Kind: traces.FoundFailure, Span: at, Text: "First to fail"})
	} else if at := firstFailure(t.Spans, true); at >= 0 {
		found = append(found, traces.Finding{Kind: traces.FoundFailure, Span: at, Text: "Failed after the response"})
	}
	at := slices.IndexFunc(t.Spans, func(s traces.Span) bool { return s.ID == t.Longest.ID && s.Critical == t.Longest.Critical })
	found = append(found, traces.Finding{Kind: traces.FoundTime, Span: at, Text: "Most of the time", Duration: t.Longest.Critical})
	if 2*t.Longest.Critical < t.Duration {
		found[len(found)-1].Text = "Largest share of the time"
	}

	if at, n := highest(t.Spans, span.Retransmissions); n == 1 {
		found = append(found, traces.Finding{Kind: traces.FoundByKernel, Span: at, Text: "1 TCP retransmission"})
	} else if n > 1 {
		found = append(found, traces.Finding{Kind: traces.FoundByKernel, Span: at, Text: fmt.Sprint(n, " TCP retransmissions")})
	}
	for _, delay := range delays {
		if at, micros := highest(t.Spans, delay.key); micros > 0 && micros >= t.Duration.Microseconds()/5 && micros <= t.Duration.Microseconds() {
			found = append(found, traces.Finding{Kind: traces.FoundByKernel, Span: at, Text: delay.text, Duration: time.Duration(micros) * time.Microsecond})
		}
	}
	if at := slices.IndexFunc(t.Spans, func(s traces.Span) bool { return s.AfterResponse }); at >= 0 {
		found = append(found, traces.Finding{Kind: traces.FoundLate, Span: at, Text: "After the response"})
	}
	return found
}

// firstFailure returns the failed span that ended first, of those with no failure below them, or -1. It looks at
// either the work after a response or the rest.
func firstFailure(spans []traces.Span, late bool) int {
	first, later := -1, -1
	// shallowest is the least depth from the span after this one down to later, the next that has failed.
	shallowest := 0
	for i, s := range slices.Backward(spans) {
		if !s.Failed || s.AfterResponse != late {
			shallowest = min(shallowest, s.Depth)
			continue
		}
		inherited := later >= 0 && shallowest > s.Depth
		if !inherited && (first < 0 || s.Offset+s.Duration <= spans[first].Offset+spans[first].Duration) {
			first = i
		}
		later, shallowest = i, s.Depth
	}
	return first
}

func highest(spans []traces.Span, key string) (at int, value int64) {
	for i := range spans {
		if n, _ := spans[i].Attributes.Number(key); n > value && !spans[i].AfterResponse {
			at, value = i, n
		}
	}
	return at, value
}
