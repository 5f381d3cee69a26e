package otlp

import (
	"encoding/binary"
	"math"
	"slices"
	"strings"

	"google.golang.org/protobuf/encoding/protowire"

	"github.com/underspan/underspan/export/internal/settings"
	"github.com/underspan/underspan/export/internal/wire"
	"github.com/underspan/underspan/internal/span"
	"github.com/underspan/underspan/internal/text"
)

// scopeName is the instrumentation scope of every span.
const scopeName = "github.com/underspan/underspan"

// The flags of a span and of a link.
const (
	flagSampled      = 0x001
	flagKnowsRemote  = 0x100
	flagRemoteParent = 0x200
)

var kinds = [math.MaxUint8 + 1]uint8{
	span.Server: wire.KindServer, span.Client: wire.KindClient, span.Producer: wire.KindProducer, span.Consumer: wire.KindConsumer,
	span.Internal: wire.KindInternal,
}

// encoder encodes spans within its limits.
type encoder struct {
	limits settings.Limits
	// cached has the attributes of each entry of the attribute cache, encoded.
	cached span.Memo[[]byte]
	// event is scratch space.
	event []byte
}

// appendSpan appends the fields of a Span message.
func (e *encoder) appendSpan(b []byte, s *span.Span) []byte {
	limits := &e.limits
	b = appendIDs(b, s)
	if s.TraceState != "" {
		b = appendString(b, wire.SpanTraceState, text.Valid(s.TraceState))
	}
	flags := uint32(flagKnowsRemote)
	if s.Parent != (span.ID{}) {
		b = appendBytes(b, wire.SpanParentID, s.Parent[:])
		if s.RemoteParent {
			flags |= flagRemoteParent
		}
	}
	b = appendString(b, wire.SpanName, text.Valid(s.Name))
	b = appendKindAndTimes(b, s)
	b = e.appendAttrs(b, s.Attrs[:min(len(s.Attrs), limits.Attributes)], s.Cached)
	if dropped := len(s.Attrs) - limits.Attributes; dropped > 0 {
		b = appendVarint(b, wire.SpanDroppedAttributes, uint64(dropped))
	}
	if len(s.Events) > 0 {
		b = e.appendEvents(b, s.Events)
	}
	for i := range min(len(s.Links), limits.Links) {
		b = appendLink(b, &s.Links[i])
	}
	if dropped := len(s.Links) - limits.Links; dropped > 0 {
		b = appendVarint(b, wire.SpanDroppedLinks, uint64(dropped))
	}
	if s.Failed {
		b = appendVarint(appendLength(b, wire.SpanStatus, 2), wire.StatusCode, wire.StatusError)
	}
	return appendFlags(b, wire.SpanFlags, flags, s.Sampled)
}

func appendIDs(b []byte, s *span.Span) []byte {
	b, out := extend(b, 28)
	out[0], out[1], *(*span.TraceID)(out[2:]) = tag(wire.SpanTraceID, protowire.BytesType), byte(len(s.TraceID)), s.TraceID
	out[18], out[19], *(*span.ID)(out[20:]) = tag(wire.SpanID, protowire.BytesType), byte(len(s.ID)), s.ID
	return b
}

func appendKindAndTimes(b []byte, s *span.Span) []byte {
	b, out := extend(b, 20)
	out[0], out[1] = tag(wire.SpanKind, protowire.VarintType), kinds[s.Kind]
	out[2], out[11] = tag(wire.SpanStart, protowire.Fixed64Type), tag(wire.SpanEnd, protowire.Fixed64Type)
	binary.LittleEndian.PutUint64(out[3:], uint64(s.Start))
	binary.LittleEndian.PutUint64(out[12:], uint64(s.End))
	return b
}

// extend returns b with n more bytes, and those bytes.
func extend(b []byte, n int) (all, added []byte) {
	all = slices.Grow(b, n)[:len(b)+n]
	return all, all[len(b):][:n]
}

func (e *encoder) appendAttrs(b []byte, attrs []span.Attr, entry span.CacheRef) []byte {
	if entry.Len > 0 && entry.Len <= len(attrs) {
		encoded, known := e.cached.Of(entry)
		if !known {
			*encoded = e.appendAttrs((*encoded)[:0], attrs[:entry.Len], span.CacheRef{})
		}
		b, attrs = append(b, *encoded...), attrs[entry.Len:]
	}
	for i := range attrs {
		b = appendAttr(b, wire.SpanAttributes, &attrs[i], e.limits.ValueLength)
	}
	return b
}

