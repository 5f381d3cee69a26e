package memory

import (
	"encoding/binary"

	"github.com/underspan/underspan/internal/span"
)

// The types of value. An attribute has one beside the number of its key, where typeOther says that it follows in a byte
// of its own. A third bit would halve the keys that take one byte.
const (
	typeString = iota
	typeInt
	typeList
	typeOther
	typeFloat
	typeBool

	typeBits = 2
)

// appendAttrs takes the number of the key before the first, and returns that of the last.
func (k *keys) appendAttrs(b []byte, attrs []span.Attr, number uint16) ([]byte, uint16) {
	for i := range attrs {
		a, valueType := &attrs[i], byte(typeString)
		number = k.number(a.Key, number)
		switch {
		case a.IsInt:
			valueType = typeInt
		case a.IsList:
			valueType = typeList
		case a.IsFloat:
			valueType = typeFloat
		case a.IsBool:
			valueType = typeBool
		case number-1 < 0x7f>>typeBits && len(a.Str) < 0x80: // As below, but quicker. inlineKey wraps around.
			b = append(append(b, byte(number<<typeBits+typeString), byte(len(a.Str))), a.Str...)
			continue
		}
		if b = binary.AppendUvarint(b, uint64(number)<<typeBits|uint64(min(valueType, typeOther))); valueType > typeOther {
			b = append(b, valueType)
		}
		if number == inlineKey {
			b = appendString(b, a.Key)
		}
		if isText(valueType) {
			b = appendString(b, a.Str)
		} else {
			b = binary.AppendUvarint(b, uint64(a.Int))
		}
	}
	return b, number
}

func isText(valueType byte) bool { return valueType == typeString || valueType == typeList }

// attr is an attribute that still lies in its record.
type attr struct {
	key       string
	valueType byte
	text      []byte
	number    int64
}

func (a *attr) decode() span.Attr {
	return span.Attr{
		Key: a.key, Str: string(a.text), Int: a.number,
		IsInt: a.valueType == typeInt, IsList: a.valueType == typeList, IsFloat: a.valueType == typeFloat, IsBool: a.valueType == typeBool,
	}
}

func (a *attr) appendValue(b []byte) []byte {
	if isText(a.valueType) {
		return append(b, a.text...)
	}
	whole := a.decode()
	return whole.AppendText(b)
}

// take reads the first of a body's attributes into a, and reports whether there was one.
func (k *keys) take(attrs *[]byte, a *attr) bool {
	if len(*attrs) == 0 {
		return false
	}
	tag := takeNumber(attrs)
	if *a = (attr{valueType: byte(tag & (1<<typeBits - 1))}); a.valueType == typeOther {
		a.valueType = byte(takeNumber(attrs))
	}
	if tag>>typeBits == inlineKey {
		a.key = string(takeBytes(attrs))
	} else {
		a.key = k.names[tag>>typeBits]
	}
	if isText(a.valueType) {
		a.text = takeBytes(attrs)
	} else {
		a.number = int64(takeNumber(attrs))
	}
	return true
}

func (k *keys) decode(attrs []byte) (all []span.Attr) {
	for a := (attr{}); k.take(&attrs, &a); {
		all = append(all, a.decode())
	}
	return all
}

// first returns the value of the earliest of these keys that the attributes have, or "".
func (k *keys) first(attrs []byte, wanted ...string) string {
	var found attr
	for a := (attr{}); k.take(&attrs, &a); {
		for i, key := range wanted {
			if a.key == key {
				found, wanted = a, wanted[:i]
				break
			}
		}
	}
	whole := found.decode()
	return whole.Text()
}
