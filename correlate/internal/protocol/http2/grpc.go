package http2

import (
	"bytes"
	"cmp"
	"strconv"

	"github.com/underspan/underspan/correlate/internal/attrcache"
	"github.com/underspan/underspan/correlate/internal/attrs"
	"github.com/underspan/underspan/correlate/internal/hpack"
	"github.com/underspan/underspan/correlate/internal/httpconv"
	"github.com/underspan/underspan/internal/conf"
	"github.com/underspan/underspan/internal/event"
	"github.com/underspan/underspan/internal/span"
)

const (
	system        = "grpc"
	unimplemented = 12
)

// codes are gRPC's statuses, and whether the conventions blame each on the server.
var codes = [...]struct {
	name        string
	serverError bool
}{
	{"OK", false}, {"CANCELLED", false}, {"UNKNOWN", true}, {"INVALID_ARGUMENT", false}, {"DEADLINE_EXCEEDED", true},
	{"NOT_FOUND", false}, {"ALREADY_EXISTS", false}, {"PERMISSION_DENIED", false}, {"RESOURCE_EXHAUSTED", false},
	{"FAILED_PRECONDITION", false}, {"ABORTED", false}, {"OUT_OF_RANGE", false}, {"UNIMPLEMENTED", true},
	{"INTERNAL", true}, {"UNAVAILABLE", true}, {"DATA_LOSS", true}, {"UNAUTHENTICATED", false},
}

// blameless are the codes of a RST_STREAM for which gRPC has a status that is no server's error: CANCELLED,
// RESOURCE_EXHAUSTED and PERMISSION_DENIED.
var blameless = map[string]bool{"CANCEL": true, "ENHANCE_YOUR_CALM": true, "INADEQUATE_SECURITY": true}

func isGRPC(contentType []byte) bool {
	const grpc = "application/grpc"
	if len(contentType) < len(grpc) || !bytes.EqualFold(contentType[:len(grpc)], []byte(grpc)) {
		return false
	}
	rest := contentType[len(grpc):]
	return len(rest) == 0 || rest[0] == '+' || rest[0] == ';'
}

func (s *stream) describeCall(http *httpconv.Describer, b *attrs.Builder, role span.Kind, ends *event.Endpoints, broke string) attrcache.Description {
	d := attrcache.Description{Protocol: span.GRPC, Name: s.addMethod(http, b, role), Failure: broke}
	b.Const(attrs.RPCSystem, system)
	httpconv.DescribeOrigin(b, &s.request, ends)
	switch {
	case s.hasCode:
		// The call is over with its status, whatever then becomes of the stream.
		d.Failure = addCode(b, s.code, role)
	case s.status != 0 && s.status != 200:
		// Something that does not speak gRPC answered, such as a proxy.
		b.Int(attrs.StatusCode, s.status)
		d.Failure = cmp.Or(broke, strconv.Itoa(s.status))
	case role == span.Server && s.resetByPeer && blameless[broke]:
		b.Const(attrs.Reset, broke)
		d.Failure = ""
	}
	return d
}

// addMethod returns the span's name, or nothing if that is the method.
func (s *stream) addMethod(http *httpconv.Describer, b *attrs.Builder, role span.Kind) (name string) {
	path := s.request.Values[hpack.Path]
	method, rooted := bytes.CutPrefix(path, []byte("/"))
	// Any client can make up methods. UNIMPLEMENTED is how a server says that it does not know one.
	unknown := role == span.Server && s.hasCode && s.code == unimplemented
	if rooted && httpconv.IsMethod(method) && !unknown && !httpconv.HasToken(method) {
		b.Text(attrs.RPCMethod, method)
		return ""
	}
	b.Const(attrs.RPCMethod, attrs.Other)
	if end := bytes.IndexAny(method, "?#"); end >= 0 {
		method = method[:end]
	}
	if rooted && len(method) > 0 && http.Paths != conf.PathsAsRoutes {
		b.Text(attrs.RPCMethodOriginal, http.Path(method))
	}
	return system
}

// addCode adds a status, and returns its error.type if it is a failure.
func addCode(b *attrs.Builder, code int, role span.Kind) (errorType string) {
	var name string
	failed := role == span.Client && code != 0
	if code < len(codes) {
		name, failed = codes[code].name, failed || codes[code].serverError
	} else {
		name = strconv.Itoa(code)
	}
	if b.Const(attrs.RPCStatusCode, name); failed {
		return name
	}
	return ""
}
