// Package keep exports the traces of failed and slow requests that were not sampled, as far as this node has them.
package keep

import (
	"cmp"
	"sync/atomic"
	"time"
	"unsafe"

	"github.com/underspan/underspan/correlate/internal/attrs"
	"github.com/underspan/underspan/correlate/internal/held"
	"github.com/underspan/underspan/internal/conf"
	"github.com/underspan/underspan/internal/span"
)

const (
	defaultRate   = 10
	defaultMemory = 8 << 20
	// maxSpans bounds the spans of one trace, before it is kept and after.
	maxSpans = 256
	// openFor and settledFor are how long a trace is remembered after its latest span. The second lets a call start as
	// long after the response as it can, and then run into a timeout.
	openFor    = int64(5 * time.Minute)
	settledFor = int64(span.LateWindow + time.Minute)
	// traceBytes is the memory of a trace with no span: itself, and its place in a map that may be half empty.
	traceBytes = int(unsafe.Sizeof(trace{})) + 64
)

// The values of attrs.Kept.
const (
	failed = "error"
	slow   = "slow"
)

// trace is what has been seen of an unsampled trace.
type trace struct {
	id    span.TraceID
	spans held.List
	// seen counts its spans, those that found no room too.
	seen int
	// reason is set once it is kept, and refused once the rate has not allowed that.
	reason  string
	refused bool
	// served is set once a server span has ended, and ended once the root has.
	served, ended bool
	latest        int64

	queue        *queue
	older, newer *trace
}

// queue lists traces by their latest span.
type queue struct{ oldest, newest *trace }

// TailSampler applies the keep rules. The zero value has none.
type TailSampler struct {
	// Export takes the spans that are kept.
	Export func(*span.Span)
	// OverRate counts the traces that a rule chose and the rate did not allow. Evicted counts those that were forgotten
	// for lack of memory while a request of theirs was open, and TooLong the spans that a kept trace had too many.
	OverRate, Evicted, TooLong atomic.Uint64

	rules  conf.Keep
	usual  latencies
	traces map[span.TraceID]*trace
	// A trace is open if it is kept, or its latest span has a parent in the same process, which has yet to end.
	// Otherwise it is settled or, if its root has ended and only work after a response can follow, ended. Those make room first.
	open, settled, ended queue
	store                held.Store
	spare                *trace

	tokens   float64
	refilled int64
}

// Configure applies rules. What has been gathered stays while there is any rule.
func (ts *TailSampler) Configure(rules conf.Keep) {
	rules.MaxPerSecond, rules.MaxMemory = cmp.Or(rules.MaxPerSecond, defaultRate), cmp.Or(rules.MaxMemory, defaultMemory)
	if !rules.On() || ts.traces == nil {
		ts.traces, ts.open, ts.settled, ts.ended, ts.store = map[span.TraceID]*trace{}, queue{}, queue{}, queue{}, held.Store{}
		ts.tokens = max(rules.MaxPerSecond, 1)
	}
	if rules.SlowFactor == 0 {
		ts.usual = nil
	} else if ts.usual == nil {
		ts.usual = latencies{}
	}
	ts.rules = rules
}

// On reports whether there is any rule.
func (ts *TailSampler) On() bool { return ts.rules.On() }

// Add takes a span that has ended. One that is sampled only shows what is usual.
func (ts *TailSampler) Add(s *span.Span, now int64) {
	reason := ts.reasonToKeep(s, now)
	if s.Sampled {
		return
	}
	t := ts.traces[s.TraceID]
	if t == nil {
		t = ts.begin(s.TraceID)
	}
	root := s.Parent == span.ID{}
	request := t.requestOf(s)
	if reason == slow && request != nil && span.AfterResponse(request, s) {
		reason = "" // Nobody waited for it.
	}
	t.served, t.ended = t.served || s.Kind == span.Server, t.ended || root
	if reason != "" && t.reason == "" {
		ts.keep(t, reason, now)
	}
	// However long the trace is, it has the request that went wrong and those that led to it.
	switch t.seen++; {
	case t.reason != "" && (t.seen <= maxSpans || t.seen <= 2*maxSpans && (reason != "" || s.Kind == span.Server)):
		ts.export(s, t.reason)
	case t.reason != "":
		ts.TooLong.Add(1)
	case t.seen <= maxSpans:
		ts.store.Add(&t.spans, s)
	}
	t.latest = now
	switch {
	case t.reason == "" && t.ended:
		ts.ended.push(t)
	case t.reason != "" || !s.RemoteParent && request == nil:
		ts.open.push(t)
	default:
		ts.settled.push(t)
	}
	ts.makeRoom()
}

