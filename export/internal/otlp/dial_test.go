package otlp

import (
	"bytes"
	"io"
	"math/rand/v2"
	"net"
	"testing"
)

type recordingConn struct {
	net.Conn
	bytes  bytes.Buffer
	writes int
}

func (c *recordingConn) Write(p []byte) (int, error) {
	c.writes++
	return c.bytes.Write(p)
}

func (c *recordingConn) ReadFrom(io.Reader) (int64, error) { return 0, io.ErrNoProgress }

func TestABodyGoesOutInLargePieces(t *testing.T) {
	body := make([]byte, 2*writeSize+1)
	_, _ = rand.NewChaCha8([32]byte{}).Read(body)
	var conn recordingConn
	// net/http limits the reader to the declared length.
	n, err := io.Copy(bulkConn{&conn}, io.LimitReader((&loan{data: body}).reader(), int64(len(body))))
	if err != nil || n != int64(len(body)) || !bytes.Equal(conn.bytes.Bytes(), body) || conn.writes != 3 {
		t.Errorf("wrote %d of %d bytes in %d pieces: %v", n, len(body), conn.writes, err)
	}
}
