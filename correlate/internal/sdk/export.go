package sdk

import (
	"bytes"
	"regexp"
)

// Export says what telemetry a request carries.
type Export uint8

// The kinds of Export.
const (
	NoExport Export = iota
	Traces
	// OtherSignal is metrics or logs, which a process may export without having spans.
	OtherSignal
)

var endpoints = [...]struct {
	path string
	what Export
}{
	{"/v1/traces", Traces},
	{"/opentelemetry.proto.collector.trace.v1.TraceService/Export", Traces},
	{"/api/v2/spans", Traces},
	{"/api/v1/spans", Traces},
	{jaegerPath, Traces},
	{"/zipkin.proto3.SpanService/Report", Traces},
	{"/jaeger.api_v2.CollectorService/PostSpans", Traces},
	{"/v1/metrics", OtherSignal},
	{"/v1/logs", OtherSignal},
	{"/opentelemetry.proto.collector.metrics.v1.MetricsService/Export", OtherSignal},
	{"/opentelemetry.proto.collector.logs.v1.LogsService/Export", OtherSignal},
}

// jaegerPath could be that of any API, so it counts only with Thrift.
const jaegerPath = "/api/traces"

var (
	binaryType = regexp.MustCompile(`(?i)^application/[\w.+-]*(protobuf|grpc|thrift)`)
	thriftType = regexp.MustCompile(`(?i)^application/[\w.+-]*thrift`)
	// jsonType also takes a type that was not seen.
	jsonType = regexp.MustCompile(`(?i)^(application/json\s*(;|$)|$)`)
	// bare is what comes before the usual path if nothing was put there.
	bare       = regexp.MustCompile(`^(https?://[^/]*)?$`)
	namesTools = regexp.MustCompile(`(?i)\b(otel|otlp|opentelemetry|zipkin|jaeger)`)
)

// ExportOfHead is ExportOfPost for the head of any HTTP/1 request.
func ExportOfHead(head []byte) Export {
	target, ok := bytes.CutPrefix(head, []byte("POST "))
	if !ok {
		return NoExport
	}
	target, fields, _ := bytes.Cut(target, []byte(" "))
	if _, what, _ := endpointOf(target); what == NoExport {
		return NoExport
	}
	return ExportOfPost(target, field(fields, "content-type"), field(fields, "user-agent"))
}

func field(lines []byte, name string) []byte {
	for line := range bytes.Lines(lines) {
		if key, value, _ := bytes.Cut(line, []byte(":")); bytes.EqualFold(key, []byte(name)) {
			return bytes.TrimSpace(value)
		}
	}
	return nil
}

// endpointOf returns the usual path that a target ends in, what is posted there, and what stands in front of it.
func endpointOf(target []byte) (usual string, what Export, prefix []byte) {
	path, _, _ := bytes.Cut(target, []byte("?"))
	for _, e := range endpoints {
		if prefix, ok := bytes.CutSuffix(path, []byte(e.path)); ok {
			return e.path, e.what, prefix
		}
	}
	return "", NoExport, nil
}

// ExportOfPost tells what a POST carries. A vendor's endpoint may have more in front of the usual path, but so may any
// API, and those speak JSON too. So there JSON counts only if the path or the user agent names a tracing tool.
func ExportOfPost(target, contentType, userAgent []byte) Export {
	usual, what, prefix := endpointOf(target)
	switch {
	case what == NoExport, usual == jaegerPath && !thriftType.Match(contentType):
		return NoExport
	case binaryType.Match(contentType),
		jsonType.Match(contentType) && (bare.Match(prefix) || namesTools.Match(prefix) || namesTools.Match(userAgent)):
		return what
	}
	return NoExport
}
