package dialog

import "github.com/underspan/underspan/internal/span"

// Protocol is what each package in correlate/internal/protocol declares, as var Protocol.
type Protocol struct {
	// Framer is the number in its framer's REGISTER_FRAMER line.
	Framer uint8
	// New returns the decoder of a connection.
	New func(Conn) Decoder
	// Faults are those that it gives to Conn.Count. They are reported from the start, as 0.
	Faults []string
	// Dropped is the fault for a decoder that is replaced for its Size, if that is not session_dropped.
	Dropped string

	// Builtin takes the place of Framer for HTTP/1 and HTTP/2, which have events of their own. The kernel knows each of
	// their open requests by its Key, and itself counts those whose end it cannot report.
	Builtin span.Protocol
	// Transient says that the end of an idle connection is not reported. Such a connection is forgotten as soon as
	// nothing is open on it, and its decoder, whose Size must be 0, goes on to serve another.
	Transient bool
}

// ResponseHeadDropped is the fault for chosen headers of a response that Calls.Reserve has no room for.
const ResponseHeadDropped = "response_head_dropped"

// Shared returns what a protocol keeps for all of its connections, which starts as zero.
func Shared[T any](conn Conn) *T {
	if *conn.Shared == nil {
		*conn.Shared = new(T)
	}
	return (*conn.Shared).(*T)
}
