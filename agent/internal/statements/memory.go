package statements

import (
	"encoding/binary"
	"os"
	"strings"

	"github.com/prometheus/procfs"

	"github.com/underspan/underspan/agent/internal/proc"
)

// These bound one search: the address space that is looked at, the resident part of it that is read, and the pointers
// that are followed.
const (
	maxMapped   = 64 << 30
	maxResident = 1 << 30
	maxFollowed = 1 << 20
)

const (
	wordSize = 8
	// recordSize is how much of an object a search looks at.
	recordSize = 5 * wordSize
	// batchPages is how many are read at once, which is how long the process may wait to change its mappings.
	batchPages = 64
)

// memory is that of a running process. Anything in it may change at any time.
type memory struct {
	bytes, pages *os.File
	heaps        []*procfs.ProcMap
	followed     int
}

func openMemory(pid uint32) (*memory, error) {
	p, err := procfs.NewProc(int(pid))
	if err != nil {
		return nil, err
	}
	mappings, err := p.ProcMaps()
	if err != nil {
		return nil, err
	}
	m := new(memory)
	for _, mapping := range mappings {
		name := mapping.Pathname
		if mapping.Perms.Write && mapping.Perms.Private && (name == "" || name == "[heap]" || strings.HasPrefix(name, "[anon:")) {
			m.heaps = append(m.heaps, mapping)
		}
	}
	if m.bytes, err = os.Open(proc.Path(pid, "mem")); err != nil {
		return nil, err
	}
	if m.pages, err = os.Open(proc.Path(pid, "pagemap")); err != nil {
		m.bytes.Close()
		return nil, err
	}
	return m, nil
}

func (m *memory) close() {
	m.bytes.Close()
	m.pages.Close()
}

func word(data []byte, index int) uint64 { return binary.LittleEndian.Uint64(data[index*wordSize:]) }

func isPointer(value uint64) bool { return value >= 1<<16 && value < 1<<48 }

// read returns nil unless all of the bytes can be read.
func (m *memory) read(address uint64, size int) []byte {
	if m.followed++; m.followed > maxFollowed || !isPointer(address) {
		return nil
	}
	data := make([]byte, size)
	if _, err := m.bytes.ReadAt(data, int64(address)); err != nil {
		return nil
	}
	return data
}

// scan shows visit the recordSize bytes at each word of the heaps. It leaves out the pages that are not resident, so as
// not to make them so.
func (m *memory) scan(visit func(address uint64, record []byte)) {
	page := uint64(os.Getpagesize())
	entries, buffer := make([]byte, batchPages*wordSize), make([]byte, batchPages*page+recordSize)
	isResident := func(i uint64) bool { return word(entries, int(i))>>63 != 0 }
	var mapped, resident uint64
	for _, heap := range m.heaps {
		for batch := uint64(heap.StartAddr); batch < uint64(heap.EndAddr); batch += batchPages * page {
			count := min(batchPages, (uint64(heap.EndAddr)-batch)/page)
			if mapped += count * page; mapped > maxMapped || resident > maxResident || m.followed > maxFollowed {
				return
			}
			if _, err := m.pages.ReadAt(entries[:count*wordSize], int64(batch/page*wordSize)); err != nil {
				return
			}
			for first, end := uint64(0), uint64(0); first < count; first = end + 1 {
				for end = first; end < count && isResident(end); {
					end++
				}
				if end == first {
					continue
				}
				// A record may reach into the next batch, and a mapping may have gone.
				start, size := batch+first*page, (end-first)*page
				if end == count {
					size += recordSize - wordSize
				}
				n, _ := m.bytes.ReadAt(buffer[:size], int64(start))
				for at := 0; at+recordSize <= n; at += wordSize {
					visit(start+uint64(at), buffer[at:at+recordSize])
				}
				resident += size
			}
		}
	}
}
