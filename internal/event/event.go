// Package event holds what the kernel reports, as probes yields it and correlate consumes it.
package event

import (
	"net/netip"
	"syscall"

	"github.com/underspan/underspan/internal/span"
)

// Kind says what happened, and so which fields of an Event are set.
type Kind uint8

// Traffic events. Those of one connection and direction arrive in order, and a Request precedes the
// event that ends it. Any of them may be missing because the ring was full. The kernel has then
// counted the request as lost.
const (
	// Fragment is a part of a request head, with more to come: Conn, Seq, Offset, Data. Offset 0
	// starts a head, and discards an unfinished one on that connection.
	Fragment Kind = iota + 1
	// Request is the last, or only, part of a request head: Conn, Seq, Offset, Data, Time (of its first
	// byte), PID, Protocol, Role, Context and Endpoints. The kernel sends the first MaxHead bytes of a
	// head, so Data may be empty and the head may stop anywhere.
	Request
	// Response ends request Seq normally: Conn, Seq, Status, Sizes, Time (of the last byte).
	Response
	// Abort ends the open requests on Conn from Seq on, and discards an unfinished head: Conn, Seq, Cause,
	// Errno, Time. Status, unless 0, belongs to request Seq, whose response had begun.
	Abort
	// ConnectFailed is a TCP connection attempt that failed: PID, Context, Endpoints.Remote, Cause,
	// Errno, Began, Time.
	ConnectFailed
)

// HTTP/2 events. Seq is the stream's ID. A stream begins with a Request whose Protocol is HTTP2 and whose Data
// is the last piece of a header block; it ends with a Response that has no Status, a Reset or an Abort. An
// Abort ends all streams, and always comes when the connection ends. Only the order within each direction is
// certain, except that a Request precedes all later events of its stream.
const (
	// Block is a piece of a header block, in HPACK and without padding: Conn, Seq (0 for a pushed stream's
	// promise), Piece, Data. Every block is reported, those of unknown streams too.
	Block Kind = iota + ConnectFailed + 1
	// Reset is a RST_STREAM, or a GOAWAY that refuses the stream: Conn, Seq, Time, Status (the error code), and
	// Cause, which is LocalClosed if this end sent it and otherwise PeerClosed.
	Reset
	// Path is what a Go program holds as a stream's :path, for a connection whose HPACK table is not known from
	// its start: Conn, Seq, Data, and Protocol, which is GRPC or HTTP2.
	Path
)

// Details of an open request, which come before its end.
const (
	// Route is the pattern that a Go ServeMux matched: Conn, Seq, Data.
	Route Kind = iota + Path + 1
	// ResponseHead is a part of the head of an HTTP/1 response, if those were asked for: Conn, Seq, Offset, Data.
	// Offset 0 starts a head, and so replaces that of an interim response. The kernel sends the first MaxHead bytes.
	ResponseHead
)

// What a program itself holds of a connection that was not followed from its start. Fields are listed as the lengths of
// the name and the value, in two bytes each with the lowest first, and then those.
const (
	// Table is a copy of one of a Go program's HPACK tables, oldest entry first, from before it encodes its first block on
	// stream Seq: Conn, Seq, Role, Piece.Outgoing, Data, and Status, which is the table's capacity.
	Table Kind = iota + ResponseHead + 1
	// Fields are those of one of a stream's blocks, from a helper: Conn, Seq, Data, Message.Reply. They may come before the
	// block, or after the stream's end.
	Fields
	// Statement is a prepared one's name and query, each with a 0 behind it unless it is cut, from a helper: Conn, Role,
	// Data, Message.Protocol.
	Statement
)

// More of what passes on a connection of HTTP.
const (
	// Body is a piece of that of request Seq or, with Message.Reply, of its response, if those were asked for: Conn, Seq,
	// Offset, Data.
	Body Kind = iota + Statement + 1
	// Preamble is the start of the PROXY protocol's header that a server has read: Conn, Data.
	Preamble
)

// An operation is a span that a runtime tells of: the making of a message for a queue, or the work on one. Its events
// have PID, Time, its name as Conn.Socket, and items in Data. The kernel counts one whose start it cannot deliver.
const (
	// OperationBegins also has Role and Context.
	OperationBegins Kind = iota + 24
	OperationGoesOn
	OperationEnds
)

// Piece places a Block or an HTTP/2 Request among the header blocks of its connection.
type Piece struct {
	// Outgoing is the direction, each of which has its own HPACK table.
	Outgoing bool
	// Serial counts the pieces of that direction, and wraps around. After a gap, and at first sight of a
	// connection, the table may hold entries that were not seen.
	Serial uint16
	// First and Last say whether the piece starts and ends its block.
	First, Last bool
}

