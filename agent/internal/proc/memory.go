package proc

import (
	"encoding/binary"
	"os"
	"strings"

	"github.com/prometheus/procfs"
)

// These bound one search: the address space that is looked at, the resident part of it that is read, and the pointers
// that are followed.
const (
	maxMapped   = 64 << 30
	maxResident = 1 << 30
	maxFollowed = 1 << 20
)

const (
	// WordSize is that of a pointer.
	WordSize = 8
	// RecordSize is how much of an object a search looks at.
	RecordSize = 5 * WordSize
	// batchPages is how many are read at once, which is how long the process may wait to change its mappings.
	batchPages = 64
)

// Memory is that of a running process. Anything in it may change at any time.
type Memory struct {
	bytes, pages *os.File
	heaps        []*procfs.ProcMap
	followed     int
}

// OpenMemory is for one search, and must be followed by Close.
func OpenMemory(pid uint32) (*Memory, error) {
	p, err := procfs.NewProc(int(pid))
	if err != nil {
		return nil, err
	}
	mappings, err := p.ProcMaps()
	if err != nil {
		return nil, err
	}
	m := new(Memory)
	for _, mapping := range mappings {
		name := mapping.Pathname
		if mapping.Perms.Write && mapping.Perms.Private && (name == "" || name == "[heap]" || strings.HasPrefix(name, "[anon:")) {
			m.heaps = append(m.heaps, mapping)
		}
	}
	if m.bytes, err = os.Open(Path(pid, "mem")); err != nil {
		return nil, err
	}
	if m.pages, err = os.Open(Path(pid, "pagemap")); err != nil {
		m.bytes.Close()
		return nil, err
	}
	return m, nil
}

// Close ends the search.
func (m *Memory) Close() {
	m.bytes.Close()
	m.pages.Close()
}

// Word returns one of the words in data.
func Word(data []byte, index int) uint64 { return binary.LittleEndian.Uint64(data[index*WordSize:]) }

// IsPointer reports whether a value may be an address.
func IsPointer(value uint64) bool { return value >= 1<<16 && value < 1<<48 }

// Read returns nil unless all of the bytes can be read.
func (m *Memory) Read(address uint64, size int) []byte {
	if m.followed++; m.followed > maxFollowed || !IsPointer(address) {
		return nil
	}
	data := make([]byte, size)
	if _, err := m.bytes.ReadAt(data, int64(address)); err != nil {
		return nil
	}
	return data
}

// Scan shows visit the RecordSize bytes at each word of the heaps. It leaves out the pages that are not resident, so as
// not to make them so.
func (m *Memory) Scan(visit func(address uint64, record []byte)) {
	page := uint64(os.Getpagesize())
	entries, buffer := make([]byte, batchPages*WordSize), make([]byte, batchPages*page+RecordSize)
	isResident := func(i uint64) bool { return Word(entries, int(i))>>63 != 0 }
	var mapped, resident uint64
	for _, heap := range m.heaps {
		for batch := uint64(heap.StartAddr); batch < uint64(heap.EndAddr); batch += batchPages * page {
			count := min(batchPages, (uint64(heap.EndAddr)-batch)/page)
			if mapped += count * page; mapped > maxMapped || resident > maxResident || m.followed > maxFollowed {
				return
			}
			if _, err := m.pages.ReadAt(entries[:count*WordSize], int64(batch/page*WordSize)); err != nil {
				return
			}
			var end uint64
			for first := uint64(0); first < count; first = end + 1 {
				for end = first; end < count && isResident(end); {
					end++
				}
				if end == first {
					continue
				}
				// A record may reach into the next batch, and a mapping may have gone.
				start, size := batch+first*page, (end-first)*page
				if end == count {
					size += RecordSize - WordSize
				}
				n, _ := m.bytes.ReadAt(buffer[:size], int64(start))
				for at := 0; at+RecordSize <= n; at += WordSize {
					visit(start+uint64(at), buffer[at:at+RecordSize])
				}
				resident += size
			}
		}
	}
}
