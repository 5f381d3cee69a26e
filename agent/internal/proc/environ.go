package proc

import (
	"bytes"
	"encoding/binary"
	"fmt"
	"io"
	"os"
	"path"
	"regexp"
	"slices"
	"strconv"
	"strings"

	"github.com/prometheus/procfs"

	"github.com/underspan/underspan/internal/elffile"
)

// Bounds on the variables that are read from a process's memory.
const maxVariables, maxVariable = 1024, 4096

var libcName = regexp.MustCompile(`^(libc[.-]|ld-musl-)`)

// MovedEnviron returns the variables of a process that has moved them to make room for a title: those that it has now, and
// then, if they can still be found, those that it was started with. They may hold secrets.
func MovedEnviron(pid uint32) []string {
	memory, err := os.Open(Path(pid, "mem"))
	if err != nil {
		return nil
	}
	defer func() { _ = memory.Close() }()
	// nginx repoints the array that the kernel made, and later gives its workers a nearly empty one.
	return slices.Concat(stringsAt(memory, wordAt(memory, environAddress(pid))), stringsAt(memory, firstEnviron(pid, memory)))
}

// environAddress returns where the C library's variable environ lies, or 0. An executable that uses it has its own copy.
func environAddress(pid uint32) uint64 {
	p, err := procfs.NewProc(int(pid))
	if err != nil {
		return 0
	}
	mappings, _ := p.ProcMaps()
	exe := Exe(pid)
	for _, isExe := range []bool{true, false} {
		i := slices.IndexFunc(mappings, func(m *procfs.ProcMap) bool {
			name := strings.TrimSuffix(m.Pathname, " (deleted)")
			return m.Offset == 0 && (isExe && name == exe || !isExe && libcName.MatchString(path.Base(name)))
		})
		if i < 0 {
			continue
		}
		if offset, found := environOffset(pid, mappings[i], isExe); found {
			return uint64(mappings[i].StartAddr) + offset
		}
	}
	return 0
}

// environOffset returns how far environ lies from the start of a mapped file.
func environOffset(pid uint32, mapping *procfs.ProcMap, isExe bool) (uint64, bool) {
	name := fmt.Sprintf("map_files/%x-%x", mapping.StartAddr, mapping.EndAddr)
	if isExe {
		name = "exe"
	}
	file, err := os.Open(Path(pid, name))
	if err != nil {
		// Only CAP_SYS_ADMIN opens map_files. A library that has been replaced is not found by its name.
		byName, err := Root(pid).Open(mapping.Pathname)
		if err != nil {
			return 0, false
		}
		file = byName.(*os.File)
	}
	defer func() { _ = file.Close() }()
	image, err := elffile.Open(file)
	if err != nil || len(image.Loads) == 0 {
		return 0, false
	}
	symbols, _ := image.Exported("environ", "__environ")
	for _, symbol := range symbols {
		return symbol.Addr - (image.Loads[0].Vaddr - image.Loads[0].Off), true
	}
	return 0, false
}

// firstEnviron returns the address of the array that follows argc and argv at the base of the stack, or 0.
func firstEnviron(pid uint32, memory io.ReaderAt) uint64 {
	const startStack = 25 // counted from the field after the name
	stat, _ := os.ReadFile(Path(pid, "stat"))
	fields := strings.Fields(string(stat[bytes.LastIndexByte(stat, ')')+1:]))
	if len(fields) <= startStack {
		return 0
	}
	base, _ := strconv.ParseUint(fields[startStack], 10, 64)
	count := wordAt(memory, base)
	if count == 0 || count > maxBlock {
		return 0
	}
	return base + WordSize*(count+2)
}

// wordAt returns 0 for an address that cannot be read.
func wordAt(memory io.ReaderAt, address uint64) uint64 {
	var word [WordSize]byte
	_, _ = memory.ReadAt(word[:], int64(address))
	return binary.LittleEndian.Uint64(word[:])
}

// stringsAt follows an array of pointers up to its NULL, and leaves out the strings that are empty or too long.
func stringsAt(memory io.ReaderAt, array uint64) (all []string) {
	buffer := make([]byte, maxVariable)
	for i := range uint64(maxVariables) {
		address := wordAt(memory, array+WordSize*i)
		if address == 0 {
			break
		}
		n, _ := memory.ReadAt(buffer, int64(address))
		if end := bytes.IndexByte(buffer[:n], 0); end > 0 {
			all = append(all, string(buffer[:end]))
		}
	}
	return all
}
