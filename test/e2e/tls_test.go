package e2e

import (
	"fmt"
	"net"
	"os/exec"
	"path/filepath"
	"strings"
	"syscall"
	"testing"

	h "github.com/underspan/underspan/test/internal/harness"
)

func secureBackend(t *testing.T, place h.Place) h.Target {
	return h.Target{Scheme: h.HTTPS, Addr: place.TLSBackend(t).Addr}
}

// curl has a traced curl get URLs, once its TLS library is probed.
func curl(t *testing.T, fence h.Place, agent *h.Agent, version string, urls ...string) {
	t.Helper()
	p := fence.Start(t, h.Command{Name: "curl", Args: []string{h.Tool(t, "curl"), "--silent", "--fail", "--insecure", version, "--config", "-"}})
	agent.AwaitLibrary(t, p, "openssl")
	fmt.Fprintf(p.Stdin, "url=%s\n", strings.Join(urls, "\nurl="))
	p.Stdin.Close()
	if status := p.Wait(t); status != 0 {
		t.Fatalf("curl ended with status %d", status)
	}
}

func TestHTTPSChainIsOneTrace(t *testing.T) {
	t.Parallel()
	fence := h.NewFence(t)
	kinds := []string{"nginx", "go"}
	if !testing.Short() {
		kinds = append(kinds, "python", "node", "asyncio")
	}
	relays, next := make([]*h.Relay, len(kinds)), secureBackend(t, h.Outside)
	for i := len(kinds) - 1; i >= 0; i-- {
		relays[i] = fence.Relay(t, kinds[i], kinds[i], h.HTTPS, next)
		next = relays[i].Target()
	}
	agent := fence.Agent(t, guessing, noHelpers)

	// The first request makes each connection, and the others reuse it.
	var paths, urls []string
	for i := range h.Count(20, 3) {
		paths = append(paths, fmt.Sprint(strings.Repeat("/relay", len(relays)), "/echo/", i))
		urls = append(urls, next.URL(paths[i]))
	}
	curl(t, fence, agent, "--http1.1", urls...)
	for i, rest := range paths {
		span := agent.Expect(t, root, h.HTTPS.Client("curl", rest, 200).With("url.full", urls[i]))
		for _, relay := range relays {
			rest = strings.TrimPrefix(rest, "/relay")
			span = agent.Expect(t, span.Context, relayedBy(relay, "relay", rest, sourceOf(relay.Name)).From(byLink)).Children[0]
		}
	}
}

// Python's threads use a socket BIO. Its asyncio and Node use memory BIOs, and Node has OpenSSL linked in.
func TestHTTPS(t *testing.T) {
	h.Long(t)
	t.Parallel()
	fence, backend := h.NewFence(t), secureBackend(t, h.Outside)
	var relays []*h.Relay
	for _, kind := range []string{"go", "python", "asyncio", "node", "nginx"} {
		relays = append(relays, fence.Relay(t, kind, kind, h.HTTPS, backend))
	}
	agent := fence.Agent(t, guessing, noHelpers)

	for _, relay := range relays {
		name := relay.Name
		t.Run(name+"/server spans", func(t *testing.T) {
			for i, call := range relay.Load(t, h.Count(16, 4), h.Count(300, 20), func(i int) h.Request { return h.Traced("/status/%d/%d", statusOf(i), i) }) {
				agent.Expect(t, call.Caller, h.HTTPS.Server(name, call.Path, statusOf(i)).With("server.port", relay.Port()))
			}
		})

		// The peer's port shows that plaintext has been tied to the right one of many sockets.
		t.Run(name+"/each span has its own connection", func(t *testing.T) {
			conns := []*h.Conn{relay.Connect(t), relay.Connect(t), relay.Connect(t)}
			for i := range 3 * len(conns) {
				conn := conns[i%len(conns)]
				call := conn.Do(t, h.Traced("/status/200/turn/%d", i))
				port := fmt.Sprint(conn.LocalAddr().(*net.TCPAddr).Port)
				agent.Expect(t, call.Caller, h.HTTPS.Server(name, call.Path, 200).With("network.peer.port", port))
			}
		})

		t.Run(name+"/many calls at once", func(t *testing.T) {
			for i, call := range relay.Load(t, h.Count(16, 4), h.Count(150, 12), func(i int) h.Request { return h.Traced("/forward/echo/%d", i) }) {
				agent.Expect(t, call.Caller, relayedBy(relay, "forward", fmt.Sprint("/echo/", i), "forwarded_header"))
				if name != "go" { // Go's may be rewritten before it is encrypted.
					passedOnUnchanged(t, call)
				}
			}
		})

		// A change to one byte of ciphertext would fail the record's check, and so the connection.
		t.Run(name+"/bodies of many records arrive intact", func(t *testing.T) {
			blob := h.Blob(h.Count(2<<20, 100<<10))
			rest, conn := fmt.Sprint("/blob/", len(blob)), relay.Connect(t)
			for range 2 {
				call := conn.Do(t, h.Traced("/relay%s", rest))
				if got := h.Digest(call.Answer); got != h.Digest(blob) {
					t.Fatalf("got %d and the body %s, want %s", call.Status, got, h.Digest(blob))
				}
				agent.Expect(t, call.Caller, relayedBy(relay, "relay", rest, sourceOf(name)))
			}
			upload := h.Traced("/status/200/upload")
			upload.Body = []byte(fill(fakeRequest, 40<<10))
			agent.Expect(t, conn.Do(t, upload).Caller, h.HTTPS.Server(name, upload.Path, 200).Method("POST"))
		})
	}
}

