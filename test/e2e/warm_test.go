package e2e

import (
	"fmt"
	"maps"
	"os"
	"path/filepath"
	"slices"
	"strconv"
	"strings"
	"testing"

	h "github.com/underspan/underspan/test/internal/harness"
)

// channel is a traced relay between two that are not, with one connection to each.
type channel struct {
	relay *h.Relay
	door  h.Door
	// padding makes the first message of each series of gRPC calls longer.
	padding int
	// unbound says that its first call is lost, since only a read shows which socket its TLS session has.
	unbound bool
}

// newChannel warms a relay, so that its HPACK tables have the first statuses.
func newChannel(t *testing.T, fence h.Place, scheme h.Scheme, start func(next h.Target) *h.Relay) channel {
	relay := start(fence.Unfenced().Relay(t, "go", "backend", scheme, nowhere).Target())
	c := channel{relay: relay, door: fence.Door(t, relay.Target())}
	c.call(t, 1, 1, 1, false)
	c.call(t, 4, h.Count(200, 20), 4, false)
	return c
}

func relayChannel(t *testing.T, fence h.Place, kind string, scheme h.Scheme) channel {
	return newChannel(t, fence, scheme, func(next h.Target) *h.Relay {
		return fence.Relay(t, kind, kind+"-"+string(scheme), scheme, next)
	})
}

// call asks for each of the first so many statuses in turn, and returns what the client spans must say. A traceparent makes
// a new entry for each call, so that the tables keep moving.
func (c channel) call(t *testing.T, concurrency, n, statuses int, traced bool) (outcomes []string) {
	t.Helper()
	request := func(i int) (path, outcome string) {
		if code := []int{0, 14, 5, 13, 7, 4, 9}[i%statuses]; c.relay.Serves.RPC() {
			if code == 0 {
				return "/echo/" + strings.Repeat("x", c.padding*max(1-i, 0)), h.Unary + " OK"
			}
			return fmt.Sprintf("/status/%d/", code), h.Unary + " " + h.Codes[code]
		}
		status := strconv.Itoa([]int{201, 503, 403, 502, 418, 504, 409}[i%statuses])
		return "/status/" + status + "/", "/status/" + status + "/ " + status
	}
	for i := range c.door.Load(t, concurrency, n, func(i int) h.Request {
		path, _ := request(i)
		if traced {
			return h.Traced("/relay%s", path)
		}
		return h.Request{Path: "/relay" + path}
	}) {
		_, outcome := request(i)
		outcomes = append(outcomes, outcome)
	}
	return outcomes
}

// spans claims so many of a kind, in the order of their starts.
func (c channel) spans(t *testing.T, agent *h.Agent, kind string, n int) (spans []*h.Span) {
	t.Helper()
	h.Eventually(t, func() error {
		for s := agent.TakeAny(c.relay.Name, kind); s != nil; s = agent.TakeAny(c.relay.Name, kind) {
			spans = append(spans, s)
		}
		if len(spans) != n {
			return fmt.Errorf("%d %s spans of %d have arrived: %+v", len(spans), kind, n, agent.Status(t))
		}
		return nil
	})
	slices.SortFunc(spans, func(a, b *h.Span) int { return a.Start.Compare(b.Start) })
	return spans
}

// check wants every span to be right, but lets a few of each kind say that they lack something.
func (c channel) check(t *testing.T, agent *h.Agent, concurrency, n, statuses int, traced bool, few int) {
	t.Helper()
	outcomes := c.call(t, concurrency, n, statuses, traced)
	for _, kind := range []string{"server", "client"} {
		var got, want []string
		lacking := 0
		for i, s := range c.spans(t, agent, kind, n) {
			if want = append(want, outcomes[i]); kind == "server" && !c.relay.Serves.RPC() {
				want[i] = "/relay" + want[i]
			}
			if (s.Attrs["underspan.unknown"] != "" || s.Attrs["server.address"] == "") && lacking < few {
				t.Logf("span %d lacks something: %v", i, s)
				lacking++
				continue
			}
			got = append(got, s.Path+" "+s.Attrs["rpc.status_code"]+s.Attrs["http.response.status_code"])
			failed := s.Attrs["rpc.status_code"] != "OK" && s.Attrs["http.response.status_code"] != "201"
			if s.Attrs["underspan.unknown"] != "" || s.Attrs["server.address"] != "127.0.0.1" || kind == "client" && s.Failed != failed {
				t.Fatalf("span %d is %v, with %v", i, s, s.Attrs)
			}
		}
		left := slices.Clone(want)
		for _, outcome := range got {
			i := slices.Index(left, outcome)
			if i < 0 || i > 0 && concurrency == 1 {
				t.Fatalf("the %s spans are\n%q, want\n%q", kind, got, want)
			}
			left = slices.Delete(left, i, i+1)
		}
	}
}

