package e2e

import (
	"context"
	"crypto/tls"
	"io"
	"net"
	"net/http"
	"strings"
	"sync"
	"testing"

	h "github.com/underspan/underspan/test/internal/harness"
)

// callee is a server in the test, and so untraced. It answers any scheme, and notes what each call has brought.
type callee struct {
	addr string

	mu sync.Mutex
	// round counts the calls of take.
	round int
	calls map[string]arrival
}

// arrival is a call as its callee saw it.
type arrival struct {
	traceparents []string
	// first says that its connection has had no other in this round, and old that it has had some in an earlier one.
	first, old bool
}

// calleeConn holds the rounds of a connection's first and latest call.
type calleeConn struct{ opened, used int }

type calleeConnKey struct{}

func startCallee(t *testing.T, place h.Place, scheme h.Scheme) *callee {
	listener := place.Listen(t)
	c := &callee{addr: listener.Addr().String(), round: 1, calls: map[string]arrival{}}
	server := &http.Server{Handler: c, Protocols: new(http.Protocols), ConnContext: func(ctx context.Context, _ net.Conn) context.Context {
		return context.WithValue(ctx, calleeConnKey{}, new(calleeConn))
	}}
	server.Protocols.SetHTTP1(true)
	server.Protocols.SetHTTP2(true)
	server.Protocols.SetUnencryptedHTTP2(true)
	if scheme.TLS() {
		file, alpn := h.Certificate(t), "h2"
		identity, err := tls.LoadX509KeyPair(file, file)
		h.Check(t, err)
		if scheme == h.HTTPS {
			alpn = "http/1.1"
		}
		listener = tls.NewListener(listener, &tls.Config{Certificates: []tls.Certificate{identity}, NextProtos: []string{alpn}})
	}
	go func() { _ = server.Serve(listener) }() // It ends when it is closed.
	t.Cleanup(func() { server.Close() })
	return c
}

func (c *callee) ServeHTTP(w http.ResponseWriter, r *http.Request) {
	path, answer := r.URL.Path, "ok"
	if strings.HasPrefix(r.Header.Get("Content-Type"), "application/grpc") {
		const prefix = "\x00\x00\x00\x00\x00" // That of an empty message.
		message, _ := io.ReadAll(r.Body)      // A call that is cut short is missed by its path.
		path, answer = string(message[min(len(message), len(prefix)):]), prefix
		w.Header().Set("Content-Type", "application/grpc")
		w.Header().Set(http.TrailerPrefix+"Grpc-Status", "0")
	} else if r.ProtoMajor == 1 {
		w.Header().Set("Keep-Alive", "timeout=600")
	}
	conn := r.Context().Value(calleeConnKey{}).(*calleeConn)
	c.mu.Lock()
	if conn.opened == 0 {
		conn.opened = c.round
	}
	c.calls[path] = arrival{r.Header["Traceparent"], conn.used != c.round, conn.opened != c.round}
	conn.used = c.round
	c.mu.Unlock()
	_, _ = io.WriteString(w, answer)
}

// take returns the calls of this round by their paths, and begins the next.
func (c *callee) take() map[string]arrival {
	c.mu.Lock()
	defer c.mu.Unlock()
	calls := c.calls
	c.round, c.calls = c.round+1, map[string]arrival{}
	return calls
}
