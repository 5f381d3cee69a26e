package admin

import (
	"fmt"
	"strings"

	"github.com/underspan/underspan/agent/internal/discovery"
	"github.com/underspan/underspan/internal/report"
)

// Limits says what a process's recent traffic lacks, and how to get it. injects is the switch of that name.
func Limits(p *discovery.Process, injects bool) (limits []report.Limit) {
	add := func(n uint64, remedy, what string, args ...any) {
		if n > 0 {
			limits = append(limits, report.Limit{What: fmt.Sprintf(what, append([]any{n}, args...)...), Remedy: remedy})
		}
	}
	calls, carriers, unknown, conns := p.Recent.Parents, p.Recent.Carriers, p.Recent.Unknown, p.Connections
	add(calls.Calls-calls.Linked, parentRemedy(p), "no parent on %d of %d recent calls", calls.Calls)
	add(carriers.None, carrierRemedy(p, injects),
		"no context on %d of %d recent HTTP calls, so only a callee on this node joins their traces", carriers.Calls())
	add(carriers.TCPOption, "run an agent on the callee's node, and on any proxy's in between",
		"only the TCP option on %d of %d recent HTTP calls, which load balancers and SDKs do not read", carriers.Calls())

	const reconnect = "have the client reconnect"
	add(unknown.Method, reconnect, "no method or path on %d of its recent spans, as their HTTP/2 connection is older than the agent")
	add(unknown.Status, reconnect, "no status on %d of its recent spans, so failures may be hidden, as their HTTP/2 connection is older than the agent")
	add(unknown.Statement, reconnect, "no statement on %d of its recent spans, as it was prepared before the agent came or is one too many")

	add(uint64(conns.TLSUnseen), tlsRemedy(p), "TLS whose plaintext has not been seen on %d of its connections")
	add(uint64(conns.UnknownProtocol), "if docs/protocols.md has its protocol, "+reconnect, "nothing that is recognised on %d of its connections")
	add(uint64(conns.Unfollowed), "unless it is a WebSocket or a tunnel, "+reconnect,
		"no more spans from %d of its connections, after an upgrade, a tunnel or lost framing")
	add(uint64(conns.Unproven), "if that lasts, "+reconnect, "spans held back on %d of its connections, until replies are proven to match their requests")
	return limits
}

func parentRemedy(p *discovery.Process) string {
	const otherwise = "a call that is made for no request has none; for the others, "
	switch {
	case p.Note != "":
		return "see the note"
	case strings.HasPrefix(p.Runtime, "go"):
		return otherwise + "pass the request's context"
	}
	return otherwise + "pass on the request's traceparent, or see docs/parents.md"
}

func carrierRemedy(p *discovery.Process, injects bool) string {
	switch {
	case !injects:
		return "turn injection on"
	case p.Carrier == "same-node":
		return "see why, --propagation and underspan doctor"
	}
	return "have the client reconnect, if its connections are older than the agent; otherwise see docs/propagation.md"
}

func tlsRemedy(p *discovery.Process) string {
	if p.Runtime == "jvm" && p.Note != "" {
		return "load its helper; see the note"
	}
	return "unless it is idle or only passed through, see underspan doctor, and docs/capture.md for the libraries that are read"
}
