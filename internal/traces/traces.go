// Package traces holds the questions that the viewer and the terminal ask about recent requests, and the answers, as
// they travel under /api. The packages below it answer them: memory for a running agent, and file for trace files.
package traces

import (
	"encoding/json"
	"time"

	"github.com/underspan/underspan/internal/span"
)

// Source answers from a running agent's store, or from a file. It is safe for concurrent use. All text in its answers
// is as it was traced, and may hold markup and control characters.
type Source interface {
	// Overview covers the last window, or all that is known if that is 0. Only with charts does it have Points.
	Overview(window time.Duration, charts bool) Overview
	Map() Map
	Search(Query) Results
	// Trace and Download return nil for a trace that is not held.
	Trace(span.TraceID) *Trace
	Download(span.TraceID, Format) ([]byte, error)
}

// Format is that of a download.
type Format string

// The formats, both JSON.
const (
	OTLP   Format = "otlp"
	Jaeger Format = "jaeger"
)

// Overview counts requests, sampled or not.
type Overview struct {
	From time.Time `json:"from"`
	To   time.Time `json:"to"`
	// Step is the width of each of Points, the first of which starts at From.
	Step time.Duration `json:"step_ns"`
	// Services are in the order of their names, and then of their namespaces.
	Services []Service `json:"services"`
	Store    Usage     `json:"store"`
	// File names what is being viewed, unless that is a running agent, and Warnings say what could not be read of it.
	File     string   `json:"file,omitempty"`
	Warnings []string `json:"warnings,omitempty"`
}

// Usage says how full the store is.
type Usage struct {
	Spans    int `json:"spans"`
	Bytes    int `json:"bytes"`
	Capacity int `json:"capacity"`
	// Evicted counts the spans that have made room for others.
	Evicted uint64 `json:"evicted"`
}

// Service sums up the requests that a service took or, if it took none and Outgoing is set, the calls that it made.
type Service struct {
	Name string `json:"name"`
	// Namespace tells services of one name apart, here and in the other answers.
	Namespace string `json:"namespace,omitempty"`
	Outgoing  bool   `json:"outgoing"`
	Stats
	// Routes has the incoming ones first, and then the busiest first.
	Routes []Route `json:"routes"`
	Points []Stats `json:"points,omitempty"`
}

// Route is the spans of a service that share a name and a direction.
type Route struct {
	Name     string `json:"name"`
	Outgoing bool   `json:"outgoing"`
	Stats
}

// Stats are rate, errors and duration.
type Stats struct {
	Requests uint64 `json:"requests"`
	Errors   uint64 `json:"errors"`
	// Rate is in requests a second.
	Rate float64       `json:"rate"`
	P50  time.Duration `json:"p50_ns"`
	P99  time.Duration `json:"p99_ns"`
	Max  time.Duration `json:"max_ns"`
}

// Map is who calls whom in the traces that are held.
type Map struct {
	Nodes []Node `json:"nodes"`
	Edges []Edge `json:"edges"`
	// More is set if edges were left out for their number.
	More bool `json:"more"`
}

// The kinds of Node.
const (
	Traced   = "service"
	Callers  = "callers"
	Database = "database"
	Broker   = "broker"
	Untraced = "peer"
)

// Node is a service, or something untraced that one talks to.
type Node struct {
	Name      string `json:"name"`
	Namespace string `json:"namespace,omitempty"`
	Kind      string `json:"kind"`
}

// Edge is the calls between two nodes, which it gives by their indexes.
type Edge struct {
	From   int           `json:"from"`
	To     int           `json:"to"`
	Calls  int           `json:"calls"`
	Errors int           `json:"errors"`
	Mean   time.Duration `json:"mean_ns"`
}

// Results answer a Query.
type Results struct {
	Traces []Summary `json:"traces"`
	// More is set if the limit left some out.
	More bool `json:"more"`
	// Cursor is the number of spans that had been stored when the search began.
	Cursor uint64 `json:"cursor"`
}

