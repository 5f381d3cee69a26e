package e2e

import (
	"encoding/binary"
	"fmt"
	"strconv"
	"strings"
	"testing"

	"golang.org/x/sys/unix"

	h "github.com/underspan/underspan/test/internal/harness"
	"github.com/underspan/underspan/test/internal/scripted"
)

// dialect writes the nth call of a connection. Every second one fails, and its span shows that it is such a one.
type dialect struct {
	name           string
	request, reply func(n int) string
	// served says that servers have spans too.
	served bool
}

func either(n int, good, bad string) string { return []string{good, bad}[n%2] }

func outcomeOf(n int) string { return either(n, "good", "bad") }

func sized(text string) string { return be32(uint32(len(text))) + text }

func pgMessage(kind, body string) string { return kind + be32(uint32(len(body)+4)) + body }

func mysqlPacket(number uint32, body string) string {
	return string(binary.LittleEndian.AppendUint32(nil, number<<24|uint32(len(body)))) + body
}

func fastcgiRecord(kind byte, body string) string {
	return string([]byte{1, kind, 0, 1, 0, byte(len(body)), 0, 0}) + body
}

func thriftDialect(name string, id func(int) int) dialect {
	message := func(kind string, n int, body string) string {
		return sized("\x80\x01\x00" + kind + sized(outcomeOf(n)) + be32(uint32(id(n))) + body)
	}
	return dialect{name, func(n int) string { return message("\x01", n, "\x00") },
		func(n int) string { return message("\x02", n, either(n, "\x00", "\x0c\x00\x01\x00\x00")) }, true}
}

var dialects = []dialect{
	{"HTTP", func(n int) string { return "GET /" + outcomeOf(n) + " HTTP/1.1\r\nHost: test\r\n\r\n" },
		func(n int) string { return "HTTP/1.1 " + either(n, "200", "500") + " \r\nContent-Length: 0\r\n\r\n" }, true},
	{"Redis", func(n int) string { return "*2\r\n$4\r\n" + either(n, "ECHO", "INCR") + "\r\n$1\r\nk\r\n" },
		func(n int) string { return either(n, "$1\r\nk\r\n", "-ERR no\r\n") }, false},
	{"PostgreSQL", func(n int) string { return pgMessage("Q", "TABLE "+outcomeOf(n)+"\x00") }, func(n int) string {
		return either(n, pgMessage("C", "SELECT 0\x00"), pgMessage("E", "SERROR\x00C42P01\x00\x00")) + pgMessage("Z", "I")
	}, false},
	{"MySQL", func(n int) string { return mysqlPacket(0, "\x03TABLE "+outcomeOf(n)) },
		func(n int) string {
			return mysqlPacket(1, either(n, "\x00\x00\x00\x02\x00\x00\x00", "\xff\x7a\x04#42S02"))
		}, false},
	{"FastCGI", func(n int) string {
		params := "\x09\x01HTTP_HOSTh\x0e\x03REQUEST_METHODGET\x0b" + either(n, "\x05", "\x04") + "REQUEST_URI/" + outcomeOf(n)
		return fastcgiRecord(1, "\x00\x01\x01\x00\x00\x00\x00\x00") + fastcgiRecord(4, params) + fastcgiRecord(4, "") + fastcgiRecord(5, "")
	}, func(n int) string {
		return fastcgiRecord(6, "Status: "+either(n, "200", "500")+"\r\n\r\n") + fastcgiRecord(3, strings.Repeat("\x00", 8))
	}, true},
	thriftDialect("Thrift, one ID", func(int) int { return 0 }),
	thriftDialect("Thrift, counted IDs", func(n int) int { return n + 1 }),
	{"Kafka", func(n int) string {
		batch := strings.Repeat("\x00", 8) + sized("\x00\x00\x00\x00\x02"+strings.Repeat("\x00", 40)+be32(1)+"\x0c\x00\x00\x00\x01\x01\x00")
		return sized(be32(0) + be32(uint32(n)) + "\x00\x03app\x00\x01" + be32(0) + be32(1) + sized(outcomeOf(n))[2:] + be32(1) + be32(0) + sized(batch))
	}, func(n int) string {
		return sized(be32(uint32(n)) + be32(1) + sized(outcomeOf(n))[2:] + be32(1) + be32(0) + either(n, "\x00\x00", "\x00\x0a") + be32(0) + be32(0))
	}, false},
}

// window is a connection between two peers, on which any number of calls may be in flight.
type window struct {
	dialect
	t               *testing.T
	client, server  *h.Peer
	fds             [2]int
	asked, answered int
}

