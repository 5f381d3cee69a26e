// Package console gathers spans into traces and prints each as a waterfall.
package console

import (
	"cmp"
	"context"
	"io"
	"slices"
	"sync"
	"time"

	"github.com/underspan/underspan/export/internal/tally"
	"github.com/underspan/underspan/internal/screen"
	"github.com/underspan/underspan/internal/span"
	"github.com/underspan/underspan/internal/waterfall"
)

const (
	// quiet is how long a trace must go without a new span to be printed.
	quiet = 500 * time.Millisecond
	// patience is how long a trace is held at most, while it grows or lacks a span that is known to be open.
	patience = 10 * time.Second
	// checkEvery is how often the held traces are looked at. With none held, nothing runs.
	checkEvery = 100 * time.Millisecond
	// maxSpans bounds the spans that are held or being written. Past half of it, no trace waits.
	maxSpans = 32768
	// writeSize is the amount of text past which no further trace joins a write.
	writeSize = 32 << 10
)

// Printer is the console exporter. It is safe for concurrent use.
type Printer struct {
	out     io.Writer
	getenv  func(string) string
	account *tally.Tally
	// changed is signalled for the first span after a pause, and when traces can wait no longer.
	changed chan struct{}
	flushed chan struct{}
	abort   context.CancelFunc
	// drawn belongs to the goroutine that prints.
	drawn waterfall.Drawn

	mu     sync.Mutex
	traces map[span.TraceID]*trace
	spans  int
	closed bool
}

type trace struct {
	id   span.TraceID
	rows []waterfall.Row
	// spans leaves out the rows that were printed before, and are here again for their children.
	spans int
	// first and last are when its spans came.
	first, last time.Time
	// incomplete is set when it was found to lack a span, until the next one comes.
	incomplete bool
}

// New starts a Printer. It reads NO_COLOR and TERM through getenv.
func New(out io.Writer, getenv func(string) string, account *tally.Tally) *Printer {
	ctx, abort := context.WithCancel(context.Background())
	p := &Printer{
		out: out, getenv: getenv, account: account,
		changed: make(chan struct{}, 1), flushed: make(chan struct{}), abort: abort, traces: map[span.TraceID]*trace{},
	}
	go p.run(ctx)
	return p
}

// Export holds s for printing, or counts it as lost. It never waits for the console.
func (p *Printer) Export(s *span.Span) {
	p.account.Take()
	p.mu.Lock()
	defer p.mu.Unlock()
	if p.closed {
		return
	}
	if p.spans >= maxSpans {
		p.account.Lose(tally.QueueFull, 1)
		return
	}
	if p.spans++; len(p.traces) == 0 || p.spans == maxSpans/2 {
		p.signal()
	}
	now, t := time.Now(), p.traces[s.TraceID]
	if t == nil {
		t = &trace{id: s.TraceID, first: now}
		p.traces[s.TraceID] = t
	}
	t.spans++
	t.rows, t.last, t.incomplete = append(t.rows, waterfall.NewRow(s)), now, false
}

// Shutdown prints what is held. When ctx ends it returns, even if a write is stuck.
func (p *Printer) Shutdown(ctx context.Context) error {
	p.mu.Lock()
	p.closed = true
	p.mu.Unlock()
	p.signal()
	defer p.abort()
	return p.account.Close(ctx, p.flushed)
}

func (p *Printer) signal() {
	select {
	case p.changed <- struct{}{}:
	default:
	}
}

func (p *Printer) run(ctx context.Context) {
	defer close(p.flushed)
	for {
		ready, waiting, closed := p.take()
		p.print(ctx, ready)
		p.account.Report(tally.QueueFull, "the console is too slow; set OTEL_EXPORTER_OTLP_ENDPOINT to send traces elsewhere")
		if closed {
			return
		}
		var check <-chan time.Time
		if waiting {
			check = time.After(checkEvery)
		}
		select {
		case <-p.changed:
		case <-check:
		}
	}
}

// take removes and returns the traces that are ready, and says whether others are left waiting.
func (p *Printer) take() (ready []*trace, waiting, closed bool) {
	p.mu.Lock()
	defer p.mu.Unlock()
	now, all := time.Now(), p.closed || p.spans >= maxSpans/2
	for id, t := range p.traces {
		if p.ready(t, now, all) {
			ready = append(ready, t)
			delete(p.traces, id)
		}
	}
	return ready, len(p.traces) > 0, p.closed
}

// ready gives a trace the parents that have been printed already, once it is quiet or can wait no longer.
func (p *Printer) ready(t *trace, now time.Time, hurry bool) bool {
	hurry = hurry || now.Sub(t.first) >= patience
	if !hurry && (t.incomplete || now.Sub(t.last) < quiet) {
		return false
	}
	// A span ends after its calls, so a slow request's trace goes quiet before its root has come.
	var complete bool
	t.rows, complete = p.drawn.Complete(t.id, t.rows)
	t.incomplete = !complete
	return complete || hurry
}

func (p *Printer) print(ctx context.Context, traces []*trace) {
	if len(traces) == 0 {
		return
	}
	slices.SortFunc(traces, func(a, b *trace) int {
		return cmp.Or(a.first.Compare(b.first), cmp.Compare(a.rows[0].Start(), b.rows[0].Start()))
	})
	page := screen.For(p.out, p.getenv)
	var spans int
	for i := 0; i < len(traces) && ctx.Err() == nil; i++ {
		waterfall.Draw(page, traces[i].id, traces[i].rows, false)
		p.drawn.Remember(traces[i].id, traces[i].rows)
		spans += traces[i].spans
		traces[i] = nil
		if page.Len() >= writeSize || i == len(traces)-1 {
			p.write(page.Bytes(), spans)
			page.Reset()
			spans = 0
		}
	}
}

func (p *Printer) write(text []byte, spans int) {
	_, err := p.out.Write(text)
	p.mu.Lock()
	p.spans -= spans
	p.mu.Unlock()
	if err != nil {
		p.account.Lose(tally.Failed, spans)
		p.account.Report(tally.Failed, err.Error())
		return
	}
	p.account.Deliver(spans)
}
