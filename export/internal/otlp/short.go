package otlp

import (
	"encoding/binary"
	"slices"

	"google.golang.org/protobuf/encoding/protowire"

	"github.com/underspan/underspan/export/internal/wire"
	"github.com/underspan/underspan/internal/span"
)

const (
	// shortField is the size of the longest field whose length takes one byte.
	shortField = 2 + 0x7f
	// maxShortText leaves room in one for four tags, three lengths and the longest integer.
	maxShortText = shortField - 7 - binary.MaxVarintLen64
)

// appendShortAttr is appendAttr for nearly every attribute: a string or an integer, in ASCII, whose lengths each take a byte.
// It reports false for any other. Attributes are most of the cost of a span, and this checks and copies them in one pass.
func appendShortAttr(b []byte, field protowire.Number, a *span.Attr, limit int) ([]byte, bool) {
	if a.IsList || len(a.Key)+len(a.Str) > maxShortText || len(a.Str) > limit {
		return nil, false
	}
	b = slices.Grow(b, shortField)
	out, value := (*[shortField]byte)(b[len(b):len(b)+shortField]), 4+len(a.Key)
	ascii, end := copyASCII(out[4:], a.Key), value+3
	if a.IsInt {
		out[value+2] = tag(wire.AnyValueInt, protowire.VarintType)
		end += binary.PutUvarint(out[end:], uint64(a.Int))
	} else {
		if a.Str == "" && !a.IsText() {
			return nil, false
		}
		out[value+2], out[end] = tag(wire.AnyValueString, protowire.BytesType), byte(len(a.Str))
		ascii = ascii && copyASCII(out[end+1:], a.Str)
		end += 1 + len(a.Str)
	}
	out[0], out[1] = tag(field, protowire.BytesType), byte(end-2)
	out[2], out[3] = tag(wire.KeyValueKey, protowire.BytesType), byte(len(a.Key))
	out[value], out[value+1] = tag(wire.KeyValueValue, protowire.BytesType), byte(end-value-2)
	return b[:len(b)+end], ascii
}

// copyASCII copies s, and reports whether it is all ASCII.
func copyASCII(to []byte, s string) bool {
	var all uint64
	to = to[:len(s)]
	if len(s) < 8 {
		for i := range to {
			to[i], all = s[i], all|uint64(s[i])
		}
		return all < 0x80
	}
	// The last word overlaps the one before it.
	last := len(s) - 8
	for i := 0; i < last; i += 8 {
		all |= copyWord(to[i:i+8], s[i:i+8])
	}
	return (all|copyWord(to[last:], s[last:]))&0x8080808080808080 == 0
}

func copyWord(to []byte, s string) uint64 {
	word := binary.LittleEndian.Uint64([]byte(s)) // The compiler makes no copy of s for this.
	binary.LittleEndian.PutUint64(to, word)
	return word
}
