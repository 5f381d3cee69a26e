package harness

import (
	"bufio"
	"bytes"
	"cmp"
	"crypto/tls"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"math/rand/v2"
	"net"
	"net/http"
	"sync"
	"sync/atomic"
	"testing"
	"time"
)

// Context names a span. The zero value names none.
type Context struct {
	Trace, Span string
	Unsampled   bool
}

// NewCaller makes up the span of a caller that no agent sees.
func NewCaller() Context {
	return Context{Trace: fmt.Sprintf("%016x%016x", rand.Uint64(), rand.Uint64()), Span: fmt.Sprintf("%016x", rand.Uint64())}
}

// Traceparent returns the value of the header that names c.
func (c Context) Traceparent() string {
	if c.Unsampled {
		return "00-" + c.Trace + "-" + c.Span + "-00"
	}
	return "00-" + c.Trace + "-" + c.Span + "-01"
}

// Request is what the test sends: a GET, or a POST if it has a body.
type Request struct {
	Path string
	// Caller, if set, is sent as traceparent.
	Caller Context
	// Headers are whole lines, without their ends.
	Headers []string
	Body    []byte
}

// Traced returns a request from a new caller.
func Traced(format string, args ...any) Request {
	return Request{Path: fmt.Sprintf(format, args...), Caller: NewCaller()}
}

// Call is a Request with its answer.
type Call struct {
	Request
	Status int
	Answer []byte
}

// Echo returns what the backend said about the request that this call led to.
func (c Call) Echo(t *testing.T) (echo Echo) {
	t.Helper()
	if err := json.Unmarshal(c.Answer, &echo); err != nil {
		t.Fatalf("%s was answered with %d %.200q, which is not the backend's echo", c.Path, c.Status, c.Answer)
	}
	return echo
}

// Conn is a kept-alive connection from the test. It never retries, so it hides no failure.
type Conn struct {
	net.Conn
	reader *bufio.Reader
	// ended is set once the server has said that it closes it.
	ended bool
}

// Dial connects to the process.
func (p *Process) Dial() (*Conn, error) {
	conn, err := p.place.dial(p.Addr)
	if err == nil && p.secure {
		conn = tls.Client(conn, &tls.Config{InsecureSkipVerify: true}) // The test made the certificate up.
	}
	return &Conn{Conn: conn, reader: bufio.NewReaderSize(conn, 1024)}, err
}

// OverTLS makes the test speak TLS to the process.
func (p *Process) OverTLS() *Process {
	p.secure = true
	return p
}

// Connect opens a connection that lasts as long as the test.
func (p *Process) Connect(t *testing.T) *Conn {
	t.Helper()
	conn, err := p.Dial()
	Check(t, err)
	t.Cleanup(func() { conn.Close() })
	return conn
}

// Try makes one call, which may take as long as limit; 0 stands for Patience.
func (c *Conn) Try(r Request, limit time.Duration) (Call, error) {
	var message bytes.Buffer
	if r.Body == nil {
		fmt.Fprintf(&message, "GET %s HTTP/1.1\r\n", r.Path)
	} else {
		fmt.Fprintf(&message, "POST %s HTTP/1.1\r\nContent-Length: %d\r\n", r.Path, len(r.Body))
	}
	fmt.Fprintf(&message, "Host: %s\r\n", c.RemoteAddr())
	if r.Caller != (Context{}) {
		fmt.Fprintf(&message, "traceparent: %s\r\n", r.Caller.Traceparent())
	}
	for _, line := range r.Headers {
		message.WriteString(line + "\r\n")
	}
	message.WriteString("\r\n")
	message.Write(r.Body)

	call := Call{Request: r}
	_ = c.SetDeadline(time.Now().Add(cmp.Or(limit, Patience))) // If it is closed, the write says so.
	if _, err := c.Write(message.Bytes()); err != nil {
		return call, fmt.Errorf("send %s: %w", r.Path, err)
	}
	response, err := http.ReadResponse(c.reader, nil)
	if err == nil {
		defer response.Body.Close()
		call.Status, c.ended = response.StatusCode, response.Close
		call.Answer, err = io.ReadAll(response.Body)
	}
	if err != nil {
		return call, fmt.Errorf("read the answer to %s: %w", r.Path, err)
	}
	return call, nil
}

// Do makes one call that must be answered.
func (c *Conn) Do(t *testing.T, r Request) Call {
	t.Helper()
	call, err := c.Try(r, 0)
	Check(t, err)
	return call
}

// Do makes one call on a connection of its own.
func (p *Process) Do(t *testing.T, r Request) Call {
	t.Helper()
	return p.Load(t, 1, 1, func(int) Request { return r })[0]
}

// Load makes n calls over several connections at once. All must be answered.
func (p *Process) Load(t *testing.T, connections, n int, request func(i int) Request) []Call {
	t.Helper()
	calls, errs := make([]Call, n), make([]error, connections)
	var next atomic.Int64
	var workers sync.WaitGroup
	for worker := range connections {
		workers.Go(func() {
			conn, err := p.Dial()
			for err == nil {
				i := int(next.Add(1)) - 1
				if i < n {
					calls[i], err = conn.Try(request(i), 0)
				}
				if i >= n || err != nil || conn.ended {
					conn.Close()
				}
				if i >= n {
					return
				}
				if err == nil && conn.ended {
					conn, err = p.Dial()
				}
			}
			errs[worker] = fmt.Errorf("%s: %w", p.Name, err)
		})
	}
	workers.Wait()
	Check(t, errors.Join(errs...))
	return calls
}

// Skip reads bytes that must be exactly these.
func (c *Conn) Skip(t *testing.T, want string) {
	t.Helper()
	Check(t, c.SetDeadline(time.Now().Add(Patience)))
	got := make([]byte, len(want))
	if _, err := io.ReadFull(c.reader, got); err != nil || string(got) != want {
		t.Fatalf("read %q (%v), want %q", got, err, want)
	}
}

// Reset closes the connection with a TCP reset.
func (c *Conn) Reset(t *testing.T) {
	t.Helper()
	Check(t, errors.Join(c.Conn.(*net.TCPConn).SetLinger(0), c.Close()))
}