// requestOf returns the parent of s if that is a server span that is held, and so has ended before s.
func (t *trace) requestOf(s *span.Span) *span.Span {
	if t.served && s.Kind != span.Server {
		if parent := t.spans.Find(s.Parent); parent != nil && parent.Kind == span.Server {
			return parent
		}
	}
	return nil
}

func (ts *TailSampler) reasonToKeep(s *span.Span, now int64) (reason string) {
	took := s.End - s.Start
	unusual := ts.usual != nil && ts.usual.observe(s, took, ts.rules.SlowFactor, now)
	switch {
	case s.Failed && ts.rules.Errors:
		return failed
	case unusual, ts.rules.SlowerThan > 0 && took > int64(ts.rules.SlowerThan):
		return slow
	}
	return ""
}

func (ts *TailSampler) begin(id span.TraceID) *trace {
	t := ts.spare
	if ts.spare = nil; t == nil {
		t = new(trace)
	}
	*t = trace{id: id}
	ts.traces[id] = t
	return t
}

// keep exports what is held of a trace, if the rate allows.
func (ts *TailSampler) keep(t *trace, reason string, now int64) {
	rate := ts.rules.MaxPerSecond
	ts.tokens = min(ts.tokens+rate*time.Duration(max(now-ts.refilled, 0)).Seconds(), max(rate, 1))
	ts.refilled = max(ts.refilled, now)
	if t.refused {
		return
	}
	if ts.tokens < 1 {
		t.refused = true
		ts.OverRate.Add(1)
		return
	}
	ts.tokens--
	ts.TooLong.Add(uint64(t.seen - t.spans.Len))
	t.reason, t.seen = reason, t.spans.Len
	ts.store.Drain(&t.spans, func(s *span.Span) { ts.export(s, reason) })
}

func (ts *TailSampler) export(s *span.Span, reason string) {
	s.Attrs = append(s.Attrs, span.String(attrs.Kept, reason))
	ts.Export(s)
}

// Bytes returns the memory that is held for traces.
func (ts *TailSampler) Bytes() int { return ts.store.Bytes + len(ts.traces)*traceBytes }

func (ts *TailSampler) makeRoom() {
	for ts.Bytes() > int(ts.rules.MaxMemory) {
		t := cmp.Or(ts.ended.oldest, ts.settled.oldest, ts.open.oldest)
		if t.queue == &ts.open && t.reason == "" {
			ts.Evicted.Add(1)
		}
		ts.forget(t)
	}
}

func (ts *TailSampler) forget(t *trace) {
	t.unlink()
	ts.store.Drain(&t.spans, nil)
	delete(ts.traces, t.id)
	ts.spare = t
}

// Expire forgets the traces and routes that have been idle.
func (ts *TailSampler) Expire(now int64) {
	ts.expire(&ts.ended, now-settledFor)
	ts.expire(&ts.settled, now-settledFor)
	ts.expire(&ts.open, now-openFor)
	ts.usual.expire(now)
}

func (ts *TailSampler) expire(q *queue, before int64) {
	for q.oldest != nil && q.oldest.latest < before {
		ts.forget(q.oldest)
	}
}

// push makes t the newest of q, and of no other queue.
func (q *queue) push(t *trace) {
	t.unlink()
	if t.queue, t.older = q, q.newest; q.newest == nil {
		q.oldest = t
	} else {
		q.newest.newer = t
	}
	q.newest = t
}

func (t *trace) unlink() {
	if t.queue == nil {
		return
	}
	if t.older == nil {
		t.queue.oldest = t.newer
	} else {
		t.older.newer = t.newer
	}
	if t.newer == nil {
		t.queue.newest = t.older
	} else {
		t.newer.older = t.older
	}
	t.queue, t.older, t.newer = nil, nil, nil
}
