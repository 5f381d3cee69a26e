package e2e

import (
	"fmt"
	"io"
	"path/filepath"
	"slices"
	"strings"
	"testing"
	"time"

	"golang.org/x/sys/unix"

	h "github.com/underspan/underspan/test/internal/harness"
	"github.com/underspan/underspan/test/internal/scripted"
)

// Bodies are made of these, so that one taken for a message shows.
const (
	fakeRequest  = "GET /in-a-body HTTP/1.1\r\nHost: test\r\n\r\n"
	fakeResponse = "HTTP/1.1 500 In a body\r\nContent-Length: 0\r\n\r\n"
)

func fill(pattern string, size int) string {
	return strings.Repeat(pattern, size/len(pattern)+1)[:size]
}

func responseHead(length int) string {
	return fmt.Sprintf("HTTP/1.1 200 OK\r\nContent-Length: %d\r\n\r\n", length)
}

func chunk(data string) string { return fmt.Sprintf("%x\r\n%s\r\n", len(data), data) }

func TestFraming(t *testing.T) {
	t.Parallel()
	playAll(t, arrangements(t, "server", "unix"), []scenario{
		{"plain", func(*talk) {}},
		{"pipelining", pipelining},
		{"methods", func(c *talk) {
			for _, method := range []string{"POST", "PUT", "DELETE", "PATCH", "OPTIONS", "TRACE"} {
				c.up(c.request(method, 200).head)
				c.down(ok)
			}
			x := c.request("PROPFIND", 200)
			x.client = x.client.Method("_OTHER").With("http.request.method_original", "PROPFIND")
			x.server = x.server.Method("_OTHER").With("http.request.method_original", "PROPFIND")
			c.up(x.head)
			c.down(ok)
		}},
		{"100 Continue", func(c *talk) {
			c.up(c.request("POST", 201, "Expect: 100-continue", fmt.Sprint("Content-Length: ", len(fakeRequest))).head)
			c.down("HTTP/1.1 100 Continue\r\n\r\n")
			c.up(fakeRequest)
			c.down("HTTP/1.1 201 Created\r\nContent-Length: 0\r\n\r\n")
		}},
		{"103 Early Hints", func(c *talk) {
			const hints = "HTTP/1.1 103 Early Hints\r\nLink: </a.css>\r\n\r\n"
			c.up(c.get().head)
			c.down(hints, hints+ok)
		}},
		{"answers without a body", func(c *talk) {
			for _, x := range []struct {
				method string
				status int
				header string
			}{
				{"HEAD", 200, "Content-Length: 1000"}, {"HEAD", 200, "Transfer-Encoding: chunked"},
				{"DELETE", 204, "Server: test"}, {"GET", 304, "Content-Length: 1000"},
			} {
				c.up(c.request(x.method, x.status).head)
				c.down(fmt.Sprintf("HTTP/1.1 %d Status\r\n%s\r\n\r\n", x.status, x.header))
			}
		}},
		{"chunked with trailers", func(c *talk) {
			request, response := chunked(c)
			c.up(request)
			c.down(response)
		}},
		{"many small chunks", func(c *talk) {
			c.up(c.get().head)
			c.down("HTTP/1.1 200 OK\r\ntransfer-encoding: gzip, Chunked\r\n\r\n" + strings.Repeat(chunk("data: 1\n\n"), 200) + "0\r\n\r\n")
		}},
		{"read until close", func(c *talk) {
			x := c.get().replace("HTTP/1.1", "HTTP/1.0")
			x.server = x.server.With("network.protocol.version", "1.0")
			c.up(x.head)
			c.down("HTTP/1.0 200 OK\r\n\r\n", fakeResponse, "the end")
			c.hangUp(c.server, c.client)
		}},
		{"bare LF", func(c *talk) {
			x := c.post(len(fakeRequest))
			x.head = strings.ReplaceAll(x.head, "\r", "")
			c.up(x.head + fakeRequest)
			c.down(strings.ReplaceAll(ok, "\r", ""))
		}},
		{"empty line after a body", func(c *talk) {
			c.up(c.post(2).head + "hi\r\n")
			c.down(ok)
		}},
		{"no reason phrase", func(c *talk) {
			c.up(c.request("GET", 404).head)
			c.down("HTTP/1.1 404\r\ncontent-length:0\r\n\r\n")
		}},
		{"absolute-form target", func(c *talk) {
			x := c.get().replace(" /", " http://example.test:81/")
			x.client = x.client.With("url.full", "http://example.test:81"+x.path)
			c.up(x.head)
			c.down(ok)
		}},
		{"bytes that are not UTF-8", func(c *talk) {
			c.up(c.get("User-Agent: \xff\xc0\x1b[2J").replace(" HTTP/", ";\xff\xfe?\xc3=\x80 HTTP/").head)
			c.down("HTTP/1.1 200 \xff\r\nX: \xfe\r\nContent-Length: 0\r\n\r\n")
		}},
		{"32 KB of headers", func(c *talk) {
			c.up(c.get().pad(32<<10 + 100).head)
			c.down(strings.Replace(ok, "\r\n", "\r\n"+padding(32<<10), 1))
			c.up(c.get("Cookie: " + strings.Repeat("c", 32<<10)).head)
			c.down(ok)
		}},
		{"slow download", func(c *talk) {
			x := c.get()
			c.up(x.head)
			c.down(responseHead(3), "a", "b")
			time.Sleep(200 * time.Millisecond)
			beforeLastByte := time.Now()
			c.down("c")
			c.finish()
			for _, span := range x.spans {
				inOrder(c.t, beforeLastByte, span.End)
			}
		}},
		{"half-closed by the client", func(c *talk) {
			c.up(c.get().head)
			c.do(c.client, scripted.Shutdown, unix.SHUT_WR)
			c.sees(c.server, io.EOF)
			c.down(ok)
			c.done = true
		}},
		{"huge declared length", func(c *talk) {
			c.up(c.request("POST", 413, "Content-Length: 999999999999999").head + fakeRequest)
			c.down("HTTP/1.1 413 Too Large\r\nContent-Length: 0\r\n\r\n")
			c.hangUp(c.server, c.client)
		}},
	})
}

