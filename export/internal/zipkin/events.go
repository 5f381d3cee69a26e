package zipkin

import (
	"bytes"
	"math"
	"strconv"

	"github.com/underspan/underspan/export/internal/wire"
	"github.com/underspan/underspan/internal/text"
)

// event writes an annotation. Its value is the event's name or, if that has attributes, "NAME":{"KEY":VALUE,...}.
func (e *encoder) event(data []byte) {
	value := wire.Find(data, wire.EventName).Bytes
	if wire.Find(data, wire.EventAttributes).Number != 0 {
		b := append(text.AppendJSON(e.annotation[:0], value), ":{"...)
		wire.Each(data, wire.EventAttributes, func(keyValue []byte) {
			t := readTag(keyValue)
			b = append(appendValue(append(text.AppendJSON(b, t.key), ':'), &t.value), ',')
		})
		e.annotation = append(bytes.TrimSuffix(b, []byte{','}), '}')
		value = e.annotation
	}
	e.number(`{"timestamp":`, wire.Find(data, wire.EventTime).Int/1000)
	e.text(`"value":`, value)
	e.end('}')
	e.raw(",")
}

// appendValue appends the one field of an AnyValue as JSON.
func appendValue(b []byte, value *wire.Field) []byte {
	switch value.Number {
	case wire.AnyValueInt:
		return strconv.AppendInt(b, int64(value.Int), 10)
	case wire.AnyValueBool:
		return strconv.AppendBool(b, value.Int != 0)
	case wire.AnyValueDouble:
		return text.AppendJSONFloat(b, math.Float64frombits(value.Int))
	case wire.AnyValueArray:
		b = append(b, '[')
		wire.Each(value.Bytes, wire.ArrayValues, func(item []byte) {
			b = append(text.AppendJSON(b, wire.Find(item, wire.AnyValueString).Bytes), ',')
		})
		return append(bytes.TrimSuffix(b, []byte{','}), ']')
	}
	return text.AppendJSON(b, value.Bytes)
}
