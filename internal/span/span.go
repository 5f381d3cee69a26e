// Package span holds the finished span, as correlate makes it and export sends it.
package span

import (
	"encoding/hex"
	"slices"
)

// TraceID is a W3C trace ID. The zero value means none.
type TraceID [16]byte

func (id TraceID) String() string { return hex.EncodeToString(id[:]) }

// ID is a W3C span ID. The zero value means none.
type ID [8]byte

func (id ID) String() string { return hex.EncodeToString(id[:]) }

// Kind says which end of a call a span describes.
type Kind uint8

// The kinds of span.
const (
	Server Kind = iota + 1
	Client
	Producer
	Consumer
	// Internal is a step inside a process, such as a function's run.
	Internal
)

var kindNames = [...]string{Server: "server", Client: "client", Producer: "producer", Consumer: "consumer", Internal: "internal"}

// Name returns the kind as the conventions spell it. One that is not known is internal.
func (k Kind) Name() string {
	if !k.Incoming() && !k.Outgoing() {
		k = Internal
	}
	return kindNames[k]
}

// KindNamed undoes Name.
func KindNamed(name string) Kind {
	if at := slices.Index(kindNames[:], name); at > 0 {
		return Kind(at)
	}
	return Internal
}

// Incoming reports whether the span is work that a process took on.
func (k Kind) Incoming() bool { return k == Server || k == Consumer }

// Outgoing reports whether the span is a call that a process made.
func (k Kind) Outgoing() bool { return k == Client || k == Producer }

// Protocol names the semantic conventions that a span follows, and so the metrics it feeds.
type Protocol uint8

// The protocols.
const (
	// TCP is a connection attempt that failed before any protocol was spoken.
	TCP Protocol = iota + 1
	HTTP
	// HTTP2 occurs in events only. Its spans are HTTP or GRPC.
	HTTP2
	GRPC
	// RPC is any system other than gRPC.
	RPC
	Database
	Messaging
	DNS
)

// Carrier is what a call's context has left its process with.
type Carrier uint8

// The carriers.
const (
	// UnknownCarrier is that of every span but an HTTP or gRPC call. Those have it too if their connection ends under
	// them, except the oldest in HTTP/1.
	UnknownCarrier Carrier = iota
	// NoCarrier leaves only the same-node link.
	NoCarrier
	// InsertedHeader was added to the socket's stream.
	InsertedHeader
	// RewrittenHeader took the place of the one that the application passed on.
	RewrittenHeader
	// ProbeHeader was written into a Go program's buffer.
	ProbeHeader
	// HelperHeader was written by the helper in a Node or JVM process.
	HelperHeader
	// ApplicationHeader is the application's own, or one that it passed on and that stayed as it was.
	ApplicationHeader
	// TCPOption is read only where the server's node has an agent.
	TCPOption
)

// Resource describes the process that a span came from. It never changes once a span refers to it,
// so its address identifies it.
type Resource struct {
	// Service is service.name, which Attrs does not repeat.
	Service string
	PID     uint32
	// MayHaveSDK is set if the process shows signs of a tracing library.
	MayHaveSDK bool
	// Latest, unless nil, returns the resource that has taken this one's place since, or else this one, and whether it is
	// worth waiting for a better one. The agent asks as a span leaves correlate.
	Latest func() (r *Resource, wait bool)
	// Router, unless nil, returns the route that the process has declared for a request, or nil.
	Router func(method, path string) []byte
	Attrs  []Attr
}

// Link names a span of another trace.
type Link struct {
	TraceID TraceID
	ID      ID
	Sampled bool
}

// Event is something that happened during a span, such as an exception.
type Event struct {
	Name string
	// Time is in nanoseconds since the Unix epoch.
	Time  int64
	Attrs []Attr
}

// Sizes are those of a request's and its response's bodies, in bytes.
type Sizes struct {
	Request, Response       int64
	HasRequest, HasResponse bool
}

// Span is one finished request. Whoever hands out a *Span reuses it and its Attrs slice after the
// call returns; the strings, the Links, the Events and the Resource may be kept.
type Span struct {
	TraceID TraceID
	ID      ID
	Parent  ID
	// RemoteParent is set when Parent is a span of another process.
	RemoteParent bool
	// Sampled spans go to trace exporters. The others feed metrics only.
	Sampled  bool
	Kind     Kind
	Protocol Protocol
	// Failed sets the status to Error; otherwise it stays unset.
	Failed bool
	Name   string
	// Start and End are nanoseconds since the Unix epoch.
	Start, End int64
	Resource   *Resource
	Attrs      []Attr
	Cached     CacheRef
	// TraceState is a valid W3C tracestate, or empty.
	TraceState string
	Links      []Link
	Events     []Event
	Sizes      Sizes
	// Unknown is among the Attrs too.
	Unknown Unknown
	// OwnContext marks a call whose context the application made itself. It is never Sampled.
	OwnContext bool
	// Carrier is for the agent's status, and is not exported.
	Carrier Carrier
}
