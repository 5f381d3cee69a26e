package e2e

import (
	"errors"
	"fmt"
	"os"
	"strings"
	"testing"

	h "github.com/underspan/underspan/test/internal/harness"
)

// allowsUserWrites reports whether the agent may write into a program's memory, which lockdown forbids.
func allowsUserWrites(t *testing.T) bool {
	t.Helper()
	if !h.Guest {
		t.Skip("needs a kernel whose lockdown is known, so only a guest runs it")
	}
	arguments, err := os.ReadFile("/proc/cmdline")
	h.Check(t, err)
	return !strings.Contains(string(arguments), "lockdown=integrity")
}

// relayEchoes has a relay make n calls, and returns them with their client spans.
func relayEchoes(t *testing.T, agent *h.Agent, relay *h.Relay, concurrency, n int, rest func(i int) string) (calls []h.Call, clients []*h.Span) {
	t.Helper()
	calls = relay.Load(t, concurrency, n, func(i int) h.Request { return h.Traced("/relay%s", rest(i)) })
	for i, call := range calls {
		clients = append(clients, agent.Expect(t, call.Caller, relayedBy(relay, "relay", rest(i), "go_context")).Children[0])
	}
	return calls, clients
}

func numbered(i int) string { return fmt.Sprint("/echo/", i) }

// awaitHeaders makes calls until one gets a header, as the probe follows a process's first use of TLS.
func awaitHeaders(t *testing.T, agent *h.Agent, relay *h.Relay) {
	t.Helper()
	h.Eventually(t, func() error {
		if calls, _ := relayEchoes(t, agent, relay, 1, 1, numbered); calls[0].Echo(t).Traceparents == nil {
			return errors.New("no call has had a header")
		}
		return nil
	})
}

func carriedNone(t *testing.T, call h.Call) {
	t.Helper()
	if got := call.Echo(t).Traceparents; got != nil {
		t.Errorf("%s arrived with the traceparents %q", call.Path, got)
	}
}

func TestGoHTTPSClientSendsAHeader(t *testing.T) {
	t.Parallel()
	allowed, fence := allowsUserWrites(t), h.NewFence(t)
	relay := fence.Relay(t, "go", "go", h.HTTP, secureBackend(t, h.Outside))
	without := relay.Load(t, 4, 16, func(i int) h.Request { return h.Traced("/relay%s", numbered(i)) })
	agent := fence.Agent(t)
	if allowed {
		awaitHeaders(t, agent, relay)
	}

	calls, clients := relayEchoes(t, agent, relay, 4, len(without), numbered)
	for i, call := range calls {
		if got, want := call.Echo(t), without[i].Echo(t); got.Digest != want.Digest {
			t.Errorf("%s arrived as %+v, but untraced as %+v", call.Path, got, want)
		}
		if allowed {
			agent.Carried(t, call, clients[i])
		} else {
			carriedNone(t, call)
		}
	}
}

// The servers are not traced. A frame that is wrong would end its connection, and so fail calls.
func TestGoHTTP2ClientsSendAHeaderUnderTLS(t *testing.T) {
	t.Parallel()
	allowed, fence := allowsUserWrites(t), h.NewFence(t)
	var fresh, warm, old []*h.Relay
	for _, scheme := range []h.Scheme{h.H2, h.XH2, h.GRPCS} {
		server := h.Outside.Relay(t, "go", "server", scheme, nowhere).Target()
		fresh = append(fresh, fence.Relay(t, "go", string(scheme), h.HTTP, server))
		warm = append(warm, fence.Relay(t, "go", "warm-"+string(scheme), h.HTTP, server))
		old = append(old, fence.Relay(t, "go", "old-"+string(scheme), h.HTTP, server))
	}
	// One value, so that HPACK sends all but the first as an index.
	own := h.Traced("/forward/echo/own")
	for n, relay := range old {
		relay.Connect(t).Do(t, own)
		warm[n].Connect(t).Do(t, h.Request{Path: "/relay/echo/"})
	}
	agent := fence.Agent(t)
	agent.IgnoreSpans() // Those of forwarded calls are not claimed.
	// The first copy of a table that is moving may be of no use.
	agent.Tolerate("method_unknown", "status_unknown")

	for n, relay := range fresh {
		if allowed {
			awaitHeaders(t, agent, relay)
			awaitHeaders(t, agent, warm[n])
		}
		t.Run(relay.Name+"/many calls at once", func(t *testing.T) {
			calls, clients := relayEchoes(t, agent, relay, 16, 64, numbered)
			for i, call := range calls {
				if allowed {
					agent.Carried(t, call, clients[i])
				} else {
					carriedNone(t, call)
				}
			}
		})

		// A tilde has no shorter Huffman code. In gRPC the path is a message, which fills the buffer too.
		t.Run(relay.Name+"/frames at the buffer's end", func(t *testing.T) {
			calls, clients := relayEchoes(t, agent, relay, 16, 48, func(i int) string { return "/echo/" + strings.Repeat("~", 3900+3*i) })
			carried := 0
			for i, call := range calls {
				if call.Echo(t).Traceparents != nil {
					agent.Carried(t, call, clients[i])
					carried++
				}
			}
			if (carried > 0) != allowed || carried == len(calls) && !relay.Calls.RPC() {
				t.Errorf("%d of %d calls had a header", carried, len(calls))
			}
		})

		t.Run(relay.Name+"/the application's own traceparent stays alone", func(t *testing.T) {
			for _, relay := range []*h.Relay{relay, old[n]} {
				for _, call := range relay.Load(t, 8, 16, func(int) h.Request { return own }) {
					passedOnUnchanged(t, call)
				}
			}
		})
	}
}
