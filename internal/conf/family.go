package conf

import (
	"cmp"
	"fmt"
	"math"
	"regexp"
	"slices"
)

// The bounds of the metrics that are defined while the agent runs.
const (
	MaxFamilies     = 32
	MaxFamilyLabels = 8
	MaxFamilyBounds = 31
	maxFamilyName   = 128
)

// Measure is what a Family takes from a span.
type Measure uint8

// The measures.
const (
	// Count is 1 for each span.
	Count Measure = iota
	// Value is that of the family's attribute, in the family's unit.
	Value
	// Duration is the span's. The unit must be "s".
	Duration
)

// Family defines a metric of the spans that have an attribute. It is a histogram if it has bounds, and otherwise a counter.
type Family struct {
	// Name and Unit are those of OTLP. The unit is "s", "By", a noun in braces, or empty.
	Name, Unit, Help string
	Attribute        string
	Measure          Measure
	// Labels are the attributes that tell its series apart, beside the service.
	Labels []string
	// Bounds are the ends of the buckets, in the unit.
	Bounds []float64
}

var (
	familyName = regexp.MustCompile(`^[A-Za-z][A-Za-z0-9]*([._][A-Za-z0-9]+)*$`)
	familyUnit = regexp.MustCompile(`^(|s|By|\{[A-Za-z_]{1,32}\})$`)
)

// Validate reports what is wrong with the family by itself.
func (f Family) Validate() error {
	expect := func(ok bool, format string, args ...any) error {
		if ok {
			return nil
		}
		return fmt.Errorf(format, args...)
	}
	rising := true
	for i, bound := range f.Bounds {
		rising = rising && bound >= 0 && !math.IsInf(bound, 0) && (i == 0 || bound > f.Bounds[i-1])
	}
	badKey := func(key string) bool { return key == "" || len(key) > maxFamilyName }
	return cmp.Or(
		expect(len(f.Name) <= maxFamilyName && familyName.MatchString(f.Name),
			"its name must be up to %d letters and digits, in words with dots or underscores between, as in order.value", maxFamilyName),
		expect(familyUnit.MatchString(f.Unit), "its unit is %q; write s, By, a noun such as {order}, or none", f.Unit),
		expect(f.Measure <= Duration, "its measure is not known"),
		expect(f.Measure != Duration || f.Unit == "s", "it measures a duration, so its unit must be s"),
		expect(f.Measure != Count || f.Unit != "s" && f.Unit != "By", "it counts spans, so its unit cannot be %s", f.Unit),
		expect(!badKey(f.Attribute) && !slices.ContainsFunc(f.Labels, badKey), "its attribute and each label must have 1 to %d bytes", maxFamilyName),
		expect(len(f.Labels) <= MaxFamilyLabels, "it has %d labels, and may have %d", len(f.Labels), MaxFamilyLabels),
		expect(len(f.Bounds) <= MaxFamilyBounds, "it has %d bounds, and may have %d", len(f.Bounds), MaxFamilyBounds),
		expect(rising, "its bounds must be finite, and rise from 0 or more"),
	)
}
