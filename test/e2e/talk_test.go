package e2e

import (
	"bytes"
	"errors"
	"fmt"
	"io"
	"regexp"
	"slices"
	"strings"
	"sync/atomic"
	"testing"

	"golang.org/x/sys/unix"

	h "github.com/underspan/underspan/test/internal/harness"
	"github.com/underspan/underspan/test/internal/scripted"
)

const ok = "HTTP/1.1 200 OK\r\nContent-Length: 2\r\n\r\nok"

// insertable is the only thing that the agent may add to a stream.
var insertable = regexp.MustCompile(`traceparent: (00-[0-9a-f]{32}-[0-9a-f]{16}-0[0-3])\r?\n`)

// scenario is a conversation on one connection, given call by call.
type scenario struct {
	name string
	run  func(*talk)
}

// arrangement is two peers, either of which may be traced. Every scenario must hold in every arrangement.
type arrangement struct {
	name           string
	agent          *h.Agent
	client, server *h.Peer
	addr           string
	// header says that the client's requests must be given a header, and link how the server finds its parent.
	header bool
	link   string
	// blocking says that the client's socket blocks, as the server's always does. A header may then be withheld.
	blocking bool
}

// untraced is the name of a peer outside the fence.
const untraced = "untraced"

// arrangements starts an agent and peers. The first arrangement is the control: nothing in it is traced.
// A guest has time only for "both" and, without -short, for those named.
func arrangements(t *testing.T, inGuest ...string) []arrangement {
	fence := h.NewFence(t)
	client, server, outsider := fence.Peer(t, "client"), fence.Peer(t, "server"), h.Outside.Peer(t, untraced)
	agent := fence.Agent(t)
	const tcp = "127.0.0.1:0"
	all := []arrangement{
		{"neither", agent, outsider, outsider, tcp, false, "", true},
		{"server", agent, outsider, server, tcp, false, "header", true},
		{"client", agent, client, outsider, tcp, true, "", false},
		{"both", agent, client, server, tcp, true, byLink, false},
		{"blocking", agent, client, server, tcp, true, byLink, true},
		{"unix", agent, client, server, fmt.Sprintf("@underspan-e2e-%d", server.PID), false, "same_node", true},
	}
	if h.Guest {
		return slices.DeleteFunc(all, func(a arrangement) bool {
			return a.name != "both" && (testing.Short() || !slices.Contains(inGuest, a.name))
		})
	}
	return all
}

func playAll(t *testing.T, arrangements []arrangement, scenarios []scenario) {
	for _, a := range arrangements {
		t.Run(a.name, func(t *testing.T) { a.play(t, scenarios...) })
	}
}

// play runs each scenario, and then one plain request on its connection, which shows that framing has held.
func (a arrangement) play(t *testing.T, scenarios ...scenario) {
	for _, s := range scenarios {
		t.Run(s.name, func(t *testing.T) {
			c := a.open(t)
			s.run(c)
			c.finish()
		})
	}
}

// end is one end of a connection, with the calls that it uses.
type end struct {
	*h.Peer
	fd            int
	send, receive scripted.Op
	pieces, flags int
	// room is the size of its reads.
	room   int
	closed bool
	// reading, if set, is a read that has begun. The next one waits for it instead.
	reading func() scripted.Result
}

// exchange is a request that the scenario has made up, and what must come of it.
type exchange struct {
	path, head     string
	client, server h.Want
	// caller is the traceparent that the head has.
	caller h.Context
	// whole says that one write began with all of the head and had no other, so that nothing excuses a missing
	// header. Otherwise there is the right one or none.
	whole bool
	// pipelined says that it was open along with another request. A Unix socket then gives the right link or none.
	pipelined bool
	// spans holds those that arrived, once the talk is finished.
	spans []*h.Span
}

