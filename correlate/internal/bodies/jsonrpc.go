package bodies

import (
	"cmp"
	"slices"
	"strconv"

	"github.com/underspan/underspan/correlate/internal/attrs"
	"github.com/underspan/underspan/internal/span"
)

// callersFaults are the codes that the conventions do not blame on a server.
var callersFaults = []string{"-32700", "-32600", "-32601", "-32602"}

type jsonRPC struct{ method, code string }

func recogniseJSONRPC(request []byte) api {
	switch method := member(request, "method"); {
	case as[string](member(request, "jsonrpc")) != "2.0" || method == nil:
		return nil
	case request[0] == '[':
		return new(jsonRPC)
	default:
		return &jsonRPC{method: word(method)}
	}
}

func (j *jsonRPC) take(response []byte) {
	if code := as[*int32](member(response, "error", "code")); code != nil && j.code == "" {
		j.code = strconv.Itoa(int(*code))
	}
}

func (j *jsonRPC) describe(s *span.Span, _ string, whole bool) (string, bool) {
	s.Name = cmp.Or(j.method, "jsonrpc")
	addText(s, attrs.RPCSystem, "jsonrpc")
	addText(s, attrs.RPCMethod, j.method)
	addText(s, attrs.RPCStatusCode, j.code)
	if !whole && j.code == "" {
		s.Unknown |= span.UnknownStatus
	}
	if s.Kind == span.Server && slices.Contains(callersFaults, j.code) {
		return "", true
	}
	return j.code, true
}
