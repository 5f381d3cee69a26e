package red

import (
	"strings"
	"time"

	"go.opentelemetry.io/otel/attribute"
	semconv "go.opentelemetry.io/otel/semconv/v1.45.0"

	"github.com/underspan/underspan/internal/span"
)

// role says which families a span feeds, and which end of an edge it is.
type role uint8

const (
	noRole role = iota
	httpServer
	httpClient
	rpcServer
	rpcClient
	databaseClient
	messagingClient
	messagingProcess
	lookup
	failedConnect
	roles
)

func roleOf(s *span.Span) role {
	server := s.Kind == span.Server
	switch rpc := s.Protocol == span.GRPC || s.Protocol == span.RPC; {
	case s.Kind == span.Internal:
		return noRole
	case s.Protocol == span.HTTP && server:
		return httpServer
	case s.Protocol == span.HTTP:
		return httpClient
	case rpc && server:
		return rpcServer
	case rpc:
		return rpcClient
	case server:
		return noRole
	case s.Protocol == span.Database:
		return databaseClient
	case s.Protocol == span.Messaging:
		return messagingRole(s)
	case s.Protocol == span.DNS:
		return lookup
	case s.Protocol == span.TCP:
		return failedConnect
	}
	return noRole
}

// messagingRole leaves out the making of a message, which is counted as it is sent.
func messagingRole(s *span.Span) role {
	switch find(s.Attrs, semconv.MessagingOperationTypeKey).Str {
	case "create":
		return noRole
	case "process":
		return messagingProcess
	}
	return messagingClient
}

// family is the metrics that share their labels, so that a span looks its series up once for all of them.
type family struct {
	role role
	// attrs are the attributes that become labels.
	attrs       []attribute.Key
	instruments []instrument
}

// instrument is one metric: a histogram if it has bounds, and otherwise a counter.
type instrument struct {
	// name and unit are those of OTLP.
	name, unit, help string
	// unitless leaves the unit unsaid, so that nothing adds it to the name.
	unitless bool
	// fractional is set if a counter may add up other than whole numbers.
	fractional bool
	// bounds are the ends of the buckets, in the unit. There may be 31, as point.sampled has a bit for each bucket.
	bounds []float64
	// measure returns a span's value, if it has one, in nanoseconds where the unit is seconds.
	measure func(*span.Span) (int64, bool)
}

// The units.
const (
	seconds  = "s"
	bytes    = "By"
	messages = "{message}"
)

// inUnit converts what measure returns, or a sum of that.
func (in *instrument) inUnit(value float64) float64 {
	if in.unit == seconds {
		return value / float64(time.Second)
	}
	return value
}

func (in *instrument) statedUnit() string {
	if in.unitless {
		return ""
	}
	return in.unit
}

// prometheusName translates the name as a Prometheus server does when it receives OTLP.
func (in *instrument) prometheusName() string {
	name := strings.ReplaceAll(in.name, ".", "_")
	if in.bounds == nil {
		name = strings.TrimSuffix(name, "_total")
	}
	suffix := map[string]string{seconds: "_seconds", bytes: "_bytes"}[in.statedUnit()]
	if name = strings.TrimSuffix(name, suffix) + suffix; in.bounds == nil {
		name += "_total"
	}
	return name
}

// The conventions advise these, except for sizes, of which they say nothing.
var (
	httpBounds     = []float64{0.005, 0.01, 0.025, 0.05, 0.075, 0.1, 0.25, 0.5, 0.75, 1, 2.5, 5, 7.5, 10}
	rpcBounds      = []float64{0.0001, 0.00025, 0.0005, 0.001, 0.0025, 0.005, 0.01, 0.025, 0.05, 0.1, 0.25, 0.5, 1, 2.5, 5, 10, 30, 60}
	databaseBounds = []float64{0.001, 0.005, 0.01, 0.05, 0.1, 0.5, 1, 5, 10}
	sizeBounds     = []float64{0, 256, 1 << 10, 4 << 10, 16 << 10, 64 << 10, 256 << 10, 1 << 20, 4 << 20, 16 << 20}
)

func measured(name, unit, help string, bounds []float64, measure func(*span.Span) (int64, bool)) instrument {
	return instrument{name: name, unit: unit, help: help, bounds: bounds, measure: measure}
}