func pipelining(c *talk) {
	c.up(c.request("GET", 404).head + c.post(len(fakeRequest)).head + fakeRequest + c.request("HEAD", 200).head)
	c.up(c.request("GET", 503).head)
	c.pipelined()
	c.down("HTTP/1.1 404 Not Found\r\nContent-Length: 0\r\n\r\n"+responseHead(len(fakeResponse))+fakeResponse+responseHead(99),
		"HTTP/1.1 503 Busy\r\nContent-Length: 0\r\n\r\n")
}

func chunked(c *talk) (request, response string) {
	const trailers = "0\r\nX-Sum: 1\r\n\r\n"
	return c.request("POST", 200, "Transfer-Encoding: chunked").head + "A;x=y\r\n0\r\n\r\n12345\r\n" + chunk(fakeRequest) + trailers,
		"HTTP/1.1 200 OK\r\nTransfer-Encoding: chunked\r\n\r\n" + chunk(fakeResponse) + trailers
}

func TestSplitsAndSizes(t *testing.T) {
	h.Long(t)
	t.Parallel()
	playAll(t, arrangements(t, "server"), []scenario{
		{"split at every byte", func(c *talk) {
			for at, last := 1, 2; at < last; at += h.Count(1, 7) {
				request, response := chunked(c)
				c.up(request[:at], request[at:])
				cut := at % len(response)
				c.down(response[:cut], response[cut:])
				last = len(request)
			}
		}},
		{"byte by byte", func(c *talk) {
			c.up(strings.Split(c.post(2).head+"hi", "")...)
			c.down(strings.Split(ok, "")...)
		}},
		{"small reads", func(c *talk) {
			c.client.room, c.server.room = 7, 7
			request, response := chunked(c)
			c.up(request)
			c.down(response)
		}},
		{"heads around each power of two", func(c *talk) {
			aroundPowersOfTwo(8, 15, func(size int) {
				c.up(c.get().pad(size).head)
				c.down(strings.Replace(ok, "\r\n", "\r\n"+padding(size-len(ok)+2), 1))
			})
		}},
		{"bodies around each power of two", func(c *talk) {
			aroundPowersOfTwo(1, 17, func(size int) {
				c.up(c.post(size).head + fill(fakeRequest, size))
				c.down(responseHead(size) + fill(fakeResponse, size))
			})
		}},
		{"chunks around each power of two", func(c *talk) {
			aroundPowersOfTwo(2, 14, func(size int) {
				c.up(c.request("POST", 200, "Transfer-Encoding: chunked").head + chunk(fill(fakeRequest, size)) + "0\r\n\r\n")
				c.down("HTTP/1.1 200 OK\r\nTransfer-Encoding: chunked\r\n\r\n" + chunk(fill(fakeResponse, size)) + "0\r\n\r\n")
			})
		}},
	})
}

