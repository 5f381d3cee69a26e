package e2e

import (
	"encoding/json"
	"fmt"
	"io"
	"strings"
	"testing"

	"github.com/underspan/underspan/internal/report"
	h "github.com/underspan/underspan/test/internal/harness"
)

// awaitTraffic waits until check accepts what /status says of a process, and returns what the command then prints.
func awaitTraffic(t *testing.T, agent *h.Agent, service *h.Process, check func(report.Traffic) bool) string {
	t.Helper()
	h.Eventually(t, func() error {
		var status struct {
			Processes []struct {
				PID int
				report.Traffic
			}
		}
		h.Check(t, json.Unmarshal([]byte(agent.Page(t, "/status")), &status))
		for _, p := range status.Processes {
			if p.PID == service.PID && check(p.Traffic) {
				return nil
			}
		}
		return fmt.Errorf("the status is %#v", status)
	})
	return strings.Join(strings.Fields(h.Outside.Run(t, h.Bin("underspan"), "status", "--addr", agent.Addr)), " ")
}

func expectWords(t *testing.T, page string, texts ...string) {
	t.Helper()
	for _, text := range texts {
		if !strings.Contains(page, text) {
			t.Errorf("status does not say %q: %s", text, page)
		}
	}
}

func TestStatusCountsWhatCallsLeftWith(t *testing.T) {
	h.Long(t)
	for flag, c := range map[string]struct {
		want  report.Carriers
		words string
	}{
		"--propagation=auto":       {report.Carriers{Header: 4}, "75% of 4 header 100%"},
		"--propagation=tcp-option": {report.Carriers{TCPOption: 4}, "only the TCP option on 4 of 4"},
		"--injection=off":          {report.Carriers{None: 4}, "none 100%"},
	} {
		t.Run(flag, func(t *testing.T) {
			t.Parallel()
			fence := h.NewFence(t)
			service := fence.Service(t, "go", h.Outside.Backend(t).Addr)
			agent := fence.Agent(t, flag)
			agent.IgnoreSpans()
			var headers uint64
			for _, route := range []string{"pool", "pool", "pool-without-context", "pool"} {
				request := h.Traced("/%s/echo/", route)
				request.Caller.Unsampled = true
				headers += uint64(len(service.Do(t, request).Echo(t).Traceparents))
			}
			if headers != c.want.Header {
				t.Errorf("the callee got %d headers", headers)
			}
			want := report.Recent{Parents: report.Parents{Calls: 4, Linked: 3}, Carriers: c.want}
			page := awaitTraffic(t, agent, service, func(got report.Traffic) bool { return got.Recent == want && got.Connections == report.Connections{} })
			expectWords(t, page, c.words, "no parent on 1 of 4 recent calls remedy:", "pass the request's context")
		})
	}
}

// answersAnything upgrades a request, and sends anything else back.
const answersAnything = `
import socketserver, sys
class Handler(socketserver.BaseRequestHandler):
    def handle(self):
        while data := self.request.recv(4096):
            upgrade = b"HTTP/1.1 101 Switching Protocols\r\nUpgrade: websocket\r\nConnection: Upgrade\r\n\r\n"
            self.request.sendall(upgrade if data.startswith(b"GET ") else data)
server = socketserver.ThreadingTCPServer(("127.0.0.1", 0), Handler)
print("ready listen=127.0.0.1:%d" % server.server_address[1], file=sys.stderr, flush=True)
server.serve_forever()`

func TestStatusCountsConnectionsThatAreNotUnderstood(t *testing.T) {
	h.Long(t)
	t.Parallel()
	fence := h.NewFence(t)
	service := fence.Start(t, h.Command{Name: "odd", Args: []string{h.Tool(t, h.Python), "-S", "-c", answersAnything}}).Ready(t)
	agent := fence.Agent(t)
	agent.IgnoreSpans()

	strange, record := strings.Repeat("\xf0\x9f\x00~", 16), "\x17\x03\x03\x00\x40"+string(h.Blob(64))
	var conns []*h.Conn
	for _, first := range []string{strange, strange, record, "GET /chat HTTP/1.1\r\nHost: odd\r\nUpgrade: websocket\r\nConnection: Upgrade\r\n\r\n"} {
		conn := service.Connect(t)
		_, err := io.WriteString(conn, first)
		h.Check(t, err)
		conns = append(conns, conn)
	}
	page := awaitTraffic(t, agent, service, func(got report.Traffic) bool {
		return got.Connections == report.Connections{UnknownProtocol: 2, TLSUnseen: 1, Unfollowed: 1}
	})
	expectWords(t, page, "nothing that is recognised on 2", "plaintext has not been seen on 1", "no more spans from 1")

	for _, conn := range conns {
		conn.Close()
	}
	awaitTraffic(t, agent, service, func(got report.Traffic) bool { return got.Connections == report.Connections{} })
}

func TestStatusTellsOfAWarmChannelInGrpcio(t *testing.T) {
	h.Long(t)
	t.Parallel()
	fence := h.NewFence(t)
	grpcio := fence.Relay(t, "grpcio", "grpcio", h.GRPC, nowhere)
	door := fence.Door(t, grpcio.Target())
	door.Do(t, h.Traced("/status/14/"))
	agent := fence.Agent(t)
	agent.IgnoreSpans()
	agent.Tolerate("method_unknown", "status_unknown")
	for range 3 {
		door.Do(t, h.Traced("/status/14/"))
	}
	page := awaitTraffic(t, agent, grpcio.Process, func(got report.Traffic) bool { return got.Recent.Unknown.Status == 3 })
	expectWords(t, page, "no status on 3 of its recent spans", "remedy: have the client reconnect")
}
