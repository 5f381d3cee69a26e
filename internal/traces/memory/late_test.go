package memory

import (
	"fmt"
	"testing"
	"time"

	"github.com/underspan/underspan/internal/span"
	"github.com/underspan/underspan/internal/traces"
)

// signUp adds a request of 100 ms, a call that runs on after it, and one that starts 30 seconds later.
func (f *fixture) signUp(trace int) {
	step := f.span(trace, 6, 1, "shop welcome", 90, 95)
	step.Kind = span.Internal
	f.add(
		f.span(trace, 2, 1, "shop >INSERT", 10, 70), step, f.span(trace, 1, 0, "shop POST /signup", 0, 100),
		f.span(trace, 3, 1, "shop >AUDIT", 5, 5000, span.Int(span.Retransmissions, 2), span.Int(span.ConnectTime, 50_000)),
		f.span(trace, 5, 4, "mail POST /send", 30_001, 38_000), failed(f.span(trace, 4, 6, "shop >MAIL", 30_000, 38_001)),
	)
}

func TestWorkAfterTheResponseIsOffTheCriticalPath(t *testing.T) {
	f := newFixture(t, MinSize)
	f.signUp(1)
	trace := f.Trace(traceID(1))
	var got []string
	for _, s := range trace.Spans {
		got = append(got, fmt.Sprint(s.Name, " ", s.AfterResponse, s.Self, s.Critical))
	}
	for _, found := range trace.Findings {
		got = append(got, found.Text+": "+trace.Spans[found.Span].Name)
	}
	equal(t, "the trace", got, []string{
		"POST /signup false 35ms 35ms", "AUDIT true 4.995s 0s", "INSERT false 60ms 60ms", "welcome false 5ms 5ms",
		"MAIL true 2ms 0s", "POST /send true 7.999s 0s",
		"Failed after the response: MAIL", "Most of the time: INSERT", "After the response: AUDIT",
	})
	equal(t, "the summary", []any{trace.Duration, trace.Extent, trace.Late, trace.Partial}, []any{100 * time.Millisecond, 38_001 * time.Millisecond, 3, false})
}

func TestALateFailureIsNotTheCauseOfAnEarlierOne(t *testing.T) {
	f := newFixture(t, MinSize)
	f.add(failed(f.span(1, 1, 0, "shop GET /", 0, 10)), failed(f.span(1, 2, 1, "shop >REPORT", 20, 30)))
	equal(t, "the first finding", f.Trace(traceID(1)).Findings[0], traces.Finding{Kind: traces.FoundFailure, Text: "First to fail"})
}

func TestACallThatIsGivenUpAtADeadlineWasWaitedFor(t *testing.T) {
	f := newFixture(t, MinSize)
	for i, c := range []struct {
		start, end int64
		late       int
	}{{1, 2002, 0}, {1, 2006, 1}, {1990, 2002, 1}, {2000, 2001, 1}, {1999, 2000, 0}} {
		f.add(f.span(i+1, 1, 0, "shop GET /", 0, 2000), f.span(i+1, 2, 1, "shop >SELECT", c.start, c.end))
		equal(t, fmt.Sprint("late spans of ", c), f.Trace(traceID(i+1)).Late, c.late)
	}
	equal(t, "most of the time", f.Trace(traceID(1)).Longest.Name, "SELECT")
}

func TestWorkAfterTheResponseMakesNoRequestSlow(t *testing.T) {
	f := newFixture(t, MinSize)
	f.signUp(1)
	f.signUp(2)
	f.add(f.span(3, 1, 0, "shop GET /report", 0, 600))
	for q, want := range map[traces.Query]string{
		{Slowest: true, Limit: 1}: "3", {Min: 500 * time.Millisecond}: "3", {Service: "shop", Min: 500 * time.Millisecond}: "3",
		{Route: "MAIL", Min: time.Second}: "12", {Service: "mail", Min: time.Second}: "12", {Failed: true, Slowest: true}: "12",
	} {
		var got string
		for _, found := range f.Search(q).Traces {
			got += found.ID[31:]
		}
		equal(t, fmt.Sprintf("%+v", q), got, want)
	}
	for _, service := range f.Overview(0, false).Services {
		if service.Name == "shop" {
			equal(t, "the longest request", service.Max, 600*time.Millisecond)
		}
	}
}

func TestALateCallInAFullStore(t *testing.T) {
	f := newFixture(t, MinSize)
	f.add(f.span(1, 1, 0, "shop POST /signup", 0, 100), f.span(2, 1, 0, "shop GET /cart", 0, 0))
	f.flood(20_000)
	f.add(f.span(1, 2, 1, "shop >MAIL", 30_000, 31_000), f.span(2, 2, 1, "shop >MAIL", 30_000, 39_000))
	whole, rest := f.Trace(traceID(1)), f.Trace(traceID(2))
	equal(t, "a pinned request", []any{whole.SpanCount, whole.Late, whole.Partial}, []any{2, 1, false})
	equal(t, "one that has made room", []any{rest.SpanCount, rest.Partial}, []any{1, true})
	equal(t, "the slowest", f.Search(traces.Query{Slowest: true, Limit: 1}).Traces[0].ID, whole.ID)
}
