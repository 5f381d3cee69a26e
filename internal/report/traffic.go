package report

import (
	"strconv"
	"strings"
)

// Parents counts the calls that were traced, and those of them whose parent was found.
type Parents struct {
	Calls  uint64 `json:"calls"`
	Linked uint64 `json:"linked"`
}

// String gives the share, rounded down, as in "99.9% of 2000", or "-" if there was no call.
func (p Parents) String() string {
	if p.Calls == 0 {
		return "-"
	}
	return percent(p.Linked, p.Calls) + " of " + strconv.FormatUint(p.Calls, 10)
}

func percent(part, whole uint64) string {
	return strconv.FormatFloat(float64(part*1000/whole)/10, 'f', -1, 64) + "%"
}

// Carriers counts HTTP and gRPC calls by what their context has left with.
type Carriers struct {
	Header uint64 `json:"header"`
	// OwnHeader is one that the application wrote or passed on, and that stayed as it was.
	OwnHeader uint64 `json:"own_header"`
	TCPOption uint64 `json:"tcp_option"`
	None      uint64 `json:"none"`
}

// Calls is the sum.
func (c Carriers) Calls() uint64 { return c.Header + c.OwnHeader + c.TCPOption + c.None }

// String gives the shares that are not zero, rounded down, as in "header 75%, none 25%".
func (c Carriers) String() string {
	var shares []string
	for i, n := range []uint64{c.Header, c.OwnHeader, c.TCPOption, c.None} {
		if n > 0 {
			shares = append(shares, []string{"header ", "own header ", "tcp-option ", "none "}[i]+percent(n, c.Calls()))
		}
	}
	return strings.Join(shares, ", ")
}

// Unknown counts spans, a server's too, by what they lack.
type Unknown struct {
	Method    uint64 `json:"method"`
	Status    uint64 `json:"status"`
	Statement uint64 `json:"statement"`
}

// Recent counts what a process has done in the last minute in which it did any of this, sampled or not.
type Recent struct {
	Parents
	Carriers Carriers `json:"carriers"`
	Unknown  Unknown  `json:"unknown"`
}

// Connections counts those of a process that are open and give no spans now.
type Connections struct {
	// UnknownProtocol counts TCP connections alone, as Unix sockets are also used as pipes.
	UnknownProtocol int `json:"unknown_protocol"`
	TLSUnseen       int `json:"tls_unseen"`
	// Unfollowed are those that were upgraded, became tunnels or lost their framing.
	Unfollowed int `json:"unfollowed"`
	// Unproven are those whose spans are held until their position is proven.
	Unproven int `json:"unproven"`
}

// Traffic is what the requests of one process have shown.
type Traffic struct {
	Parents
	Recent      Recent      `json:"recent"`
	Connections Connections `json:"connections"`
	// SDK is set if the process exports spans of its own, so that its requests feed only the metrics.
	SDK bool `json:"sdk,omitempty"`
}

// Limit is something that a process's traces lack, and how to get it.
type Limit struct {
	What   string `json:"what"`
	Remedy string `json:"remedy,omitempty"`
}
