package otlp

import (
	"cmp"
	"context"
	"io"
	"iter"
	"log/slog"
	"slices"
	"sync/atomic"
	"time"

	metricspb "go.opentelemetry.io/proto/otlp/metrics/v1"
	"google.golang.org/protobuf/proto"

	"github.com/underspan/underspan/export/internal/settings"
	"github.com/underspan/underspan/export/internal/tally"
	"github.com/underspan/underspan/internal/text"
)

// maxPoints keeps a request of metrics to about maxBatchBytes.
const maxPoints = 1024

const delta = metricspb.AggregationTemporality_AGGREGATION_TEMPORALITY_DELTA

// Snapshot yields cumulative counters and histograms in parts, which become the caller's.
type Snapshot = iter.Seq[[]*metricspb.ResourceMetrics]

// Pusher sends metrics at intervals. It needs no queue: what one export misses, the next one has.
type Pusher struct {
	snapshot    Snapshot
	sender      *sender
	timeout     time.Duration
	version     string
	temporality metricspb.AggregationTemporality
	log         *slog.Logger
	sent        sent
	// trouble is the message last logged, while exports go wrong.
	trouble string
	failed  atomic.Uint64

	drain, abort context.CancelFunc
	flushed      chan struct{}
}

// NewPusher starts a Pusher, which must be shut down.
func NewPusher(d *settings.Destination, version string, stdout io.Writer, snapshot Snapshot, log *slog.Logger) (*Pusher, error) {
	t, err := newTransport(d, version, stdout)
	if err != nil {
		return nil, err
	}
	return startPusher(d, t, version, snapshot, log), nil
}

func startPusher(d *settings.Destination, t transport, version string, snapshot Snapshot, log *slog.Logger) *Pusher {
	ctx, abort := context.WithCancel(context.Background())
	draining, drain := context.WithCancel(ctx)
	p := &Pusher{
		snapshot: snapshot, sender: newSender(d, t, draining.Done()), timeout: d.ExportTimeout, version: text.Valid(version),
		temporality: metricspb.AggregationTemporality_AGGREGATION_TEMPORALITY_CUMULATIVE, log: log,
		sent: sent{}, drain: drain, abort: abort, flushed: make(chan struct{}),
	}
	p.sender.impatient = true
	if d.Delta {
		p.temporality = delta
	}
	go p.run(ctx, d.Interval)
	return p
}

// Failed returns the number of data points that were not accepted, by a receiver that does take metrics.
func (p *Pusher) Failed() uint64 { return p.failed.Load() }

// Shutdown makes one last attempt, and gives up when ctx ends.
func (p *Pusher) Shutdown(ctx context.Context) {
	p.drain()
	defer p.abort()
	select {
	case <-p.flushed:
	case <-ctx.Done():
	}
}

func (p *Pusher) run(ctx context.Context, interval time.Duration) {
	defer close(p.flushed)
	defer p.sender.transport.close()
	for ticks, last := time.Tick(interval), false; !last; {
		select {
		case <-ticks:
		case <-p.sender.draining:
			last = true
		}
		p.export(ctx)
	}
}

func (p *Pusher) export(ctx context.Context) {
	ctx, cancel := context.WithTimeout(ctx, p.timeout)
	defer cancel()
	var worst *failure
	tried := false
	offer := func(points []point) {
		for some := range slices.Chunk(points, maxPoints) {
			switch tried = true; {
			case worst == nil || !worst.retry && !worst.unserved:
				worst = cmp.Or(p.send(ctx, some), worst)
			case worst.retry:
				p.failed.Add(uint64(len(some)))
			}
		}
	}
	for part := range p.snapshot {
		if points := flatten(part); p.temporality == delta {
			offer(p.sent.deltas(points))
		} else {
			offer(p.sent.zeros(points)) // in requests of their own, as some receivers refuse one that has a series twice
			offer(points)
		}
	}
	if p.sent.forgetGone(); tried {
		p.report(worst)
	}
}

// send delivers points, in parts if they are too many, and returns a failure if there was one.
func (p *Pusher) send(ctx context.Context, points []point) *failure {
	request, err := proto.Marshal(assemble(points, p.version, p.temporality))
	if err != nil {
		p.failed.Add(uint64(len(points)))
		return &failure{cause: err.Error()}
	}
	r, f := receipt{}, &failure{reason: tally.TooLarge}
	if len(request) <= maxBatchBytes || len(points) == 1 {
		r, f = p.sender.deliver(ctx, request)
	}
	switch {
	case f == nil:
		if n := r.refused(len(points)); n > 0 {
			p.failed.Add(uint64(n))
			f = &failure{cause: "the receiver took part of a request: " + r.message}
		}
	case f.reason == tally.TooLarge && len(points) > 1:
		half := len(points) / 2
		return cmp.Or(p.send(ctx, points[:half]), p.send(ctx, points[half:]))
	case f.unserved:
		return f
	default:
		p.failed.Add(uint64(len(points)))
	}
	// Deltas and zeros that did not arrive are part of the next export, unless they were refused for what they hold.
	if f == nil || !f.retry && !f.denied {
		for _, point := range points {
			if point.total != nil {
				p.sent[point.series] = point.total
			}
		}
	}
	return f
}

// report logs only when the outcome differs from that of the last export.
func (p *Pusher) report(f *failure) {
	message, level := "", slog.LevelWarn
	switch {
	case f == nil:
	case f.unserved:
		message, level = "the receiver takes no metrics; OTEL_METRICS_EXPORTER=none stops offering them", slog.LevelInfo
	case f.retry:
		message = "cannot export metrics; trying again at each interval"
	default:
		message = "metrics were refused"
	}
	switch {
	case message == p.trouble:
	case f == nil:
		p.log.Info("metrics are accepted again")
	default:
		p.log.Log(context.Background(), level, message, "cause", f.cause)
	}
	p.trouble = message
}
