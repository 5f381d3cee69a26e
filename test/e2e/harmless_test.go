package e2e

import (
	"bytes"
	"errors"
	"fmt"
	"io"
	"os"
	"path/filepath"
	"strings"
	"syscall"
	"testing"
	"time"

	"golang.org/x/sys/unix"

	h "github.com/underspan/underspan/test/internal/harness"
	"github.com/underspan/underspan/test/internal/scripted"
)

// A talk compares every byte read with every byte written, and allows one traceparent in a head and nothing else.
func TestBytesArriveIntact(t *testing.T) {
	t.Parallel()
	playAll(t, arrangements(t, "blocking", "unix"), []scenario{
		{"a POST whose writes look like requests", func(c *talk) {
			c.up(c.post(5*len(fakeRequest)).head, fakeRequest, fakeRequest, fakeRequest+fakeRequest, fakeRequest)
			c.down(ok)
			c.up(c.request("POST", 200, "Transfer-Encoding: chunked").head)
			for range 5 {
				c.up(fmt.Sprintf("%x\r\n", len(fakeRequest)), fakeRequest, "\r\n")
			}
			c.up("0\r\n\r\n")
			c.down(ok)
		}},
		{"a large POST in one write", func(c *talk) {
			body := string(h.Blob(h.Count(10<<20, 300<<10)))
			c.up(c.post(len(body)).head + body)
			c.down(ok)
		}},
		{"a large POST in short writes", func(c *talk) {
			c.set(c.client, unix.SOL_SOCKET, unix.SO_SNDBUF, 32<<10)
			body := fill(fakeRequest, h.Count(1<<20, 300<<10))
			rest := c.post(len(body)).head + body
			for rest != "" {
				rest = c.offer(rest)
				c.sendUp(nil)
			}
			c.down(ok)
		}},
		{"a request written while the send buffer is full", fullSendBuffer},
		{"WebSocket", func(c *talk) {
			c.up(c.request("GET", 101, "Connection: Upgrade", "Upgrade: websocket").head)
			c.down("HTTP/1.1 101 Switching Protocols\r\nConnection: Upgrade\r\nUpgrade: websocket\r\n\r\n" + fakeResponse)
			tunnel(c)
		}},
		{"an upgrade that is declined", func(c *talk) {
			for _, protocol := range []string{"h2c", "h2c", "TLS/1.2"} {
				c.up(c.get("Connection: Upgrade", "Upgrade: "+protocol).head)
				c.down(ok)
			}
		}},
		{"CONNECT", func(c *talk) {
			c.up(connect(c).head)
			c.down("HTTP/1.1 200 Connection established\r\n\r\n")
			tunnel(c)
		}},
		{"CONNECT with bytes ahead of its answer", func(c *talk) {
			c.up(connect(c).head, fakeRequest)
			c.down("HTTP/1.1 200 Connection established\r\n\r\n")
			tunnel(c)
		}},
		{"a signed request", func(c *talk) {
			c.mayWithhold = true
			c.up(c.get("X-Amz-Date: 20260101T000000Z",
				"Authorization: AWS4-HMAC-SHA256 Credential=test, SignedHeaders=host;x-amz-date, Signature=00").head)
			c.down(ok)
		}},
		{"the application's own traceparent", ownTraceparent},
		{"a request leaves in one segment without TCP_NODELAY", func(c *talk) {
			c.needTCP()
			c.set(c.client, unix.IPPROTO_TCP, unix.TCP_NODELAY, 0)
			for requests := 1; requests <= 3; requests++ {
				c.plain()
				if segments := c.do(c.client, scripted.SegmentsOut, 0); segments != requests {
					c.t.Fatalf("%d requests took %d segments, so one may wait for a delayed ACK", requests, segments)
				}
			}
		}},
		{"signals while the client waits", func(c *talk) {
			c.up(c.get().head)
			c.beginRead(c.client)
			for range 3 {
				awaitBlocked(c.t, c.client.Peer, 1)
				for _, thread := range c.client.Threads(c.t) {
					h.Check(c.t, unix.Tgkill(c.client.PID, thread, unix.SIGURG)) // Go handles it, with SA_RESTART.
				}
			}
			awaitBlocked(c.t, c.client.Peer, 1)
			c.client.Freeze(c.t)
			c.client.Signal(c.t, syscall.SIGCONT)
			awaitBlocked(c.t, c.client.Peer, 1)
			c.down(ok)
		}},
		{"shutdown while the client waits", func(c *talk) {
			x := c.request("GET", 0)
			x.client, x.server = x.client.Failing("cancelled|connection_closed"), x.server.Failing("cancelled|connection_closed")
			c.up(x.head)
			c.beginRead(c.client)
			awaitBlocked(c.t, c.client.Peer, 1)
			c.do(c.client, scripted.Shutdown, unix.SHUT_RDWR)
			c.sees(c.client, io.EOF)
			c.hangUp(c.client, c.server)
		}},
		{"the server closes while the client waits", func(c *talk) {
			c.plain()
			c.beginRead(c.client)
			awaitBlocked(c.t, c.client.Peer, 1)
			c.hangUp(c.server, c.client)
		}},
	})
}