// A traced process that passes on TLS records has no plaintext, whatever their bytes look like.
func TestCiphertextIsNeitherParsedNorChanged(t *testing.T) {
	h.Long(t)
	t.Parallel()
	record := func(kind, length int) string { return string([]byte{byte(kind), 3, 3}) + be32(uint32(length))[2:] }
	const handshake, data = 22, 23
	playAll(t, arrangements(t), []scenario{{"records", func(c *talk) {
		c.up(record(handshake, 200) + "\x01\x00\x00\xc4\x03\x03" + string(h.Blob(194)))
		c.down(record(handshake, 100) + "\x02\x00\x00\x60\x03\x03" + string(h.Blob(94)))
		for _, request := range []string{fakeRequest, "PRI * HTTP/2.0\r\n\r\nSM\r\n\r\n" + settings + fakeFrames, fakeRequest} {
			c.up(record(data, len(request)), request)
			c.down(record(data, len(fakeResponse)), fakeResponse)
		}
		c.done = true
	}}})
}

func TestHTTP2OverTLS(t *testing.T) {
	h.Long(t)
	t.Parallel()
	fence := h.NewFence(t)
	chains := []goChain{newGoChain(t, fence, "go", h.GRPCS), newGoChain(t, fence, "go", h.H2)}
	last := fence.Relay(t, "go", "last", h.GRPCS, nowhere)
	peers := []*h.Relay{
		fence.Relay(t, "node", "node-grpcs", h.GRPCS, last.Target()),
		fence.Relay(t, "node", "node-h2", h.H2, nowhere), fence.Relay(t, "nginx", "nginx", h.H2, nowhere),
	}
	var fronts []*h.Relay
	for _, peer := range peers {
		fronts = append(fronts, fence.Relay(t, "go", "to-"+peer.Name, h.HTTP, peer.Target()))
	}
	agent := fence.Agent(t, guessing, noHelpers)

	for _, chain := range chains {
		t.Run("go-"+string(chain.last.Serves), func(t *testing.T) {
			chain.check(t, agent, "relay", "go_context", 1, h.Count(30, 4))
			chain.check(t, agent, "relay", "go_context", h.Count(64, 8), h.Count(400, 16))
			chain.check(t, agent, "inline", "goroutine", 8, h.Count(100, 8))
		})
	}
	for i, peer := range peers {
		t.Run(peer.Name+"/serves", func(t *testing.T) { callMany(t, agent, fronts[i], peer, byLink) })
	}

	t.Run("gRPC from Go through Node to Go", func(t *testing.T) {
		for _, call := range fronts[0].Load(t, 1, h.Count(20, 3), func(int) h.Request { return h.Traced("/relay/relay/echo/") }) {
			span := agent.Expect(t, call.Caller, relayedBy(fronts[0], "relay", "/relay/echo/", "go_context")).Children[0]
			span = agent.Expect(t, span.Context, relayedBy(peers[0], "relay", "/echo/", "guessed").From(byLink)).Children[0]
			agent.Expect(t, span.Context, h.RPCServer("last", h.Unary, 0).From(byLink))
		}
	})

	nginx := peers[2]
	t.Run("curl", func(t *testing.T) {
		paths := []string{"/status/200/first", "/status/200/second"}
		curl(t, fence, agent, "--http2", nginx.Target().URL(paths[0]), nginx.Target().URL(paths[1]))
		for _, path := range paths {
			agent.Expect(t, root, h.H2.Client("curl", path, 200).Over(h.H2.Server("nginx", path, 200).From(byLink)))
		}
	})
	t.Run("h2load", func(t *testing.T) {
		h2load(t, fence, agent, nginx, func(p *h.Process) { agent.AwaitLibrary(t, p, "openssl") })
	})
}

func TestGnuTLS(t *testing.T) {
	h.Long(t)
	t.Parallel()
	// The server listens on every address, so it gets a network of its own.
	host, _ := h.TwoHosts(t)
	cert, addr := h.Certificate(t), host.FreeAddr(t)
	_, port, _ := strings.Cut(addr, ":")
	server := host.Start(t, h.Command{Name: "server", Args: []string{
		h.Tool(t, "gnutls-serv"), "--http", "--quiet", "--port", port, "--x509certfile", cert, "--x509keyfile", cert,
	}})
	h.Eventually(t, func() error {
		if log := server.Stderr.String(); !strings.Contains(log, "done") {
			return fmt.Errorf("the server does not listen: %s", log)
		}
		return nil
	})
	agent := host.Agent(t)

	client := host.Start(t, h.Command{Name: "client", Args: []string{h.Tool(t, "gnutls-cli"), "--insecure", "--port", port, host.Host}})
	agent.AwaitLibrary(t, client, "gnutls")
	fmt.Fprint(client.Stdin, "GET /gnutls HTTP/1.1\r\nHost: test\r\n\r\n")
	client.Wait(t) // The response ends with the connection.
	mentions(t, client.Stdout.String(), "200 OK", "</HTML>")
	agent.Expect(t, root, h.HTTPS.Client("client", "/gnutls", 200).Over(h.HTTPS.Server("server", "/gnutls", 200).From(byLink)))
}

