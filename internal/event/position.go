package event

// Events of a connection whose requests have a Doubt. Both have Conn, Time and Cause, and come before any Abort or
// Hangup.
const (
	// Settled says that the position is proven or, with a Cause, that the connection is no longer followed and had
	// nothing due or unread at its end.
	Settled Kind = iota + Hangup + 1
	// Slipped says that a reply has come to no known request or, with a Cause, that the connection is no longer
	// followed and has not Settled.
	Slipped
)

// Doubt is what an HTTP/1 Request or a Call says of a connection on which replies may be due to requests that were
// not seen.
type Doubt struct {
	// Unproven is unset if there is no doubt. Unread says that the client has bytes to read.
	Unproven, Unread bool
	// Slips changes whenever the position has been found to be wrong, or has been sought anew.
	Slips uint8
	// Excess is how many more segments have gone to the server than have come back, or 0 if not a few.
	Excess uint8
}