// offer has the client write without blocking or being read, and returns what did not fit.
func (c *talk) offer(data string) string {
	c.t.Helper()
	order := scripted.Order{Op: scripted.Sendto, FD: c.client.fd, Data: []byte(data), Flags: unix.MSG_DONTWAIT | unix.MSG_EOR}
	result := c.client.Begin(c.t, order)()
	if result.Errno != 0 && result.Errno != unix.EAGAIN || result.N > len(data) {
		c.t.Fatalf("a write of %d bytes returned %d (%v)", len(data), result.N, result.Errno)
	}
	c.sent, c.unread = append(c.sent, data[:result.N]...), append(c.unread, data[:result.N]...)
	return data[result.N:]
}

// The buffer is made full at the very end of one request, by shrinking it.
func fullSendBuffer(c *talk) {
	c.mayWithhold = true // There may be no room for it.
	c.agent.Tolerate("inject_failed")
	c.set(c.client, unix.SOL_SOCKET, unix.SO_SNDBUFFORCE, 4<<20)
	body := fill(fakeRequest, 1<<20)
	if rest := c.offer(c.post(len(body)).head + body); rest != "" {
		c.t.Fatalf("%d bytes did not fit in a buffer of four times the size", len(rest))
	}
	c.set(c.client, unix.SOL_SOCKET, unix.SO_SNDBUF, 1)
	// The last segment takes more even so, where MSG_EOR is ignored, but it holds less than two of these.
	var rest string
	for rest == "" {
		if len(c.exchanges) > 2 {
			c.t.Fatal("the send buffer was not full")
		}
		rest = c.offer(c.get().pad(40 << 10).head)
	}
	rest = c.offer(rest)
	c.sendUp(nil)
	c.up(rest)
	c.pipelined()
	c.down(strings.Repeat(ok, len(c.exchanges)))
}

func connect(c *talk) *exchange {
	x := c.request("CONNECT", 200)
	x.client.Path, x.server.Path = "CONNECT", "CONNECT"
	return x.replace(x.path, "example.test:80")
}

// tunnel sends what looks like HTTP but is none of the agent's business.
func tunnel(c *talk) {
	for range 3 {
		c.up(fakeRequest)
		c.down(fakeResponse)
	}
	c.done = true
}

// Such a call has no span of the agent's, as its header names the application's.
func ownTraceparent(c *talk) {
	if c.client.Name == untraced {
		c.t.Skip("concerns a traced client")
	}
	own := func(name string) *exchange {
		caller := h.NewCaller()
		x := c.get(name + ": " + caller.Traceparent())
		x.caller, x.server = caller, x.server.From("header")
		return x
	}
	for _, name := range []string{"traceparent", "Traceparent", "TRACEPARENT", "tRaCePaReNt"} {
		c.up(own(name).head)
		c.down(ok)
	}
	c.up(own("traceparent").pad(32 << 10).head)
	c.down(ok)
	c.up(strings.SplitAfter(own("traceparent").head, "\n")...)
	c.down(ok)
	c.up(strings.SplitAfter(own("traceparent").head, "trace")...)
	c.down(ok)
}

