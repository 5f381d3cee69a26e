package helpers

import (
	"context"
	"encoding/binary"
	"fmt"
	"io"
	"net"
	"net/netip"
	"os"
	"slices"
	"strconv"
	"strings"

	"github.com/underspan/underspan/internal/tcptable"
)

// maxAnswer bounds what is read from a process in answer to a request.
const maxAnswer = 64 << 10

// listener is a listening TCP socket, with the descriptor of an epoll set that holds it.
type listener struct {
	address netip.AddrPort
	epoll   int
}

// epollSets returns the process's descriptors that are epoll sets, in order.
func (t *target) epollSets() (sets []int) {
	entries, _ := os.ReadDir(t.procPath("fd")) // A process that has ended has none.
	for _, entry := range entries {
		link, _ := os.Readlink(t.procPath("fd/" + entry.Name()))
		if fd, err := strconv.Atoi(entry.Name()); err == nil && link == "anon_inode:[eventpoll]" {
			sets = append(sets, fd)
		}
	}
	slices.Sort(sets)
	return sets
}

// listeners returns the sockets on which the process's event loops listen, in the order of their epoll sets.
func (t *target) listeners() (listeners []listener) {
	addresses := map[uint64]netip.AddrPort{}
	for _, table := range []string{"net/tcp", "net/tcp6"} {
		if f, err := os.Open(t.procPath(table)); err == nil {
			readListening(f, addresses)
			f.Close()
		}
	}
	for _, epoll := range t.epollSets() {
		info, _ := os.ReadFile(t.procPath("fdinfo/" + strconv.Itoa(epoll))) // It may just have been closed.
		for line := range strings.Lines(string(info)) {
			var fd int
			var inode uint64
			_, rest, _ := strings.Cut(line, " ino:")
			if _, err := fmt.Sscanf(line[:min(len(line), 14)]+" "+rest, "tfd: %d %x", &fd, &inode); err != nil {
				continue
			}
			// Files of other kinds have inode numbers of their own.
			if address, ok := addresses[inode]; ok && t.isSocket(fd) {
				listeners = append(listeners, listener{address, epoll})
			}
		}
	}
	return listeners
}

// awaitServer returns once the process listens or has served.
func (t *target) awaitServer(ctx context.Context) error {
	if len(t.listeners()) > 0 {
		return nil
	}
	return t.AwaitServing(ctx)
}

func (t *target) isSocket(fd int) bool {
	link, _ := os.Readlink(t.procPath("fd/" + strconv.Itoa(fd)))
	return strings.HasPrefix(link, "socket:")
}

// readListening notes the address of each listener in a table like /proc/net/tcp, by its inode number.
func readListening(table io.Reader, addresses map[uint64]netip.AddrPort) {
	for local, number := range tcptable.Listening(table) {
		var ip []byte
		var port uint16
		var inode uint64
		if _, err := fmt.Sscanf(local+" "+number, "%x:%x %d", &ip, &port, &inode); err != nil {
			continue
		}
		for i := 0; i+4 <= len(ip); i += 4 {
			binary.NativeEndian.PutUint32(ip[i:], binary.BigEndian.Uint32(ip[i:]))
		}
		if address, ok := netip.AddrFromSlice(ip); ok {
			addresses[inode] = netip.AddrPortFrom(address.Unmap(), port)
		}
	}
}

func endOf(address net.Addr) netip.AddrPort {
	end, _ := netip.ParseAddrPort(address.String()) // It is TCP's.
	return end
}
