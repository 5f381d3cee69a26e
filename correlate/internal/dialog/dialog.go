// Package dialog is what the decoder of a protocol is written with.
//
// A decoder sees the messages that its framer in the kernel reports, and says which calls they begin and end.
// Reassembly, bounds, losses, times, parents and the socket's attributes are not its concern.
package dialog

import (
	"github.com/underspan/underspan/correlate/internal/attrcache"
	"github.com/underspan/underspan/correlate/internal/attrs"
	"github.com/underspan/underspan/correlate/internal/httpconv"
	"github.com/underspan/underspan/correlate/internal/sdk"
	"github.com/underspan/underspan/internal/event"
	"github.com/underspan/underspan/internal/prepared"
	"github.com/underspan/underspan/internal/span"
)

// Message is what a framer has kept of one message. It and its Data are reused after the call returns.
type Message struct {
	// Key, Detail and Type mean what the framer says they do.
	Key    uint64
	Detail uint32
	Type   uint8
	// PID is that of the process that makes a call.
	PID uint32
	// Data may stop anywhere, and may hold anything.
	Data []byte
	// Time is when its last byte passed, on the boot clock.
	Time int64
	// Event is the one that a Builtin protocol's message was made of. Key is its Seq, and there is no Detail or Type.
	Event *event.Event
}

// Conn describes the connection that a decoder is made for.
type Conn struct {
	ID event.Conn
	// Role is span.Server or span.Client.
	Role span.Kind
	// Fresh is set if the decoder will see all of the connection's requests.
	Fresh bool
	// Shared is the protocol's own, for all of its connections. It starts as nil, and the protocol bounds it.
	Shared *any
	// HTTP describes requests as the settings ask, for a protocol that carries them.
	HTTP *httpconv.Describer
	// Cache has the attributes of recent requests, for a protocol whose requests repeat.
	Cache *attrcache.Cache
	// Count adds one to a fault.
	Count func(fault string)
	// Open are the calls that Reply is given, for a decoder that also ends some in Request.
	Open Calls
	// Keeper has the prepared statements that outlast an agent. It may be nil.
	Keeper prepared.Keeper
}

// Decoder follows one connection. After a lost event it is replaced, and the open calls are counted as lost.
type Decoder interface {
	// Note takes a message to the server that begins no call.
	Note(m *Message)
	// Request describes the call that a message begins. It sets at least the Name and Protocol of call.Span, and
	// adds attributes to b. If it returns false the call is counted as undecodable.
	Request(m *Message, call *Call, b *attrs.Builder) bool
	// Reply takes a message from the server. For HTTP/2 it takes the header blocks of both ends.
	Reply(m *Message, open Calls)
	// Size returns about how many bytes the decoder holds beyond its fixed size.
	Size() int
}

// Abandoner is a Decoder for which a call that is open when its connection ends need not have failed.
type Abandoner interface {
	// Abandon is given the Hangup or the Abort, and may set the call's Ended or Status. If it returns false the call has
	// no span, which is no loss.
	Abandon(call *Call, end *event.Event) bool
}

// LateDescriber is a Decoder that knows a call's attributes only at its end. Its Request adds none, and sets no Name.
type LateDescriber interface {
	// Describe does that for a call whose span is about to be emitted. It must also point Ends to a copy of what they
	// were in Request, which lasts until the next message.
	Describe(call *Call, b *attrs.Builder)
}

// Learner is a Decoder that a helper can tell of a prepared statement.
type Learner interface {
	// Learn takes the Data of an event.Statement.
	Learn(data []byte)
}

// Call is a span that has begun.
type Call struct {
	// Key is that of the message that began it.
	Key uint64
	// Asked is the Time of that message.
	Asked int64
	// Span starts with the connection's role as its Kind. Reply may change its Name and add Attrs and Links.
	Span *span.Span
	// Ends are those of the connection. They are there only during Request.
	Ends *event.Endpoints
	// Failure is the error.type, if the call has failed.
	Failure string
	// Ended, unless 0, is the time of the message that answered it. Such a call does not fail if its connection
	// breaks. One that has it after Request, as no reply is due, ends at once.
	Ended int64
	// FirstByte, unless 0, is the time at which the answer began.
	FirstByte int64
	// Status and ResponseHead are those of an HTTP response, if one was seen.
	Status       int
	ResponseHead []byte
	// Title, unless empty, names the span of an HTTP request in place of its method and route.
	Title string
	// State is the decoder's own.
	State any
	// Holds is how many bytes the call keeps alive that did not go through the builder. Only Request may set it.
	Holds int
	// Entry is the one that Span.Cached refers to, unless that is zero.
	Entry *attrcache.Entry
	// Carries is the telemetry in the request. Only Request may set it.
	Carries sdk.Export
	// Uncounted says that the call has records whose number is unknown, which is counted as a fault.
	Uncounted bool
}

// Calls are the open calls of a connection, oldest first.
type Calls interface {
	// Oldest returns the first of them, or nil.
	Oldest() *Call
	// Find returns the first with this key, or nil.
	Find(key uint64) *Call
	// End emits a call's span, which lasts until its Ended or else until the message at hand.
	End(*Call)
	// Drop forgets a call that turns out to deserve no span. That is no loss.
	Drop(*Call)
	// Reserve asks for room for so many more bytes than the call Holds. They may be kept only if it returns true.
	Reserve(call *Call, bytes int) bool
	// Carries sets that of a call, where it has become known after Request.
	Carries(call *Call, what sdk.Export)
}

// AddServer adds server.address and server.port as the socket has them.
func (c *Call) AddServer(b *attrs.Builder) {
	server := c.Ends.Remote
	if c.Span.Kind == span.Server {
		server = c.Ends.Local
	}
	switch {
	case server.IsValid():
		b.Addr(attrs.ServerAddress, server.Addr())
		b.Int(attrs.ServerPort, int(server.Port()))
	case c.Ends.Path != "":
		b.Text(attrs.ServerAddress, []byte(c.Ends.Path))
	}
}
