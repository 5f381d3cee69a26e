package red

import (
	"strings"

	semconv "go.opentelemetry.io/otel/semconv/v1.45.0"
)

// overflowAttr marks a series that takes what has no room for its own.
const overflowAttr = "otel.metric.overflow"

// otherError is the conventions' error.type for a failure that has no name.
const otherError = "_OTHER"

// grain says how much an overflow series still tells apart. Each keeps failures apart from successes.
type grain int

const (
	// byOutcome keeps the service, the status and the type of error.
	byOutcome grain = iota
	// byService keeps the service.
	byService
	// byNode is for all services together. It makes only a few series.
	byNode
)

// overflowRoom is the number of overflow series that a table may have when it adds one of a grain.
var overflowRoom = [byNode]int{byOutcome: 512, byService: 1024}

// overflow returns the finest overflow series that exists or has room. keyAt may reuse its memory.
func (t *table) overflow(keyAt func(grain) (key []byte, owner string), source *target, now tick) *series {
	t.overflowed++
	for g := byOutcome; ; g++ {
		if g == byNode {
			source = nil
		}
		key, owner := keyAt(g)
		s := t.overflows[string(key)]
		if s == nil && (g == byNode || len(t.overflows) < overflowRoom[g]) {
			s = t.newSeries(key, source, owner)
			s.overflow, t.overflows[s.key] = true, s
		}
		if s != nil {
			return s.use(source, now)
		}
	}
}

// ofTarget returns the series for a clean key that starts with that of source, or else an overflow series.
func (t *table) ofTarget(key []byte, source *target, now tick) *series {
	if s := t.get(key, source, source.key, now); s != nil {
		return s
	}
	values := string(key[len(source.key):])
	return t.overflow(func(g grain) ([]byte, string) {
		owner := source.key
		if g == byNode {
			owner = ""
		}
		t.coarse = t.appendCoarse(append(t.coarse[:0], owner...), values, g)
		return t.coarse, owner
	}, source, now)
}

// appendCoarse appends those of a key's values that a grain keeps, and empty ones for the others.
func (t *table) appendCoarse(key []byte, values string, g grain) []byte {
	for _, attr := range t.attrs {
		var value string
		value, values, _ = strings.Cut(values, separator)
		keep := false
		switch attr {
		case semconv.ErrorTypeKey:
			if keep = value != ""; g > byOutcome {
				value = otherError
			}
		case semconv.HTTPResponseStatusCodeKey, semconv.RPCStatusCodeKey, semconv.DBResponseStatusCodeKey:
			keep = g == byOutcome
		case serviceAttr:
			keep = t.family == &spanFamily && g < byNode
		case spanKindAttr, spanStatusAttr:
			keep = t.family == &spanFamily
		}
		if !keep {
			value = ""
		}
		key = appendValue(key, value)
	}
	return key
}