// Where a stream is malformed or not HTTP, which spans come of it is open. Its bytes are not.
func TestDoubtfulStreamsAreLeftAlone(t *testing.T) {
	h.Long(t)
	t.Parallel()
	all := arrangements(t)
	all[0].agent.IgnoreSpans()
	all[0].agent.Tolerate("framing_lost")
	for _, a := range all {
		for name, opening := range map[string]string{
			"two lengths":        "POST / HTTP/1.1\r\nContent-Length: 0\r\nContent-Length: 400\r\n\r\n",
			"negative length":    "POST / HTTP/1.1\r\nContent-Length: -1\r\n\r\n",
			"length beyond 2^64": "POST / HTTP/1.1\r\nContent-Length: 18446744073709551616\r\n\r\n",
			"bad chunk size":     "POST / HTTP/1.1\r\nTransfer-Encoding: chunked\r\n\r\nzz\r\n",
			"HTTP/2":             "PRI * HTTP/2.0\r\n\r\nSM\r\n\r\n",
			"TLS":                "\x16\x03\x01\x02\x00\x01\x00\x01\xfc\x03\x03",
			"Redis":              fmt.Sprintf("*3\r\n$3\r\nSET\r\n$1\r\nk\r\n$%d\r\n", 2*len(fakeRequest)),
			"memcached":          fmt.Sprintf("set k 0 0 %d\r\n", 2*len(fakeRequest)),
		} {
			t.Run(a.name+"/"+name, func(t *testing.T) {
				c := a.open(t)
				c.up(opening, fakeRequest, fakeRequest)
				c.down(ok)
				c.hangUp(c.client, c.server)
				for at, values := range c.insertions() {
					if !strings.HasPrefix(opening, "POST") || at > strings.Index(opening, "\r\n\r\n")+2 {
						t.Errorf("%q was added after %q", values, c.sent[:at])
					}
				}
				a.open(t).finish()
			})
		}
	}
}

// A Go program gets a header even on a kernel where that breaks FIONREAD, as Go itself never asks. One that
// does ask must be withdrawn for good, with all of its sockets.
func TestAProgramInTheSockhashAsksFIONREAD(t *testing.T) {
	h.Long(t)
	t.Parallel()
	fence := h.NewFence(t)
	ends := arrangement{client: fence.Peer(t, "client"), server: h.Outside.Peer(t, untraced), addr: "127.0.0.1:0", header: true}
	ends.agent = fence.Agent(t)

	ask := func(c *talk) error {
		if waiting := c.do(c.client, scripted.Waiting, 0); waiting != len(ok) {
			return fmt.Errorf("FIONREAD gives %d with %d bytes waiting", waiting, len(ok))
		}
		return nil
	}
	answered := func() *talk {
		c := ends.open(t)
		c.up(c.get().head)
		c.begin(c.server, []byte(ok))()
		c.client.Do(t, scripted.Order{Op: scripted.Recvfrom, FD: c.client.fd, N: 1, Flags: unix.MSG_PEEK})
		return c
	}

	talks := []*talk{answered(), answered()}
	h.Eventually(t, func() error { return errors.Join(ask(talks[0]), ask(talks[1])) })
	talks = append(talks, answered())
	talks[2].mayWithhold = true
	h.Check(t, ask(talks[2]))
	for _, c := range talks {
		if got, err := c.read(c.client); string(got) != ok {
			t.Errorf("the client read %q (%v), want %q", got, err, ok)
		}
		c.done = true
		c.finish()
	}
}

