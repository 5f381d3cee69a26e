package event

// Events of the protocols other than HTTP. All have Conn, Time and Message. The kernel counts a Call that it
// cannot deliver as lost, and no other: whoever has got a Call must end it or count it.
const (
	// MessagePart holds in Data some of the bytes that a framer has kept of a message, with more to come.
	MessagePart Kind = iota + 16
	// MessageEnd is the last, or only, part of a message: Data, Role.
	MessageEnd
	// Call is a MessageEnd that begins a span. It also has Began, PID, Context and Endpoints.
	Call
	// Hangup says that the connection is no longer followed: Cause, Errno.
	Hangup
)

// MaxKept is how much of a message leaves the kernel.
const MaxKept = 64 << 10

// Message describes an event of a protocol other than HTTP.
type Message struct {
	// Key, Detail and Type mean what the framer says they do.
	Key    uint64
	Detail uint32
	Type   uint8
	// Protocol is the framer's number.
	Protocol uint8
	// Reply is set for what goes from the server to the client.
	Reply bool
	// First is set on the first part of a message.
	First bool
	// AfterGap says that an earlier event of this direction was lost. A message that lost a part has no later ones.
	AfterGap bool
	// Alone says that no earlier request waits for its answer.
	Alone bool
	// Fresh says that the connection is known from its first byte, and has had no request.
	Fresh bool
	// A Hangup for FramingLost has one of these if its socket closed unseen, or if tracing was switched off.
	Unseen, SwitchedOff bool
}
