package red

import (
	"math/bits"
	"strconv"
	"strings"

	"go.opentelemetry.io/otel/attribute"

	"github.com/underspan/underspan/internal/printable"
	"github.com/underspan/underspan/internal/span"
	"github.com/underspan/underspan/internal/text"
)

const (
	// maxLabel is the length in bytes past which a label's value is cut.
	maxLabel = 256
	// separator ends each label value in a key. UTF-8 never holds this byte.
	separator = "\xff"
)

// absent is never written to.
var absent span.Attr

// find returns an empty string attribute if there is none with the key.
func find(attrs []span.Attr, key attribute.Key) *span.Attr {
	for i := range attrs {
		if attrs[i].Key == string(key) {
			return &attrs[i]
		}
	}
	return &absent
}

// clean makes traced text fit for a label. Values are cleaned before they are compared, as two series that came
// out with the same labels would spoil a scrape.
func clean(s string) string {
	plain := len(s) <= maxLabel
	for i := 0; plain && i < len(s); i++ {
		plain = ' ' <= s[i] && s[i] <= '~'
	}
	if plain {
		return s
	}
	return text.Clip(printable.Escape(text.Valid(s)), maxLabel)
}

// appendValue appends a value that is clean to a key.
func appendValue(key []byte, value string) []byte { return append(append(key, value...), separator[0]) }

// maxLabels is the most attributes that a family may have.
const maxLabels = 16

// labeller finds the attributes of a family in one pass over a span's.
type labeller struct {
	names []attribute.Key
	// byLength has a bit for each name, by the low bits of its length.
	byLength [64]uint16
}

func newLabeller(names []attribute.Key) labeller {
	l := labeller{names: names}
	for i, name := range names {
		l.byLength[len(name)%len(l.byLength)] |= 1 << i
	}
	return l
}

// index returns the place of an attribute among the names, or -1.
func (l *labeller) index(a *span.Attr) int {
	for maybe := l.byLength[uint(len(a.Key))%uint(len(l.byLength))]; maybe != 0; maybe &= maybe - 1 {
		if label := bits.TrailingZeros16(maybe); a.Key == string(l.names[label]) {
			return label
		}
	}
	return -1
}

// copyLabels appends those of attrs that are labels.
func (l *labeller) copyLabels(to, attrs []span.Attr) []span.Attr {
	for i := range attrs {
		if l.index(&attrs[i]) >= 0 {
			to = append(to, attrs[i])
		}
	}
	return to
}

// hasLabels reports whether copyLabels would give these labels.
func (l *labeller) hasLabels(attrs, labels []span.Attr) bool {
	for i := range attrs {
		if a := &attrs[i]; len(labels) > 0 && a.Key == labels[0].Key {
			if want := &labels[0]; a.IsInt != want.IsInt || a.Int != want.Int || a.Str != want.Str {
				return false
			}
			labels = labels[1:]
		} else if l.index(a) >= 0 {
			return false
		}
	}
	return len(labels) == 0
}

// appendLabels appends their values to a key.
func (l *labeller) appendLabels(key []byte, attrs []span.Attr, cleaned bool) []byte {
	var found [maxLabels]*span.Attr
	for i := len(attrs) - 1; i >= 0; i-- { // The first of a name counts.
		if label := l.index(&attrs[i]); label >= 0 {
			found[label] = &attrs[i]
		}
	}
	for _, a := range found[:len(l.names)] {
		switch {
		case a == nil:
		case a.IsInt:
			key = appendNumber(key, a.Int)
		case a.Str == "":
			key = a.AppendText(key)
		case cleaned:
			key = append(key, clean(a.Str)...)
		default:
			key = append(key, a.Str...)
		}
		key = append(key, separator[0])
	}
	return key
}

// appendNumber is quicker than strconv for a status code.
func appendNumber(key []byte, n int64) []byte {
	if 100 <= n && n <= 999 {
		return append(key, '0'+byte(n/100), '0'+byte(n/10%10), '0'+byte(n%10))
	}
	return strconv.AppendInt(key, n, 10)
}

// labelName translates an attribute's name, and steps aside from those that mean something to Prometheus.
func labelName(key string) string {
	name := strings.Join(strings.FieldsFunc(key, func(r rune) bool {
		return (r < 'a' || r > 'z') && (r < 'A' || r > 'Z') && (r < '0' || r > '9')
	}), "_")
	switch name {
	case "", "job", "instance", "le", "quantile":
		return "key_" + name
	}
	if name[0] <= '9' {
		return "key_" + name
	}
	return name
}