// checkAcrossAgents has each agent meet statuses that are in the tables, and one that is new.
func checkAcrossAgents(t *testing.T, fence h.Place, channels ...channel) {
	for i, name := range []string{"first install", "after a restart", "after a kill"} {
		t.Run(name, func(t *testing.T) {
			agent := fence.Agent(t)
			for _, c := range channels {
				t.Run(c.relay.Name, func(t *testing.T) {
					if c.unbound {
						c.call(t, 1, 1, 1, false)
						c.spans(t, agent, "server", 1)
						agent.AwaitMetric(t, 1, "underspan_requests_lost_total", `reason="socket_unknown"`)
					}
					switch i {
					case 1:
						// The first copy of a table that is moving may be of no use.
						agent.Tolerate("method_unknown", "status_unknown")
						c.check(t, agent, 8, 64, 5+i, true, 16)
					case 2:
						c.padding = 6000
					}
					c.check(t, agent, 1, 21, 5+i, false, 0)
					c.check(t, agent, 8, h.Count(200, 32), 5+i, true, 0)
					c.check(t, agent, 4, 20, 5+i, false, 0)
				})
			}
			if i == 1 {
				agent.Kill()
			}
		})
	}
}

func TestWarmGoChannelsKeepNamesAndStatuses(t *testing.T) {
	t.Parallel()
	fence := h.NewFence(t)
	var channels []channel
	for _, scheme := range []h.Scheme{h.GRPC, h.GRPCS, h.H2C, h.XH2C, h.H2}[:h.Count(5, 1)] {
		channels = append(channels, relayChannel(t, fence, "go", scheme))
	}
	checkAcrossAgents(t, fence, channels...)
}

// Nothing tells the agent what grpcio's tables hold.
func TestAWarmGrpcioChannelShowsNoSuccess(t *testing.T) {
	h.Long(t)
	t.Parallel()
	fence := h.NewFence(t)
	c := relayChannel(t, fence, "grpcio", h.GRPC)
	agent := fence.Agent(t)
	agent.Tolerate("method_unknown", "status_unknown")

	const n = 20
	outcomes, marked := c.call(t, 1, n, 4, false), map[string]int{}
	for _, kind := range []string{"server", "client"} {
		for i, s := range c.spans(t, agent, kind, n) {
			code, unknown := s.Attrs["rpc.status_code"], s.Attrs["underspan.unknown"]
			marked[unknown]++
			// This relay answers any failure of its call with UNKNOWN.
			right := outcomes[i] == h.Unary+" "+code || kind == "server" && code == "UNKNOWN" && outcomes[i] != h.Unary+" OK"
			if s.Attrs["http.response.status_code"] != "" || !right && (code != "" || unknown != "status" && unknown != "method,status") {
				t.Errorf("a call of %s is %v, with %v", outcomes[i], s, s.Attrs)
			}
		}
	}
	t.Logf("unknown: %v", marked)
	faults := agent.Status(t).Losses.Faults
	if lacking := marked["status"] + marked["method,status"]; lacking == 0 || int(faults["status_unknown"]) != lacking {
		t.Errorf("the spans lack %v, and the faults are %v", slices.Collect(maps.Keys(marked)), faults)
	}
}

func TestWarmNodeSessionsKeepNamesAndStatuses(t *testing.T) {
	h.Long(t)
	t.Parallel()
	fence := h.NewFence(t)
	secure := relayChannel(t, fence, "node", h.H2)
	secure.unbound = true
	checkAcrossAgents(t, fence, relayChannel(t, fence, "node", h.H2C), secure)
}

func TestWarmChannelsOfOtherGRPCLibraries(t *testing.T) {
	h.Long(t)
	t.Parallel()
	cache, err := os.UserCacheDir()
	h.Check(t, err)
	jars := filepath.Join(cache, "underspan/grpc-java")
	for _, path := range []string{jars, "testdata/grpc-js/node_modules"} {
		if _, err := os.Stat(path); err != nil {
			h.Missing(t, path+", which `scripts/deps test-extra` installs")
		}
	}
	fence, classes := h.NewFence(t), t.TempDir()
	h.Outside.Run(t, h.Tool(t, "javac"), "-cp", jars+"/*", "-d", classes, "testdata/grpc-java/GrpcRelay.java")
	start := func(name string, args ...string) channel {
		return newChannel(t, fence, h.GRPC, func(next h.Target) *h.Relay {
			process := fence.Start(t, h.Command{Name: name, Args: args, Env: []string{"BACKEND=grpc://" + next.Addr}})
			return &h.Relay{Process: process.Ready(t), Serves: h.GRPC, Calls: h.GRPC}
		})
	}
	channels := []channel{
		start("grpc-js", h.Tool(t, "node"), "testdata/grpc-js/relay.cjs"),
		start("grpc-java", h.Tool(t, "java"), "-cp", classes+":"+jars+"/*", "GrpcRelay"),
	}
	if h.Slow {
		channels = append(channels,
			start("grpc-java-nio", h.Tool(t, "java"), "-Dio.grpc.netty.shaded.io.netty.transport.noNative=true", "-cp", classes+":"+jars+"/*", "GrpcRelay"))
	}
	checkAcrossAgents(t, fence, channels...)
}
