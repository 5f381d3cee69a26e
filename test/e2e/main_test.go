// Package e2e runs the agent's binary against real programs. It needs root. Package harness lists the variables
// that steer it. A test calls t.Parallel unless it acts on the whole machine or says why it must run alone.
package e2e

import (
	"os"
	"testing"

	h "github.com/underspan/underspan/test/internal/harness"
)

// byLink is each way in which a server span may find its parent.
const byLink = "header|tcp_option|same_node"

// root is the parent of a span that starts a trace.
var root h.Context

func TestMain(m *testing.M) { os.Exit(h.Main(m)) }

// relayed describes a service that has served /route/REST by calling /REST, with both answered 200.
func relayed(service, route, rest, source string) h.Want {
	return h.Server(service, "/"+route+rest, 200).Over(h.Client(service, rest, 200).From(source))
}

// relay has the service relay a request of a new caller to the backend, and checks the spans and the header.
func relay(t *testing.T, agent *h.Agent, service *h.Process, rest, source string) {
	t.Helper()
	call := service.Do(t, h.Traced("/relay%s", rest))
	server := agent.Expect(t, call.Caller, relayed(service.Name, "relay", rest, source))
	agent.Carried(t, call, server.Children[0])
}

// relayUntouched has the service relay a request, and checks that the backend got no traceparent.
func relayUntouched(t *testing.T, service *h.Process, rest string) h.Call {
	t.Helper()
	call := service.Do(t, h.Traced("/relay%s", rest))
	if got := call.Echo(t).Traceparents; got != nil {
		t.Errorf("the call from %s to %s was given the traceparents %q", service.Name, rest, got)
	}
	return call
}

// sourceOf says how the calls that a service relays find their parent.
func sourceOf(kind string) string {
	if kind == "go" || kind == "go-pie" {
		return "go_context"
	}
	if kind == "nginx" {
		return "proxy"
	}
	if kind == "asyncio" {
		return "thread|python_task"
	}
	if kind == "node" { // It has no helper here, so its agent needs the flag for guessing.
		return "guessed"
	}
	return "thread"
}
