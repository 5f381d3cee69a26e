// Package otlp batches spans and metrics as OTLP requests, and sends them on: to a receiver over gRPC or HTTP, as
// Zipkin's JSON, or as lines of a file.
package otlp

import (
	"context"
	"io"
	"log/slog"
	"slices"
	"sync"
	"time"

	"github.com/underspan/underspan/export/internal/settings"
	"github.com/underspan/underspan/export/internal/spool"
	"github.com/underspan/underspan/export/internal/tally"
	"github.com/underspan/underspan/internal/conf"
	"github.com/underspan/underspan/internal/span"
)

// maxInFlight is the number of requests under way at once. With one, a distant receiver's round trip
// would cap the rate.
const maxInFlight = 4

// Exporter queues spans and sends them in batches. It is safe for concurrent use.
type Exporter struct {
	queue        *queue
	sender       *sender
	batchTimeout time.Duration
	scope        []byte
	account      *tally.Tally
	log          *slog.Logger
	// disk is nil without a disk queue.
	disk *disk

	// slots holds a value for each request under way.
	slots    chan struct{}
	requests sync.WaitGroup

	retryLines, warningLines, splitLines tally.Limiter

	drain, abort context.CancelFunc
	flushed      chan struct{}
}

// New starts an Exporter, which opens its files at once, and connects when it first has something to send.
func New(d *settings.Destination, version string, stdout io.Writer, account *tally.Tally, log *slog.Logger) (*Exporter, error) {
	t, err := newTransport(d, version, stdout)
	if err != nil {
		return nil, err
	}
	return start(d, t, version, account, log)
}

func start(d *settings.Destination, t transport, version string, account *tally.Tally, log *slog.Logger) (*Exporter, error) {
	e := &Exporter{
		queue: newQueue(d, account), batchTimeout: d.ExportTimeout, scope: encodeScope(version), account: account, log: log,
		slots: make(chan struct{}, maxInFlight), flushed: make(chan struct{}),
	}
	if d.Type == conf.File || d.Type == conf.Stdout {
		e.slots = make(chan struct{}, 1)
	}
	if d.QueueFile != "" {
		if err := e.openDisk(d); err != nil {
			t.close()
			return nil, err
		}
	}

	ctx, abort := context.WithCancel(context.Background())
	draining, drain := context.WithCancel(ctx)
	e.abort, e.drain, e.sender = abort, drain, newSender(d, t, draining.Done())
	e.sender.impatient, e.sender.insistent = e.disk != nil, true
	e.sender.retrying = func(cause string) {
		if e.retryLines.Allow() {
			log.Warn("cannot export spans; retrying", "cause", cause)
		}
	}
	go e.run(ctx)
	return e, nil
}

// Export queues s, or counts it as lost. It never waits for the receiver or the disk.
func (e *Exporter) Export(s *span.Span) { e.queue.add(s) }

// Problem says why the latest attempt failed, or is "" if it did not. It holds no credentials.
func (e *Exporter) Problem() string {
	if problem := e.sender.problem.Load(); problem != nil {
		return *problem
	}
	return ""
}

// DiskQueue returns nil if there is none. It is for reading the sizes.
func (e *Exporter) DiskQueue() *spool.Queue {
	if e.disk == nil {
		return nil
	}
	return e.disk.Queue
}

// Shutdown sends what is queued, and gives up when ctx ends. With a disk queue it gives up at the first failure
// too, and what is left stays there.
func (e *Exporter) Shutdown(ctx context.Context) error {
	e.queue.close()
	e.drain()
	defer e.abort()
	if e.disk != nil {
		e.awaitDisk(ctx)
	}
	return e.account.Close(ctx, e.flushed)
}

func (e *Exporter) run(ctx context.Context) {
	defer close(e.flushed)
	defer e.sender.transport.close()
	if e.disk != nil {
		e.runWithDisk(ctx)
		return
	}
	defer e.requests.Wait()
	for {
		e.slots <- struct{}{}
		body, spans := e.await()
		if body == nil || ctx.Err() != nil {
			return
		}
		e.launch(ctx, body, spans, nil)
	}
}

// await returns the next batch in one of buffers, or nil once the queue is closed and empty.
func (e *Exporter) await() (body *[]byte, spans int) {
	for {
		e.account.Report(tally.QueueFull, "the destination is down or too slow; OTEL_BSP_MAX_QUEUE_SIZE sets the queue's size")
		e.account.Report(tally.TooLarge, "a span was larger than a request may be")
		b, due, more := e.queue.next()
		if b != nil {
			body, spans = buffers.Get().(*[]byte), b.spans
			*body = b.appendRequest(slices.Grow((*body)[:0], len(b.data)), e.scope)
			e.queue.recycle(b)
			return body, spans
		}
		if !more {
			return nil, 0
		}
		select {
		case <-e.queue.changed:
		case <-due:
		}
	}
}

// launch sends a request in the slot that the caller took. done, if set, gets the result of deliver.
func (e *Exporter) launch(ctx context.Context, body *[]byte, spans int, done func(settled bool)) {
	e.requests.Go(func() {
		ctx, cancel := context.WithTimeout(ctx, e.batchTimeout)
		defer cancel()
		if settled := e.deliver(ctx, *body, spans); done != nil {
			done(settled)
		}
		buffers.Put(body)
		<-e.slots
	})
}

// deliver sees a request through, in parts if it is too large, and reports whether every span has been counted.
// That is always so without a disk queue.
func (e *Exporter) deliver(ctx context.Context, request []byte, spans int) (settled bool) {
	r, f := e.sender.deliver(ctx, request)
	switch {
	case f == nil:
		e.accepted(r, spans)
	case f.retry && e.disk != nil:
		return false
	case f.reason == tally.TooLarge && spans > 1:
		if e.splitLines.Allow() {
			e.log.Warn("splitting a batch that was too large; lower OTEL_BSP_MAX_EXPORT_BATCH_SIZE to save the extra requests",
				"spans", spans, "cause", f.cause)
		}
		half := spans / 2
		return e.deliver(ctx, slice(request, 0, half), half) && e.deliver(ctx, slice(request, half, spans), spans-half)
	default:
		e.account.Lose(f.reason, spans)
		e.account.Report(f.reason, f.explain())
	}
	return true
}

func (e *Exporter) accepted(r receipt, spans int) {
	rejected := r.refused(spans)
	e.account.Lose(tally.Rejected, rejected)
	e.account.Deliver(spans - rejected)
	if rejected > 0 {
		e.account.Report(tally.Rejected, "the receiver took part of a batch: "+r.message)
	} else if r.message != "" && e.warningLines.Allow() {
		e.log.Warn("the receiver took every span, with a warning", "warning", r.message)
	}
}
