package harness

import (
	"bytes"
	"cmp"
	"debug/elf"
	"errors"
	"fmt"
	"maps"
	"os"
	"path/filepath"
	"regexp"
	"slices"
	"strconv"
	"strings"
	"testing"

	"github.com/cilium/ebpf"
	"github.com/cilium/ebpf/link"
)

// Object is a BPF object, by its ID. The kernel does not reuse IDs until they wrap around.
type Object struct {
	// Kind is "prog", "map" or "link".
	Kind string
	ID   uint32
}

// Objects are those of one or more agents. Other agents on the machine have theirs, so none is found by listing.
type Objects []Object

var objectID = regexp.MustCompile(`(?m)^(prog|map|link)_id:\s*(\d+)$`)

// Objects returns what the agent holds open, and the maps that its programs use.
func (a *Agent) Objects(t *testing.T) Objects {
	t.Helper()
	return ObjectsOf(t, a.PID)
}

// ObjectsOf is Objects for any processes, which must hold some.
func ObjectsOf(t *testing.T, pids ...int) Objects {
	t.Helper()
	var descriptors []string
	for _, pid := range pids {
		descriptors = append(descriptors, descriptorsOf(t, pid)...)
	}
	found := map[Object]bool{}
	for _, descriptor := range descriptors {
		info, _ := os.ReadFile(descriptor) // A socket may have been closed since.
		for _, m := range objectID.FindAllStringSubmatch(string(info), -1) {
			id, err := strconv.ParseUint(m[2], 10, 32)
			Check(t, err)
			found[Object{m[1], uint32(id)}] = true
			if m[1] == "prog" {
				for _, id := range mapsOf(t, ebpf.ProgramID(id)) {
					found[Object{"map", uint32(id)}] = true
				}
			}
		}
	}
	if len(found) == 0 {
		t.Fatal("no BPF object is held by the processes ", pids)
	}
	return slices.Collect(maps.Keys(found))
}

func mapsOf(t *testing.T, id ebpf.ProgramID) []ebpf.MapID {
	t.Helper()
	program, err := ebpf.NewProgramFromID(id)
	Check(t, err)
	defer program.Close()
	info, err := program.Info()
	Check(t, err)
	ids, _ := info.MapIDs()
	return ids
}

// descriptorsOf returns the files that describe a process's descriptors.
func descriptorsOf(t *testing.T, pid int) []string {
	t.Helper()
	files, err := filepath.Glob(fmt.Sprintf("/proc/%d/fdinfo/*", pid))
	Check(t, err)
	return files
}

// Gone returns an error that names the objects that still exist.
func (objects Objects) Gone() error {
	var left []string
	// Nothing is opened, since opening a program array while the kernel clears it makes some kernels keep it.
	for _, o := range objects {
		next, err := nextID(o.Kind, o.ID-1)
		if err == nil && next == o.ID {
			left = append(left, fmt.Sprint(o))
		} else if err != nil && !errors.Is(err, os.ErrNotExist) {
			return err
		}
	}
	if left != nil {
		return fmt.Errorf("%d of %d BPF objects are left, such as %v", len(left), len(objects), left[:min(20, len(left))])
	}
	return nil
}

// Usage counts the agent's descriptors, and the entries of each of its maps that does not evict by itself.
func (a *Agent) Usage(t *testing.T) map[string]int {
	t.Helper()
	usage := map[string]int{"descriptors": len(descriptorsOf(t, a.PID))}
	for _, o := range a.Objects(t) {
		if o.Kind != "map" {
			continue
		}
		m, err := ebpf.NewMapFromID(ebpf.MapID(o.ID))
		Check(t, err)
		info, err := m.Info()
		Check(t, err)
		if info.Type == ebpf.Hash || info.Type == ebpf.SockHash || slices.Contains(stateMaps, info.Name) {
			usage[info.Name] += countKeys(t, m)
		}
		m.Close()
	}
	return usage
}

// stateMaps must be emptied by the agent whatever their type, as eviction would hit live entries too.
var stateMaps = []string{"us_conns", "us_procs", "us_threads"}

func countKeys(t *testing.T, m *ebpf.Map) (n int) {
	t.Helper()
	// The walk starts over when its key is deleted, so the count may be high while entries go.
	for key := any(nil); n < int(m.MaxEntries()); n++ {
		next, err := m.NextKeyBytes(key)
		Check(t, err)
		if next == nil {
			break
		}
		key = next
	}
	return n
}

// Memory returns the bytes of anonymous memory that the process has in use.
func (p *Process) Memory(t *testing.T) int {
	t.Helper()
	return p.kib(t, "RssAnon") << 10
}

// MiB returns one of the sizes in the process's status file, such as VmHWM.
func (p *Process) MiB(t *testing.T, field string) int {
	t.Helper()
	return p.kib(t, field) >> 10
}

func (p *Process) kib(t *testing.T, field string) (kib int) {
	t.Helper()
	_, rest, _ := strings.Cut(p.Proc(t, "status"), field+":")
	_, err := fmt.Sscan(rest, &kib)
	Check(t, err)
	return kib
}

// ForgetPeak sets VmHWM to the size that the process has now.
func (p *Process) ForgetPeak(t *testing.T) {
	t.Helper()
	Check(t, os.WriteFile(p.procPath("clear_refs"), []byte("5"), 0))
}

// Patched reports whether the code of a process differs from its executable, as it does under a uprobe. The
// executable must have a fixed address.
func (p *Process) Patched(t *testing.T) bool {
	t.Helper()
	file, err := elf.Open(p.procPath("exe"))
	Check(t, err)
	defer file.Close()
	text := file.Section(".text")
	want, err := text.Data()
	Check(t, err)

	memory, err := os.Open(p.procPath("mem"))
	Check(t, err)
	defer memory.Close()
	got := make([]byte, len(want))
	_, err = memory.ReadAt(got, int64(text.Addr))
	Check(t, err)
	return !bytes.Equal(got, want)
}

// nextID returns the lowest ID above the given one that an object of this kind has.
func nextID(kind string, after uint32) (uint32, error) {
	switch kind {
	case "prog":
		id, err := ebpf.ProgramGetNextID(ebpf.ProgramID(after))
		return uint32(id), err
	case "map":
		id, err := ebpf.MapGetNextID(ebpf.MapID(after))
		return uint32(id), err
	}
	links := link.Iterator{ID: link.ID(after)}
	defer links.Close()
	if !links.Next() {
		return 0, cmp.Or(links.Err(), os.ErrNotExist)
	}
	return uint32(links.ID), nil
}
