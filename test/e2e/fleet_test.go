package e2e

import (
	"cmp"
	"errors"
	"fmt"
	"io"
	"net"
	"net/http"
	"os"
	"strconv"
	"strings"
	"testing"
	"time"

	h "github.com/underspan/underspan/test/internal/harness"
)

// fleetRow is a service that is warm before any agent starts. Other files add theirs with addFleetRows.
type fleetRow struct {
	name string
	// start runs a service that answers route+REST, in HTTP/1, by a call of REST at backend, which is HOST:PORT. Its spans
	// must have the Name of the process that is returned, for which name is free.
	start func(t *testing.T, place h.Place, name, backend string) *h.Process
	// route is /relay, and calls is HTTP, unless they are set.
	route string
	calls h.Scheme
	// joined has it call a service on another host that has an agent too, where any carrier will do. Otherwise the callee is
	// not traced, and must get a header.
	joined bool
	// needsCallbacks says that a first install does not reach its connections before Linux 6.12.
	needsCallbacks bool
	// slow leaves it to `make test-slow`.
	slow bool
}

var fleetRows []fleetRow

func addFleetRows(rows ...fleetRow) { fleetRows = append(fleetRows, rows...) }

func goMember(calls h.Scheme) fleetRow {
	return fleetRow{name: "Go, " + string(calls), calls: calls, start: func(t *testing.T, place h.Place, name, backend string) *h.Process {
		return place.Relay(t, "go", name, h.HTTP, h.Target{Scheme: calls, Addr: backend}).Process
	}}
}

func pythonMember(client string, joined bool) fleetRow {
	row := fleetRow{name: "Python, " + client, joined: joined, needsCallbacks: client != "aiohttp"}
	row.start = func(t *testing.T, place h.Place, name, backend string) *h.Process {
		args := []string{h.Tool(t, h.Python), h.Bin("fleet/service.py"), client}
		return place.Start(t, h.Command{Name: name, Args: args, Env: []string{"BACKEND=" + backend}}).Ready(t)
	}
	return row
}

// commandMember makes the start of a row from a command for Node or a JVM.
func commandMember(command relayCommand, env ...string) func(*testing.T, h.Place, string, string) *h.Process {
	return func(t *testing.T, place h.Place, name, backend string) *h.Process {
		service := place.Start(t, command(t, name, backend, env...)).Ready(t)
		t.Cleanup(func() { _ = os.Remove(attachSocket(service)) })
		return service
	}
}

func init() {
	nodeService := func(t *testing.T, name, backend string, env ...string) h.Command {
		c := nodeRelay(t, name, backend, env...)
		c.Args[len(c.Args)-1] = h.Bin("service.mjs")
		return c
	}
	javaService := func(t *testing.T, name, backend string, _ ...string) h.Command {
		args := []string{h.Tool(t, "java"), "-XX:TieredStopAtLevel=1", "-XX:+UseSerialGC", h.Bin("fleet/Fleet.java")}
		return h.Command{Name: name, Args: args, Env: []string{"BACKEND=" + backend}}
	}
	addFleetRows(
		goMember(h.HTTP), goMember(h.GRPC), goMember(h.H2C),
		pythonMember("aiohttp", false), pythonMember("httpx-async", false), pythonMember("httpx", false), pythonMember("requests", false),
		fleetRow{name: "Node, http", start: commandMember(nodeService)},
		fleetRow{name: "Node, fetch", route: "/fetch", start: commandMember(nodeRelay)},
		fleetRow{name: "Java, HttpClient", start: commandMember(javaService)},

		pythonMember("requests-without-timeout", true), pythonMember("requests-with-token", true),
		fleetRow{name: "Puma", joined: true, needsCallbacks: true, start: func(t *testing.T, place h.Place, _, backend string) *h.Process {
			addr := place.FreeAddr(t)
			return startPuma(t, place, "32:32", backend, "tcp://"+addr).Listening(t, addr)
		}},
		fleetRow{name: "PHP-FPM", route: "/php", joined: true, needsCallbacks: true, start: func(t *testing.T, place h.Place, _, backend string) *h.Process {
			s := &parentStage{Place: place, backend: backend}
			front := startPHP(t, s, "Unix socket", "parents/relay.php")
			front.Name = s.service
			return front
		}},
	)
}

// member is a row that is running.
type member struct {
	fleetRow
	*h.Process
	// callee is nil if it is joined.
	callee *callee
}

