package descriptors

import (
	"errors"
	"io/fs"
	"os"
	"slices"
	"testing"

	"github.com/prometheus/procfs"
	"golang.org/x/sys/unix"
)

func TestOnlyABorrowedSocketStaysOpen(t *testing.T) {
	table, err := Open(uint32(os.Getpid()))
	if err != nil {
		t.Fatal(err)
	}
	defer table.Close()
	for name, c := range map[string]struct {
		take  func(int) (int, error)
		holds bool
	}{"Path": {table.Path, false}, "Borrow": {table.Borrow, true}} {
		pair, err := unix.Socketpair(unix.AF_UNIX, unix.SOCK_STREAM|unix.SOCK_NONBLOCK|unix.SOCK_CLOEXEC, 0)
		if err != nil {
			t.Fatal(err)
		}
		taken, err := c.take(pair[0])
		if err != nil {
			t.Fatal(name, err)
		}
		unix.Close(pair[0])
		if _, err := unix.Read(pair[1], make([]byte, 1)); errors.Is(err, unix.EAGAIN) != c.holds {
			t.Errorf("after %s and a close, the peer reads %v", name, err)
		}
		if _, err := c.take(pair[0]); !errors.Is(err, fs.ErrNotExist) {
			t.Errorf("%s of a closed descriptor gives %v", name, err)
		}
		unix.Close(taken)
		unix.Close(pair[1])
	}

	own := int(table.dir.Fd())
	if fds, err := table.List(); !slices.Contains(fds, own) {
		t.Errorf("the list is %v (%v), without %d", fds, err, own)
	}
	if _, err := table.Path(own); !errors.Is(err, fs.ErrNotExist) {
		t.Errorf("a directory gives %v", err)
	}
}

func TestOnlyTheNetworkControllersMakeAClass(t *testing.T) {
	others := []procfs.Cgroup{{Controllers: []string{"memory"}, Path: "/a"}, {Path: "/b"}}
	if got := class(others); got != "" {
		t.Errorf("got the class %q from other controllers", got)
	}
	if got := class(append(others, procfs.Cgroup{Controllers: []string{"net_cls", "net_prio"}, Path: "/c"})); got != "/c" {
		t.Errorf("got the class %q, want /c", got)
	}
}
