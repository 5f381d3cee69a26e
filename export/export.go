// Package export sends spans out: as traces by OTLP, to Zipkin, to a file or to the console, and as RED metrics.
package export

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"io"
	"iter"
	"log/slog"
	"os"
	"strings"
	"sync"
	"time"

	"github.com/prometheus/client_golang/prometheus"
	dto "github.com/prometheus/client_model/go"

	"github.com/underspan/underspan/export/internal/console"
	"github.com/underspan/underspan/export/internal/otlp"
	"github.com/underspan/underspan/export/internal/red"
	"github.com/underspan/underspan/export/internal/settings"
	"github.com/underspan/underspan/export/internal/tally"
	"github.com/underspan/underspan/internal/conf"
	"github.com/underspan/underspan/internal/report"
	"github.com/underspan/underspan/internal/span"
	"github.com/underspan/underspan/internal/traces"
	"github.com/underspan/underspan/internal/traces/memory"
)

// storeStep is the interval in which the store counts requests.
const storeStep = 5 * time.Second

// Options configures a Pipeline. Every field may be left zero.
type Options struct {
	// Config and Metrics are the sections of the configuration file. A variable beats them.
	Config  conf.Export
	Metrics conf.Metrics
	// Getenv gives the OTEL_* and UNDERSPAN_* variables, NO_COLOR and TERM. The default is os.Getenv.
	Getenv func(string) string
	// Console is where waterfalls and otlp/stdout's lines go, each from a goroutine of its own. The default is
	// standard output.
	Console io.Writer
	// Registry gets the metrics of disk queues. Those of requests come from Pipeline.Families.
	Registry prometheus.Registerer
	// StoreSize is the memory, in bytes, for the traces that Recent gives. With 0 none are kept.
	StoreSize int
	// Version is the agent's, for the instrumentation scope and the user agent.
	Version string
	// Log gets warnings. By default they are dropped.
	Log *slog.Logger
}

// exporter takes sampled spans, and accounts for each in the Tally that it was given.
type exporter interface {
	// Export never waits for I/O, and does not keep the span.
	Export(*span.Span)
	Shutdown(context.Context) error
}

// output is a running exporter.
type output struct {
	exporter
	account *tally.Tally
	to      *settings.Destination
}

// Pipeline hands each span to the metrics and to every exporter. It is safe for concurrent use.
type Pipeline struct {
	disabled   bool
	metrics    *red.Metrics
	ignored    red.Filter
	stopExpiry context.CancelFunc
	// The first of outputs is the one that Exported and the lost requests speak of.
	outputs []output
	pushers []*otlp.Pusher
	// store is nil if it is off.
	store *memory.Store
}

// read fills in o's defaults, and logs the warnings.
func (o *Options) read() (settings.Settings, error) {
	if o.Getenv == nil {
		o.Getenv = os.Getenv
	}
	if o.Console == nil {
		o.Console = os.Stdout
	}
	o.Log, o.Version = cmp.Or(o.Log, slog.New(slog.DiscardHandler)), cmp.Or(o.Version, "dev")
	s, err := settings.Read(o.Getenv, o.Config)
	for _, warning := range s.Warnings {
		o.Log.Warn(warning)
	}
	return s, err
}

// Check returns the error that New would give for a bad setting, and logs the same warnings. It starts nothing,
// and opens no file for writing.
func Check(o Options) error {
	_, err := o.read()
	return err
}

// New starts a Pipeline, which must be shut down. It does not wait for a receiver. If a variable or a key has a
// bad value, the error names it.
func New(o Options) (*Pipeline, error) {
	s, err := o.read()
	if err != nil {
		return nil, err
	}
	ctx, stop := context.WithCancel(context.Background())
	p := &Pipeline{disabled: s.Disabled, metrics: red.New(o.Metrics), ignored: red.NewFilter(o.Metrics.Ignore), stopExpiry: stop}
	go p.metrics.Expire(ctx)
	if err := p.start(o, s); err != nil {
		return nil, errors.Join(err, p.Shutdown(ctx))
	}
	return p, nil
}

func (p *Pipeline) start(o Options, s settings.Settings) error {
	if o.StoreSize > 0 {
		var err error
		p.store, err = memory.New(memory.Options{Size: o.StoreSize, OTLP: download(o.Version), Now: time.Now, Since: time.Now(), Step: storeStep})
		if err != nil {
			return err
		}
	}
	var collectors []prometheus.Collector
	for _, d := range s.Traces {
		log := logFor(o.Log, d)
		account := tally.New(log)
		if d.Type == conf.Console {
			p.outputs = append(p.outputs, output{console.New(o.Console, o.Getenv, account), account, d})
			continue
		}
		e, err := otlp.New(d, o.Version, o.Console, account, log)
		if err != nil {
			return fmt.Errorf("destination %s: %w", d.Name, err)
		}
		p.outputs = append(p.outputs, output{e, account, d})
		if q := e.DiskQueue(); q != nil {
			collectors = append(collectors,
				gauge("underspan_disk_queue_spans", "Spans that wait in the disk queue.", d, func() float64 { return float64(q.Spans()) }),
				gauge("underspan_disk_queue_size_bytes", "Size of the disk queue's file.", d, func() float64 { return float64(q.Size()) }))
		}
	}
	for _, d := range s.Metrics {
		pusher, err := otlp.NewPusher(d, o.Version, o.Console, p.metrics.Snapshot, logFor(o.Log, d))
		if err != nil {
			return fmt.Errorf("destination %s: %w", d.Name, err)
		}
		p.pushers = append(p.pushers, pusher)
	}
	if o.Registry == nil {
		return nil
	}
	for _, c := range collectors {
		if err := o.Registry.Register(c); err != nil {
			return fmt.Errorf("register the metrics: %w", err)
		}
	}
	return nil
}

