package correlate

import "slices"

// These bound what is held of all connections together, whatever their protocols.
const (
	maxConns = 64 << 10
	// maxOpen and maxOpenBytes bound the open requests, and their text.
	maxOpen      = 64 << 10
	maxOpenBytes = 32 << 20
	// maxPartBytes bounds the unfinished messages, and maxDecoderBytes what decoders hold.
	maxPartBytes    = 16 << 20
	maxDecoderBytes = 64 << 20

	// maxUnsorted bounds the open requests of a connection whose keys do not ascend, and so the time that one event can take.
	maxUnsorted = 4096
	// maxSpare bounds the requests and the connections that are kept for reuse.
	maxSpare = 1024
)

// budget is how much of those bounds is in use.
type budget struct {
	open, openBytes, partBytes, decoderBytes int
}

func (b *budget) refund(r *request) {
	b.open--
	b.openBytes -= r.size
}

// weigh accounts for what the decoder has come to hold.
func (conn *connection) weigh() {
	c, size := conn.c, conn.decoder.Size()
	if c.used.decoderBytes, conn.size = c.used.decoderBytes+size-conn.size, size; c.used.decoderBytes > maxDecoderBytes {
		c.dropLargest()
	}
}

// dropLargest replaces the decoders that hold most. It frees an eighth of their budget, so that the search is rare.
func (c *Correlator) dropLargest() {
	for _, conn := range slices.SortedFunc(c.conns.all, func(a, b *connection) int { return b.size - a.size }) {
		if c.used.decoderBytes <= maxDecoderBytes-maxDecoderBytes/8 {
			return
		}
		c.faults.count(conn.protocol.Dropped)
		conn.newDecoder(false)
	}
}