// load makes n requests, each in a trace of its own, and returns them by the paths of their calls.
func (m *member) load(t *testing.T, n int) map[string]h.Call {
	t.Helper()
	const concurrency = 8
	route, calls := cmp.Or(m.route, "/relay"), map[string]h.Call{}
	for _, call := range m.Load(t, concurrency, n, func(int) h.Request { return h.Traced("%s/status/200/%d", route, paths.Add(1)) }) {
		if call.Status != http.StatusOK {
			t.Fatalf("%s answered %d %.200q", m.name, call.Status, call.Answer)
		}
		calls[strings.TrimPrefix(call.Path, route)] = call
	}
	return calls
}

// clientSpans waits for n of them, and returns them by their IDs.
func (m *member) clientSpans(t *testing.T, agent *h.Agent, n int) map[string]*h.Span {
	t.Helper()
	spans := map[string]*h.Span{}
	h.Eventually(t, func() error {
		for s := agent.TakeAny(m.Name, "client"); s != nil; s = agent.TakeAny(m.Name, "client") {
			spans[s.Span] = s
		}
		if len(spans) < n {
			return fmt.Errorf("%d of %d calls have a span; %+v", len(spans), n, agent.Status(t).Losses)
		}
		return nil
	})
	return spans
}

// check puts it under full load, and looks at what each call's callee was told.
func (m *member) check(t *testing.T, near, far *h.Agent) {
	const full = 5000
	n := h.Rounds(full, 300, 40)
	if m.joined {
		n = min(n, 500) // These take turns at few workers.
	}
	calls := m.load(t, n)
	clients := m.clientSpans(t, near, n)
	var arrivals map[string]arrival
	if !m.joined {
		arrivals = m.callee.take()
	}

	var counted, linked, old int
	for path, call := range calls {
		got, named := arrivals[path], ""
		if m.joined {
			named = far.Await(t, h.Key{Service: "remote", Kind: "server", Path: path}).Parent
		} else if len(got.traceparents) > 0 {
			named = strings.Split(got.traceparents[0], "-")[2]
		}
		client := clients[named]
		if named != "" && (client == nil || len(got.traceparents) > 1 || client.Parent != "" && client.Trace != call.Caller.Trace ||
			!m.calls.RPC() && client.Path != path || !m.joined && got.traceparents[0] != client.Traceparent()) {
			t.Fatalf("the call of %s in trace %s brought %q, and names %v", path, call.Caller.Trace, got.traceparents, client)
		}
		if got.old {
			old++
		}
		if !got.first {
			if counted++; client != nil && client.Parent != "" {
				linked++
			}
		}
	}
	for _, client := range clients {
		if call, known := calls[client.Path]; known && client.Parent != "" && client.Trace != call.Caller.Trace {
			t.Fatalf("a call of trace %s has the span %v", call.Caller.Trace, client)
		}
	}
	t.Logf("%d of %d calls are linked", linked, counted)
	// One in a thousand of the full count. They come as a connection joins, so a shorter run has as many.
	if counted-linked >= full/1000 || counted < n/2 {
		t.Errorf("of %d calls, %d are not the first on their connection, and %d of those have their parent and reach their callee", n, counted, linked)
	}
	if !m.joined && old == 0 {
		t.Error("no connection was older than the agent, so this has shown nothing")
	}
}

// It runs alone: some sockets are added by the agent between two calls, which takes a CPU that other tests would hold.
func TestWarmFleet(t *testing.T) {
	h.Long(t)
	near, far := h.TwoHosts(t)
	remote := far.Program(t, "remote", h.Bin("service"), "")
	var fleet []*member
	for _, row := range fleetRows {
		if row.slow && !h.Slow || !strings.Contains(row.name, os.Getenv("UNDERSPAN_TEST_FLEET")) || row.needsCallbacks && kernelVersion(t) < 6_12 {
			continue
		}
		m, backend := &member{fleetRow: row}, remote.Addr
		if !row.joined {
			m.callee = startCallee(t, far, cmp.Or(row.calls, h.HTTP))
			backend = m.callee.addr
		}
		m.Process = row.start(t, near, strings.ReplaceAll(row.name, " ", ""), backend)
		fleet = append(fleet, m)
	}

	warm := h.Count(200, 16)
	for _, phase := range []string{"first install", "after a restart", "after a kill"} {
		for _, m := range fleet {
			if m.load(t, warm); !m.joined {
				m.callee.take()
			}
		}
		warm = 16
		farAgent, nearAgent := far.Agent(t), near.Agent(t)
		nearAgent.IgnoreSpans()
		farAgent.IgnoreSpans()
		t.Run(phase, func(t *testing.T) {
			for _, m := range fleet {
				t.Run(m.name, func(t *testing.T) { m.check(t, nearAgent, farAgent) })
			}
		})
		for _, agent := range []*h.Agent{nearAgent, farAgent} {
			if phase == "after a restart" {
				agent.Kill()
			} else {
				agent.Finish(t)
			}
		}
	}
}

