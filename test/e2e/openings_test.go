package e2e

import (
	"fmt"
	"os"
	"path/filepath"
	"strings"
	"testing"

	h "github.com/underspan/underspan/test/internal/harness"
)

// HAProxy tells nginx of a client whose address is none that nginx's socket has.
func TestTheProxyProtocolNamesTheClient(t *testing.T) {
	t.Parallel()
	const client = "127.1.2.3"
	fence, dir := h.NewFence(t), t.TempDir()
	write := func(name, format string, args ...any) string {
		h.Check(t, os.WriteFile(filepath.Join(dir, name), fmt.Appendf(nil, format, args...), 0o600))
		return filepath.Join(dir, name)
	}
	inner := fence.FreeAddr(t)
	fence.Start(t, h.Command{Args: []string{h.Tool(t, "nginx"), "-p", dir, "-e", "stderr", "-c", write("nginx.conf", `
		daemon off; master_process off; pid pid; events {}
		http { access_log off; server { listen %s proxy_protocol; return 200 "$proxy_protocol_addr "; } }`, inner)}}).Listening(t, inner)
	agent := fence.Agent(t)
	for _, version := range []string{"send-proxy", "send-proxy-v2"} {
		outer := fence.FreeAddr(t)
		h.Outside.Start(t, h.Command{Args: []string{h.Tool(t, "/usr/sbin/haproxy"), "-db", "-f", write(version,
			"global\nmaxconn 50\nlisten front\nbind %s\ntimeout client 1m\ntimeout server 1m\ntimeout connect 1m\nserver inner %s %s\n", outer, inner, version),
		}}).Listening(t, outer)
		if got := h.Outside.Run(t, h.Tool(t, "curl"), "-s", "--interface", client, "http://"+outer+"/"+version+"/[1-3]"); got != strings.Repeat(client+" ", 3) {
			t.Fatalf("nginx answered %q", got)
		}
		for i := 1; i <= 3; i++ {
			agent.Expect(t, h.Context{}, h.Server("nginx", fmt.Sprintf("/%s/%d", version, i), 200).
				With("client.address", client).With("network.peer.address", "127.0.0.1"))
		}
	}
}

func TestAConnectionIsFollowedAfterAnUpgradeToHTTP2(t *testing.T) {
	t.Parallel()
	fence := h.NewFence(t)
	relay := fence.Relay(t, "go", "relay", "upgrade", h.Target{}) // With nowhere to go, it answers 502.
	agent := fence.Agent(t)
	curl := fence.Start(t, h.Command{Name: "curl", Args: []string{
		h.Tool(t, "curl"), "-s", "--http2", "-o", "/dev/null", "-w", "%{http_version} %{http_code},", "http://" + relay.Addr + "/up/[1-4]",
	}})
	if curl.Wait(t); curl.Stdout.String() != strings.Repeat("2 502,", 4) {
		t.Fatalf("curl got %q", curl.Stdout.String())
	}
	for i := 1; i <= 4; i++ {
		status, version := 502, "2"
		if i == 1 {
			status, version = 101, "1.1"
		}
		for service, kind := range map[string]string{"curl": "client", "relay": "server"} {
			s := agent.Await(t, h.Key{Service: service, Kind: kind, Path: fmt.Sprint("/up/", i)})
			if s.Attrs["http.response.status_code"] != fmt.Sprint(status) || s.Attrs["network.protocol.version"] != version {
				t.Errorf("%v has %v", s, s.Attrs)
			}
		}
	}
}
