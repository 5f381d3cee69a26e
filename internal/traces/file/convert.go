package file

import (
	"cmp"
	"encoding/base64"
	"encoding/hex"
	"fmt"
	"math"
	"slices"
	"strconv"
	"strings"

	commonpb "go.opentelemetry.io/proto/otlp/common/v1"
	tracepb "go.opentelemetry.io/proto/otlp/trace/v1"

	"github.com/underspan/underspan/internal/span"
)

// maxResources is how many resources are remembered, so that batches can share them.
const maxResources = 16384

var kinds = map[tracepb.Span_SpanKind]span.Kind{
	tracepb.Span_SPAN_KIND_SERVER: span.Server, tracepb.Span_SPAN_KIND_CLIENT: span.Client,
	tracepb.Span_SPAN_KIND_PRODUCER: span.Producer, tracepb.Span_SPAN_KIND_CONSUMER: span.Consumer,
}

type converter struct {
	found     func(*span.Span)
	resources map[string]*span.Resource
	invalid   int
}

func (c *converter) convert(traces *tracepb.TracesData, fromJSON bool) {
	for _, group := range traces.GetResourceSpans() {
		resource := c.resource(attributes(group.GetResource().GetAttributes()))
		for _, scope := range group.GetScopeSpans() {
			for _, in := range scope.GetSpans() {
				if s := convertSpan(in, fromJSON); s == nil {
					c.invalid++
				} else {
					s.Resource = resource
					c.found(s)
				}
			}
		}
	}
}

func (c *converter) resource(attrs []span.Attr) *span.Resource {
	key := fmt.Sprintf("%#v", attrs)
	r := c.resources[key]
	if r != nil {
		return r
	}
	r = &span.Resource{Service: "unknown_service", Attrs: attrs}
	if at := slices.IndexFunc(attrs, func(a span.Attr) bool { return a.Key == "service.name" && a.Str != "" }); at >= 0 {
		r.Service = attrs[at].Str
		r.Attrs = slices.Delete(attrs, at, at+1)
	}
	if len(c.resources) >= maxResources {
		clear(c.resources)
	}
	c.resources[key] = r
	return r
}

// convertSpan returns nil for one that cannot be placed. A status message becomes an attribute.
func convertSpan(in *tracepb.Span, fromJSON bool) *span.Span {
	id := func(into, raw []byte) bool {
		if fromJSON && len(raw) != len(into) { // protojson has taken the hexadecimal digits for base64.
			raw, _ = hex.DecodeString(base64.StdEncoding.EncodeToString(raw)) // A bad one comes out short.
		}
		return len(raw) == len(into) && copy(into, raw) > 0 && slices.Max(raw) > 0
	}
	start, end := in.GetStartTimeUnixNano(), max(in.GetEndTimeUnixNano(), in.GetStartTimeUnixNano())
	s := &span.Span{
		Sampled: true, Kind: cmp.Or(kinds[in.GetKind()], span.Internal), Name: in.GetName(), Start: int64(start), End: int64(end),
		TraceState: in.GetTraceState(),
		Failed:     in.GetStatus().GetCode() == tracepb.Status_STATUS_CODE_ERROR, Attrs: attributes(in.GetAttributes()),
		RemoteParent: in.GetFlags()&uint32(tracepb.SpanFlags_SPAN_FLAGS_CONTEXT_IS_REMOTE_MASK) != 0,
	}
	if !id(s.TraceID[:], in.GetTraceId()) || !id(s.ID[:], in.GetSpanId()) || start == 0 || end > math.MaxInt64/2 {
		return nil
	}
	id(s.Parent[:], in.GetParentSpanId())
	for _, l := range in.GetLinks() {
		if link := (span.Link{Sampled: l.GetFlags()&1 != 0}); id(link.TraceID[:], l.GetTraceId()) && id(link.ID[:], l.GetSpanId()) {
			s.Links = append(s.Links, link)
		}
	}
	if message := in.GetStatus().GetMessage(); message != "" {
		s.Attrs = append(s.Attrs, span.String("otel.status_description", message))
	}
	for _, e := range in.GetEvents() {
		at := int64(min(cmp.Or(e.GetTimeUnixNano(), start), math.MaxInt64/2))
		s.Events = append(s.Events, span.Event{Name: e.GetName(), Time: at, Attrs: attributes(e.GetAttributes())})
	}
	return s
}

func attributes(list []*commonpb.KeyValue) []span.Attr {
	attrs := make([]span.Attr, len(list))
	for i, kv := range list {
		switch v := kv.GetValue().GetValue().(type) {
		case *commonpb.AnyValue_IntValue:
			attrs[i] = span.Int(kv.GetKey(), v.IntValue)
		case *commonpb.AnyValue_DoubleValue:
			attrs[i] = span.Float(kv.GetKey(), v.DoubleValue)
		case *commonpb.AnyValue_BoolValue:
			attrs[i] = span.Bool(kv.GetKey(), v.BoolValue)
		default:
			attrs[i] = span.Attr{Key: kv.GetKey(), Str: plain(kv.GetValue()), IsList: kv.GetValue().GetArrayValue() != nil}
		}
	}
	return attrs
}

// plain writes any value as text, a list's with newlines between.
func plain(value *commonpb.AnyValue) string {
	switch v := value.GetValue().(type) {
	case *commonpb.AnyValue_IntValue:
		return strconv.FormatInt(v.IntValue, 10)
	case *commonpb.AnyValue_BoolValue:
		return strconv.FormatBool(v.BoolValue)
	case *commonpb.AnyValue_DoubleValue:
		return strconv.FormatFloat(v.DoubleValue, 'g', -1, 64)
	case *commonpb.AnyValue_BytesValue:
		return hex.EncodeToString(v.BytesValue)
	case *commonpb.AnyValue_KvlistValue:
		return pairs(v.KvlistValue.GetValues())
	case *commonpb.AnyValue_ArrayValue:
		var items []string
		for _, item := range v.ArrayValue.GetValues() {
			items = append(items, strings.ReplaceAll(plain(item), "\n", " "))
		}
		return strings.Join(items, "\n")
	}
	return value.GetStringValue()
}

func pairs(list []*commonpb.KeyValue) string {
	items := make([]string, len(list))
	for i, kv := range list {
		items[i] = kv.GetKey() + "=" + plain(kv.GetValue())
	}
	return strings.Join(items, " ")
}