func openWindow(t *testing.T, d dialect, client, server *h.Peer, addr string) *window {
	listener := server.Do(t, scripted.Order{Op: scripted.Listen, Addr: addr})
	defer server.Do(t, scripted.Order{Op: scripted.Close, FD: listener.N})
	w := &window{dialect: d, t: t, client: client, server: server}
	w.fds[0] = client.Do(t, scripted.Order{Op: scripted.Connect, Addr: string(listener.Data)}).N
	w.fds[1] = server.Do(t, scripted.Order{Op: scripted.Accept, FD: listener.N}).N
	for i, p := range []*h.Peer{client, server} {
		if addr[0] != '@' {
			p.Do(t, scripted.Order{Op: scripted.SetOption, FD: w.fds[i], Level: unix.IPPROTO_TCP, Option: unix.TCP_NODELAY, N: 1})
		}
	}
	return w
}

// ask sends n requests in one write.
func (w *window) ask(n int) {
	var data string
	for ; n > 0; n, w.asked = n-1, w.asked+1 {
		data += w.request(w.asked)
	}
	w.client.Do(w.t, scripted.Order{Op: scripted.Write, FD: w.fds[0], Data: []byte(data)})
	w.server.Do(w.t, scripted.Order{Op: scripted.Read, FD: w.fds[1], N: 64 << 10})
}

func (w *window) drain(to int) {
	for ; w.asked-w.answered > to; w.answered++ {
		w.server.Do(w.t, scripted.Order{Op: scripted.Write, FD: w.fds[1], Data: []byte(w.reply(w.answered))})
		w.client.Do(w.t, scripted.Order{Op: scripted.Read, FD: w.fds[0], N: 64 << 10})
	}
}

// slide makes n calls, each while so many earlier ones are in flight.
func (w *window) slide(n, earlier int) {
	for range n {
		w.drain(earlier)
		w.ask(1)
	}
	w.drain(0)
}

func (w *window) ends() int {
	if w.served {
		return 2
	}
	return 1
}

func lostRequests(t *testing.T, agent *h.Agent) (lost int) {
	for _, n := range agent.Status(t).Losses.Requests {
		lost += int(n)
	}
	return lost
}

// account checks that what play sends is exported with its own outcome, or counted. It returns how much is exported.
func account(t *testing.T, agent *h.Agent, sent int, play func()) (exported int) {
	t.Helper()
	lostBefore := lostRequests(t, agent)
	play()
	h.Eventually(t, func() error {
		for _, key := range [][2]string{{"client", "client"}, {"client", "producer"}, {"server", "server"}} {
			for s := agent.TakeAny(key[0], key[1]); s != nil; s = agent.TakeAny(key[0], key[1]) {
				if exported++; s.Failed != (strings.Contains(s.Name+s.Path, "bad") || s.Name == "INCR") {
					t.Fatalf("a span has another call's outcome: %v", s)
				}
			}
		}
		if lost := lostRequests(t, agent) - lostBefore; exported+lost != sent {
			return fmt.Errorf("of %d requests %d are exported and %d lost", sent, exported, lost)
		}
		return nil
	})
	return exported
}

func TestAgentStartsInAPipeline(t *testing.T) {
	h.Long(t)
	t.Parallel()
	const calls = 20
	fence := h.NewFence(t)
	client, server := fence.Peer(t, "client"), fence.Peer(t, "server")
	// Of each pair, the first has three calls in flight and the second none.
	windows := map[string][2]*window{}
	for i, d := range dialects {
		for transport, addr := range map[string]string{"TCP": "127.0.0.1:0", "Unix": fmt.Sprint("@midway-", server.PID, "-", i)} {
			piped, plain := openWindow(t, d, client, server, addr), openWindow(t, d, client, server, addr)
			piped.ask(4)
			piped.drain(3)
			plain.slide(2, 0)
			windows[d.name+", "+transport] = [2]*window{piped, plain}
		}
	}
	agent := fence.Agent(t)
	agent.Tolerate("position_unknown", "framing_lost")

	for name, pair := range windows {
		t.Run(name, func(t *testing.T) {
			piped, plain := pair[0], pair[1]
			piped.t, plain.t = t, t
			account(t, agent, calls*piped.ends(), func() { piped.slide(calls, 3) })
			all := 2 * calls * piped.ends()
			if got := account(t, agent, all, func() {
				plain.slide(calls, 0)
				piped.slide(calls, 0)
			}); got != all {
				t.Errorf("%d of %d calls with nothing else in flight have a span", got, all)
			}
		})
	}
}