func aroundPowersOfTwo(first, last int, try func(size int)) {
	reach := h.Count(2, 1)
	for power := first; power <= last; power += h.Count(1, 2) {
		for size := 1<<power - reach; size <= 1<<power+reach; size++ {
			try(size)
		}
	}
}

func TestSystemCalls(t *testing.T) {
	h.Long(t)
	t.Parallel()
	using := func(send, receive scripted.Op, pieces int) scenario {
		return scenario{fmt.Sprintf("%s and %s in %d pieces", send, receive, pieces), func(c *talk) {
			for _, e := range []*end{c.client, c.server} {
				e.send, e.receive, e.pieces, e.room = send, receive, pieces, 1500
			}
			c.up(c.post(900).pad(600).head + fill(fakeRequest, 900))
			c.down(responseHead(900) + fill(fakeResponse, 900))
		}}
	}
	bodiesBy := func(send, receive scripted.Op) scenario {
		return scenario{fmt.Sprintf("bodies by %s and %s", send, receive), func(c *talk) {
			size := h.Count(1<<20, 70<<10)
			pass := func(pass func(...string), from, to *end, head, body string) {
				pass(head)
				from.send, to.receive = send, receive
				pass(body)
				from.send, to.receive = scripted.Write, scripted.Read
			}
			pass(c.up, c.client, c.server, c.post(size).head, fill(fakeRequest, size))
			pass(c.down, c.server, c.client, responseHead(size), fill(fakeResponse, size))
		}}
	}
	playAll(t, arrangements(t, "unix"), []scenario{
		using(scripted.Sendto, scripted.Recvfrom, 1),
		using(scripted.Writev, scripted.Readv, 3),
		using(scripted.Writev, scripted.Readv, 300),
		using(scripted.Sendmsg, scripted.Recvmsg, 3),
		using(scripted.Sendmsg, scripted.Recvmsg, 300),
		using(scripted.Write, scripted.Peek, 1),
		bodiesBy(scripted.Sendfile, scripted.Read),
		bodiesBy(scripted.SpliceOut, scripted.SpliceIn),
		{"dup", func(c *talk) {
			c.up(c.get().head)
			for _, e := range []*end{c.client, c.server} {
				fd := c.do(e, scripted.Dup, 0)
				c.do(e, scripted.Close, 0)
				e.fd, e.closed = fd, false
			}
			c.down(ok)
		}},
		{"a descriptor comes to name another connection", func(c *talk) {
			other := c.open(c.t)
			c.up(c.request("GET", 404).head)
			other.up(other.get().head)
			for _, pair := range [][2]*end{{c.client, other.client}, {c.server, other.server}} {
				spare := c.do(pair[0], scripted.Dup, 0)
				c.do(pair[0], scripted.Replace, pair[1].fd)
				c.do(pair[1], scripted.Close, 0)
				pair[0].fd, pair[1].fd, pair[1].closed = spare, pair[0].fd, false
			}
			other.down(ok)
			c.down("HTTP/1.1 404 Not Found\r\nContent-Length: 0\r\n\r\n")
			other.finish()
		}},
		{"many threads blocked in read", func(c *talk) {
			talks := make([]*talk, h.Count(50, 20))
			for i := range talks {
				talks[i] = c.open(c.t)
				c.beginRead(talks[i].server)
			}
			awaitBlocked(c.t, c.server.Peer, len(talks))
			for _, each := range slices.Backward(talks) {
				each.up(each.get().head)
				each.down(ok)
				each.done = true
			}
			for _, each := range talks {
				each.finish()
			}
		}},
	})
}

// awaitBlocked waits until n threads of the peer wait in ppoll, or in a read of other than standard input.
func awaitBlocked(t *testing.T, p *h.Peer, n int) {
	t.Helper()
	h.Eventually(t, func() error {
		blocked := 0
		for _, thread := range p.Threads(t) {
			call := strings.Fields(p.Proc(t, fmt.Sprintf("task/%d/syscall", thread)))
			if call[0] == fmt.Sprint(unix.SYS_READ) && call[1] != "0x0" || call[0] == fmt.Sprint(unix.SYS_PPOLL) {
				blocked++
			}
		}
		if blocked < n {
			return fmt.Errorf("%d threads are blocked in read, want %d", blocked, n)
		}
		return nil
	})
}

