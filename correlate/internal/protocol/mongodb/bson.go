package mongodb

import (
	"bytes"
	"encoding/binary"
	"math"
)

// How much the framer keeps of a name, and of a reply's errors.
const nameKept, errorsKept = 256, 28

// The types of BSON that are told apart.
const (
	typeDouble   = 0x01
	typeString   = 0x02
	typeDocument = 0x03
	typeArray    = 0x04
	typeBinary   = 0x05
)

// fixedSizes has one more than the size of each type that has no length.
var fixedSizes = [256]int{typeDouble: 9, 0x06: 1, 0x07: 13, 0x08: 2, 0x09: 9, 0x0a: 1, 0x10: 5, 0x11: 9, 0x12: 9, 0x13: 17}

// int32Of returns the number that data starts with, or 0.
func int32Of(data []byte) int {
	if len(data) < 4 {
		return 0
	}
	return int(int32(binary.LittleEndian.Uint32(data)))
}

// element is one of a document. Its value has no length, and may be cut.
type element struct {
	kind        byte
	name, value []byte
}

// text returns a string that is whole, or nil.
func (e element) text() []byte {
	if text, whole := bytes.CutSuffix(e.value, []byte{0}); whole && e.kind == typeString && len(e.value) <= nameKept {
		return text
	}
	return nil
}

func (e element) number() float64 {
	if e.kind == typeDouble && len(e.value) == 8 {
		return math.Float64frombits(binary.LittleEndian.Uint64(e.value))
	}
	if len(e.value) == 1 {
		return float64(e.value[0])
	}
	return float64(int32Of(e.value))
}

// elements are the start of a document's, or else those that the framer has chosen and cut.
type elements struct {
	data   []byte
	chosen bool
}

func (all elements) all(yield func(element) bool) {
	for data := all.data; len(data) > 0; {
		name, rest, named := bytes.Cut(data[1:], []byte{0})
		e, size := element{kind: data[0], name: name}, fixedSizes[data[0]]-1
		if size < 0 && len(rest) >= 4 {
			size, rest = all.sizeOf(e, int32Of(rest)), rest[4:]
		}
		if !named || size < 0 {
			return
		}
		e.value, data = rest[:min(size, len(rest))], rest[min(size, len(rest)):]
		if !yield(e) {
			return
		}
	}
}

// sizeOf returns how many bytes follow the length of an element, or less than 0.
func (all elements) sizeOf(e element, length int) int {
	size, kept := -1, 0
	switch e.kind {
	case typeString:
		size, kept = length, nameKept
	case typeDocument, typeArray:
		if size = length - 4; bytes.HasPrefix(e.name, []byte("write")) {
			kept = errorsKept
		}
	case typeBinary:
		size = length + 1
	}
	if all.chosen {
		return min(size, kept)
	}
	return size
}
