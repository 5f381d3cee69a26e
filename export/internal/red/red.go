// Package red turns spans into metrics of rate, errors and duration, and into a service graph.
package red

import (
	"cmp"
	"context"
	"iter"
	"os"
	"slices"
	"strings"
	"sync"
	"time"

	semconv "go.opentelemetry.io/otel/semconv/v1.45.0"

	"github.com/underspan/underspan/internal/conf"
	"github.com/underspan/underspan/internal/span"
)

const (
	defaultMaxSeries   = 2000
	defaultIdleTimeout = 15 * time.Minute
	defaultWait        = 5 * time.Second
	defaultMaxPending  = 16384

	// tickEvery is the step of the clock by which series and waiting spans age, so that a span need not read the time.
	tickEvery = 250 * time.Millisecond
	// restingSteps is how many an idle agent takes at once.
	restingSteps = 8
	// sweepsPerTimeout is how often idle series are looked for in one idle timeout.
	sweepsPerTimeout = 16
)

// tick is a time or a duration, in steps of tickEvery.
type tick int64

// ticks rounds up.
func ticks(d time.Duration) tick { return tick((d-1)/tickEvery + 1) }

// Metrics holds every series. It is safe for concurrent use.
type Metrics struct {
	// agent owns the series that belong to no one service.
	agent  *target
	idle   tick
	limit  int
	byRole [roles]*table
	// spans is nil without span metrics.
	spans *table
	// wake ends a rest of the clock.
	wake chan struct{}

	// mu guards what follows, and the contents of the tables.
	mu sync.Mutex
	// tables lists those of requests, then the graph's, spans and those of defined. A list never changes, but is replaced.
	tables  []*table
	defined []defined
	// overflowedBefore counts for the tables that are gone.
	overflowedBefore, badValues uint64
	// seen is the time of the latest span.
	now, seen tick
	resting   bool
	targets   targets
	key       []byte
	cached    span.Memo[recentSeries]
	// graph is nil if it is disabled.
	graph *graph
	// running may be nil.
	running iter.Seq[*span.Resource]
}

// New returns Metrics with no series. The settings must be valid.
func New(c conf.Metrics) *Metrics {
	host, _ := os.Hostname() // without one, the agent's own series have no instance
	m := &Metrics{
		agent: newTarget(&span.Resource{Service: "underspan", Attrs: []span.Attr{span.String(string(semconv.HostNameKey), host)}}),
		idle:  ticks(cmp.Or(c.IdleTimeout, defaultIdleTimeout)),
		limit: cmp.Or(c.MaxSeries, defaultMaxSeries),
		wake:  make(chan struct{}, 1),
	}
	for i := range families {
		t := newTable(&families[i], m.limit)
		m.tables, m.byRole[t.role] = append(m.tables, t), t
	}
	if !c.ServiceGraph.Disabled {
		m.graph = newGraph(c.ServiceGraph, m.limit)
		m.tables = append(m.tables, m.graph.edges)
		if !c.ServiceGraph.NoSpanMetrics {
			m.spans = newTable(&spanFamily, m.limit)
			m.tables = append(m.tables, m.spans)
		}
	}
	return m
}

// Observe counts s, whether it is sampled or not. It does not keep s.
func (m *Metrics) Observe(s *span.Span) {
	m.mu.Lock()
	defer m.mu.Unlock()
	if m.seen = m.now; m.resting {
		m.resting = false
		select {
		case m.wake <- struct{}{}:
		default:
		}
	}
	source, role := m.targets.of(s.Resource), roleOf(s)
	from := originOf(s)
	var requests *series
	if t := m.byRole[role]; t != nil {
		requests = m.seriesOf(s, t, source)
		for i := range t.instruments {
			if value, ok := t.instruments[i].measure(s); ok {
				requests.record(i, float64(value), &from)
			}
		}
	}
	if m.graph != nil {
		m.graph.observe(s, role, source, &from, m.now)
	}
	if m.spans != nil {
		m.countSpan(s, requests, source, &from)
	}
	if len(m.defined) > 0 {
		m.countDefined(s, source, &from)
	}
}