// Process events. All have PID, Time and Comm.
const (
	// Fork is a new process that the kernel has selected. Parent is the process it was copied from,
	// which may not be a selected one.
	Fork Kind = iota + 32
	// Exec is a process inside the fence that began to run another executable. Selected says whether the
	// kernel traces it already. Unselected ones are reported only if probes was asked for them.
	Exec
	// Join is a running process that the kernel has just selected, because it entered the fence or
	// listened on a selected port.
	Join
	// Exit is a selected process that ended or left the fence.
	Exit
	// Resync says that process events were lost, so running processes must be listed again. It has no PID.
	Resync
)

// MaxHead is how much of a request head leaves the kernel.
const MaxHead = 16 << 10

// Cause says why requests ended without a whole response.
type Cause uint8

// The causes.
const (
	// SocketError is a failed socket operation; Errno says which.
	SocketError Cause = iota + 1
	// PeerClosed is the other end closing the connection.
	PeerClosed
	// LocalClosed is this end closing the connection, as on a timeout, or its process ending.
	LocalClosed
	// FramingLost means that the outcome is unknown. The kernel has counted the requests as lost.
	FramingLost
)

// Source says how a span's parent was found.
type Source uint8

// The sources.
const (
	// NoParent starts a new trace.
	NoParent Source = iota
	// FromHeader is a server's incoming traceparent.
	FromHeader
	// FromSameNode is a server's lookup of the client's end of the connection.
	FromSameNode
	// FromTCPOption is a server's incoming TCP header option.
	FromTCPOption
	// FromThread is the one request that the calling thread serves.
	FromThread
	// FromGoroutine is the request that the calling goroutine, or an ancestor, serves.
	FromGoroutine
	// FromGoContext is the request that the call's context.Context derives from.
	FromGoContext
	// FromForwardedHeader is the request whose traceparent the call passes on.
	FromForwardedHeader
	// FromApplication is a call whose traceparent the application made itself. That header names the
	// application's own client span, so the call feeds metrics only.
	FromApplication
	// FromPythonTask is the request that the running asyncio task, or an executor's job, descends from.
	FromPythonTask
	// FromHelper is the request that the helper in a Node or JVM process named.
	FromHelper
	// FromProxy is the request that nginx or HAProxy holds for the upstream connection.
	FromProxy
	// FromParentProcess is the request for which the process was started.
	FromParentProcess
	// FromGuess is the only request that was in flight.
	FromGuess
	// FromGuessedProcess is FromParentProcess, where that request was a guess.
	FromGuessedProcess
	// FromTask is the request that a task of tokio's has read, or has sent a connection's task a message for.
	FromTask
)

// Context places a request in its trace.
type Context struct {
	TraceID span.TraceID
	ID      span.ID
	Parent  span.ID
	Sampled bool
	Source  Source
	// State is the trace's tracestate.
	State string
}

// Endpoints are the two ends of a connection. IPv4-mapped addresses are given as IPv4.
type Endpoints struct {
	Local, Remote netip.AddrPort
	// Client is the one that a Preamble has named, which only correlate knows.
	Client netip.Addr
	// Unix is set for a Unix socket, which has no Local or Remote. Path is the listener's, if it has
	// one; an abstract name starts with "@". It need not be UTF-8.
	Unix bool
	Path string
	// TLS is set if the request was seen before encryption or after decryption.
	TLS bool
}

// Micros is one more than a number of microseconds, or 0 if that is not known.
type Micros uint32

// Facts are what only the kernel knows.
type Facts struct {
	// RTT is TCP's least round trip in microseconds, or 0, and Retransmissions the socket's total so far. They come
	// with the events that begin and end a request.
	RTT, Retransmissions uint32
	// Connect is how long connecting took. It comes with a client's first request.
	Connect Micros
	// The others come with an HTTP/1 Response. CPU and CPUWait are how long the thread that served the request ran and
	// waited to run, and FirstByte, unless 0, is the Time at which the response began.
	CPU, CPUWait Micros
	FirstByte    int64
}

// Conn identifies a connection. No two open connections share one.
type Conn struct {
	// Socket is an opaque kernel handle, which must never be exported.
	Socket uint64
	// Generation tells apart connections that had the same handle.
	Generation uint32
}

// Event is one report. Whoever hands out an *Event reuses it and its Data after the call returns.
type Event struct {
	Kind Kind
	// Time and Began are nanoseconds of CLOCK_BOOTTIME.
	Time, Began int64
	PID         uint32

	Conn Conn
	// Seq numbers the requests of a connection, and wraps around.
	Seq       uint32
	Protocol  span.Protocol
	Role      span.Kind
	Offset    int
	Piece     Piece
	Data      []byte
	Context   Context
	Endpoints Endpoints
	Status    int
	Cause     Cause
	Errno     syscall.Errno
	Sizes     span.Sizes
	Facts     Facts
	Message   Message
	// Carrier is that of call Seq. It comes with a Response, a Reset and the Abort of an HTTP/1 connection.
	Carrier span.Carrier
	// Doubt is a Request's or a Call's.
	Doubt Doubt

	Parent   uint32
	Selected bool
	// Comm is the kernel's short name for the process. It need not be UTF-8.
	Comm string
}