// talk is a scenario in progress. It checks each byte as it arrives, and the spans at the end.
type talk struct {
	arrangement
	t              *testing.T
	client, server *end
	exchanges      []*exchange
	// sent and received are the client's stream as it was written and as it was read.
	sent, received []byte
	// unread is the end of sent, which the server has yet to read.
	unread []byte
	// mayWithhold says that the agent has reason to add no header on this connection.
	mayWithhold bool
	// done says that no more HTTP can follow.
	done, finished bool
}

// paths numbers the requests of all talks.
var paths atomic.Int64

func (a arrangement) open(t *testing.T) *talk {
	return a.openVia(t, func(bound string) string { return bound })
}

// openVia has the client connect to what via makes of the address that the server has bound.
func (a arrangement) openVia(t *testing.T, via func(string) string) *talk {
	t.Helper()
	listener := a.server.Do(t, scripted.Order{Op: scripted.Listen, Addr: a.addr})
	defer a.server.Do(t, scripted.Order{Op: scripted.Close, FD: listener.N})
	newEnd := func(p *h.Peer, order scripted.Order) *end {
		return &end{Peer: p, fd: p.Do(t, order).N, send: scripted.Write, receive: scripted.Read, pieces: 1, room: 64 << 10}
	}
	connect := scripted.Order{Op: scripted.Connect, Addr: via(string(listener.Data))}
	if !a.blocking {
		connect.Flags = unix.SOCK_NONBLOCK
	}
	c := &talk{arrangement: a, t: t, mayWithhold: a.blocking}
	c.client = newEnd(a.client, connect)
	c.server = newEnd(a.server, scripted.Order{Op: scripted.Accept, FD: listener.N})
	t.Cleanup(func() {
		for _, e := range []*end{c.client, c.server} {
			if !e.closed { // The scenario failed, perhaps with a call still blocked.
				e.Begin(t, scripted.Order{Op: scripted.Shutdown, FD: e.fd, N: unix.SHUT_RDWR})()
			}
		}
	})
	if c.tcp() {
		c.set(c.client, unix.IPPROTO_TCP, unix.TCP_NODELAY, 1)
		c.set(c.server, unix.IPPROTO_TCP, unix.TCP_NODELAY, 1)
	}
	return c
}

func (c *talk) tcp() bool { return !strings.ContainsAny(c.addr[:1], "@/") }

// needTCP skips the scenario on a Unix socket.
func (c *talk) needTCP() {
	if !c.tcp() {
		c.t.Skip("concerns TCP alone")
	}
}

func (c *talk) do(e *end, op scripted.Op, n int) int {
	c.t.Helper()
	e.closed = e.closed || op == scripted.Close || op == scripted.Reset
	return e.Do(c.t, scripted.Order{Op: op, FD: e.fd, N: n}).N
}

func (c *talk) set(e *end, level, option, value int) {
	c.t.Helper()
	e.Do(c.t, scripted.Order{Op: scripted.SetOption, FD: e.fd, Level: level, Option: option, N: value})
}

// request makes up a request that will be answered with status. A client that is not traced adds a traceparent,
// as the last header.
func (c *talk) request(method string, status int, headers ...string) *exchange {
	x := &exchange{path: fmt.Sprint("/talk/", 100_000+paths.Add(1))}
	x.client = h.Client(c.client.Name, x.path, status).Method(method)
	x.server = h.Server(c.server.Name, x.path, status).Method(method).From(c.link)
	if c.client.Name == untraced {
		x.caller = h.NewCaller()
		headers = append(slices.Clip(headers), "traceparent: "+x.caller.Traceparent())
	}
	x.head = strings.Join(slices.Concat([]string{method + " " + x.path + " HTTP/1.1", "Host: test"}, headers), "\r\n") + "\r\n\r\n"
	c.exchanges = append(c.exchanges, x)
	return x
}

// get makes up a GET that will be answered with 200.
func (c *talk) get(headers ...string) *exchange { return c.request("GET", 200, headers...) }

