package red

import (
	"maps"
	"math"
	"math/bits"
	"slices"
	"strings"
	"time"

	"github.com/underspan/underspan/internal/span"
)

// table is the series of one family. Unlike a prometheus.HistogramVec it can cap and expire them, and a span costs
// it one hash and no allocation.
type table struct {
	*family
	labeller
	// labels are the Prometheus names of the family's attributes.
	labels []string
	// limits are the bounds of each instrument in what it measures, which spares a span the conversion.
	limits [][]float64

	limit  int
	series map[string]*series
	// last is nil, or the one of series that was last found. Comparing its key is cheaper than hashing.
	last *series
	// overflows take what has no room in series, and overflowed counts their uses. coarse is scratch space for their keys.
	overflows  map[string]*series
	overflowed uint64
	coarse     []byte
}

// series is one set of labels, with a point for each of its family's instruments.
type series struct {
	of *table
	// key is the target's key, if there is a target, and then the values of the family's attributes.
	key string
	// target is nil for a series that is of no one service.
	target *target
	// owner keeps the series while it lives. It is a target's key or, for an edge, a target's job.
	owner  string
	used   tick
	points []point
	// removed tells those who remember it that it has left its table.
	removed  bool
	overflow bool
	// spans is the series of span metrics for the latest span.
	spans spanSeries
}

type point struct {
	// start is when count left 0.
	start time.Time
	count uint64
	sum   float64
	// buckets are not cumulative. The last has no bound.
	buckets []uint64
	// exemplars has one for each bucket whose bit is set in sampled, in their order. Most buckets never get any.
	exemplars []exemplar
	sampled   uint32
}

// exemplar is the last sampled span that fell into a bucket, and its measure.
type exemplar struct {
	origin
	value float64
}

// exemplar returns that of a bucket, or nil.
func (p *point) exemplar(bucket int) *exemplar {
	if p.sampled&(1<<bucket) == 0 {
		return nil
	}
	return &p.exemplars[p.place(bucket)]
}

func (p *point) place(bucket int) int { return bits.OnesCount32(p.sampled & (1<<bucket - 1)) }

func (p *point) addExemplar(bucket int, e exemplar) {
	at := p.place(bucket)
	p.exemplars = slices.Concat(p.exemplars[:at], []exemplar{e}, p.exemplars[at:])
	p.sampled |= 1 << bucket
}

// origin names a sampled span. It is zero for any other.
type origin struct {
	trace span.TraceID
	id    span.ID
	end   int64
}

func originOf(s *span.Span) origin {
	if !s.Sampled {
		return origin{}
	}
	return origin{s.TraceID, s.ID, s.End}
}

func (o *origin) sampled() bool { return o.id != span.ID{} }

func newTable(f *family, limit int) *table {
	t := &table{family: f, labeller: newLabeller(f.attrs), limit: limit, series: map[string]*series{}, overflows: map[string]*series{}}
	for _, attr := range f.attrs {
		t.labels = append(t.labels, labelName(string(attr)))
	}
	for _, in := range f.instruments {
		limits := slices.Clone(in.bounds)
		for i := 0; in.unit == seconds && i < len(limits); i++ {
			limits[i] = math.Round(limits[i] * float64(time.Second))
		}
		t.limits = append(t.limits, limits)
	}
	return t
}

// find returns the series for a key, or nil.
func (t *table) find(key []byte, source *target, now tick) *series {
	s := t.last
	if s == nil || s.key != string(key) {
		if s = t.series[string(key)]; s == nil {
			return nil
		}
		t.last = s
	}
	return s.use(source, now)
}

// use notes that a span of source is about to be counted in s, and returns s.
func (s *series) use(source *target, now tick) *series {
	if s.used = now; source.newerThan(s.target) {
		s.target = source
	}
	return s
}

// get returns the series for a clean key, or nil if there is no room for it.
func (t *table) get(key []byte, source *target, owner string, now tick) *series {
	s := t.find(key, source, now)
	if s == nil && len(t.series) < t.limit {
		s = t.newSeries(key, source, owner)
		s.used, t.series[s.key] = now, s
	}
	return s
}

func (t *table) newSeries(key []byte, source *target, owner string) *series {
	return &series{of: t, key: string(key), target: source, owner: owner, points: make([]point, len(t.instruments))}
}

func (t *table) list() []*series {
	all := slices.AppendSeq(make([]*series, 0, len(t.series)+len(t.overflows)), maps.Values(t.series))
	return slices.AppendSeq(all, maps.Values(t.overflows))
}

// add adds a value to the point of the i-th instrument, which is all that a counter takes.
func (s *series) add(i int, value float64) {
	p := &s.points[i]
	if p.count == 0 {
		p.start = time.Now()
	}
	p.count++
	p.sum += value
}

// record is add for any instrument.
func (s *series) record(i int, value float64, from *origin) {
	s.add(i, value)
	limits, p := s.of.limits[i], &s.points[i]
	if limits == nil {
		return
	}
	at := 0
	for at < len(limits) && value > limits[at] {
		at++
	}
	if p.buckets == nil {
		p.buckets = make([]uint64, len(limits)+1)
	}
	p.buckets[at]++
	if !from.sampled() {
		return
	}
	if e := p.exemplar(at); e != nil {
		e.origin, e.value = *from, value
	} else {
		p.addExemplar(at, exemplar{*from, value})
	}
}

// values yields the attributes that have a value, by their place in the family.
func (s *series) values(yield func(int, string) bool) {
	rest := s.key
	if s.target != nil {
		rest = rest[len(s.target.key):]
	}
	for i := 0; rest != ""; i++ {
		var value string
		if value, rest, _ = strings.Cut(rest, separator); value != "" && !yield(i, value) {
			return
		}
	}
}