func logFor(log *slog.Logger, d *settings.Destination) *slog.Logger {
	if log = log.With("exporter", d.Name); d.Endpoint != "" {
		return log.With("endpoint", d.Endpoint)
	}
	return log
}

func gauge(name, help string, d *settings.Destination, value func() float64) prometheus.Collector {
	return prometheus.NewGaugeFunc(prometheus.GaugeOpts{Name: name, Help: help, ConstLabels: prometheus.Labels{"destination": d.Name}}, value)
}

// Export counts s in the metrics and, if it is sampled, queues it for every exporter. It never waits for a
// receiver or the console: a span that finds no room is counted as lost. The caller may then reuse s.
func (p *Pipeline) Export(s *span.Span) {
	p.pass(s, true, s.Sampled)
}

// Observe is the first half of Export: it counts s in the metrics.
func (p *Pipeline) Observe(s *span.Span) { p.pass(s, true, false) }

// Trace is the second half of Export: it queues s for every exporter, whether it is sampled or not.
func (p *Pipeline) Trace(s *span.Span) { p.pass(s, false, true) }

func (p *Pipeline) pass(s *span.Span, count, trace bool) {
	if count = count && !p.ignored.Ignores(s); count && !p.disabled {
		p.metrics.Observe(s)
	}
	if p.store != nil && !p.disabled {
		p.store.Add(s, count, trace)
	}
	for i := 0; trace && i < len(p.outputs); i++ {
		p.outputs[i].Export(s)
	}
}

// Recent returns the store of recent traces, or nil if it is off.
func (p *Pipeline) Recent() traces.Source {
	if p.store == nil {
		return nil
	}
	return p.store
}

// Families yields the request metrics, which must not be written to. A caller that keeps none needs memory for one
// at a time, where a registry would hold all of them.
func (p *Pipeline) Families(yield func(*dto.MetricFamily) bool) { p.metrics.Families(yield) }

// Scrape is Families, but gives zero for whatever began to count at or after a time, unless that is the zero time. A
// scraper that gets a series at zero first sees its first count as an increase.
func (p *Pipeline) Scrape(zeroSince time.Time) iter.Seq[*dto.MetricFamily] {
	return p.metrics.Scrape(zeroSince)
}

// DefineMetrics adds metrics to those of requests, in place of the ones from any earlier call. One that is as it was keeps
// its counts. After an error, which names the metric, nothing has changed.
func (p *Pipeline) DefineMetrics(families []conf.Family) error { return p.metrics.Define(families) }

// KeepWhileRunning keeps the idle series of the services whose processes running yields. It is called now and then,
// from another goroutine.
func (p *Pipeline) KeepWhileRunning(running iter.Seq[*span.Resource]) {
	p.metrics.KeepWhileRunning(running)
}

// Destination says where traces go, for people to read. It holds no credentials.
func (p *Pipeline) Destination() string {
	var all []string
	for _, out := range p.outputs {
		all = append(all, out.to.String())
	}
	return cmp.Or(strings.Join(all, ", "), "none")
}

// Problems names each destination of traces whose latest attempt failed, and says why. It holds no credentials.
func (p *Pipeline) Problems() (problems []string) {
	for _, out := range p.outputs {
		if e, ok := out.exporter.(*otlp.Exporter); ok {
			if problem := e.Problem(); problem != "" {
				problems = append(problems, out.to.Name+": "+problem)
			}
		}
	}
	return problems
}

// Exported returns the number of spans that the first destination has accepted.
func (p *Pipeline) Exported() uint64 {
	if len(p.outputs) == 0 {
		return 0
	}
	return p.outputs[0].account.Delivered()
}

// Losses returns what was lost, by reason. After Shutdown, every sampled span is in Exported, in a disk queue or
// among the requests, once; so what a second destination loses is a fault, under that destination's name.
func (p *Pipeline) Losses() report.Losses {
	losses := report.Losses{
		Requests: new(tally.Tally).Losses(),
		Faults:   map[string]uint64{"metrics_overflow": p.metrics.Overflowed(), "metrics_bad_value": p.metrics.BadValues(), "metrics_export_failed": 0},
	}
	if p.store != nil {
		losses.Faults["store_span_cut"], losses.Faults["store_routes_full"] = p.store.Cut(), p.store.Overflowed()
	}
	for _, pusher := range p.pushers {
		losses.Faults["metrics_export_failed"] += pusher.Failed()
	}
	for i, out := range p.outputs {
		for reason, n := range out.account.Losses() {
			if i == 0 {
				losses.Requests[reason] = n
			} else {
				losses.Faults[out.to.Name+"_"+reason] = n
			}
		}
	}
	return losses
}

// Shutdown flushes every exporter, and returns when that is done or ctx ends. What is left by then is counted
// as lost, as is any span exported later. It may be called again.
func (p *Pipeline) Shutdown(ctx context.Context) error {
	p.stopExpiry()
	errs := make([]error, len(p.outputs))
	var flushes sync.WaitGroup
	for i, out := range p.outputs {
		flushes.Go(func() {
			if err := out.Shutdown(ctx); err != nil {
				errs[i] = fmt.Errorf("%s: %w", out.to, err)
			}
		})
	}
	p.metrics.Flush()
	for _, pusher := range p.pushers {
		flushes.Go(func() { pusher.Shutdown(ctx) })
	}
	flushes.Wait()
	return errors.Join(errs...)
}