// A read that blocks on a member of the sockhash is prone to fail with EAGAIN when it is woken for anything but data.
func TestBlockingPythonClient(t *testing.T) {
	h.Long(t)
	t.Parallel()
	fence, backend := h.NewFence(t), h.Outside.Backend(t)
	service := fence.Service(t, "python", backend.Addr)
	waiter := fence.Start(t, h.Command{
		Name: "waiter", Args: []string{h.Tool(t, h.Python), "-S", h.Bin("waiting.py")}, Env: []string{"BACKEND=" + backend.Addr},
	}).Ready(t)

	run := func(t *testing.T) {
		const answered, ended = "b'HTTP/1.1 200 OK'\n", "b''\n"
		for _, thread := range []string{"main", "worker"} {
			for event, want := range map[string]string{"signal": answered, "stop": answered, "shutdown": ended} {
				t.Run(event+" in the "+thread+" thread", func(t *testing.T) {
					before := len(waiter.Stdout.String())
					fmt.Fprintln(waiter.Stdin, thread, event)
					if event == "stop" {
						waiter.AwaitFrozen(t)
						waiter.Signal(t, syscall.SIGCONT)
					}
					var got string
					h.Eventually(t, func() error {
						if got = waiter.Stdout.String()[before:]; !strings.HasSuffix(got, "\n") {
							return errors.New("recv has not returned")
						}
						return nil
					})
					// If the backend answers a socket that is shut down, the kernel resets it.
					if got != want && (event != "shutdown" || !strings.HasPrefix(got, "ConnectionResetError")) {
						t.Errorf("recv gave %q, want %q", got, want)
					}
				})
			}
		}
		t.Run("large uploads and downloads", func(t *testing.T) {
			body := h.Blob(h.Count(4<<20, 300<<10))
			calls := service.Load(t, 4, h.Count(200, 8), func(i int) h.Request {
				if size := len(body) >> (i % 6); i%5 > 0 {
					return h.Request{Path: "/relay/close/", Body: body[:size]}
				}
				return h.Request{Path: fmt.Sprint("/relay/blob/", len(body))}
			})
			for _, call := range calls {
				if call.Body == nil && !bytes.Equal(call.Answer, body) || call.Body != nil && call.Echo(t).Body != h.Digest(call.Body) {
					t.Fatalf("%s with %d bytes gave %d %.100q", call.Path, len(call.Body), call.Status, call.Answer)
				}
			}
		})
	}
	if !h.Guest {
		t.Run("agent off", run)
	}
	fence.Agent(t).IgnoreSpans()
	t.Run("agent on", run)
}

func TestDownloadsHaveEqualHashes(t *testing.T) {
	t.Parallel()
	fence, backend, dir := h.NewFence(t), h.Outside.Backend(t), t.TempDir()
	size := 10 << 20
	if testing.Short() {
		size = 1 << 20
	}
	blob := h.Blob(size)
	want, rest := h.Digest(blob), fmt.Sprint("/blob/", size)
	h.Check(t, os.Mkdir(filepath.Join(dir, "files"), 0o755))
	h.Check(t, os.WriteFile(filepath.Join(dir, "files", "blob"), blob, 0o644))
	nginx := fence.Nginx(t, backend.Addr, dir)
	fionread := fence.Service(t, "c", backend.Addr)
	// It would die of the SIGUSR1 that makes Node open its inspector, and starve if it were added to the sockhash as Node.
	impostor := fence.Program(t, "impostor", h.Install(t, "native", filepath.Join(dir, "node")), backend.Addr)
	golang := fence.Service(t, "go", backend.Addr)

	downloads := []struct {
		name    string
		service *h.Process
		spans   h.Want
	}{
		{"nginx with sendfile", nginx, h.Server("nginx", "/sendfile/blob", 200)},
		{"nginx without sendfile", nginx, h.Server("nginx", "/copy/blob", 200)},
		{"nginx as a proxy", nginx, relayed("nginx", "relay", rest, "proxy")},
		{"a client that uses FIONREAD", fionread, relayed("c", "relay", rest, "thread")},
		{"a program named node", impostor, relayed("impostor", "relay", rest, "thread")},
		{"Go", golang, relayed("go", "relay", rest, "go_context")},
	}
	run := func(t *testing.T, agent *h.Agent) {
		for _, d := range downloads {
			t.Run(d.name, func(t *testing.T) {
				call := d.service.Do(t, h.Traced("%s", d.spans.Path))
				if got := h.Digest(call.Answer); call.Status != 200 || got != want {
					t.Fatalf("got %d and the body %s, want %s", call.Status, got, want)
				}
				if agent != nil {
					agent.Expect(t, call.Caller, d.spans)
				}
			})
		}
		// This also leaves no connection from before the agent, which would not be in the sockhash.
		for _, service := range []*h.Process{nginx, golang} {
			request := h.Traced("/relay/close/upload")
			request.Body = blob
			if got := service.Do(t, request).Echo(t).Body; got != want {
				t.Errorf("an upload through %s arrived as %s, want %s", service.Name, got, want)
			}
			if agent != nil {
				agent.Expect(t, request.Caller, h.Server(service.Name, request.Path, 200).Method("POST").Over(
					h.Client(service.Name, "/close/upload", 200).Method("POST").From(sourceOf(service.Name))))
			}
		}
	}
	if !h.Guest {
		t.Run("agent off", func(t *testing.T) { run(t, nil) })
	}
	agent := fence.Agent(t)
	t.Run("agent on", func(t *testing.T) { run(t, agent) })
	if runtime := agent.Attached(t, "impostor", "").Runtime; runtime != "native" {
		t.Errorf("a C program named node was taken for %s", runtime)
	}
}

