package helpers

import (
	"bytes"
	"encoding/binary"
	"fmt"
	"math/rand/v2"
	"net"
	"net/netip"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/underspan/underspan/internal/must"
)

func newPreload(t *testing.T, homes ...string) *Preload {
	t.Helper()
	p, err := NewPreload(homes)
	must.Succeed(t, err)
	t.Cleanup(func() { _ = p.Close() }) // The test may have closed it.
	return p
}

func TestFilesOutliveTheLifeline(t *testing.T) {
	p := newPreload(t, t.TempDir()+"/home")
	lock, err := os.Open(filepath.Join(p.dir, jvmLifeline))
	must.Succeed(t, err)
	defer lock.Close()
	if !isHeld(lock) {
		t.Error("the lifeline is not held")
	}
	must.Succeed(t, p.Close())
	if _, err := os.Stat(p.dir); err == nil || isHeld(lock) {
		t.Error("the lifeline is still there")
	}
	for path, want := range map[string][]byte{p.script: script, p.jar: jar} {
		if got, err := os.ReadFile(path); !bytes.Equal(got, want) {
			t.Errorf("%s has other content (%v)", path, err)
		}
	}
}

func TestOnlyAbandonedLifelinesAreRemoved(t *testing.T) {
	home := t.TempDir() + "/home"
	held, abandoned, young := newPreload(t, home), newPreload(t, home), newPreload(t, home)
	must.Succeed(t, abandoned.lifeline.Close())
	must.Succeed(t, young.lifeline.Close())
	for _, p := range []*Preload{held, abandoned} {
		must.Succeed(t, os.Chtimes(filepath.Join(p.dir, jvmLifeline), time.Time{}, time.Now().Add(-2*abandonedAfter)))
	}
	newPreload(t, home)
	for p, want := range map[*Preload]bool{held: true, abandoned: false, young: true} {
		if _, err := os.Stat(p.dir); (err == nil) != want {
			t.Errorf("%s should exist: %v; but: %v", p.dir, want, err)
		}
	}
}

func TestAHomeThatOthersCanChangeIsPassedOver(t *testing.T) {
	open, link, good := t.TempDir(), t.TempDir()+"/link", t.TempDir()+"/home"
	must.Succeed(t, os.Chmod(open, 0o777))
	must.Succeed(t, os.Symlink(t.TempDir(), link))
	if _, err := NewPreload([]string{open, link}); err == nil || !strings.Contains(err.Error(), open) || !strings.Contains(err.Error(), link) {
		t.Errorf("the error is %v", err)
	}
	if p := newPreload(t, open, link, good); !strings.HasPrefix(p.jar, good) {
		t.Errorf("the jar is %s", p.jar)
	}
}

func TestListenersOfThisProcessAreRead(t *testing.T) {
	listener, err := net.Listen("tcp", "127.0.0.1:0")
	must.Succeed(t, err)
	defer listener.Close()
	table, err := os.Open("/proc/self/net/tcp")
	must.Succeed(t, err)
	defer table.Close()
	addresses := map[uint64]netip.AddrPort{}
	readListening(table, addresses)
	for _, address := range addresses {
		if address.String() == listener.Addr().String() {
			return
		}
	}
	t.Errorf("%v is not among %v", listener.Addr(), addresses)
}

func listeningTable(address netip.AddrPort, inode uint64) string {
	var ip string
	for word := range slices.Chunk(address.Addr().AsSlice(), 4) {
		ip += fmt.Sprintf("%08X", binary.NativeEndian.Uint32(word))
	}
	return fmt.Sprintf("heading\n 0: %s:%04X 0:0 0A 0:0 0:0 0 0 0 %d 1\n", ip, address.Port(), inode)
}

func TestAnyListeningAddressIsRead(t *testing.T) {
	random := rand.NewChaCha8([32]byte{})
	for i := range 1000 {
		raw := make([]byte, []int{4, 16}[i%2])
		_, _ = random.Read(raw)
		ip, _ := netip.AddrFromSlice(raw)
		want, inode, got := netip.AddrPortFrom(ip, uint16(random.Uint64())), random.Uint64(), map[uint64]netip.AddrPort{}
		if readListening(strings.NewReader(listeningTable(want, inode)), got); len(got) != 1 || got[inode] != want {
			t.Fatalf("got %v, want %v at %d", got, want, inode)
		}
	}
}

// FuzzWhatAProcessSupplies covers all that is parsed of a process's options and files.
func FuzzWhatAProcessSupplies(f *testing.F) {
	f.Add([]byte(metaspaceOf25))
	f.Add([]byte(listeningTable(netip.MustParseAddrPort("[::1]:9229"), 7)))
	f.Fuzz(func(t *testing.T, data []byte) {
		if known, err := (jvmFlags{}).roomIn(string(data)); known && (err == nil || !bytes.Contains(data, []byte("committed"))) {
			t.Error("a JVM with a limit of 0 has room")
		}
		addresses := map[uint64]netip.AddrPort{}
		readListening(bytes.NewReader(data), addresses)
		for _, address := range addresses {
			if !address.IsValid() {
				t.Errorf("got %v", address)
			}
		}
	})
}
