package otlp

import (
	"context"
	"io"
	"net"
	"sync"
)

// writeSize is how much of a request's body goes into one syscall. With the 32 KiB of package net, the syscalls for a
// batch cost as much as encoding it.
const writeSize = 256 << 10

var writeBuffers = sync.Pool{New: func() any { return new([writeSize]byte) }}

// bulkConn is a connection to which net/http writes a body in large pieces.
type bulkConn struct{ net.Conn }

func dialBulk(ctx context.Context, network, address string) (net.Conn, error) {
	conn, err := new(net.Dialer).DialContext(ctx, network, address)
	if err != nil {
		return nil, err
	}
	return bulkConn{conn}, nil
}

func (c bulkConn) ReadFrom(r io.Reader) (int64, error) {
	buffer := writeBuffers.Get().(*[writeSize]byte)
	defer writeBuffers.Put(buffer)
	// The wrapper hides the connection's own ReadFrom, which would be preferred to the buffer.
	return io.CopyBuffer(struct{ io.Writer }{c.Conn}, r, buffer[:])
}
