package otlp

import (
	"sync"
	"time"

	"github.com/underspan/underspan/export/internal/settings"
	"github.com/underspan/underspan/export/internal/tally"
	"github.com/underspan/underspan/internal/span"
)

const (
	// spanBytes is the room allowed for each span of a batch or of the queue: about what an HTTP span takes.
	spanBytes = 384
	// resourceBytes is the room added to a batch for resources.
	resourceBytes = 2 << 10
	// maxBatchBytes keeps a request well under the 4 MiB that gRPC servers accept by default.
	maxBatchBytes = 1 << 20
	minQueueBytes = 4 * maxBatchBytes
)

// queue encodes spans into batches and holds those until they are taken. Any goroutine may add; one takes.
type queue struct {
	maxSpans, maxBytes     int
	batchSpans, batchBytes int
	delay                  time.Duration
	account                *tally.Tally
	// changed is signalled when next may have something new to return or to wait for.
	changed chan struct{}
	// spare holds empty batches of batchBytes, until the garbage collector finds them unused.
	spare sync.Pool

	mu sync.Mutex
	// open is the batch being filled, or nil. It is not empty, and may be taken from the time due.
	open   *batch
	due    time.Time
	groups map[*span.Resource]int
	full   []*batch
	// spans and bytes are what open and full hold. bytes counts whole buffers.
	spans, bytes int
	closed       bool
	encoder      encoder
	// Scratch space.
	span, resource []byte
}

func newQueue(d *settings.Destination, account *tally.Tally) *queue {
	return &queue{
		maxSpans: d.QueueSize, maxBytes: max(d.QueueSize*spanBytes, minQueueBytes),
		batchSpans: d.BatchSize, batchBytes: min(d.BatchSize*spanBytes+resourceBytes, maxBatchBytes),
		delay: d.Delay, encoder: encoder{limits: d.Limits}, account: account, changed: make(chan struct{}, 1), groups: map[*span.Resource]int{},
	}
}

// add queues s, or counts it as lost.
func (q *queue) add(s *span.Span) {
	q.account.Take()
	q.mu.Lock()
	defer q.mu.Unlock()
	if q.closed {
		return
	}
	if q.spans >= q.maxSpans {
		q.account.Lose(tally.QueueFull, 1)
		return
	}

	q.span = q.encoder.appendSpan(q.span[:0], s)
	size := fieldSize(len(q.span))
	group, known := q.groups[s.Resource]
	if !known || q.open.room() < size {
		q.resource = appendResource(q.resource[:0], s.Resource)
		size += fieldSize(len(q.resource))
		if size > maxBatchBytes {
			q.span, q.resource = nil, nil
			q.account.Lose(tally.TooLarge, 1)
			q.signal()
			return
		}
		if !q.makeRoom(size) {
			q.account.Lose(tally.QueueFull, 1)
			return
		}
		group = q.open.addGroup(q.resource)
		q.groups[s.Resource] = group
	}
	q.open.addSpan(group, q.span)
	q.spans++
	if q.open.spans == q.batchSpans {
		q.seal()
	}
}

// makeRoom sees to it that the open batch has size bytes free, unless the queue is full.
func (q *queue) makeRoom(size int) bool {
	if q.open != nil {
		if q.open.room() >= size {
			return true
		}
		q.seal()
	}
	size = max(size, q.batchBytes)
	if q.bytes+size > q.maxBytes {
		return false
	}
	if size == q.batchBytes {
		q.open, _ = q.spare.Get().(*batch)
	}
	if q.open == nil {
		q.open = &batch{data: make([]byte, 0, size)}
	}
	q.bytes += size
	q.due = time.Now().Add(q.delay)
	q.signal()
	return true
}

func (q *queue) seal() {
	q.full = append(q.full, q.open)
	q.open = nil
	clear(q.groups)
	q.signal()
}

func (q *queue) signal() {
	select {
	case q.changed <- struct{}{}:
	default:
	}
}

// next removes and returns the oldest batch that is ready. If there is none, it says whether one may still
// come, and returns a channel, possibly nil, that fires when the open one is due.
//
// A batch is cut short only here, when it can be sent at once, so an outage fills every buffer to the brim.
func (q *queue) next() (b *batch, due <-chan time.Time, more bool) {
	q.mu.Lock()
	defer q.mu.Unlock()
	if len(q.full) == 0 {
		if q.open == nil {
			return nil, nil, !q.closed
		}
		if wait := time.Until(q.due); wait > 0 && !q.closed {
			return nil, time.After(wait), true
		}
		q.seal()
	}
	b, q.full[0] = q.full[0], nil
	q.full = q.full[1:]
	q.spans -= b.spans
	q.bytes -= cap(b.data)
	return b, nil, true
}

// recycle takes back a batch that next returned.
func (q *queue) recycle(b *batch) {
	if cap(b.data) == q.batchBytes {
		b.reset()
		q.spare.Put(b)
	}
}

// close makes every batch ready, and refuses further spans.
func (q *queue) close() {
	q.mu.Lock()
	defer q.mu.Unlock()
	q.closed = true
	q.signal()
}