// post makes up the head of a POST that will be answered with 200.
func (c *talk) post(length int) *exchange {
	return c.request("POST", 200, fmt.Sprint("Content-Length: ", length))
}

// replace edits the head.
func (x *exchange) replace(old, replacement string) *exchange {
	x.head = strings.Replace(x.head, old, replacement, 1)
	return x
}

// pad makes the head this long.
func (x *exchange) pad(size int) *exchange {
	return x.replace("Host: test\r\n", "Host: test\r\n"+padding(size-len(x.head)))
}

// padding returns header lines that take up size bytes, which must be at least 6.
func padding(size int) string {
	const line = "X-Padding: 0123456789abcdefghijklmnopqrstuvwxyz0123456789abcdefghijklmnopqrstuvwxyz\r\n"
	lines := (size - 6) / len(line)
	return strings.Repeat(line, lines) + "X: " + strings.Repeat("x", size-lines*len(line)-5) + "\r\n"
}

// pipelined notes that the requests so far have been open together.
func (c *talk) pipelined() {
	for _, x := range c.exchanges {
		x.pipelined = true
	}
}

// plain is one ordinary request and its answer.
func (c *talk) plain() {
	c.t.Helper()
	c.up(c.get().head)
	c.down(ok)
}

// up has the client send each part with one call, which the server reads before the next is sent.
func (c *talk) up(parts ...string) {
	c.t.Helper()
	for _, part := range parts {
		for _, x := range c.exchanges[max(0, len(c.exchanges)-8):] {
			x.whole = x.whole || strings.HasPrefix(part, x.head) && strings.Count(part, "/talk/") <= 1
		}
		c.transfer(c.client, part, c.sendUp)
	}
}

// sendUp notes bytes that the client has sent, or is sending, and has the server read all that is due.
func (c *talk) sendUp(part []byte) {
	c.t.Helper()
	from, due := len(c.received), slices.Concat(c.unread, part)
	c.sent, c.unread = append(c.sent, part...), nil
	for {
		// A header may be cut short by the end of a read, and so look like damage for now.
		if got := c.received[from:]; len(got) >= len(due) {
			if got = c.withoutInsertions(got); bytes.Equal(got, due) {
				return
			} else if len(got) > len(due)+len("traceparent: \r\n")+55 {
				c.t.Fatalf("the server read other bytes than the client wrote: %s", difference(got, due))
			}
		}
		data, err := c.read(c.server)
		if c.received = append(c.received, data...); err != nil {
			c.t.Fatalf("%v: %s", err, difference(c.withoutInsertions(c.received[from:]), due))
		}
	}
}

func (c *talk) withoutInsertions(data []byte) []byte {
	return insertable.ReplaceAllFunc(data, func(line []byte) []byte {
		if bytes.Contains(c.sent, line) {
			return line
		}
		return nil
	})
}

// down has the server send each part with one call, which the client reads before the next is sent.
func (c *talk) down(parts ...string) {
	c.t.Helper()
	for _, part := range parts {
		c.transfer(c.server, part, func(due []byte) {
			c.t.Helper()
			var got []byte
			var err error
			for len(got) < len(due) && err == nil {
				var data []byte
				data, err = c.read(c.client)
				got = append(got, data...)
			}
			if !bytes.Equal(got, due) {
				c.t.Fatalf("the client read other bytes than the server wrote (%v): %s", err, difference(got, due))
			}
		})
	}
}

func (c *talk) transfer(from *end, part string, deliver func([]byte)) {
	c.t.Helper()
	for data := []byte(part); len(data) > 0; {
		now := data
		if from.send == scripted.SpliceOut {
			now = data[:min(len(data), 32<<10)]
		}
		written := c.begin(from, now)
		deliver(now)
		if result := written(); result.N != len(now) {
			c.t.Fatalf("a %s of %d bytes returned %d (%v)", from.send, len(now), result.N, result.Errno)
		}
		data = data[len(now):]
	}
}