func TestTLSInterleavedOnOneCPU(t *testing.T) {
	h.Long(t)
	t.Parallel()
	fence, plain, secure := h.NewFence(t), h.Outside.Backend(t), h.Outside.TLSBackend(t)
	service := fence.Service(t, "go", plain.Addr, "TLS_BACKEND="+secure.Addr, "GOMAXPROCS=1")
	var allowed, one unix.CPUSet
	h.Check(t, unix.SchedGetaffinity(0, &allowed))
	for cpu := 0; one.Count() == 0; cpu++ {
		if allowed.IsSet(cpu) {
			one.Set(cpu)
		}
	}
	for _, thread := range service.Threads(t) {
		h.Check(t, unix.SchedSetaffinity(thread, &one))
	}
	load := func(service *h.Process) []h.Call {
		return service.Load(t, h.Count(8, 4), h.Count(1000, 24), func(i int) h.Request {
			request := h.Traced("/%s/echo/%d", []string{"relay", "tls"}[i%2], i)
			request.Body = []byte(fill(fakeRequest, 1+i*37))
			return request
		})
	}
	want := load(h.Outside.Service(t, "go", plain.Addr, "TLS_BACKEND="+secure.Addr))
	agent := fence.Agent(t)

	for i, call := range load(service) {
		if got, want := call.Echo(t), want[i].Echo(t); got.Digest != want.Digest {
			t.Fatalf("%s arrived as %+v, but untraced as %+v", call.Path, got, want)
		}
		server := agent.Expect(t, call.Caller, h.Server("go", call.Path, 200).Method("POST"))
		scheme := []h.Scheme{h.HTTP, h.HTTPS}[i%2]
		client := agent.Expect(t, server.Context, scheme.Client("go", fmt.Sprint("/echo/", i), 200).Method("POST").From("go_context"))
		if scheme == h.HTTP || call.Echo(t).Traceparents != nil {
			agent.Carried(t, call, client)
		}
	}
}

func TestClientsInTheSockhashNeverStall(t *testing.T) {
	h.Long(t)
	t.Parallel()
	fence, backend := h.NewFence(t), h.Outside.Backend(t)
	services := fence.Services(t, backend.Addr, "go", "node", "asyncio")
	fence.Agent(t)

	for _, service := range services {
		t.Run(service.Name, func(t *testing.T) {
			backend.Bursts.Store(0)
			backend.BurstsTraced.Store(0)
			n := int64(h.Rounds(100_000, 10_000, 200))
			// Unsampled, so that the time goes into calls and not into exporting them.
			request := h.Traced("/burst/%d", n)
			request.Caller.Unsampled = true
			conn, answered := service.Connect(t), make(chan error, 1)
			go func() {
				call, err := conn.Try(request, time.Hour)
				if err == nil && call.Status != 200 {
					err = fmt.Errorf("the service answered %d %s", call.Status, call.Answer)
				}
				answered <- err
			}()

			// Each connection has its share of the calls, so a single lost wake-up stops the count short.
			for seen := int64(-1); len(answered) == 0; seen = backend.Bursts.Load() {
				h.Eventually(t, func() error {
					if len(answered) == 0 && backend.Bursts.Load() == seen {
						return fmt.Errorf("stalled after %d of %d calls", seen, n)
					}
					return nil
				})
				time.Sleep(50 * time.Millisecond)
			}
			h.Check(t, <-answered)
			if calls, traced := backend.Bursts.Load(), backend.BurstsTraced.Load(); calls != n || traced != n {
				t.Errorf("the backend got %d calls, %d of them with a traceparent, want %d", calls, traced, n)
			}
		})
	}
}