func TestRequestsWithoutRoomAreCounted(t *testing.T) {
	h.Long(t)
	t.Parallel()
	const room = 64
	fence := h.NewFence(t)
	client, server := fence.Peer(t, "client"), fence.Peer(t, "server")
	agent := fence.Agent(t, "--max-connections", strconv.Itoa(room), "--propagation", "off")
	agent.Tolerate("map_full", "framing_lost")
	http := dialects[0]
	open := func(t *testing.T, d dialect) *window { return openWindow(t, d, client, server, "127.0.0.1:0") }

	t.Run("in a pipeline", func(t *testing.T) {
		const depth = 200
		account(t, agent, 2*(depth+2), func() {
			w := open(t, http)
			w.ask(depth)
			w.slide(2, 0)
		})
	})
	t.Run("connections", func(t *testing.T) {
		if got := account(t, agent, 2*room, func() {
			for range room {
				open(t, http).slide(1, 0)
			}
		}); got != room-2 {
			t.Errorf("%d requests have a span", got)
		}
	})
	for _, d := range dialects {
		t.Run(d.name, func(t *testing.T) {
			w, depth := open(t, d), 3
			if d.served && d.name != http.name {
				depth = 1
			}
			account(t, agent, (depth+2)*w.ends(), func() {
				w.ask(depth)
				w.slide(2, 0)
			})
		})
	}
	t.Run("HTTP/2", func(t *testing.T) {
		headers := func(n int) string { return frame(1, 5, uint32(2*n+1), "\x82\x86\x84") }
		w := open(t, dialect{request: func(n int) string {
			return map[int]string{0: "PRI * HTTP/2.0\r\n\r\nSM\r\n\r\n" + frame(4, 0, 0, "")}[n] + headers(n)
		}, reply: func(n int) string { return frame(1, 5, uint32(2*n+1), "\x88") }})
		account(t, agent, 2*7, func() {
			w.ask(3)
			w.ask(2)
			w.slide(2, 0)
		})
	})
	t.Run("OpenSSL", func(t *testing.T) {
		backend := h.Outside.TLSBackend(t)
		script := fence.Start(t, h.Command{Name: "client", Args: []string{h.Tool(t, h.Python), "-c", `
import http.client, ssl, sys
conn = http.client.HTTPSConnection(sys.argv[1], context=ssl._create_unverified_context())
for line in sys.stdin:
    conn.request("GET", "/echo/")
    print(len(conn.getresponse().read()), flush=True)`, backend.Addr}})
		ask := func() {
			before := script.Stdout.String()
			fmt.Fprintln(script.Stdin)
			h.Eventually(t, func() error {
				if script.Stdout.String() == before {
					return fmt.Errorf("no answer after %q", before)
				}
				return nil
			})
		}
		// The library's probes follow a moment after it is loaded.
		before := lostRequests(t, agent)
		h.Eventually(t, func() error {
			if ask(); lostRequests(t, agent) == before {
				return fmt.Errorf("the losses stay at %d", before)
			}
			return nil
		})
		account(t, agent, 2, func() { ask(); ask() })
	})
}

// It runs alone, as the agent must keep up with a burst.
func TestMoreConnectionsThanTheDefaultRoom(t *testing.T) {
	h.OnlyIfSlow(t)
	const conns, room = 20_000, 32_768
	place, _ := h.TwoHosts(t)
	script := place.Start(t, h.Command{Name: "both", Args: []string{h.Tool(t, h.Python), "-c", `
import os, resource, socket, sys
resource.setrlimit(resource.RLIMIT_NOFILE, [resource.getrlimit(resource.RLIMIT_NOFILE)[1]] * 2)
listener, kept = socket.create_server(("127.0.0.1", 0)), []
sys.stdin.readline()
# Each of four processes keeps a quarter of them.
for _ in range(4):
    done, finish = os.pipe()
    if os.fork():
        os.read(done, 1)
        continue
    for _ in range(int(sys.argv[1]) // 4):
        kept += socket.create_connection(listener.getsockname()), listener.accept()[0]
        kept[-2].send(b"GET / HTTP/1.1\r\n\r\n")
        kept[-1].recv(1000)
        kept[-1].send(b"HTTP/1.1 204 \r\n\r\n")
        kept[-2].recv(1000)
    os.write(finish, b".")
    break
sys.stdin.readline()`, strconv.Itoa(conns)}})
	agent := h.Place{Fence: place.Fence}.Agent(t, "--ring-size", "32MiB")
	agent.Tolerate("map_full")
	agent.IgnoreSpans()
	fmt.Fprintln(script.Stdin)
	h.Eventually(t, func() error {
		if exported, lost := agent.Received(), lostRequests(t, agent); exported != room || exported+lost != 2*conns {
			return fmt.Errorf("%d requests are exported and %d lost", exported, lost)
		}
		return nil
	})
}
