package probes

import (
	"time"

	"github.com/cilium/ebpf"

	"github.com/underspan/underspan/internal/event"
	"github.com/underspan/underspan/probes/internal/bpf"
)

const (
	// sweepEvery is how often connections are checked for sockets that closed unseen.
	sweepEvery = 30 * time.Second
	// sweepBatch is how many are checked between two batches of events.
	sweepBatch = 256
)

// checkConn asks the kernel about a connection, which drops it if its socket is gone.
func (t *Tracer) checkConn(sk uint64, seq uint32) (conn bpf.UsConnCheck, open bool) {
	conn.Sk, conn.Seq = sk, seq
	_, err := t.checker.Run(&conn)
	return conn, err == nil && conn.Generation != 0
}

// Pending reports whether the kernel still waits for the end of a request or a stream. Stream 0 stands for
// its HTTP/2 connection.
func (t *Tracer) Pending(conn event.Conn, seq uint32) bool {
	found, open := t.checkConn(conn.Socket, seq)
	if open && found.Generation == conn.Generation {
		return found.Pending
	}
	var generation uint32
	return t.maps.resolvers.Lookup(conn.Socket, &generation) == nil && generation == conn.Generation
}

// Quiet reports whether a connection is followed, and has no reply due or unread.
func (t *Tracer) Quiet(conn event.Conn) bool {
	found, open := t.checkConn(conn.Socket, 0)
	return open && found.Generation == conn.Generation && found.Quiet
}

// keysOf lists a map's keys. While entries come and go, some may be missed or listed twice.
func keysOf[K any](m *ebpf.Map) []K {
	var keys []K
	var key K
	for err := m.NextKey(nil, &key); err == nil && len(keys) < int(m.MaxEntries()); err = m.NextKey(&key, &key) {
		keys = append(keys, key)
	}
	return keys
}

// sweep checks a few connections and streams, and in time all of them.
func (t *Tracer) sweep(now time.Time) {
	if t.live.deselected.Swap(false) {
		t.orderConns(bpf.UsCommandCOMMAND_DROP_UNSELECTED)
	}
	r := &t.reader
	if len(r.unswept) == 0 && now.Sub(r.swept) >= sweepEvery {
		r.unswept, r.swept = keysOf[bpf.UsRequestId](t.maps.streams), now
		for _, sk := range keysOf[uint64](t.maps.conns) {
			r.unswept = append(r.unswept, bpf.UsRequestId{Sk: sk})
		}
	}
	batch := min(len(r.unswept), sweepBatch)
	for _, id := range r.unswept[:batch] {
		t.checkConn(id.Sk, uint32(id.Stream))
	}
	r.unswept = r.unswept[batch:]
}
