package http2

import (
	"bytes"
	"encoding/binary"
	"unsafe"

	"github.com/underspan/underspan/correlate/internal/attrs"
	"github.com/underspan/underspan/correlate/internal/headers"
	"github.com/underspan/underspan/correlate/internal/hpack"
	"github.com/underspan/underspan/correlate/internal/http1"
	"github.com/underspan/underspan/correlate/internal/sdk"
	"github.com/underspan/underspan/internal/event"
	"github.com/underspan/underspan/internal/span"
)

// Exchange is what is known of a stream. The zero value knows nothing.
type Exchange struct {
	request hpack.Fields
	// response has the chosen fields of the final response and its trailers.
	response []headers.Field
	// status is the final HTTP status, or 0.
	status int
	// code is the gRPC status, if hasCode is set.
	code    int
	hasCode bool
	grpc    bool
	// answered is set from the final response's block on.
	answered, resetByPeer bool
}

// Request takes the block that opens the stream.
func (x *Exchange) Request(f *hpack.Fields) {
	supplied := x.request.Values[hpack.Path]
	x.request = *f
	if f.Values[hpack.Path] == nil {
		x.request.Values[hpack.Path] = supplied
	}
	x.grpc = x.grpc || isGRPC(f.Values[hpack.ContentType])
}

// Path takes what the program itself holds of the stream, before or after Request.
func (x *Exchange) Path(path []byte, protocol span.Protocol) {
	if x.request.Values[hpack.Path] == nil && len(path) > 0 {
		x.request.Values[hpack.Path] = bytes.Clone(path[:min(len(path), hpack.MaxValue)])
	}
	x.grpc = x.grpc || protocol == span.GRPC
}

// Response takes each of the server's blocks: interim responses, the final one and the trailers.
func (x *Exchange) Response(f *hpack.Fields) {
	status, ok := number(f.Values[hpack.Status])
	if ok && x.status == 0 && status >= 200 && status <= 999 {
		x.status = status
	}
	// Only the last block holds the status of a call. If that is also the first, it is all trailers.
	x.code, x.hasCode = number(f.Values[hpack.GRPCStatus])
	if !ok || status >= 200 {
		for _, field := range f.Chosen[:min(len(f.Chosen), headers.MaxFields-len(x.response))] {
			field.Trailer = x.answered || x.hasCode
			x.response = append(x.response, field)
		}
		x.answered = true
	}
	// The response tells the protocol only if the request could not. gRPC-Web has a grpc-status too.
	if x.request.Partial && x.request.Values[hpack.ContentType] == nil {
		contentType := f.Values[hpack.ContentType]
		x.grpc = x.grpc || isGRPC(contentType) || x.hasCode && contentType == nil
	}
}

// ResetByPeer notes that it was the other end that reset the stream.
func (x *Exchange) ResetByPeer() { x.resetByPeer = true }

// Bytes returns the length of the text that x holds.
func (x *Exchange) Bytes() (n int) {
	for _, value := range &x.request.Values {
		n += len(value)
	}
	for _, chosen := range [...][]headers.Field{x.request.Chosen, x.response} {
		for _, f := range chosen {
			n += len(f.Value) + int(unsafe.Sizeof(f))
		}
	}
	return n
}

// Carries says what telemetry the request carries.
func (x *Exchange) Carries() sdk.Export {
	if !x.grpc && string(x.request.Values[hpack.Method]) != "POST" {
		return sdk.NoExport
	}
	return sdk.ExportOfPost(x.request.Values[hpack.Path], x.request.Values[hpack.ContentType], x.request.Values[hpack.UserAgent])
}

// Description is what Describe finds beside attributes.
type Description struct {
	Protocol span.Protocol
	// Name is empty if the span is named after its first attribute.
	Name string
	// Status is an HTTP status that is yet to be added and judged, or 0.
	Status int
	// Failure is the error.type, if it is known without Status.
	Failure string
}

// Describe adds the attributes of a stream that has ended to b, which must be empty, apart from the chosen headers. Unless
// broke is empty, it is the error.type of what cut the stream short.
func (x *Exchange) Describe(http *http1.Decoder, b *attrs.Builder, role span.Kind, ends *event.Endpoints, broke string) Description {
	if x.grpc {
		return x.describeCall(http, b, role, ends, broke)
	}
	return Description{span.HTTP, http.DescribeFields(b, &x.request, role, ends), x.status, broke}
}

// AppendKey appends all that Describe takes from x and broke.
func (x *Exchange) AppendKey(key []byte, broke string) []byte {
	var flags byte
	for i, set := range [...]bool{x.grpc, x.hasCode, x.request.Partial, x.resetByPeer} {
		if set {
			flags |= 1 << i
		}
	}
	key = binary.LittleEndian.AppendUint64(append(key, flags), uint64(x.status)<<32|uint64(x.code))
	key = append(append(key, byte(len(broke))), broke...)
	for name, value := range &x.request.Values {
		key = attrs.AppendKeyPart(key, byte(name), value)
	}
	return key
}

// AddHeaders adds the chosen headers.
func (x *Exchange) AddHeaders(http *http1.Decoder, b *attrs.Builder) {
	http.RequestHeaders.Add(b, x.request.Chosen, x.grpc)
	http.ResponseHeaders.Add(b, x.response, x.grpc)
}

// number reads up to nine decimal digits.
func number(p []byte) (n int, ok bool) {
	if len(p) == 0 || len(p) > 9 {
		return 0, false
	}
	for _, c := range p {
		if c < '0' || c > '9' {
			return 0, false
		}
		n = n*10 + int(c-'0')
	}
	return n, true
}

// errorCodes are those of RFC 9113, section 7. A stream that NO_ERROR ends early has failed all the same.
var errorCodes = [...]string{
	"stream_reset", "PROTOCOL_ERROR", "INTERNAL_ERROR", "FLOW_CONTROL_ERROR", "SETTINGS_TIMEOUT", "STREAM_CLOSED",
	"FRAME_SIZE_ERROR", "REFUSED_STREAM", "CANCEL", "COMPRESSION_ERROR", "CONNECT_ERROR", "ENHANCE_YOUR_CALM",
	"INADEQUATE_SECURITY", "HTTP_1_1_REQUIRED",
}

// ErrorType names the error code of a RST_STREAM or a GOAWAY.
func ErrorType(code int) string {
	if code < 0 || code >= len(errorCodes) {
		return attrs.Other
	}
	return errorCodes[code]
}
