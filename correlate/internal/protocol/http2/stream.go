package http2

import (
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
	// answered is set from the final response's block on.
	answered, resetByPeer bool
}

// takeRequest takes the block that opens the stream.
func (s *stream) takeRequest(f *hpack.Fields) {
	s.request, s.grpc = *f, isGRPC(f.Values[hpack.ContentType])
}

// takePath fills in what that block did not say.
func (s *stream) takePath(p path) {
	if s.request.Values[hpack.Path] == nil {
		s.request.Values[hpack.Path] = p.text
	}
	s.grpc = s.grpc || p.grpc
}

// takeResponse takes each of the server's blocks: interim responses, the final one and the trailers.
func (s *stream) takeResponse(f *hpack.Fields) {
	status, ok := number(f.Values[hpack.Status])
	if ok && s.status == 0 && status >= 200 && status <= 999 {
		s.status = status
	}
	// Only the last block holds the status of a call. If that is also the first, it is all trailers.
	s.code, s.hasCode = number(f.Values[hpack.GRPCStatus])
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
	}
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
func (s *stream) describe(http *httpconv.Describer, b *attrs.Builder, role span.Kind, ends *event.Endpoints, broke string) attrcache.Description {
	if s.grpc {
		return s.describeCall(http, b, role, ends, broke)
	}
	return attrcache.Description{Protocol: span.HTTP, Name: http.DescribeFields(b, &s.request, role, ends), Status: s.status, Failure: broke}
}

// appendKey appends all that describe takes from s and broke.
func (s *stream) appendKey(key []byte, broke string) []byte {
	var flags byte
	for i, set := range [...]bool{s.grpc, s.hasCode, s.request.Partial, s.resetByPeer} {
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
