package proc

import (
	"io"
	"os"
	"slices"
	"strconv"
	"strings"

	"github.com/underspan/underspan/internal/tcptable"
)

// Listeners returns those of pids that hold a listening TCP socket on one of ports.
func Listeners(pids []uint32, ports []uint16) []uint32 {
	if len(ports) == 0 {
		return nil
	}
	// A socket may have been handed over from another network namespace, as by systemd, so the sockets
	// of all namespaces, the agent's too, are gathered before any descriptor is looked at.
	sockets, namespaces := map[string]bool{}, map[string]bool{}
	for _, pid := range append([]uint32{uint32(os.Getpid())}, pids...) {
		if ns := link(pid, "ns/net"); ns != "" && !namespaces[ns] {
			namespaces[ns] = readListening(Path(pid, "net/tcp"), ports, sockets)
			readListening(Path(pid, "net/tcp6"), ports, sockets)
		}
	}
	if len(sockets) == 0 {
		return nil
	}
	return slices.DeleteFunc(slices.Clone(pids), func(pid uint32) bool {
		fds, _ := readNames(Path(pid, "fd"))
		return !slices.ContainsFunc(fds, func(fd string) bool { return sockets[link(pid, "fd/"+fd)] })
	})
}

// readListening reports whether the table could be opened.
func readListening(table string, ports []uint16, sockets map[string]bool) bool {
	f, err := os.Open(table)
	if err != nil {
		return false
	}
	defer func() { _ = f.Close() }()
	for _, inode := range listeningInodes(f, ports) {
		sockets["socket:["+inode+"]"] = true
	}
	return true
}

// listeningInodes returns those of a table's listeners that are on one of ports.
func listeningInodes(table io.Reader, ports []uint16) []string {
	var inodes []string
	for local, inode := range tcptable.Listening(table) {
		_, hex, _ := strings.Cut(local, ":")
		if port, err := strconv.ParseUint(hex, 16, 16); err == nil && slices.Contains(ports, uint16(port)) {
			inodes = append(inodes, inode)
		}
	}
	return inodes
}
