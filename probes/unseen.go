package probes

import (
	"slices"

	"github.com/underspan/underspan/internal/report"
)

// Connections counts, by process, the open connections on which the kernel's side sees no requests. It goes through
// the whole table, so it is for status.
func (t *Tracer) Connections() map[uint32]report.Connections {
	byPID := map[uint32]report.Connections{}
	sockets := keysOf[uint64](t.maps.conns)
	slices.Sort(sockets)
	for _, sk := range slices.Compact(sockets) {
		conn, open := t.checkConn(sk, 0)
		counts := byPID[conn.Pid]
		switch {
		case !open:
			continue
		case conn.TlsUnseen:
			counts.TLSUnseen++
		case conn.Unfollowed:
			counts.Unfollowed++
		case conn.UnknownProtocol:
			counts.UnknownProtocol++
		default:
			continue
		}
		byPID[conn.Pid] = counts
	}
	return byPID
}