// Summary describes a trace. Service, Namespace, Name and Detail are those of its first root.
type Summary struct {
	ID        string    `json:"id"`
	Service   string    `json:"service"`
	Namespace string    `json:"namespace,omitempty"`
	Name      string    `json:"name"`
	Detail    string    `json:"detail"`
	Start     time.Time `json:"start"`
	// Duration leaves out the work after a response, and Extent has it too.
	Duration time.Duration `json:"duration_ns"`
	Extent   time.Duration `json:"extent_ns"`
	// Late counts the spans that have AfterResponse set.
	Late      int `json:"late_spans,omitempty"`
	SpanCount int `json:"span_count"`
	Errors    int `json:"errors"`
	// Services are names alone, in the order of the waterfall.
	Services []string `json:"services"`
	// Longest is the span with the most time on the critical path.
	Longest Share `json:"longest"`
	// Partial is set if the store has evicted spans from the time of this trace, which may have been among its own.
	Partial bool `json:"partial"`
}

// Share is one span's time on the critical path.
type Share struct {
	ID        string        `json:"id"`
	Service   string        `json:"service"`
	Namespace string        `json:"namespace,omitempty"`
	Name      string        `json:"name"`
	Critical  time.Duration `json:"critical_ns"`
}

// Trace is a waterfall.
type Trace struct {
	Summary
	// Spans has parents before their children, and siblings by their start.
	Spans []Span `json:"spans"`
	// Resources holds the attributes of each process.
	Resources []map[string]any `json:"resources"`
	// Findings are what best explains the trace. There is at least one.
	Findings []Finding `json:"findings"`
}

// The kinds of Finding, in the order in which they come.
const (
	// FoundFailure is the failure that ended first.
	FoundFailure = "failure"
	// FoundTime is the span with the most time on the critical path.
	FoundTime = "time"
	// FoundByKernel is a delay that the kernel has measured.
	FoundByKernel = "kernel"
	// FoundLate is the first span after a response.
	FoundLate = "late"
)

// Finding points to a span, by its index.
type Finding struct {
	Kind string `json:"kind"`
	Span int    `json:"span"`
	// Text holds nothing that was traced.
	Text     string        `json:"text"`
	Duration time.Duration `json:"duration_ns,omitempty"`
}

// Span is a row of a waterfall.
type Span struct {
	ID string `json:"id"`
	// Parent may name a span that the trace lacks. Depth is then 0.
	Parent    string `json:"parent,omitempty"`
	Depth     int    `json:"depth"`
	Service   string `json:"service"`
	Namespace string `json:"namespace,omitempty"`
	Name      string `json:"name"`
	// Detail is the query, the URL, the path or the peer, whichever comes first.
	Detail string `json:"detail"`
	// Kind is server, client, producer, consumer or internal.
	Kind   string `json:"kind"`
	Failed bool   `json:"failed"`
	// AfterResponse is set for work that its request did not wait for, which is never on the critical path.
	AfterResponse bool `json:"after_response,omitempty"`
	// Status is the HTTP, RPC or database status, or else the type of error, or empty.
	Status string `json:"status"`
	// Offset is from the start of the trace.
	Offset   time.Duration `json:"offset_ns"`
	Duration time.Duration `json:"duration_ns"`
	// Self is the time that no child covers, of those that it waited for.
	Self time.Duration `json:"self_ns"`
	// Path is the stretches in which the trace waited for this span itself, each from one offset to another, and
	// Critical is their sum.
	Path       [][2]time.Duration `json:"path,omitempty"`
	Critical   time.Duration      `json:"critical_ns"`
	Attributes Attributes         `json:"attributes"`
	// Resource is an index into the trace's.
	Resource int     `json:"resource"`
	Links    []Link  `json:"links,omitempty"`
	Events   []Event `json:"events,omitempty"`
}

// Event is something that happened during a span.
type Event struct {
	Name string `json:"name"`
	// Offset is from the start of the trace.
	Offset     time.Duration `json:"offset_ns"`
	Attributes Attributes    `json:"attributes"`
}

// Attributes are strings, numbers, booleans and lists of strings.
type Attributes map[string]any

// Number returns one that is an integer, whether or not it has travelled as JSON.
func (a Attributes) Number(key string) (int64, bool) {
	if number, ok := a[key].(json.Number); ok {
		n, err := number.Int64()
		return n, err == nil
	}
	n, ok := a[key].(int64)
	return n, ok
}

// Link names a span of another trace.
type Link struct {
	Trace string `json:"trace"`
	Span  string `json:"span"`
}
