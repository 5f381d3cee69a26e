package red

import (
	"cmp"
	"fmt"
	"math"
	"reflect"
	"slices"
	"strings"
	"time"

	"go.opentelemetry.io/otel/attribute"

	"github.com/underspan/underspan/internal/conf"
	"github.com/underspan/underspan/internal/span"
	"github.com/underspan/underspan/internal/text"
)

const (
	// maxValue keeps every sum finite.
	maxValue = 1 << 63
	maxHelp  = 256
)

// reservedPrefixes start the names of the agent's metrics that are no family here.
var reservedPrefixes = []string{"underspan_", "process_", "target_info"}

// defined is a family that was given to Define, and its series.
type defined struct {
	conf.Family
	table *table
}

// Define replaces the families of any earlier call. One that is as it was keeps its counts. After an error, which names the
// family, nothing has changed.
func (m *Metrics) Define(wanted []conf.Family) error {
	fresh, err := newDefined(wanted, m.limit)
	if err != nil {
		return err
	}
	m.mu.Lock()
	defer m.mu.Unlock()
	// Readers may hold the old list.
	m.tables = slices.Clone(m.tables[:len(m.tables)-len(m.defined)])
	for _, old := range m.defined {
		if at := slices.IndexFunc(fresh, func(d defined) bool { return reflect.DeepEqual(d.Family, old.Family) }); at >= 0 {
			fresh[at] = old
		} else {
			m.overflowedBefore += old.table.overflowed
		}
	}
	for _, d := range fresh {
		m.tables = append(m.tables, d.table)
	}
	m.defined = fresh
	return nil
}

func newDefined(wanted []conf.Family, limit int) (all []defined, err error) {
	if len(wanted) > conf.MaxFamilies {
		return nil, fmt.Errorf("%d metrics are defined, and %d may be", len(wanted), conf.MaxFamilies)
	}
	// Two series of one name would spoil a whole scrape, so the names of what is turned off are taken too.
	taken := takenNames{}
	for _, f := range append(slices.Clone(families), edgeFamily, spanFamily) {
		for i := range f.instruments {
			_ = taken.add(&f.instruments[i]) // These differ.
		}
	}
	for _, f := range wanted {
		if err := f.Validate(); err != nil {
			return nil, fmt.Errorf("metric %q: %w", f.Name, err)
		}
		f.Labels, f.Bounds = append([]string(nil), f.Labels...), append([]float64(nil), f.Bounds...)
		t := newTable(familyOf(&f), limit)
		if err := cmp.Or(taken.add(&t.instruments[0]), checkLabels(t.labels)); err != nil {
			return nil, fmt.Errorf("metric %q: %w", f.Name, err)
		}
		all = append(all, defined{f, t})
	}
	return all, nil
}

func familyOf(f *conf.Family) *family {
	help := text.Clip(text.Valid(cmp.Or(f.Help, "Of the spans with "+f.Attribute+".")), maxHelp)
	out := &family{instruments: []instrument{{name: f.Name, unit: f.Unit, help: help, bounds: f.Bounds, fractional: f.Measure != conf.Count}}}
	for _, label := range f.Labels {
		out.attrs = append(out.attrs, attribute.Key(text.Valid(label)))
	}
	return out
}

// takenNames has the metric that each name belongs to, in OTLP or in Prometheus.
type takenNames map[string]string

func (taken takenNames) add(in *instrument) error {
	base := strings.TrimSuffix(in.prometheusName(), "_total")
	if slices.ContainsFunc(reservedPrefixes, func(prefix string) bool { return strings.HasPrefix(base, prefix) }) {
		return fmt.Errorf("names that start with %s are the agent's own", strings.Join(reservedPrefixes, ", "))
	}
	names := []string{in.name, base, base + "_total", base + "_created"}
	if in.bounds != nil {
		names = append(names, base+"_bucket", base+"_sum", base+"_count")
	}
	for _, name := range names {
		if owner, ok := taken[strings.ToLower(name)]; ok {
			return fmt.Errorf("it would share the name %s with the metric %s", name, owner)
		}
	}
	for _, name := range names {
		taken[strings.ToLower(name)] = in.name
	}
	return nil
}

func checkLabels(labels []string) error {
	for i, label := range labels {
		if label == serviceLabel || label == overflowLabel || slices.Contains(labels[:i], label) {
			return fmt.Errorf("it would have the label %s twice", label)
		}
	}
	return nil
}

// countDefined needs the lock.
func (m *Metrics) countDefined(s *span.Span, source *target, from *origin) {
	for i := range m.defined {
		d := &m.defined[i]
		a := find(s.Attrs, attribute.Key(d.Attribute))
		if a == &absent {
			continue
		}
		if value, ok := d.measure(s, a); ok {
			m.seriesByKey(s, d.table, source).record(0, value, from)
		} else {
			m.badValues++
		}
	}
}

// measure gives nanoseconds where the unit is seconds.
func (d *defined) measure(s *span.Span, a *span.Attr) (value float64, ok bool) {
	switch d.Measure {
	case conf.Duration:
		nanos, _ := duration(s)
		return float64(nanos), true
	case conf.Value:
		value, ok = a.Number()
	default:
		value, ok = 1, true
	}
	ok = ok && value >= 0 && value <= maxValue // NaN is neither.
	if d.Unit == seconds {
		value = math.Round(value * float64(time.Second))
	}
	return value, ok
}

// BadValues returns the number of times that a family's attribute was no number, or one that is out of range.
func (m *Metrics) BadValues() uint64 {
	m.mu.Lock()
	defer m.mu.Unlock()
	return m.badValues
}
