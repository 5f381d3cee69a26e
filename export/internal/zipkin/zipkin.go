// Package zipkin turns OTLP requests into Zipkin's v2 JSON, by the mapping of the OpenTelemetry specification.
package zipkin

import (
	"bytes"
	"encoding/hex"
	"math"
	"net/netip"
	"slices"
	"strconv"

	"github.com/underspan/underspan/export/internal/wire"
	"github.com/underspan/underspan/internal/text"
)

var kinds = map[uint64]string{
	wire.KindServer: "SERVER", wire.KindClient: "CLIENT", wire.KindProducer: "PRODUCER", wire.KindConsumer: "CONSUMER",
}

// tag is an attribute, with its AnyValue's one field.
type tag struct {
	key   []byte
	value wire.Field
}

func readTag(keyValue []byte) (t tag) {
	for f := (wire.Field{}); f.Next(&keyValue); {
		switch f.Number {
		case wire.KeyValueKey:
			t.key = f.Bytes
		case wire.KeyValueValue:
			t.value.Next(&f.Bytes)
		}
	}
	return t
}

func find(tags []tag, key string) wire.Field {
	for i := range tags {
		if string(tags[i].key) == key {
			return tags[i].value
		}
	}
	return wire.Field{}
}

type encoder struct {
	out []byte
	// service and shared are those of the current resource and scope: Zipkin repeats them in each span.
	service []byte
	shared  []tag
	// Scratch space.
	own              []tag
	list, annotation []byte
}

// Append appends the spans of an ExportTraceServiceRequest as a JSON list.
func Append(out, request []byte) []byte {
	e := &encoder{out: append(out, '[')}
	wire.Each(request, wire.RequestResourceSpans, func(resourceSpans []byte) {
		wire.Each(resourceSpans, wire.ResourceSpansScopeSpans, func(scopeSpans []byte) {
			e.begin(wire.Find(resourceSpans, wire.ResourceSpansResource).Bytes, wire.Find(scopeSpans, wire.ScopeSpansScope).Bytes)
			wire.Each(scopeSpans, wire.ScopeSpansSpans, e.span)
		})
	})
	e.end(']')
	return e.out
}

func (e *encoder) begin(resource, scope []byte) {
	e.service, e.shared = nil, e.shared[:0]
	wire.Each(resource, wire.ResourceAttributes, func(keyValue []byte) {
		if t := readTag(keyValue); string(t.key) == "service.name" {
			e.service = t.value.Bytes
		} else {
			e.shared = append(e.shared, t)
		}
	})
	if len(e.service) == 0 {
		e.service = []byte("unknown_service")
	}
	e.shared = append(e.shared,
		tag{[]byte("otel.scope.name"), wire.Field{Bytes: wire.Find(scope, wire.ScopeName).Bytes}},
		tag{[]byte("otel.scope.version"), wire.Field{Bytes: wire.Find(scope, wire.ScopeVersion).Bytes}})
}

// Every value is written with a comma after it, and end takes the last one back.
func (e *encoder) end(bracket byte) {
	e.out = append(bytes.TrimSuffix(e.out, []byte{','}), bracket)
}

func (e *encoder) raw(s string) { e.out = append(e.out, s...) }

func (e *encoder) id(key string, id []byte) {
	e.raw(key)
	e.out = append(hex.AppendEncode(append(e.out, '"'), id), '"', ',')
}

func (e *encoder) text(key string, s []byte) {
	e.raw(key)
	e.out = append(text.AppendJSON(e.out, s), ',')
}

func (e *encoder) number(key string, n uint64) {
	e.raw(key)
	e.out = append(strconv.AppendUint(e.out, n, 10), ',')
}

// quoted writes a number as a tag's value, which is always a string.
func (e *encoder) quoted(key string, n int64) {
	e.raw(key)
	e.out = append(strconv.AppendInt(append(e.out, '"'), n, 10), '"', ',')
}

