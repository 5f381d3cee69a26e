// Package otlpjson turns OTLP requests from protobuf into JSON. OTLP departs from protobuf's own JSON mapping: IDs
// are hexadecimal, and enumerations are numbers.
package otlpjson

import (
	"encoding/base64"
	"encoding/hex"
	"errors"
	"math"
	"strconv"
	"strings"
	"sync"

	metricspb "go.opentelemetry.io/proto/otlp/metrics/v1"
	tracepb "go.opentelemetry.io/proto/otlp/trace/v1"
	"google.golang.org/protobuf/encoding/protowire"
	"google.golang.org/protobuf/reflect/protoreflect"

	"github.com/underspan/underspan/export/internal/wire"
	"github.com/underspan/underspan/internal/text"
)

// maxDepth bounds the nesting of messages, which lists of lists leave open.
const maxDepth = 32

var errMalformed = errors.New("the request is not well-formed OTLP")

// TracesData and MetricsData are encoded as the export requests are, and bring no gRPC gateway with them.
var (
	traces  = sync.OnceValue(func() *message { return compile(new(tracepb.TracesData).ProtoReflect().Descriptor(), schema{}) })
	metrics = sync.OnceValue(func() *message { return compile(new(metricspb.MetricsData).ProtoReflect().Descriptor(), schema{}) })
)

// AppendTraces appends an ExportTraceServiceRequest as one line of JSON, without a line end. The entries of each
// repeated field must lie side by side, as every encoder puts them.
func AppendTraces(out, request []byte) ([]byte, error) { return traces().append(out, request, 0) }

// AppendMetrics is AppendTraces for an ExportMetricsServiceRequest.
func AppendMetrics(out, request []byte) ([]byte, error) { return metrics().append(out, request, 0) }

// message holds a message's fields, by number.
type message struct{ fields []field }

type field struct {
	// key is the name in quotes, a colon and, for a list, its bracket. It is empty for a number that is not in use.
	key      string
	kind     protoreflect.Kind
	encoding protowire.Type
	list, id bool
	message  *message
}

type schema map[protoreflect.FullName]*message

func compile(d protoreflect.MessageDescriptor, known schema) *message {
	if m, ok := known[d.FullName()]; ok {
		return m
	}
	m := &message{}
	known[d.FullName()] = m
	for i := range d.Fields().Len() {
		fd := d.Fields().Get(i)
		f := field{key: `"` + fd.JSONName() + `":`, kind: fd.Kind(), list: fd.IsList(), id: strings.HasSuffix(fd.JSONName(), "Id")}
		if f.list {
			f.key += "["
		}
		switch f.kind {
		case protoreflect.MessageKind:
			f.encoding, f.message = protowire.BytesType, compile(fd.Message(), known)
		case protoreflect.StringKind, protoreflect.BytesKind:
			f.encoding = protowire.BytesType
		case protoreflect.DoubleKind, protoreflect.Fixed64Kind, protoreflect.Sfixed64Kind:
			f.encoding = protowire.Fixed64Type
		case protoreflect.Fixed32Kind:
			f.encoding = protowire.Fixed32Type
		}
		for len(m.fields) <= int(fd.Number()) {
			m.fields = append(m.fields, field{})
		}
		m.fields[fd.Number()] = f
	}
	return m
}

func (m *message) append(out, data []byte, depth int) (_ []byte, err error) {
	out = append(out, '{')
	var last *field
	for v := (wire.Field{}); v.Next(&data); {
		if int(v.Number) >= len(m.fields) || m.fields[v.Number].key == "" || depth > maxDepth {
			return out, errMalformed
		}
		f := &m.fields[v.Number]
		switch {
		case last == nil:
			out = append(out, f.key...)
		case last.list && last == f:
			out = append(out, ',')
		case last.list:
			out = append(append(out, "],"...), f.key...)
		default:
			out = append(append(out, ','), f.key...)
		}
		switch last = f; {
		case v.Type != f.encoding:
			out, err = f.appendPacked(out, &v)
		case f.message != nil:
			out, err = f.message.append(out, v.Bytes, depth+1)
		default:
			out = f.appendScalar(out, &v)
		}
		if err != nil {
			return out, err
		}
	}
	if len(data) > 0 {
		return out, errMalformed
	}
	if last != nil && last.list {
		out = append(out, ']')
	}
	return append(out, '}'), nil
}

// appendPacked appends the numbers that are packed in v, of which there must be one.
func (f *field) appendPacked(out []byte, v *wire.Field) ([]byte, error) {
	number := wire.Field{Type: f.encoding}
	for packed := v.Bytes; ; out = append(out, ',') {
		size := number.Value(packed)
		if size < 0 || !f.list {
			return out, errMalformed
		}
		if out, packed = f.appendScalar(out, &number), packed[size:]; len(packed) == 0 {
			return out, nil
		}
	}
}

func (f *field) appendScalar(out []byte, v *wire.Field) []byte {
	switch f.kind {
	case protoreflect.StringKind:
		return text.AppendJSON(out, v.Bytes)
	case protoreflect.BoolKind:
		return strconv.AppendBool(out, v.Int != 0)
	case protoreflect.Uint32Kind, protoreflect.Fixed32Kind:
		return strconv.AppendUint(out, uint64(uint32(v.Int)), 10)
	case protoreflect.EnumKind, protoreflect.Int32Kind:
		return strconv.AppendInt(out, int64(int32(v.Int)), 10)
	case protoreflect.Sint32Kind:
		return strconv.AppendInt(out, protowire.DecodeZigZag(v.Int), 10)
	case protoreflect.DoubleKind:
		return text.AppendJSONFloat(out, math.Float64frombits(v.Int))
	}

	// Numbers of 64 bits are strings, as bytes are.
	switch out = append(out, '"'); {
	case f.kind == protoreflect.Int64Kind || f.kind == protoreflect.Sfixed64Kind:
		out = strconv.AppendInt(out, int64(v.Int), 10)
	case f.kind != protoreflect.BytesKind:
		out = strconv.AppendUint(out, v.Int, 10)
	case f.id:
		out = hex.AppendEncode(out, v.Bytes)
	default:
		out = base64.StdEncoding.AppendEncode(out, v.Bytes)
	}
	return append(out, '"')
}
