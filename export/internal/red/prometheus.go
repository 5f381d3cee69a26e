package red

import (
	"iter"
	"maps"
	"math"
	"slices"
	"strings"
	"time"

	dto "github.com/prometheus/client_model/go"
	"google.golang.org/protobuf/types/known/timestamppb"
)

var (
	overflowLabel                         = labelName(overflowAttr)
	jobLabel, instanceLabel, serviceLabel = "job", "instance", "service_name"
	traceIDLabel, spanIDLabel             = "trace_id", "span_id"
)

// Families yields the metrics that have series, as Prometheus knows them. Each is made as it is asked for, since all
// together take several times the memory of the series. They share parts, and must not be written to.
func (m *Metrics) Families(yield func(*dto.MetricFamily) bool) { m.Scrape(time.Time{})(yield) }

// Scrape is Families, but gives zero for whatever began to count at or after a time, unless that is the zero time.
func (m *Metrics) Scrape(zeroSince time.Time) iter.Seq[*dto.MetricFamily] {
	return func(yield func(*dto.MetricFamily) bool) { m.families(zeroSince, yield) }
}

func (m *Metrics) families(zeroSince time.Time, yield func(*dto.MetricFamily) bool) {
	tables := m.currentTables()
	all, newest := m.list(tables)
	shared := sharedBuckets{}
	for n, t := range tables {
		labels := make([][]*dto.LabelPair, len(all[n]))
		for j, s := range all[n] {
			m.locked(func() { labels[j] = s.labels() })
		}
		for i := range t.instruments {
			in := &t.instruments[i]
			f := &dto.MetricFamily{Name: new(in.prometheusName()), Help: &in.help, Type: dto.MetricType_HISTOGRAM.Enum()}
			if in.bounds == nil {
				f.Type = dto.MetricType_COUNTER.Enum()
			}
			zero := &point{buckets: make([]uint64, len(in.bounds)+1)}
			for j, s := range all[n] {
				m.locked(func() {
					p := &s.points[i]
					if p.count == 0 {
						return
					}
					if !zeroSince.IsZero() && !p.start.Before(zeroSince) {
						p = zero
					}
					if in.bounds == nil {
						f.Metric = append(f.Metric, &dto.Metric{Label: labels[j], Counter: &dto.Counter{Value: new(in.inUnit(p.sum))}})
					} else {
						f.Metric = append(f.Metric, &dto.Metric{Label: labels[j], Histogram: p.histogram(in, shared)})
					}
				})
			}
			if len(f.Metric) > 0 && !yield(f) {
				return
			}
		}
	}
	if len(newest) > 0 {
		yield(targetInfo(newest))
	}
}

func targetInfo(targets map[string]*target) *dto.MetricFamily {
	f := &dto.MetricFamily{Name: new("target_info"), Help: new("The attributes of a service's instance."), Type: dto.MetricType_GAUGE.Enum()}
	one := &dto.Gauge{Value: new(1.0)}
	for _, key := range slices.Sorted(maps.Keys(targets)) {
		f.Metric = append(f.Metric, &dto.Metric{Label: targets[key].infoLabels(), Gauge: one})
	}
	return f
}

// labels leaves out the empty ones, which Prometheus takes as absent anyway.
func (s *series) labels() (labels []*dto.LabelPair) {
	if s.target != nil {
		labels = s.target.labels()
	}
	if s.overflow {
		labels = append(labels, &dto.LabelPair{Name: &overflowLabel, Value: new("true")})
	}
	for i, value := range s.values {
		labels = append(labels, &dto.LabelPair{Name: &s.of.labels[i], Value: &value})
	}
	return sorted(labels)
}

func (t *target) labels() []*dto.LabelPair {
	return slices.DeleteFunc([]*dto.LabelPair{
		{Name: &jobLabel, Value: &t.job}, {Name: &instanceLabel, Value: &t.instance}, {Name: &serviceLabel, Value: &t.service},
	}, func(l *dto.LabelPair) bool { return l.GetValue() == "" })
}

// infoLabels joins the values of attributes whose names come out the same, as OpenTelemetry specifies.
func (t *target) infoLabels() []*dto.LabelPair {
	values := map[string][]string{}
	for a := range t.attrs {
		name := labelName(a.Key)
		values[name] = append(values[name], a.Text())
	}
	delete(values, serviceLabel)
	labels := t.labels()
	for name := range values {
		labels = append(labels, &dto.LabelPair{Name: &name, Value: new(strings.Join(values[name], ";"))})
	}
	return sorted(labels)
}

func sorted(labels []*dto.LabelPair) []*dto.LabelPair {
	slices.SortFunc(labels, func(a, b *dto.LabelPair) int { return strings.Compare(a.GetName(), b.GetName()) })
	return labels
}

func (p *point) histogram(in *instrument, shared sharedBuckets) *dto.Histogram {
	h := &dto.Histogram{SampleCount: new(p.count), SampleSum: new(in.inUnit(p.sum)), Bucket: make([]*dto.Bucket, 0, len(p.buckets))}
	var below uint64
	for i, count := range p.buckets {
		below += count
		bound := math.Inf(1)
		if i < len(in.bounds) {
			bound = in.bounds[i]
		}
		if e := p.exemplar(i); e != nil {
			out := newBucket(bound, below)
			out.Exemplar = &dto.Exemplar{
				Value: new(in.inUnit(e.value)), Timestamp: timestamppb.New(time.Unix(0, e.end)),
				Label: []*dto.LabelPair{
					{Name: &traceIDLabel, Value: new(e.trace.String())},
					{Name: &spanIDLabel, Value: new(e.id.String())},
				},
			}
			h.Bucket = append(h.Bucket, out)
		} else if i < len(in.bounds) { // The last goes without saying, unless it has an exemplar to carry.
			h.Bucket = append(h.Bucket, shared.get(bound, below))
		}
	}
	return h
}

func newBucket(bound float64, count uint64) *dto.Bucket {
	return &dto.Bucket{UpperBound: &bound, CumulativeCount: &count}
}

// sharedBuckets lets the histograms of a scrape share equal buckets. Buckets are most of its memory, and where
// there are very many series, most have counted little.
type sharedBuckets map[bucketValue]*dto.Bucket

type bucketValue struct {
	bound float64
	count uint64
}

func (s sharedBuckets) get(bound float64, count uint64) *dto.Bucket {
	const maxShared = 128
	if count > maxShared {
		return newBucket(bound, count)
	}
	key := bucketValue{bound, count}
	if s[key] == nil {
		s[key] = newBucket(bound, count)
	}
	return s[key]
}
