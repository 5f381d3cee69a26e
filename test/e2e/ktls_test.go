package e2e

import (
	"errors"
	"fmt"
	"os"
	"strings"
	"testing"

	"github.com/cilium/ebpf"

	h "github.com/underspan/underspan/test/internal/harness"
)

// members counts the sockets in every sockhash of the machine.
func members(t *testing.T) (n int) {
	for id, err := ebpf.MapGetNextID(0); !errors.Is(err, os.ErrNotExist); id, err = ebpf.MapGetNextID(id) {
		h.Check(t, err)
		m, err := ebpf.NewMapFromID(id)
		if err != nil {
			continue // It is gone.
		}
		for key := uint64(0); m.Type() == ebpf.SockHash && m.NextKey(key, &key) == nil; {
			n++
		}
		m.Close()
	}
	return n
}

// OpenSSL sets TCP_ULP before its handshake. On a member of a sockhash, that makes the kernel rebuild the operations
// that all TLS sockets share, those of other processes too, out of the sockhash's.
func TestKernelTLSMeetsNoMember(t *testing.T) {
	h.OnlyInGuest(t)
	h.Outside.Run(t, h.Tool(t, "modprobe"), "tls")
	fence, backend := h.NewFence(t), h.Outside.TLSBackend(t)
	start := func(place h.Place) *h.Process {
		return place.Start(t, h.Command{Name: "offload", Args: []string{h.Tool(t, h.Python), "-S", h.Bin("blocking/offload.py")}}).Ready(t)
	}
	step := func(p *h.Process, input, want string) {
		t.Helper()
		fmt.Fprintln(p.Stdin, input)
		h.Eventually(t, func() error {
			if got := p.Stdout.String(); !strings.HasSuffix(got, want+"\n") {
				return fmt.Errorf("the client printed %q, want %q last", got, want)
			}
			return nil
		})
	}
	const answered = "HTTP/1.0 204 No Content"
	bystander, client := start(h.Outside), start(fence)
	fence.Agent(t).IgnoreSpans()

	step(bystander, backend.Addr, "tls")
	step(client, backend.Addr, "tls")
	if n := members(t); n != 0 {
		t.Errorf("%d sockets are in a sockhash while OpenSSL has one", n)
	}
	step(client, "", answered)
	step(bystander, "", answered)
	if client.Wait(t) != 0 || bystander.Wait(t) != 0 {
		t.Error("a client failed")
	}
}