func (e *encoder) appendEvents(b []byte, events []span.Event) []byte {
	for _, event := range events[:min(len(events), e.limits.Events)] {
		e.event = protowire.AppendFixed64(append(e.event[:0], tag(wire.EventTime, protowire.Fixed64Type)), uint64(event.Time))
		e.event = appendString(e.event, wire.EventName, text.Valid(event.Name))
		for i := range min(len(event.Attrs), e.limits.EventAttributes) {
			e.event = appendAttr(e.event, wire.EventAttributes, &event.Attrs[i], e.limits.ValueLength)
		}
		if dropped := len(event.Attrs) - e.limits.EventAttributes; dropped > 0 {
			e.event = appendVarint(e.event, wire.EventDroppedAttributes, uint64(dropped))
		}
		b = appendBytes(b, wire.SpanEvents, e.event)
	}
	if dropped := len(events) - e.limits.Events; dropped > 0 {
		b = appendVarint(b, wire.SpanDroppedEvents, uint64(dropped))
	}
	if cap(e.event) > maxBatchBytes {
		e.event = nil
	}
	return b
}

func appendLink(b []byte, l *span.Link) []byte {
	b = appendLength(b, wire.SpanLinks, fieldSize(len(l.TraceID))+fieldSize(len(l.ID))+1+protowire.SizeFixed32())
	b = appendBytes(b, wire.LinkTraceID, l.TraceID[:])
	b = appendBytes(b, wire.LinkSpanID, l.ID[:])
	return appendFlags(b, wire.LinkFlags, 0, l.Sampled)
}

func appendFlags(b []byte, field protowire.Number, flags uint32, sampled bool) []byte {
	if sampled {
		flags |= flagSampled
	}
	return protowire.AppendFixed32(protowire.AppendTag(b, field, protowire.Fixed32Type), flags)
}

// appendResource appends the fields of a Resource message.
func appendResource(b []byte, r *span.Resource) []byte {
	if r == nil {
		return b
	}
	b = appendAttr(b, wire.ResourceAttributes, &span.Attr{Key: "service.name", Str: r.Service}, math.MaxInt)
	for i := range r.Attrs {
		b = appendAttr(b, wire.ResourceAttributes, &r.Attrs[i], math.MaxInt)
	}
	return b
}

// encodeScope returns the scope field of a ScopeSpans message.
func encodeScope(version string) []byte {
	scope := appendString(nil, wire.ScopeName, scopeName)
	scope = appendString(scope, wire.ScopeVersion, text.Valid(version))
	return appendBytes(nil, wire.ScopeSpansScope, scope)
}

// appendAttr appends a KeyValue field, with strings of at most limit characters. A receiver refuses a whole
// request over one string that is not UTF-8, so that is checked here whatever the span's maker promises.
func appendAttr(b []byte, field protowire.Number, a *span.Attr, limit int) []byte {
	if out, ok := appendShortAttr(b, field, a, limit); ok {
		return out
	}
	key, str := text.Valid(a.Key), text.Valid(a.Str)
	var value, array int
	switch {
	case a.IsInt, a.IsBool:
		value = 1 + protowire.SizeVarint(uint64(a.Int))
	case a.IsFloat:
		value = 1 + protowire.SizeFixed64()
	case a.IsList:
		for item := range strings.SplitSeq(str, "\n") {
			array += fieldSize(fieldSize(len(text.Head(item, limit))))
		}
		value = fieldSize(array)
	default:
		str = text.Head(str, limit)
		value = fieldSize(len(str))
	}
	b = appendLength(b, field, fieldSize(len(key))+fieldSize(value))
	b = appendString(b, wire.KeyValueKey, key)
	b = appendLength(b, wire.KeyValueValue, value)
	switch {
	case a.IsInt:
		return appendVarint(b, wire.AnyValueInt, uint64(a.Int))
	case a.IsBool:
		return appendVarint(b, wire.AnyValueBool, uint64(a.Int))
	case a.IsFloat:
		return protowire.AppendFixed64(append(b, tag(wire.AnyValueDouble, protowire.Fixed64Type)), uint64(a.Int))
	case a.IsList:
		b = appendLength(b, wire.AnyValueArray, array)
		for item := range strings.SplitSeq(str, "\n") {
			item = text.Head(item, limit)
			b = appendString(appendLength(b, wire.ArrayValues, fieldSize(len(item))), wire.AnyValueString, item)
		}
		return b
	}
	return appendString(b, wire.AnyValueString, str)
}

// fieldSize returns the size of a field that holds n bytes. Like the functions below, it is for field
// numbers under 16, whose tags take one byte.
func fieldSize(n int) int { return 1 + protowire.SizeBytes(n) }

func tag(field protowire.Number, kind protowire.Type) byte { return byte(field)<<3 | byte(kind) }

// appendLength starts a field that holds n bytes.
func appendLength(b []byte, field protowire.Number, n int) []byte {
	return binary.AppendUvarint(append(b, tag(field, protowire.BytesType)), uint64(n))
}

func appendBytes(b []byte, field protowire.Number, v []byte) []byte {
	return append(appendLength(b, field, len(v)), v...)
}

func appendString(b []byte, field protowire.Number, v string) []byte {
	return append(appendLength(b, field, len(v)), v...)
}

func appendVarint(b []byte, field protowire.Number, v uint64) []byte {
	return binary.AppendUvarint(append(b, tag(field, protowire.VarintType)), v)
}
