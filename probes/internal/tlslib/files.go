package tlslib

import (
	"bufio"
	"errors"
	"fmt"
	"io"
	"os"
	"path"
	"slices"
	"strings"

	"golang.org/x/sys/unix"
)

// maxFiles bounds the TLS libraries of one process.
const maxFiles = 16

// libraryNames are parts of the names of TLS libraries, and of others that may have one linked in.
var (
	libraryPrefixes = []string{
		"libssl.", "libssl-", "libssl_", "libgnutls.", "libgnutls-", "libboringssl", "libnode.", "libcronet",
		"libgrpc.", "libgrpc_csharp_ext", "cygrpc.", "grpc_c.", "grpc.so", "_ssl.",
	}
	// Java unpacks these under names with a prefix of the application's choice.
	libraryInfixes = []string{"netty_tcnative", "conscrypt"}
)

func mayHoldTLS(name string) bool {
	return slices.ContainsFunc(libraryPrefixes, func(s string) bool { return strings.HasPrefix(name, s) }) ||
		slices.ContainsFunc(libraryInfixes, func(s string) bool { return strings.Contains(name, s) })
}

// mapping is a line of /proc/PID/maps.
type mapping struct {
	start, end, device, inode uint64
	path                      string
}

// Files returns a path for each library that a process has mapped as code and whose name suggests TLS. Its
// executable is not among them. An error may come with the paths that were found.
//
// The process can change what a path leads to, so open it with O_NONBLOCK.
func Files(pid uint32) ([]string, error) { return filesIn(fmt.Sprintf("/proc/%d", pid)) }

func filesIn(proc string) ([]string, error) {
	maps, err := os.Open(proc + "/maps")
	if err != nil {
		return nil, err
	}
	defer maps.Close()
	mappings, err := tlsMappings(maps)
	var paths []string
	for _, m := range mappings {
		if p, ok := m.reach(proc); ok {
			paths = append(paths, p)
		} else {
			err = errors.Join(err, fmt.Errorf("%q is unmapped, or was replaced and cannot be reached without CAP_SYS_ADMIN", m.path))
		}
	}
	return paths, err
}

func tlsMappings(maps io.Reader) (found []mapping, err error) {
	lines := bufio.NewScanner(maps)
	for lines.Scan() {
		line := lines.Text()
		_, permissions, _ := strings.Cut(line, " ")
		slash := strings.IndexByte(line, '/')
		if len(permissions) < 3 || permissions[2] != 'x' || slash < 0 || !mayHoldTLS(path.Base(line[slash:])) {
			continue
		}
		m := mapping{path: line[slash:]}
		var major, minor uint32
		if _, err := fmt.Sscanf(line, "%x-%x %s %x %x:%x %d", &m.start, &m.end, new(string), new(uint64), &major, &minor, &m.inode); err != nil {
			return found, fmt.Errorf("mapping %q: %w", line, err)
		}
		m.device = unix.Mkdev(major, minor)
		if slices.ContainsFunc(found, func(seen mapping) bool { return seen.device == m.device && seen.inode == m.inode }) {
			continue
		}
		if len(found) == maxFiles {
			return found, fmt.Errorf("it has more than %d TLS libraries, and the rest are left out", maxFiles)
		}
		found = append(found, m)
	}
	return found, lines.Err()
}

// reach returns a path to the very file that is mapped.
func (m mapping) reach(proc string) (string, bool) {
	var stat unix.Stat_t
	regular := func(p string) bool { return unix.Stat(p, &stat) == nil && stat.Mode&unix.S_IFMT == unix.S_IFREG }
	if p := fmt.Sprintf("%s/map_files/%x-%x", proc, m.start, m.end); regular(p) {
		return p, true
	}
	// On btrfs and overlayfs, stat gives another device than maps does.
	r := root(proc + "/root")
	if p, ok := r.resolve("/", m.path); ok && regular(r.outside(p)) && stat.Ino == m.inode {
		return r.outside(p), true
	}
	// After a chroot, maps gives the path as it is seen from outside.
	return m.path, regular(m.path) && stat.Ino == m.inode && stat.Dev == m.device
}

// root is the directory that is / to a process.
type root string

// maxLookups bounds the names that are looked up for one path, those in its links too.
const maxLookups = 64

func (r root) outside(p string) string { return string(r) + p }

// resolve returns the path without links to what the process would find under a name, starting from a
// directory whose path has none. The kernel would take an absolute link, or one .. too many, out of the root.
func (r root) resolve(dir, name string) (string, bool) {
	var link [unix.PathMax]byte
	for lookups := 0; lookups < maxLookups; lookups++ {
		if name == "" {
			return dir, true
		}
		if path.IsAbs(name) {
			dir = "/"
		}
		first, rest, _ := strings.Cut(strings.TrimLeft(name, "/"), "/")
		next, rest := path.Join(dir, first), strings.TrimLeft(rest, "/")
		if next == "/" {
			dir, name = next, rest
			continue
		}
		switch n, err := unix.Readlink(r.outside(next), link[:]); {
		case err == nil:
			name = string(link[:n]) + "/" + rest
		case errors.Is(err, unix.EINVAL):
			dir, name = next, rest
		default:
			return "", false
		}
	}
	return "", false
}

// OpenMapped opens the very file that a line of a process's maps describes.
func OpenMapped(pid uint32, start, end, device, inode uint64, name string) (*os.File, error) {
	p, ok := mapping{start, end, device, inode, name}.reach(fmt.Sprintf("/proc/%d", pid))
	if !ok {
		return nil, fmt.Errorf("%q cannot be reached", path.Base(name))
	}
	return openRegular(p)
}

// OpenInRoot opens the regular file that a process would find under an absolute name.
func OpenInRoot(pid uint32, name string) (*os.File, error) {
	r := root(fmt.Sprintf("/proc/%d/root", pid))
	p, ok := r.resolve("/", name)
	if !ok {
		return nil, os.ErrNotExist
	}
	return openRegular(r.outside(p))
}
