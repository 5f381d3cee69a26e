package harness

import (
	"slices"
	"strings"
)

const (
	rpcMethodKey = "rpc.method"
	rpcStatusKey = "rpc.status_code"
)

// The gRPC methods of a Relay.
const (
	Unary     = "test.Relay/Call"
	Streaming = "test.Relay/Stream"
)

// NoCode is the status of a gRPC call whose trailers were not seen.
const NoCode = -1

// Codes are the names of gRPC's status codes, by number.
var Codes = strings.Fields(`OK CANCELLED UNKNOWN INVALID_ARGUMENT DEADLINE_EXCEEDED NOT_FOUND ALREADY_EXISTS
	PERMISSION_DENIED RESOURCE_EXHAUSTED FAILED_PRECONDITION ABORTED OUT_OF_RANGE UNIMPLEMENTED INTERNAL UNAVAILABLE
	DATA_LOSS UNAUTHENTICATED`)

// serverFaults are the codes that the conventions count as a server's errors.
var serverFaults = strings.Fields("UNKNOWN DEADLINE_EXCEEDED UNIMPLEMENTED INTERNAL UNAVAILABLE DATA_LOSS")

// RPCServer describes the server span of a gRPC call.
func RPCServer(service, method string, code int) Want {
	w := newRPC(Key{service, "server", method}, code, serverFaults).From("header")
	if w.attrs[rpcStatusKey] == "UNIMPLEMENTED" { // The server does not know the method.
		w.Path = "_OTHER"
		return w.With("rpc.method_original", method)
	}
	return w
}

// RPCClient describes the client span of a gRPC call.
func RPCClient(service, method string, code int) Want {
	return newRPC(Key{service, "client", method}, code, Codes[1:])
}

func newRPC(key Key, code int, faults []string) Want {
	w := Want{Key: key, common: true, attrs: map[string]string{"rpc.system.name": "grpc", rpcStatusKey: "", statusKey: "", errorKey: ""}}
	if code != NoCode {
		if w.attrs[rpcStatusKey] = Codes[code]; slices.Contains(faults, Codes[code]) {
			w.attrs[errorKey] = Codes[code]
		}
	}
	return w
}
