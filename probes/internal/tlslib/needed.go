package tlslib

import (
	"debug/elf"
	"fmt"
	"io"
	"os"
	"path"
	"slices"
	"strings"

	"golang.org/x/sys/unix"
)

// Bounds on the search for libraries.
const (
	maxDepth       = 3
	maxLibraries   = 48
	maxDirectories = 8
	maxPathList    = 1024
	maxEnvironment = 64 << 10
)

// plain lists the starts of the names of common libraries that lead to no TLS library.
var plain = []string{"ld-", "libc.", "libm.", "libdl.", "librt.", "libpthread.", "libgcc_s.", "libstdc++.", "libz.", "libcrypto."}

// dependent is a file whose libraries the loader will map.
type dependent struct {
	depth int
	needs []string
	// before and after are the directories that it wants searched before and after LD_LIBRARY_PATH.
	before, after []string
}

// loader guesses what the dynamic loader of one process will do. It does not read ld.so.cache.
type loader struct {
	root    root
	machine elf.Machine
	// directories holds each one's path without links, or "" if it is missing.
	directories map[string]string
}

// Needed returns paths to the TLS libraries that the dynamic loader is likely to map into a process that has just
// run exec, those nearest to the executable first. They are to be opened like those of Files.
func Needed(pid uint32) []string { return neededIn(fmt.Sprintf("/proc/%d", pid)) }

func neededIn(proc string) (found []string) {
	l := &loader{root: root(proc + "/root"), directories: map[string]string{}}
	exePath, _ := os.Readlink(proc + "/exe") // Without it, only $ORIGIN is wrong.
	exe, ok := l.read(proc+"/exe", path.Dir(exePath))
	if !ok || len(exe.needs) == 0 {
		return nil
	}
	chosen := libraryPath(proc)
	multiarch := machines[l.machine].multiarch
	usual := []string{
		"/usr/local/lib", "/lib/" + multiarch, "/usr/lib/" + multiarch, "/lib64", "/usr/lib64", "/lib", "/usr/lib", "/usr/local/lib64",
	}

	seen := map[string]bool{}
	for queue := []dependent{exe}; len(queue) > 0; queue = queue[1:] {
		d := queue[0]
		for _, name := range d.needs {
			isTLS, last := mayHoldTLS(path.Base(name)), d.depth+1 == maxDepth
			if seen[name] || len(seen) == maxLibraries || last && !isTLS {
				continue
			}
			seen[name] = true
			p, library, ok := l.find(name, slices.Concat(d.before, exe.before, chosen, d.after, usual))
			if ok && isTLS && len(found) < maxFiles && !slices.Contains(found, p) {
				found = append(found, p)
			}
			if ok && !last {
				library.depth = d.depth + 1
				queue = append(queue, library)
			}
		}
	}
	return found
}

// find returns the first library of a name that suits the executable, and a path to it from outside the root.
func (l *loader) find(name string, directories []string) (string, dependent, bool) {
	for _, dir := range directories {
		resolved, ok := l.directories[dir]
		if !ok {
			resolved, _ = l.root.resolve("/", dir)
			l.directories[dir] = resolved
		}
		if resolved == "" {
			continue
		}
		if p, ok := l.root.resolve(resolved, name); ok {
			if d, ok := l.read(l.root.outside(p), resolved); ok {
				return l.root.outside(p), d, true
			}
		}
	}
	return "", dependent{}, false
}

// read returns what a file needs. Origin is its directory as the process sees it.
func (l *loader) read(name, origin string) (d dependent, ok bool) {
	f, err := openRegular(name)
	if err != nil {
		return d, false
	}
	defer f.Close()
	o, err := openCode(f)
	if err != nil || l.machine != elf.EM_NONE && l.machine != o.Machine() {
		return d, false
	}
	l.machine = o.Machine()
	for _, offset := range o.Needed {
		name, _ := o.DynamicString(offset, unix.NAME_MAX)
		if name != "" && !slices.ContainsFunc(plain, func(s string) bool { return strings.HasPrefix(name, s) }) {
			d.needs = append(d.needs, name)
		}
	}
	directories := func(offset uint64) []string {
		list, _ := o.DynamicString(offset, maxPathList)
		return splitDirectories(strings.NewReplacer("$ORIGIN", origin, "${ORIGIN}", origin).Replace(list))
	}
	if offset, ok := o.Dynamic[elf.DT_RUNPATH]; ok {
		d.after = directories(offset)
	} else if offset, ok := o.Dynamic[elf.DT_RPATH]; ok {
		d.before = directories(offset)
	}
	return d, true
}

// openRegular looks before it opens, as opening a device or a FIFO may have effects or wait.
func openRegular(name string) (*os.File, error) {
	handle, err := unix.Open(name, unix.O_PATH|unix.O_CLOEXEC, 0)
	if err != nil {
		return nil, err
	}
	defer unix.Close(handle)
	var stat unix.Stat_t
	if err := unix.Fstat(handle, &stat); err != nil || stat.Mode&unix.S_IFMT != unix.S_IFREG {
		return nil, fmt.Errorf("%s is not a regular file", name)
	}
	return os.OpenFile(fmt.Sprintf("/proc/self/fd/%d", handle), os.O_RDONLY|unix.O_NONBLOCK, 0)
}

func splitDirectories(list string) (directories []string) {
	for dir := range strings.SplitSeq(list, ":") {
		if path.IsAbs(dir) && len(directories) < maxDirectories {
			directories = append(directories, dir)
		}
	}
	return directories
}

func libraryPath(proc string) []string {
	f, err := os.Open(proc + "/environ")
	if err != nil {
		return nil
	}
	defer f.Close()
	environment, _ := io.ReadAll(io.LimitReader(f, maxEnvironment)) // What was read is still of use.
	for variable := range strings.SplitSeq(string(environment), "\x00") {
		if list, ok := strings.CutPrefix(variable, "LD_LIBRARY_PATH="); ok {
			return splitDirectories(list)
		}
	}
	return nil
}