func (m *Metrics) seriesOf(s *span.Span, t *table, source *target) *series {
	if s.Cached.Len == 0 {
		return m.seriesByKey(s, t, source)
	}
	last, known := m.cached.Of(s.Cached)
	rest := s.Attrs[s.Cached.Len:]
	if known && last.series.of == t && !last.series.removed && last.target == source.key && t.hasLabels(rest, last.labels) {
		return last.series.use(source, m.now)
	}
	found := m.seriesByKey(s, t, source)
	// An overflow series must count each use, and a series may find room later.
	if *last = (recentSeries{found, source.key, t.copyLabels(last.labels[:0], rest)}); found.overflow {
		last.target = ""
	}
	return found
}

// recentSeries is that of the latest span with an entry of the attribute cache, the key of its target, and the labels
// that the entry lacks.
type recentSeries struct {
	series *series
	target string
	labels []span.Attr
}

// seriesByKey tries the values as they are before it cleans them. A table has clean keys alone, so those that it
// finds need no cleaning. Nor can a value that holds a separator pass for two, as that makes one too many.
func (m *Metrics) seriesByKey(s *span.Span, t *table, source *target) *series {
	m.key = t.appendLabels(append(m.key[:0], source.key...), s.Attrs, false)
	if known := t.find(m.key, source, m.now); known != nil {
		return known
	}
	m.key = t.appendLabels(m.key[:len(source.key)], s.Attrs, true)
	return t.ofTarget(m.key, source, m.now)
}

// Overflowed returns the number of times that an overflow series was used.
func (m *Metrics) Overflowed() (n uint64) {
	m.mu.Lock()
	defer m.mu.Unlock()
	for _, t := range m.tables {
		n += t.overflowed
	}
	return n + m.overflowedBefore
}

// Expire ends the waits of the service graph and removes idle series, until ctx ends.
func (m *Metrics) Expire(ctx context.Context) {
	ticker := time.NewTicker(tickEvery)
	defer ticker.Stop()
	for steps := 1; ; {
		next := 1
		select {
		case <-ctx.Done():
			return
		case <-m.wake: // The clock loses the part of the rest that has passed, so that no wait is cut short.
		case <-ticker.C:
			for range steps {
				m.advance()
			}
			if m.rest() {
				next = restingSteps
			}
		}
		if next != steps {
			steps = next
			ticker.Reset(time.Duration(steps) * tickEvery)
		}
	}
}

// rest reports whether no span can be waiting. The next one then signals wake.
func (m *Metrics) rest() bool {
	m.mu.Lock()
	defer m.mu.Unlock()
	quiet := tick(restingSteps)
	if m.graph != nil {
		quiet += m.graph.wait
	}
	m.resting = m.now-m.seen > quiet
	return m.resting
}

func (m *Metrics) advance() {
	var now tick
	m.locked(func() {
		m.now++
		if now = m.now; m.graph != nil {
			m.graph.settleBefore(now-m.graph.wait, now)
		}
	})
	if now%max(m.idle/sweepsPerTimeout, 1) == 0 {
		m.sweep(now - m.idle)
	}
}

// Flush ends every wait of the service graph, so that a last Snapshot is complete.
func (m *Metrics) Flush() {
	m.mu.Lock()
	defer m.mu.Unlock()
	if m.graph != nil {
		m.graph.settleBefore(m.now+1, m.now)
	}
}

// locked runs f with the lock held. A reader takes it for one series at a time, so that it holds up no span for long.
func (m *Metrics) locked(f func()) {
	m.mu.Lock()
	defer m.mu.Unlock()
	f()
}

func (m *Metrics) currentTables() (tables []*table) {
	m.locked(func() { tables = m.tables })
	return tables
}

// list returns the series of each table in the order of their keys, and the newest target for each target's key.
func (m *Metrics) list(tables []*table) (all [][]*series, newest map[string]*target) {
	newest = map[string]*target{}
	for _, t := range tables {
		var some []*series
		m.locked(func() {
			some = t.list()
			for _, s := range some {
				if s.target != nil && s.target.newerThan(newest[s.target.key]) {
					newest[s.target.key] = s.target
				}
			}
		})
		slices.SortStableFunc(some, func(a, b *series) int { return strings.Compare(a.key, b.key) })
		all = append(all, some)
	}
	return all, newest
}