func TestAnAdoptedUploadArrivesIntact(t *testing.T) {
	h.Long(t)
	t.Parallel()
	const upload, calls, parts = 0, 1, 20
	fence, listener := h.NewFence(t), h.Outside.Listen(t)
	defer listener.Close()
	writer := fence.Start(t, h.Command{
		Name: "writer", Args: []string{h.Tool(t, h.Python), "-S", h.Bin("fleet/writer.py")}, Env: []string{"BACKEND=" + listener.Addr().String()},
	}).Ready(t)
	var conns [2]net.Conn
	for i := range conns {
		conn, err := listener.Accept()
		h.Check(t, err)
		defer conn.Close()
		conns[i] = conn
	}
	// pass returns what arrives of one write, and answers that.
	pass := func(on int, text, answer string) string {
		fmt.Fprintf(writer.Stdin, "%d %q\n", on, text)
		got := make([]byte, 4096)
		h.Check(t, conns[on].SetDeadline(time.Now().Add(h.Patience)))
		n, err := conns[on].Read(got)
		h.Check(t, err)
		_, err = io.WriteString(conns[on], answer)
		h.Check(t, err)
		return string(got[:n])
	}
	pass(upload, fmt.Sprintf("POST / HTTP/1.1\r\nContent-Length: %d\r\n\r\n", parts*len(fakeRequest)), "")
	pass(calls, fakeRequest, ok)
	agent := fence.Agent(t)
	agent.IgnoreSpans()
	agent.Tolerate("position_unknown")

	var headers int
	for part := range parts {
		// The server does not wait for the end of the body.
		if got := pass(upload, fakeRequest, map[int]string{parts / 2: ok}[part]); got != fakeRequest {
			t.Fatalf("part %d of the body arrived as %q", part, got)
		}
		headers += len(insertable.FindAllString(pass(calls, fakeRequest, ok), -1))
	}
	if headers == 0 || headers == parts {
		t.Errorf("of %d calls on the other connection, %d had a header; want some, but not the first", parts, headers)
	}
}

func TestFirstInstallOnACrowdedNode(t *testing.T) {
	h.OnlyIfSlow(t)
	const processes, each, limit = 1000, 20, 30 * time.Second
	near, far := h.TwoHosts(t)
	// One process may not have that many descriptors.
	var backends string
	for range 4 {
		backends += " " + far.Service(t, "go", "").Addr
	}
	crowd := near.Start(t, h.Command{
		Name: "crowd", Args: []string{h.Tool(t, h.Python), "-S", h.Bin("fleet/crowd.py")},
		Env: []string{"BACKENDS=" + backends, "PROCESSES=" + strconv.Itoa(processes), "CONNECTIONS=" + strconv.Itoa(each)},
	}).Ready(t)

	began := time.Now()
	agent := near.Agent(t)
	took := time.Since(began)
	agent.IgnoreSpans()
	status := agent.Status(t)
	if took > limit || len(status.Processes) != processes+1 {
		t.Errorf("the agent was ready after %v, with %d processes", took, len(status.Processes))
	}

	crowd.Stdin.Close()
	h.Eventually(t, func() error {
		if crowd.Stdout.String() == "" {
			return errors.New("the calls have not ended")
		}
		if exported, lost := agent.Received(), lostRequests(t, agent); exported+lost != processes*each {
			return fmt.Errorf("of %d calls, %d are exported and %d counted as lost", processes*each, exported, lost)
		}
		return nil
	})
	t.Logf("ready after %v; %d calls are exported; %+v", took, agent.Received(), agent.Status(t).Losses)
	agent.Tolerate("ring_full", "position_unknown")
}
