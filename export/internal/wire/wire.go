// Package wire reads OTLP's protobuf encoding in place. The generated types would cost dozens of allocations a span.
package wire

import "google.golang.org/protobuf/encoding/protowire"

// Field numbers in opentelemetry-proto, each named for its message and field.
const (
	RequestResourceSpans = 1

	ResourceSpansResource   = 1
	ResourceSpansScopeSpans = 2
	ResourceAttributes      = 1

	ScopeSpansScope = 1
	ScopeSpansSpans = 2
	ScopeName       = 1
	ScopeVersion    = 2

	SpanTraceID           = 1
	SpanID                = 2
	SpanTraceState        = 3
	SpanParentID          = 4
	SpanName              = 5
	SpanKind              = 6
	SpanStart             = 7
	SpanEnd               = 8
	SpanAttributes        = 9
	SpanDroppedAttributes = 10
	SpanEvents            = 11
	SpanDroppedEvents     = 12
	SpanLinks             = 13
	SpanDroppedLinks      = 14
	SpanStatus            = 15
	SpanFlags             = 16
	StatusCode            = 3

	EventTime              = 1
	EventName              = 2
	EventAttributes        = 3
	EventDroppedAttributes = 4

	LinkTraceID = 1
	LinkSpanID  = 2
	LinkFlags   = 6

	KeyValueKey    = 1
	KeyValueValue  = 2
	AnyValueString = 1
	AnyValueBool   = 2
	AnyValueInt    = 3
	AnyValueDouble = 4
	AnyValueArray  = 5
	ArrayValues    = 1
)

// Values of its enumerations.
const (
	KindInternal = 1
	KindServer   = 2
	KindClient   = 3
	KindProducer = 4
	KindConsumer = 5
	StatusError  = 2
)

// Field is one field of a message. Its value is in Bytes if it has a length, and otherwise in Int.
type Field struct {
	Number protowire.Number
	Type   protowire.Type
	Int    uint64
	Bytes  []byte
}

// Next reads the first field of message into f, and removes it. It reports false at the end, and where message is
// not well formed, which leaves that not empty.
func (f *Field) Next(message *[]byte) bool {
	b := *message
	if len(b) >= 2 && b[0]&0x87 == byte(protowire.BytesType) && b[0]>>3 != 0 && b[1] < 0x80 && int(b[1])+2 <= len(b) {
		end := int(b[1]) + 2
		f.Number, f.Type, f.Int, f.Bytes = protowire.Number(b[0]>>3), protowire.BytesType, 0, b[2:end]
		*message = b[end:]
		return true
	}
	if len(b) == 0 {
		return false
	}
	number, kind, tag := protowire.ConsumeTag(b)
	if tag < 0 {
		return false
	}
	*f = Field{Number: number, Type: kind}
	size := f.Value(b[tag:])
	if size < 0 {
		return false
	}
	*message = b[tag+size:]
	return true
}

// Value reads a value of f's Type from b, and returns its size, which is negative if there is none.
func (f *Field) Value(b []byte) (size int) {
	switch f.Type {
	case protowire.VarintType:
		f.Int, size = protowire.ConsumeVarint(b)
	case protowire.Fixed64Type:
		f.Int, size = protowire.ConsumeFixed64(b)
	case protowire.Fixed32Type:
		var n uint32
		n, size = protowire.ConsumeFixed32(b)
		f.Int = uint64(n)
	case protowire.BytesType:
		f.Bytes, size = protowire.ConsumeBytes(b)
	default:
		size = -1
	}
	return size
}

// Find returns the first field with a number, or a zero one.
func Find(message []byte, number protowire.Number) Field {
	for f := (Field{}); f.Next(&message); {
		if f.Number == number {
			return f
		}
	}
	return Field{}
}

// Each calls visit with the Bytes of every field that has a number.
func Each(message []byte, number protowire.Number, visit func([]byte)) {
	for f := (Field{}); f.Next(&message); {
		if f.Number == number {
			visit(f.Bytes)
		}
	}
}
