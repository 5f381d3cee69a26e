package span

// Unknown is a set of what a request had and its span lacks, as it was agreed on before the connection was followed.
type Unknown uint8

// What may be unknown.
const (
	// UnknownMethod is gRPC's method, or HTTP's method or path.
	UnknownMethod Unknown = 1 << iota
	// UnknownStatus is the outcome, so the span is no evidence of success.
	UnknownStatus
	// UnknownStatement is the text of a prepared statement.
	UnknownStatement
)

var unknownNames = [...]string{
	"", "method", "status", "method,status", "statement", "method,statement", "status,statement", "method,status,statement",
}

// String returns the names of its members, with commas between.
func (u Unknown) String() string { return unknownNames[int(u)%len(unknownNames)] }