func (c *talk) begin(e *end, data []byte) func() scripted.Result {
	return e.Begin(c.t, scripted.Order{Op: e.send, FD: e.fd, Data: data, Pieces: e.pieces, Flags: e.flags})
}

func (c *talk) beginRead(e *end) {
	if e.reading == nil {
		e.reading = e.Begin(c.t, scripted.Order{Op: e.receive, FD: e.fd, N: e.room, Pieces: e.pieces})
	}
}

func (c *talk) read(e *end) ([]byte, error) {
	c.t.Helper()
	c.beginRead(e)
	result := e.reading()
	e.reading = nil
	if result.Errno != 0 {
		return nil, result.Errno
	} else if result.N == 0 {
		return nil, io.EOF
	}
	return result.Data, nil
}

// sees checks how the next read of one end fails.
func (c *talk) sees(e *end, want error) {
	c.t.Helper()
	if data, err := c.read(e); !errors.Is(err, want) {
		c.t.Fatalf("a read gave %.200q and %v, want %v", data, err, want)
	}
}

// hangUp has one end close the connection, and the other notice and do the same.
func (c *talk) hangUp(first, second *end) {
	c.t.Helper()
	c.do(first, scripted.Close, 0)
	c.sees(second, io.EOF)
	c.do(second, scripted.Close, 0)
}

func difference(got, want []byte) string {
	i := 0
	for i < len(got) && i < len(want) && got[i] == want[i] {
		i++
	}
	from := max(0, i-40)
	return fmt.Sprintf("%d bytes for %d, differing at %d:\n  got  %.200q\n  want %.200q", len(got), len(want), i, got[from:], want[from:])
}

// insertions returns the values of the headers that were added, by their place in the stream as it was sent.
func (c *talk) insertions() map[int][]string {
	found, added := map[int][]string{}, 0
	for _, m := range insertable.FindAllSubmatchIndex(c.received, -1) {
		if !bytes.Contains(c.sent, c.received[m[0]:m[1]]) {
			found[m[0]-added] = append(found[m[0]-added], string(c.received[m[2]:m[3]]))
			added += m[1] - m[0]
		}
	}
	return found
}

// finish ends the connection, and checks the spans and where headers were added.
func (c *talk) finish() {
	c.t.Helper()
	if c.finished {
		return
	}
	c.finished = true
	if !c.client.closed {
		if !c.done {
			c.plain()
		}
		c.hangUp(c.client, c.server)
	}

	insertions := c.insertions()
	for _, x := range c.exchanges {
		var added []string
		start := bytes.Index(c.sent, []byte(x.head))
		for at, values := range insertions {
			if start >= 0 && at > start && at < start+len(x.head) && c.sent[at-1] == '\n' {
				added = append(added, values...)
				delete(insertions, at)
			}
		}
		c.check(x, added)
	}
	for at, values := range insertions {
		c.t.Errorf("%q was added outside any head, after %q", values, c.sent[max(0, at-80):at])
	}
}

func (c *talk) check(x *exchange, added []string) {
	c.t.Helper()
	parent, allowed := x.caller, []string(nil)
	if c.client.Name != untraced && x.caller == root {
		span := c.agent.Expect(c.t, root, x.client)
		parent, x.spans = span.Context, append(x.spans, span)
		if c.header && (x.whole && !c.mayWithhold || added != nil) {
			allowed = []string{span.Traceparent()}
		}
	}
	if !slices.Equal(added, allowed) {
		c.t.Errorf("%.100q (%d bytes) was given the traceparents %q, want %q", x.head, len(x.head), added, allowed)
	}
	if x.pipelined && c.link == "same_node" && !c.tcp() {
		childOrRoot(c.t, c.agent, parent, x.server)
	} else if c.server.Name != untraced {
		x.spans = append(x.spans, c.agent.Expect(c.t, parent, x.server))
	}
}
