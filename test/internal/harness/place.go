package harness

import (
	"cmp"
	"errors"
	"fmt"
	"math/rand/v2"
	"net"
	"os"
	"path/filepath"
	"runtime"
	"strconv"
	"sync/atomic"
	"syscall"
	"testing"

	"golang.org/x/sys/unix"

	"github.com/underspan/underspan/internal/rig"
	"github.com/underspan/underspan/internal/testenv"
)

// Place is where programs run: a cgroup and a network namespace. The zero value is where the test runs.
type Place struct {
	// Fence is the cgroup's directory.
	Fence string
	// Host is the IPv4 address that services listen on; "" is loopback.
	Host string

	netns *os.File
}

// Outside is the test's own place, which no fence includes.
var Outside Place

// NewFence makes an empty cgroup that lasts as long as the test.
func NewFence(t *testing.T) Place {
	t.Helper()
	testenv.NeedRoot(t)
	if Guest && !HasCgroup2() {
		t.Skip("this guest was booted without cgroup v2, so nothing can be fenced")
	}
	dir, err := rig.NewCgroup("underspan-e2e-")
	if err != nil {
		Missing(t, err)
	}
	return Outside.adopt(t, dir)
}

// Below makes a cgroup inside the fence.
func (p Place) Below(t *testing.T) Place {
	t.Helper()
	dir, err := os.MkdirTemp(p.Fence, "below-")
	Check(t, err)
	return p.adopt(t, dir)
}

func (p Place) adopt(t *testing.T, dir string) Place {
	t.Helper()
	t.Cleanup(func() { Eventually(t, func() error { return os.Remove(dir) }) })
	Check(t, os.Chmod(dir, 0o755))
	p.Fence = dir
	return p
}

// HasCgroup2 reports whether cgroup v2 is mounted.
func HasCgroup2() bool {
	_, err := rig.CgroupRoot()
	return err == nil
}

// Admit moves a running process into the fence.
func (p Place) Admit(t *testing.T, process *Process) {
	t.Helper()
	Check(t, os.WriteFile(filepath.Join(p.Fence, "cgroup.procs"), []byte(strconv.Itoa(process.PID)), 0))
}

// Unfenced is the same network, outside the fence.
func (p Place) Unfenced() Place {
	p.Fence = ""
	return p
}

// TwoHosts makes two fences, each in a network namespace of its own. A veth pair named eth0 joins the two, and
// neither reaches anything else.
func TwoHosts(t *testing.T) (a, b Place) {
	t.Helper()
	ip := Tool(t, "ip")
	a, b = NewFence(t), NewFence(t)
	a.Host, a.netns = "192.0.2.1", newNamespace(t)
	b.Host, b.netns = "192.0.2.2", newNamespace(t)
	peer := fmt.Sprintf("/proc/%d/fd/%d", os.Getpid(), b.netns.Fd())
	a.Unfenced().Run(t, ip, "link", "add", "eth0", "type", "veth", "peer", "name", "eth0", "netns", peer)
	for _, host := range []Place{a.Unfenced(), b.Unfenced()} {
		host.Run(t, ip, "address", "add", host.Host+"/24", "dev", "eth0")
		host.Run(t, ip, "link", "set", "eth0", "up")
		host.Run(t, ip, "link", "set", "lo", "up")
	}
	return a, b
}

const threadNamespace = "/proc/thread-self/ns/net"

func newNamespace(t *testing.T) (netns *os.File) {
	t.Helper()
	Check(t, visit(func() error { return unix.Unshare(unix.CLONE_NEWNET) }, func() (err error) {
		netns, err = os.Open(threadNamespace)
		return err
	}))
	t.Cleanup(func() { netns.Close() })
	return netns
}

// visit runs f on a thread that enter has moved to another network namespace, and then moves it back.
func visit(enter, f func() error) error {
	runtime.LockOSThread()
	defer runtime.UnlockOSThread()
	home, err := os.Open(threadNamespace)
	if err != nil {
		return err
	}
	defer home.Close()
	if err := enter(); err != nil {
		return fmt.Errorf("enter a network namespace: %w", err)
	}
	return errors.Join(f(), unix.Setns(int(home.Fd()), unix.CLONE_NEWNET))
}

// inNetwork runs f so that the sockets and processes that it makes belong to the place's network.
func (p Place) inNetwork(f func() error) error {
	if p.netns == nil {
		return f()
	}
	return visit(func() error { return unix.Setns(int(p.netns.Fd()), unix.CLONE_NEWNET) }, f)
}

func (p Place) host() string { return cmp.Or(p.Host, "127.0.0.1") }

func (p Place) anyPort() string { return p.host() + ":0" }

func (p Place) listen(t *testing.T) (listener net.Listener) {
	t.Helper()
	Check(t, p.inNetwork(func() (err error) {
		listener, err = net.Listen("tcp", p.anyPort())
		return err
	}))
	return listener
}

// Listen opens a port in the place's network, for a server in the test.
func (p Place) Listen(t *testing.T) net.Listener {
	t.Helper()
	return p.listen(t)
}

func (p Place) dial(addr string) (conn net.Conn, err error) {
	err = p.inNetwork(func() (err error) {
		conn, err = net.DialTimeout("tcp", addr, Patience)
		return err
	})
	return conn, err
}

// These ports are below the range from which Linux picks, so no socket of another test gets one by chance.
const firstFreePort, freePorts = 20_000, 12_000

var (
	// Suites that run at once start from different ports.
	portOffset = rand.Int64N(freePorts)
	portsTried atomic.Int64
)

// FreeAddr returns an address on which nothing listens, and that no other test is given.
func (p Place) FreeAddr(t *testing.T) (addr string) {
	t.Helper()
	Eventually(t, func() error {
		addr = fmt.Sprint(p.host(), ":", firstFreePort+(portOffset+portsTried.Add(1))%freePorts)
		return p.inNetwork(func() error {
			// A process forked meanwhile would keep the port until it execs.
			syscall.ForkLock.RLock()
			defer syscall.ForkLock.RUnlock()
			listener, err := net.Listen("tcp", addr)
			if err != nil {
				return err
			}
			return listener.Close()
		})
	})
	return addr
}
