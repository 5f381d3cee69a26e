package http2

import (
	"bytes"
	"encoding/binary"
	"unsafe"

	"github.com/underspan/underspan/correlate/internal/attrcache"
	"github.com/underspan/underspan/correlate/internal/attrs"
	"github.com/underspan/underspan/correlate/internal/headers"
	"github.com/underspan/underspan/correlate/internal/hpack"
	"github.com/underspan/underspan/correlate/internal/httpconv"
	"github.com/underspan/underspan/correlate/internal/sdk"
	"github.com/underspan/underspan/internal/event"
	"github.com/underspan/underspan/internal/span"
)

// stream is what is known of one. The zero value knows nothing.
type stream struct {
	request hpack.Fields
	// response has the chosen fields of the final response and its trailers.
	response []headers.Field
	// status is the final HTTP status, or 0.
	status int
	// code is the gRPC status, if hasCode is set.
	code    int
	hasCode bool
	grpc    bool
	// answered is set from the final response's block on, and hasTrailers if another has followed that.
	answered, hasTrailers, resetByPeer bool
	// typed is set once a content-type is known, and endUnknown if the server's latest block has fields that are not.
	typed, endUnknown bool
	// mayBeCall is set for an ended stream that is not known to be gRPC's, but whose unknown fields may hold a grpc-status.
	mayBeCall bool
	told      told
}

// takeRequest takes the block that opens the stream.
func (s *stream) takeRequest(f *hpack.Fields) {
	contentType := f.Values[hpack.ContentType]
	s.request, s.grpc, s.typed = *f, isGRPC(contentType), contentType != nil || !f.Partial
}

// takeResponse takes each of the server's blocks: interim responses, the final one and the trailers.
func (s *stream) takeResponse(f *hpack.Fields) {
	status, ok := number(f.Values[hpack.Status])
	if ok && s.status == 0 && isFinal(status) {
		s.status = status
	}
	// Only the last block holds the status of a call. If that is also the first, it is all trailers.
	s.code, s.hasCode = number(f.Values[hpack.GRPCStatus])
	s.endUnknown, s.hasTrailers = f.Partial, s.answered
	if !ok || status >= 200 {
		for _, field := range f.Chosen[:min(len(f.Chosen), headers.MaxFields-len(s.response))] {
			field.Trailer = s.answered || s.hasCode
			s.response = append(s.response, field)
		}
		s.answered = true
	}
	// The response tells the protocol only if the request could not. gRPC-Web has a grpc-status too.
	if s.request.Partial && s.request.Values[hpack.ContentType] == nil {
		contentType := f.Values[hpack.ContentType]
		s.grpc = s.grpc || isGRPC(contentType) || s.hasCode && contentType == nil
		s.typed = s.typed || contentType != nil
	}
}

// settle decides what an ended stream is if no content-type has told. amongCalls says that its connection has had gRPC.
func (s *stream) settle(sizes span.Sizes, amongCalls bool) {
	if s.grpc || s.typed || !s.endUnknown || s.status != 200 || string(s.request.Values[hpack.Method]) != "POST" {
		return
	}
	// gRPC's status comes in the block that ends the stream.
	if !s.hasTrailers && sizes.Response > 0 {
		return
	}
	method, rooted := bytes.CutPrefix(s.request.Values[hpack.Path], []byte("/"))
	s.grpc = rooted && httpconv.IsMethod(method) && (s.hasTrailers || amongCalls)
	s.mayBeCall = !s.grpc
}

// lacksMethod reports whether a field that names the request is unknown.
func (s *stream) lacksMethod() bool {
	values := &s.request.Values
	if !s.request.Partial || string(values[hpack.Method]) == "CONNECT" {
		return false
	}
	return values[hpack.Path] == nil || !s.grpc && values[hpack.Method] == nil
}

// lacksStatus reports whether the field that holds the outcome may have passed, and is unknown.
func (s *stream) lacksStatus() bool {
	if s.grpc {
		return s.endUnknown && !s.hasCode
	}
	return s.mayBeCall || s.answered && s.status == 0
}

// requestBytes returns the memory that the request's fields hold.
func (s *stream) requestBytes() (n int) {
	for _, value := range &s.request.Values {
		n += len(value)
	}
	return n + fieldBytes(s.request.Chosen)
}

func fieldBytes(fields []headers.Field) (n int) {
	for _, f := range fields {
		n += len(f.Value) + int(unsafe.Sizeof(f))
	}
	return n
}

// carries says what telemetry the request carries.
func (s *stream) carries() sdk.Export {
	if !s.grpc && string(s.request.Values[hpack.Method]) != "POST" {
		return sdk.NoExport
	}
	return sdk.ExportOfPost(s.request.Values[hpack.Path], s.request.Values[hpack.ContentType], s.request.Values[hpack.UserAgent])
}

// describe adds the attributes of a stream that has ended to b, which must be empty, apart from the chosen headers. Unless
// broke is empty, it is the error.type of what cut the stream short. No Name means that it is the first attribute.
func (s *stream) describe(http *httpconv.Describer, b *attrs.Builder, role span.Kind, ends *event.Endpoints, broke string) (d attrcache.Description) {
	if s.grpc {
		d = s.describeCall(http, b, role, ends, broke)
	} else {
		d = attrcache.Description{Protocol: span.HTTP, Status: s.status, Failure: broke}
		d.Name, d.Title = http.DescribeFields(b, &s.request, role, ends)
	}
	if s.lacksMethod() {
		d.Unknown |= span.UnknownMethod
	}
	if s.lacksStatus() && d.Failure == "" && !s.resetByPeer {
		// The 200 of a gRPC call says nothing.
		d.Unknown, d.Status = d.Unknown|span.UnknownStatus, 0
	}
	return d
}

// appendKey appends all that describe takes from s and broke.
func (s *stream) appendKey(key []byte, broke string) []byte {
	var flags byte
	for i, set := range [...]bool{s.grpc, s.hasCode, s.request.Partial, s.resetByPeer, s.lacksStatus()} {
		if set {
			flags |= 1 << i
		}
	}
	key = binary.LittleEndian.AppendUint64(append(key, flags), uint64(s.status)<<32|uint64(s.code))
	key = append(append(key, byte(len(broke))), broke...)
	for name, value := range &s.request.Values {
		key = attrs.AppendKeyPart(key, byte(name), value)
	}
	return key
}

func isFinal(status int) bool { return status >= 200 && status <= 999 }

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

// errorType names the error code of a RST_STREAM or a GOAWAY.
func errorType(code int) string {
	if code < 0 || code >= len(errorCodes) {
		return attrs.Other
	}
	return errorCodes[code]
}