var families = []family{
	{httpServer, []attribute.Key{
		semconv.HTTPRequestMethodKey, semconv.HTTPResponseStatusCodeKey, semconv.ErrorTypeKey,
		semconv.NetworkProtocolVersionKey, semconv.URLSchemeKey, semconv.HTTPRouteKey,
	}, []instrument{
		measured("http.server.request.duration", seconds, "Duration of HTTP server requests.", httpBounds, duration),
		measured("http.server.request.body.size", bytes, "Size of HTTP server request bodies.", sizeBounds, requestSize),
		measured("http.server.response.body.size", bytes, "Size of HTTP server response bodies.", sizeBounds, responseSize),
	}},
	{httpClient, []attribute.Key{
		semconv.HTTPRequestMethodKey, semconv.HTTPResponseStatusCodeKey, semconv.ErrorTypeKey,
		semconv.NetworkProtocolVersionKey, semconv.ServerAddressKey, semconv.ServerPortKey, semconv.URLTemplateKey,
	}, []instrument{
		measured("http.client.request.duration", seconds, "Duration of HTTP client requests.", httpBounds, duration),
		measured("http.client.request.body.size", bytes, "Size of HTTP client request bodies.", sizeBounds, requestSize),
		measured("http.client.response.body.size", bytes, "Size of HTTP client response bodies.", sizeBounds, responseSize),
	}},
	{rpcServer, []attribute.Key{
		semconv.RPCSystemNameKey, semconv.RPCMethodKey, semconv.RPCStatusCodeKey, semconv.ErrorTypeKey,
	}, []instrument{
		measured("rpc.server.call.duration", seconds, "Duration of incoming remote procedure calls.", rpcBounds, duration),
	}},
	{rpcClient, []attribute.Key{
		semconv.RPCSystemNameKey, semconv.RPCMethodKey, semconv.RPCStatusCodeKey, semconv.ErrorTypeKey,
		semconv.ServerAddressKey, semconv.ServerPortKey,
	}, []instrument{
		measured("rpc.client.call.duration", seconds, "Duration of outgoing remote procedure calls.", rpcBounds, duration),
	}},
	{databaseClient, []attribute.Key{
		semconv.DBSystemNameKey, semconv.DBNamespaceKey, semconv.DBOperationNameKey, semconv.DBCollectionNameKey,
		semconv.DBQuerySummaryKey, semconv.DBStoredProcedureNameKey, semconv.DBResponseStatusCodeKey, semconv.ErrorTypeKey,
		semconv.ServerAddressKey, semconv.ServerPortKey,
	}, []instrument{
		measured("db.client.operation.duration", seconds, "Duration of database client operations.", databaseBounds, duration),
	}},
	{messagingClient, []attribute.Key{
		semconv.MessagingSystemNameKey, semconv.MessagingOperationNameKey, semconv.MessagingOperationTypeKey,
		semconv.MessagingDestinationNameKey, semconv.ErrorTypeKey,
		semconv.ServerAddressKey, semconv.ServerPortKey,
	}, []instrument{
		measured("messaging.client.operation.duration", seconds, "Duration of a producer's or a consumer's operations.", httpBounds, duration),
		measured("messaging.client.sent.messages", messages, "Messages that a producer tried to send to the broker.", nil, sent),
		measured("messaging.client.consumed.messages", messages, "Messages that were delivered to the application.", nil, consumed),
	}},
	{lookup, []attribute.Key{semconv.DNSQuestionNameKey, semconv.ErrorTypeKey}, []instrument{
		measured("dns.lookup.duration", seconds, "Duration of DNS queries.", databaseBounds, duration),
	}},
	{messagingProcess, []attribute.Key{
		semconv.MessagingSystemNameKey, semconv.MessagingOperationNameKey, semconv.MessagingDestinationNameKey, semconv.ErrorTypeKey,
	}, []instrument{
		measured("messaging.process.duration", seconds, "Duration of the work on delivered messages.", httpBounds, duration),
	}},
}

func duration(s *span.Span) (int64, bool)     { return max(s.End-s.Start, 0), true }
func requestSize(s *span.Span) (int64, bool)  { return s.Sizes.Request, s.Sizes.HasRequest }
func responseSize(s *span.Span) (int64, bool) { return s.Sizes.Response, s.Sizes.HasResponse }

func sent(s *span.Span) (int64, bool) {
	n, ok := messageCount(s)
	return n, ok && !receives(s)
}

func consumed(s *span.Span) (int64, bool) {
	n, ok := messageCount(s)
	return n, ok && receives(s)
}

func messageCount(s *span.Span) (int64, bool) {
	count := find(s.Attrs, semconv.MessagingBatchMessageCountKey)
	return count.Int, count.IsInt && count.Int >= 0
}

// receives reports whether a messaging span takes messages from the broker. One that polls may be of kind Client.
func receives(s *span.Span) bool {
	return s.Kind == span.Consumer || find(s.Attrs, semconv.MessagingOperationTypeKey).Str == "receive"
}