func (e *encoder) span(data []byte) {
	var kind, start, end, droppedAttributes, droppedEvents, droppedLinks uint64
	var failed, annotated bool
	e.own = e.own[:0]
	e.raw("{")
	for f, rest := (wire.Field{}), data; f.Next(&rest); {
		switch f.Number {
		case wire.SpanTraceID:
			e.id(`"traceId":`, f.Bytes)
		case wire.SpanID:
			e.id(`"id":`, f.Bytes)
		case wire.SpanParentID:
			e.id(`"parentId":`, f.Bytes)
		case wire.SpanName:
			e.text(`"name":`, f.Bytes)
		case wire.SpanKind:
			kind = f.Int
		case wire.SpanStart:
			start = f.Int
		case wire.SpanEnd:
			end = f.Int
		case wire.SpanAttributes:
			e.own = append(e.own, readTag(f.Bytes))
		case wire.SpanDroppedAttributes:
			droppedAttributes = f.Int
		case wire.SpanEvents:
			annotated = true
		case wire.SpanDroppedEvents:
			droppedEvents = f.Int
		case wire.SpanDroppedLinks:
			droppedLinks = f.Int
		case wire.SpanStatus:
			failed = wire.Find(f.Bytes, wire.StatusCode).Int == wire.StatusError
		}
	}
	if name := kinds[kind]; name != "" {
		e.text(`"kind":`, []byte(name))
	}
	// Zipkin takes a duration of 0 for an unfinished span.
	e.number(`"timestamp":`, start/1000)
	e.number(`"duration":`, max((max(end, start)-start)/1000, 1))
	e.text(`"localEndpoint":{"serviceName":`, e.service)
	e.end('}')
	e.raw(",")
	if kind != wire.KindServer && kind != wire.KindInternal {
		e.remoteEndpoint()
	}
	if annotated {
		e.raw(`"annotations":[`)
		wire.Each(data, wire.SpanEvents, e.event)
		e.end(']')
		e.raw(",")
	}

	e.raw(`"tags":{`)
	e.tags()
	if failed {
		// The specification leaves the second tag empty, but Jaeger and the Collector see a failure only in "true".
		e.raw(`"otel.status_code":"ERROR","error":"true",`)
	}
	if droppedAttributes > 0 {
		e.quoted(`"otel.dropped_attributes_count":`, int64(droppedAttributes))
	}
	if droppedEvents > 0 {
		e.quoted(`"otel.dropped_events_count":`, int64(droppedEvents))
	}
	if droppedLinks > 0 {
		e.quoted(`"otel.dropped_links_count":`, int64(droppedLinks))
	}
	e.end('}')
	e.raw("},")
}

func (e *encoder) remoteEndpoint() {
	name, host, port := find(e.own, "peer.service").Bytes, find(e.own, "server.address").Bytes, find(e.own, "server.port").Int
	if len(host) == 0 {
		host, port = find(e.own, "network.peer.address").Bytes, find(e.own, "network.peer.port").Int
	}
	if len(name)+len(host) == 0 {
		return
	}
	e.raw(`"remoteEndpoint":{`)
	// Most names are told from an address without the allocations of a failed parse.
	var ip netip.Addr
	if len(bytes.Trim(host, "0123456789abcdefABCDEF.:")) == 0 {
		_ = ip.UnmarshalText(host) // It stays invalid.
	}
	switch ip = ip.Unmap().WithZone(""); {
	case ip.Is4():
		e.out = append(ip.AppendTo(append(e.out, `"ipv4":"`...)), '"', ',')
	case ip.Is6():
		e.out = append(ip.AppendTo(append(e.out, `"ipv6":"`...)), '"', ',')
	case len(name) == 0:
		name = host
	}
	if len(name) > 0 {
		e.text(`"serviceName":`, name)
	}
	if port > 0 && port <= math.MaxUint16 {
		e.number(`"port":`, port)
	}
	e.end('}')
	e.raw(",")
}

// tags writes the span's attributes, and those of its resource and scope that it does not have itself.
func (e *encoder) tags() {
	for i := range e.own {
		e.tag(&e.own[i])
	}
	for i := range e.shared {
		if t := &e.shared[i]; !slices.ContainsFunc(e.own, func(own tag) bool { return bytes.Equal(own.key, t.key) }) {
			e.tag(t)
		}
	}
}

func (e *encoder) tag(t *tag) {
	// Zipkin takes any span with this tag for a failed one.
	if string(t.key) == "error" {
		return
	}
	e.out = text.AppendJSON(e.out, t.key)
	switch t.value.Number {
	case wire.AnyValueInt:
		e.quoted(":", int64(t.value.Int))
	case wire.AnyValueArray, wire.AnyValueBool, wire.AnyValueDouble:
		e.list = appendValue(e.list[:0], &t.value)
		e.text(":", bytes.Trim(e.list, `"`))
	default:
		e.text(":", t.value.Bytes)
	}
}