func TestKindsOfSocket(t *testing.T) {
	h.Long(t)
	t.Parallel()
	fence := h.NewFence(t)
	client, server, outsider := fence.Peer(t, "client"), fence.Peer(t, "server"), h.Outside.Peer(t, untraced)
	agent := fence.Agent(t)
	socket := filepath.Join(t.TempDir(), "s")

	for _, c := range []struct{ name, listen, host, peer string }{
		{"IPv6", "[::1]:0", "[::1]", "::1"},
		{"v4-mapped server", "[::ffff:127.0.0.1]:0", "127.0.0.1", "127.0.0.1"},
		{"v4-mapped client", "127.0.0.1:0", "[::ffff:127.0.0.1]", "127.0.0.1"},
		{"Unix path", socket, "", socket},
	} {
		t.Run(c.name, func(t *testing.T) {
			ends := arrangement{agent: agent, client: client, server: server, addr: c.listen, header: c.host != "", link: byLink}
			talk := ends.openVia(t, func(bound string) string {
				if c.host == "" {
					return bound
				}
				return c.host + bound[strings.LastIndex(bound, ":"):]
			})
			x := talk.get()
			if x.client = x.client.With("network.peer.address", c.peer); c.host != "" {
				x.server = x.server.With("network.peer.address", c.peer)
			}
			talk.up(x.head)
			talk.down(ok)
			talk.finish()
		})
	}

	t.Run("a descriptor passed into the fence", func(t *testing.T) {
		c := arrangement{agent: agent, client: outsider, server: outsider, addr: "127.0.0.1:0", link: "header"}.open(t)
		door := arrangement{client: outsider, server: server, addr: socket + "2"}.open(t)
		door.do(door.client, scripted.Give, c.server.fd)
		c.do(c.server, scripted.Close, 0)
		c.server.Peer, c.server.fd, c.server.closed = server, door.do(door.server, scripted.Take, 0), false
		c.finish()
	})

	t.Run("refused", func(t *testing.T) {
		addr := h.Outside.FreeAddr(t)
		if result := client.Begin(t, scripted.Order{Op: scripted.Connect, Addr: addr})(); result.Errno != unix.ECONNREFUSED {
			t.Fatalf("connect gave %v", result.Errno)
		}
		agent.Expect(t, root, refused("client").With("server.port", addr[strings.LastIndex(addr, ":")+1:]))
	})
}

func TestBrokenConnections(t *testing.T) {
	h.Long(t)
	t.Parallel()
	// broken sends a request whose spans must end in these errors, and that status or none.
	broken := func(c *talk, status int, client, server string) {
		x := c.request("GET", status)
		x.client, x.server = x.client.Failing(client), x.server.Failing(server)
		c.up(x.head)
	}
	reset := func(c *talk, by, other *end, client, server string) {
		c.needTCP()
		broken(c, 0, client, server)
		c.do(by, scripted.Reset, 0)
		c.sees(other, unix.ECONNRESET)
		c.do(other, scripted.Close, 0)
	}
	playAll(t, arrangements(t, "blocking", "unix"), []scenario{
		{"reset by the server", func(c *talk) { reset(c, c.server, c.client, "ECONNRESET", "cancelled") }},
		{"reset by the client", func(c *talk) { reset(c, c.client, c.server, "cancelled", "ECONNRESET") }},
		{"closed with no answer", func(c *talk) {
			broken(c, 0, "connection_closed", "cancelled")
			c.hangUp(c.server, c.client)
		}},
		{"the client gives up", func(c *talk) {
			broken(c, 0, "cancelled", "connection_closed|cancelled")
			c.hangUp(c.client, c.server)
		}},
		{"a short answer that declares a huge length", func(c *talk) {
			broken(c, 200, "connection_closed", "cancelled")
			c.down("HTTP/1.1 200 OK\r\nContent-Length: 999999999999999\r\n\r\n" + fakeResponse)
			c.hangUp(c.server, c.client)
		}},
		{"closed with pipelined requests open", func(c *talk) {
			c.up(c.get().head)
			broken(c, 0, "connection_closed", "cancelled")
			broken(c, 0, "connection_closed", "cancelled")
			c.pipelined()
			c.down(ok)
			c.hangUp(c.server, c.client)
		}},
	})
}
