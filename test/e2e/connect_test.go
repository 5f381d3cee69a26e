package e2e

import (
	"fmt"
	"path/filepath"
	"syscall"
	"testing"

	"golang.org/x/sys/unix"

	h "github.com/underspan/underspan/test/internal/harness"
	"github.com/underspan/underspan/test/internal/scripted"
)

func TestConnectsThatFailAtOnce(t *testing.T) {
	t.Parallel()
	// Its network has no default route.
	place, _ := h.TwoHosts(t)
	client, dir := place.Peer(t, "client"), t.TempDir()
	agent := h.Place{Fence: place.Fence}.Agent(t)
	connect := func(t *testing.T, addr string, flags int) syscall.Errno {
		return client.Begin(t, scripted.Order{Op: scripted.Connect, Addr: addr, Flags: flags})().Errno
	}
	listen := func(name string) (string, int) {
		path := filepath.Join(dir, name)
		return path, client.Do(t, scripted.Order{Op: scripted.Listen, Addr: path}).N
	}
	stale, fd := listen("stale")
	client.Do(t, scripted.Order{Op: scripted.Close, FD: fd})
	full, _ := listen("full")
	for range 129 {
		client.Do(t, scripted.Order{Op: scripted.Connect, Addr: full, Flags: unix.SOCK_NONBLOCK})
	}
	missing := filepath.Join(dir, "missing")

	for _, c := range []struct {
		name, addr, host, port string
		errno                  syscall.Errno
	}{
		{"a missing socket", missing, missing, "", unix.ENOENT},
		{"a stale socket", stale, stale, "", unix.ECONNREFUSED},
		{"an abstract name", "@nobody", "@nobody", "", unix.ECONNREFUSED},
		{"a full backlog", full, full, "", unix.EAGAIN},
		{"no route", "203.0.113.1:80", "203.0.113.1", "80", unix.ENETUNREACH},
		{"no route, IPv6", "[2001:db8:ffff::1]:81", "2001:db8:ffff::1", "81", unix.ENETUNREACH},
		{"a closed port has one span", "127.0.0.1:1", "127.0.0.1", "1", unix.ECONNREFUSED},
	} {
		t.Run(c.name, func(t *testing.T) {
			flags, transport := 0, "tcp"
			if c.port == "" {
				flags, transport = unix.SOCK_NONBLOCK, "unix"
			}
			if errno := connect(t, c.addr, flags); errno != c.errno {
				t.Fatalf("connect gave %v", errno)
			}
			agent.Expect(t, root, h.Other("client", "client", "connect").Failing(unix.ErrnoName(c.errno)).
				With("server.address", c.host).With("server.port", c.port).With("network.transport", transport))
		})
	}

	t.Run("the C library's cache has none", func(t *testing.T) {
		if errno := connect(t, fmt.Sprint(dir, "/var/run/nscd/socket"), 0); errno != unix.ENOENT {
			t.Fatalf("connect gave %v", errno)
		}
	})
}
