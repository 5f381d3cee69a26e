package e2e

import (
	"maps"
	"net"
	"testing"

	h "github.com/underspan/underspan/test/internal/harness"
)

// Each front end has hooks of its own for datagrams. test/queues has the real resolvers.
func TestQueriesOverUDP(t *testing.T) {
	t.Parallel()
	server, err := net.ListenPacket("udp", "127.0.0.1:0")
	h.Check(t, err)
	defer server.Close()
	go func() {
		packet := make([]byte, 512)
		for {
			n, from, err := server.ReadFrom(packet)
			if err != nil {
				return
			}
			// A name's one letter is a digit, which is the code of the response. There is none to 9.
			if packet[2], packet[3] = 0x81, packet[13]-'0'; packet[3] != 9 {
				_, _ = server.WriteTo(packet[:n], from)
			}
		}
	}()
	fence := h.NewFence(t)
	agent := fence.Agent(t)
	_, port, _ := net.SplitHostPort(server.LocalAddr().String())
	client := fence.Start(t, h.Command{Name: "resolver", Args: []string{h.Tool(t, h.Python), "-Sc", `
import socket, sys
server = ("127.0.0.1", int(sys.argv[1]))
query = lambda n: bytes([0, n, 1, 0, 0, 1, 0, 0, 0, 0, 0, 0, 1, 48 + n, 0, 0, 1, 0, 1])
with socket.socket(type=socket.SOCK_DGRAM) as s:
    s.sendto(query(0), server); s.recvfrom(512)
    s.connect(server)
    s.sendmsg([query(3)]); s.recvmsg(512)
    s.send(query(9))
`, port}})
	if status := client.Wait(t); status != 0 {
		t.Fatalf("the client exited with %d", status)
	}
	got := map[string]string{}
	for range 3 {
		s := agent.Await(t, h.Key{Service: "resolver", Kind: "client"})
		got[s.Name] = s.Attrs["error.type"]
	}
	if want := map[string]string{"DNS 0": "", "DNS 3": "NXDOMAIN", "DNS 9": "cancelled"}; !maps.Equal(got, want) {
		t.Errorf("the errors are %q, want %q", got, want)
	}
}
