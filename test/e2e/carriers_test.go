package e2e

import (
	"fmt"
	"strings"
	"testing"

	h "github.com/underspan/underspan/test/internal/harness"
	"github.com/underspan/underspan/test/internal/scripted"
)

func TestTCPOptionJoinsTwoHosts(t *testing.T) {
	h.Long(t)
	t.Parallel()
	nft := h.Tool(t, "nft")
	near, far := h.TwoHosts(t)
	backend := far.Backend(t)
	remote := far.Program(t, "remote", h.Bin("service"), backend.Addr)
	front := near.Program(t, "front", h.Bin("service"), remote.Addr)
	proxy := near.Service(t, "nginx", remote.Addr)
	direct := near.Program(t, "direct", h.Bin("service"), backend.Addr)
	nearAgent, farAgent := near.Agent(t, "--propagation", "tcp-option"), far.Agent(t, "--propagation", "tcp-option")

	// cross sends requests from a service on one host to the remote one, and returns the client spans.
	cross := func(t *testing.T, service *h.Process, source string, connections int) (clients []*h.Span) {
		n := h.Count(200, 12)
		for _, call := range service.Load(t, connections, n, func(i int) h.Request { return h.Traced("/relay/status/200/%d", i) }) {
			want := relayed(service.Name, "relay", strings.TrimPrefix(call.Path, "/relay"), source)
			clients = append(clients, nearAgent.Expect(t, call.Caller, want).Children[0])
		}
		return clients
	}

	t.Run("kept-alive connections give one trace a request", func(t *testing.T) {
		for _, client := range cross(t, front, "go_context", 4) {
			farAgent.Expect(t, client.Context, h.Server("remote", client.Path, 200).From("tcp_option"))
		}
		for _, client := range cross(t, proxy, "proxy", 1) {
			farAgent.Expect(t, client.Context, h.Server("remote", client.Path, 200).From("tcp_option"))
		}
	})

	t.Run("a large upload arrives intact", func(t *testing.T) {
		request := h.Traced("/relay/relay/echo/upload")
		request.Body = h.Blob(h.Count(4<<20, 200<<10))
		if got := front.Do(t, request).Echo(t); got.Body != h.Digest(request.Body) || got.Traceparents != nil {
			t.Errorf("the backend received %+v, want the body %s and no header", got, h.Digest(request.Body))
		}
		post := func(service, route, rest string) h.Want {
			return h.Server(service, route+rest, 200).Method("POST").Over(h.Client(service, rest, 200).Method("POST").From("go_context"))
		}
		client := nearAgent.Expect(t, request.Caller, post("front", "/relay", "/relay/echo/upload")).Children[0]
		farAgent.Expect(t, client.Context, post("remote", "/relay", "/echo/upload").From("tcp_option"))
	})

	t.Run("the sampling bit is kept", func(t *testing.T) {
		front.Do(t, unsampled("/relay/status/418/"))
		farAgent.AwaitMetric(t, 1, "http_server_request_duration_seconds_count", `="418"`)
	})

	t.Run("a peer without an agent is unaffected", func(t *testing.T) {
		call := relayUntouched(t, direct, "/echo/peer")
		nearAgent.Expect(t, call.Caller, relayed("direct", "relay", "/echo/peer", "go_context"))
	})

	t.Run("a middlebox that strips it costs only the link", func(t *testing.T) {
		far.Unfenced().Run(t, nft, "add table ip middlebox; "+
			"add chain ip middlebox in { type filter hook prerouting priority 0; }; "+
			"add rule ip middlebox in "+stripOption(t))
		for _, client := range cross(t, front, "go_context", 4) {
			farAgent.Expect(t, root, h.Server("remote", client.Path, 200))
		}
	})

	t.Run("a path that drops it is remembered from one connection to the next", func(t *testing.T) {
		far.Unfenced().Run(t, nft, "add table ip firewall; "+
			"add chain ip firewall in { type filter hook prerouting priority -10; }; "+
			"add rule ip firewall in tcp option 253 exists counter drop")
		for i := range 10 {
			rest := fmt.Sprint("/close/dropped/", i)
			nearAgent.Expect(t, relayUntouched(t, direct, rest).Caller, relayed("direct", "relay", rest, "go_context"))
		}
		mentions(t, far.Unfenced().Run(t, nft, "list table ip firewall"), "counter packets 3 ")
	})
}

// stripOption returns the nftables statement that removes the experimental TCP option.
func stripOption(t *testing.T) string {
	if kernelVersion(t) < 5_18 {
		t.Skip("nftables can remove a TCP option from Linux 5.18 on")
	}
	return "reset tcp option 253"
}

// Under tracepoints these bytes cannot be seen. They must then pass unharmed, and yield no wrong span.
func TestIOThatOnlyKprobesSee(t *testing.T) {
	h.Long(t)
	t.Parallel()
	fence, backend := h.NewFence(t), h.Outside.Backend(t)
	service := fence.Service(t, "c-uring", backend.Addr)
	server, outsider := fence.Peer(t, "server"), h.Outside.Peer(t, untraced)
	agent := fence.Agent(t)
	seen := agent.Status(t).Hooks == "kprobes"
	if !seen {
		agent.Tolerate("framing_lost")
	}

	t.Run("io_uring", func(t *testing.T) {
		for _, size := range []int{10, h.Count(10<<20, 1<<20)} {
			rest := fmt.Sprint("/blob/", size)
			call := service.Do(t, h.Traced("/relay%s", rest))
			if got, want := h.Digest(call.Answer), h.Digest(h.Blob(size)); got != want {
				t.Errorf("got the body %s, want %s", got, want)
			}
			if seen {
				// The kernel may do a thread's I/O on a worker of its own.
				server := agent.Expect(t, call.Caller, h.Server("c-uring", call.Path, 200))
				childOrRoot(t, agent, server.Context, h.Client("c-uring", rest, 200).From("thread"))
			}
		}
	})

	// TestSystemCalls has bodies that are spliced. A head that is never copied cannot be read by any hook.
	t.Run("whole messages by splice arrive, and give no span", func(t *testing.T) {
		c := arrangement{agent: agent, client: outsider, server: server, addr: "127.0.0.1:0", link: "header"}.open(t)
		c.server.send, c.server.receive = scripted.SpliceOut, scripted.SpliceIn
		c.plain()
		c.plain()
		c.exchanges, c.done = nil, true
		c.finish()
	})
}
