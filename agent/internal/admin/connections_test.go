package admin

import (
	"bufio"
	"errors"
	"io"
	"net"
	"net/http"
	"os"
	"strings"
	"testing"
	"time"

	"github.com/prometheus/client_golang/prometheus"

	"github.com/underspan/underspan/agent/internal/agenttest"
)

// connect opens a connection from an address of the loopback network, and sends something.
func connect(t *testing.T, s *Server, from, text string) net.Conn {
	t.Helper()
	conn, err := (&net.Dialer{LocalAddr: &net.TCPAddr{IP: net.ParseIP(from)}}).Dial("tcp", s.Addr())
	agenttest.Must(t, err)
	t.Cleanup(func() { conn.Close() })
	// This is less than any of the server's own timeouts, which would free a connection in the end.
	agenttest.Must(t, conn.SetDeadline(time.Now().Add(4*time.Second)))
	_, err = io.WriteString(conn, text)
	agenttest.Must(t, err)
	return conn
}

func expectOK(t *testing.T, conn net.Conn, path string) {
	t.Helper()
	_, err := io.WriteString(conn, "GET "+path+" HTTP/1.1\r\nHost: localhost\r\n\r\n")
	agenttest.Must(t, err)
	response, err := http.ReadResponse(bufio.NewReader(conn), nil)
	agenttest.Must(t, err)
	if response.Body.Close(); response.StatusCode != http.StatusOK {
		t.Errorf("%s: %s", path, response.Status)
	}
}

func TestStalledConnectionsDoNotBlockHealthChecks(t *testing.T) {
	const head = "GET /healthz HTTP/1.1\r\nHost: localhost\r\n"
	for name, text := range map[string]string{
		"silent": "", "idle after a request": head + "\r\n", "half a head": head, "half a body": head + "Content-Length: 9\r\n\r\nx",
		"answers unread": strings.Repeat("GET /page/style.css HTTP/1.1\r\nHost: localhost\r\nAuthorization: Bearer sesame\r\n\r\n", 20),
	} {
		t.Run(name, func(t *testing.T) {
			s, err := Listen(Options{Addr: "127.0.0.1:0", Token: "sesame", Metrics: prometheus.NewRegistry(), Requests: noRequests, Log: quiet})
			agenttest.Must(t, err)
			defer s.Close()
			s.SetReady(true)
			otherHost := connect(t, s, "127.0.0.2", "")
			first := connect(t, s, "127.0.0.1", "")
			for range 2 * maxConnections {
				connect(t, s, "127.0.0.1", text)
			}
			for _, path := range []string{"/healthz", "/readyz", "/metrics"} {
				expectOK(t, connect(t, s, "127.0.0.1", ""), path)
			}
			expectOK(t, otherHost, "/healthz")
			if _, err := io.ReadAll(first); errors.Is(err, os.ErrDeadlineExceeded) {
				t.Error("the stalest connection is still open, so nothing bounds their number")
			}
		})
	}
}
