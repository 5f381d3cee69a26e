// Package policy holds what the agent tells the kernel to do with requests.
package policy

import "net/netip"

// Propagator is a format of context, named as in OTEL_PROPAGATORS.
type Propagator string

// The propagators.
const (
	TraceContext Propagator = "tracecontext"
	Baggage      Propagator = "baggage"
	B3           Propagator = "b3"
	B3Multi      Propagator = "b3multi"
	Jaeger       Propagator = "jaeger"
)

// Switches apply to all processes.
type Switches struct {
	// NoTracing leaves all traffic alone, and NoInjection changes no byte of it.
	NoTracing, NoInjection bool
	// With Distrust set, incoming context counts only if it comes from a Trusted network or a traced process.
	Distrust bool
	Trusted  []netip.Prefix
	// ResponseHeads asks for the events of that name.
	ResponseHeads bool
	// GuessParents lets the only request in flight be the parent of a call for which nothing shows one.
	GuessParents bool
	// MessageHeaders lets helpers add context to the messages that clients of queues send.
	MessageHeaders bool
	// ReadBodies asks for the bodies of requests in JSON, and of their responses.
	ReadBodies bool
}

// MaxPorts bounds the ports by which processes are selected.
const MaxPorts = 1024

// The bounds of Switches and Sampling.
const (
	MaxTrusted = 256
	// MaxGroups is one more than the greatest group.
	MaxGroups = 4096
	// MaxRules is for one group, and MaxAllRules for all together.
	MaxRules    = 64
	MaxAllRules = 8192
	// MaxHeaderTests bounds the distinct values of Header in all groups.
	MaxHeaderTests = 8
	// MaxPath, MaxMethod, MaxHeaderName and MaxHeaderValue are in bytes.
	MaxPath        = 80
	MaxMethod      = 8
	MaxHeaderName  = 40
	MaxHeaderValue = 40
)

// Sampler decides for a trace.
type Sampler struct {
	// Ratio is applied to the trace ID, as the OpenTelemetry Go SDK's TraceIDRatioBased does.
	Ratio float64
	// AtLeast is how many traces a second are sampled although Ratio passes them over.
	AtLeast float64
	// AtMost, unless 0, is how many a second are sampled at most. Up to a second's worth can come at once.
	AtMost float64
}

// Header is a test of a request's header. The zero value always holds.
type Header struct {
	// Name is in lower case.
	Name string
	// Value is the whole value or, if Prefix is set, its start.
	Value  string
	Prefix bool
}

// Rule picks a Sampler for the HTTP and gRPC requests that meet all of its conditions. Empty ones are met.
type Rule struct {
	Method string
	// Path is compared with the path before its query. A "*" stands for the rest of a segment, and a final "**" for
	// the rest of the path. Of a longer path only the first MaxPath bytes are seen, which only "**" can match.
	Path   string
	Header Header
	// OverCaller makes the rule apply to requests that came with a decision too.
	OverCaller bool
	Sampler    Sampler
}

// Sampling decides for a request that has no parent in its process. A call that has one follows it.
type Sampling struct {
	// ParentBased makes a caller's decision stand.
	ParentBased bool
	// The first of Rules that applies is used, and otherwise Default.
	Rules   []Rule
	Default Sampler
}