func TestOpenSSLThatIsHardToFind(t *testing.T) {
	h.Long(t)
	t.Parallel()
	fence, backend := h.NewFence(t), secureBackend(t, h.Outside)
	python := []string{h.Tool(t, h.Python), "-S", h.Bin("late.py")}
	env := []string{"BACKEND=https://" + backend.Addr}
	late := fence.Start(t, h.Command{Name: "late", Args: python, Env: env}).Ready(t)

	// Outside the container, the library's path leads to another file.
	libraries, _ := filepath.Glob("/usr/lib/*-linux-gnu/libssl.so.3")
	if libraries == nil {
		h.Missing(t, "libssl.so.3")
	}
	dir := t.TempDir()
	decoy := h.Install(t, "native-uring", filepath.Join(dir, "libssl.so.3"))
	contained := fence.Start(t, h.Command{
		Name: "contained", Env: append(env, "LD_LIBRARY_PATH="+dir),
		Args:  append([]string{"sh", "-c", `mount -t tmpfs none "$0" && cp "$1" "$0" && shift && exec "$@"`, dir, libraries[0]}, python...),
		Tweak: func(cmd *exec.Cmd) { cmd.SysProcAttr.Unshareflags = syscall.CLONE_NEWNS },
	}).Ready(t)
	agent := fence.Agent(t)

	for process, path := range map[*h.Process]string{late: "/libssl.so", contained: decoy} {
		t.Run(process.Name, func(t *testing.T) {
			if strings.Contains(process.Proc(t, "maps"), "/libssl.so") || agent.Libraries(t, process) != nil {
				t.Fatal("OpenSSL is loaded, or listed, too early")
			}
			fmt.Fprintln(process.Stdin)
			agent.AwaitLibrary(t, process, "openssl")
			mentions(t, process.Proc(t, "maps"), path)
			for i := range 3 {
				rest := fmt.Sprint("/echo/", i)
				fmt.Fprintln(process.Stdin, rest)
				agent.Expect(t, root, h.HTTPS.Client(process.Name, rest, 200))
			}
		})
	}
}

func TestExecSeesTLSFromTheFirstByte(t *testing.T) {
	h.Long(t)
	t.Parallel()
	fence := h.NewFence(t)
	url := secureBackend(t, h.Outside).URL("/echo/first-byte")
	p := h.Outside.Start(t, h.Command{Args: fence.Underspan(t, "exec", "--", h.Tool(t, "curl"), "--silent", "--fail", "--insecure", url)})
	if status := p.Wait(t); status != 0 {
		t.Errorf("exit status %d", status)
	}
	mentions(t, p.Stdout.String()+p.Stderr.String(), "curl", "/echo/first-byte")
}

func TestTCPOptionJoinsTLSOnTwoHosts(t *testing.T) {
	h.Long(t)
	t.Parallel()
	near, far := h.TwoHosts(t)
	type pair struct{ front, remote *h.Relay }
	var pairs []pair
	for _, c := range []struct {
		front, remote string
		scheme        h.Scheme
	}{{"go", "nginx", h.HTTPS}, {"python", "go", h.HTTPS}, {"node", "asyncio", h.HTTPS}, {"go", "go", h.GRPCS}} {
		name := fmt.Sprint(c.front, "-", c.scheme, "-", c.remote)
		remote := far.Relay(t, c.remote, name, c.scheme, nowhere)
		pairs = append(pairs, pair{near.Relay(t, c.front, name, h.HTTP, remote.Target()), remote})
	}
	nearAgent, farAgent := near.Agent(t, guessing, noHelpers, "--propagation", "tcp-option"), far.Agent(t, "--propagation", "tcp-option")

	for _, p := range pairs {
		t.Run(p.front.Name, func(t *testing.T) {
			kind, _, _ := strings.Cut(p.front.Name, "-")
			for _, call := range p.front.Load(t, 1, h.Count(50, 4), func(i int) h.Request { return h.Traced("/relay/status/200/%d", i) }) {
				rest := strings.TrimPrefix(call.Path, "/relay")
				client := nearAgent.Expect(t, call.Caller, relayedBy(p.front, "relay", rest, sourceOf(kind))).Children[0]
				farAgent.Expect(t, client.Context, p.remote.Serves.Server(p.remote.Name, rest, 200).From("tcp_option"))
			}
		})
	}
}
