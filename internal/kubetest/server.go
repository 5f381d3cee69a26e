// Package kubetest is a Kubernetes API server for tests. It lists and watches pods and Services on loopback, over
// TLS and HTTP/2, and fails in the ways that a real one does.
package kubetest

import (
	"crypto/rand"
	"encoding/base64"
	"encoding/pem"
	"fmt"
	"io"
	"log"
	"net"
	"net/http"
	"net/http/httptest"
	"net/url"
	"os"
	"path/filepath"
	"slices"
	"sync"
	"sync/atomic"
	"testing"

	"golang.org/x/sys/unix"

	"github.com/underspan/underspan/internal/must"
)

// Server lasts as long as its test. Its methods may be called from any goroutine.
type Server struct {
	// Addr is HOST:PORT, and Kubeconfig the path of a file that leads there.
	Addr, Kubeconfig string
	// Token is the one bearer token that is accepted, and CA the certificate, in PEM.
	Token string
	CA    []byte

	t    testing.TB
	sent atomic.Int64

	mu sync.Mutex
	// http is nil while the server is down.
	http     *httptest.Server
	requests []*url.URL
	override http.HandlerFunc
	store
}

// New starts a server that has no objects.
func New(t testing.TB) *Server {
	t.Helper()
	s := &Server{Addr: reservePort(t), Token: rand.Text(), Kubeconfig: filepath.Join(t.TempDir(), "kubeconfig"), t: t, store: newStore()}
	s.Up()
	t.Cleanup(s.Down)
	s.CA = pem.EncodeToMemory(&pem.Block{Type: "CERTIFICATE", Bytes: s.http.Certificate().Raw})
	must.Succeed(t, os.WriteFile(s.Kubeconfig, fmt.Appendf(nil, `apiVersion: v1
kind: Config
current-context: test
contexts: [{name: test, context: {cluster: test, user: test}}]
clusters: [{name: test, cluster: {server: "https://%s", certificate-authority-data: %q}}]
users: [{name: test, user: {token: %q}}]
`, s.Addr, base64.StdEncoding.EncodeToString(s.CA), s.Token), 0o600))
	return s
}

// reservePort binds a socket that never listens, so that nobody else gets the port while the server is down.
func reservePort(t testing.TB) (addr string) {
	fd, err := unix.Socket(unix.AF_INET, unix.SOCK_STREAM|unix.SOCK_CLOEXEC, 0)
	must.Succeed(t, err)
	t.Cleanup(func() { _ = unix.Close(fd) })
	must.Succeed(t, unix.Bind(fd, &unix.SockaddrInet4{Addr: [4]byte{127, 0, 0, 1}}))
	must.Succeed(t, unix.SetsockoptInt(fd, unix.SOL_SOCKET, unix.SO_REUSEADDR, 1))
	name, err := unix.Getsockname(fd)
	must.Succeed(t, err)
	return fmt.Sprint("127.0.0.1:", name.(*unix.SockaddrInet4).Port)
}

// Up undoes Down.
func (s *Server) Up() {
	listener, err := net.Listen("tcp", s.Addr)
	must.Succeed(s.t, err)
	server := &httptest.Server{
		Listener: counted{listener, &s.sent}, EnableHTTP2: true,
		Config: &http.Server{Handler: http.HandlerFunc(s.serve), ErrorLog: log.New(io.Discard, "", 0)},
	}
	server.StartTLS()
	s.mu.Lock()
	defer s.mu.Unlock()
	s.http = server
}

// Down cuts every connection, and refuses new ones.
func (s *Server) Down() {
	s.mu.Lock()
	server := s.http
	s.http = nil
	s.mu.Unlock()
	if server != nil {
		_ = server.Config.Close() // It fails only for a listener that is closed already.
		server.Close()
	}
}

// Break cuts every connection.
func (s *Server) Break() {
	s.mu.Lock()
	server := s.http
	s.mu.Unlock()
	server.CloseClientConnections()
}

// Override has h answer all later requests, until it is called with nil.
func (s *Server) Override(h http.HandlerFunc) {
	s.mu.Lock()
	defer s.mu.Unlock()
	s.override = h
}

// Requests returns all that have come.
func (s *Server) Requests() []*url.URL {
	s.mu.Lock()
	defer s.mu.Unlock()
	return slices.Clone(s.requests)
}

// Count returns how many requests for "pods" or "services" have come.
func (s *Server) Count(resource string) (lists, watches int) {
	for _, u := range s.Requests() {
		if u.Path == apiPath+resource && isWatch(u) {
			watches++
		} else if u.Path == apiPath+resource {
			lists++
		}
	}
	return lists, watches
}

// Sent returns the bytes that the server has written to its sockets.
func (s *Server) Sent() int64 { return s.sent.Load() }

type counted struct {
	net.Listener
	sent *atomic.Int64
}

func (l counted) Accept() (net.Conn, error) {
	conn, err := l.Listener.Accept()
	if err != nil {
		return nil, err
	}
	return countedConn{conn, l.sent}, nil
}

type countedConn struct {
	net.Conn
	sent *atomic.Int64
}

func (c countedConn) Write(p []byte) (int, error) {
	c.sent.Add(int64(len(p)))
	return c.Conn.Write(p)
}
