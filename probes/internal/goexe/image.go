package goexe

import (
	"debug/elf"
	"encoding/binary"
	"errors"
	"fmt"
	"io"
	"sort"

	"github.com/underspan/underspan/internal/elffile"
)

const (
	// maxRead bounds the bytes read from one file, and maxPeeks the reads, cached ones too. Together they
	// bound the time taken.
	maxRead  = 256 << 20
	maxPeeks = 8 << 20
	// This cache is all of the file that is ever in memory.
	blockSize, blocks = 16 << 10, 64
	// relocSize is that of an elf.Rela64.
	relocSize = 24
)

var le = binary.LittleEndian

// image reads an executable by link-time address, through a cache, as its tables are read a word at a time.
// After a failure err is set and all reads give zeros, so callers check it once.
type image struct {
	file        io.ReaderAt
	err         error
	read, peeks int
	// unreadable says that the latest read of the file failed, which is no matter of understanding it.
	unreadable bool
	// cache holds block n at index n%blocks.
	cache [blocks]block

	elf *elffile.File
	// relocs is the address of the nRelocs relative relocations, which are sorted.
	relocs, nRelocs uint64
	// visited remembers relocations, as searches share their first steps and those lie far apart.
	visited [1021]struct{ index, addr uint64 }
}

type block struct {
	number uint64
	data   []byte
}

// extent is a range of addresses.
type extent struct{ start, size uint64 }

func (m *image) fail(format string, args ...any) {
	if m.err == nil {
		m.err = fmt.Errorf(format, args...)
	}
}

// peek returns the bytes from a file offset to the end of their block, at least one unless it fails.
// They are valid until the next read.
func (m *image) peek(offset uint64) []byte {
	if m.err != nil {
		return nil
	}
	p := m.fetch(offset)
	m.unreadable = m.err != nil
	return p
}

func (m *image) fetch(offset uint64) []byte {
	if m.peeks++; m.peeks > maxPeeks {
		m.fail("gave up after %d reads", maxPeeks)
		return nil
	}
	number := offset / blockSize
	b := &m.cache[number%blocks]
	if b.data == nil || b.number != number {
		if m.read += blockSize; m.read > maxRead {
			m.fail("gave up after reading %d MiB", maxRead>>20)
			return nil
		}
		if b.data == nil {
			b.data = make([]byte, blockSize)
		}
		n, err := m.file.ReadAt(b.data[:blockSize], int64(number*blockSize))
		if err != nil && !errors.Is(err, io.EOF) {
			m.fail("read at offset %#x: %w", offset, err)
			return nil
		}
		b.number, b.data = number, b.data[:n]
	}
	if offset%blockSize >= uint64(len(b.data)) {
		m.fail("offset %#x is past the end of the file: %w", offset, io.ErrUnexpectedEOF)
		return nil
	}
	return b.data[offset%blockSize:]
}

// copyAt fills p from a file offset.
func (m *image) copyAt(p []byte, offset uint64) {
	for len(p) > 0 && m.err == nil {
		n := copy(p, m.peek(offset))
		p, offset = p[n:], offset+uint64(n)
	}
	clear(p)
}

// ReadAt lets package elffile read through the cache.
func (m *image) ReadAt(p []byte, offset int64) (int, error) {
	if m.copyAt(p, uint64(offset)); m.err != nil {
		return 0, m.err
	}
	return len(p), nil
}

func (m *image) has(addr, size uint64) bool {
	_, ok := m.elf.Locate(addr, size, 0)
	return ok
}

// offset returns the file offset of a range of addresses, which one segment with these flags has to hold.
func (m *image) offset(addr, size uint64, flags elf.ProgFlag) uint64 {
	offset, err := m.elf.Offset(addr, size, flags)
	if m.err == nil {
		m.err = err
	}
	return offset
}

// bytes returns a copy of n bytes. The caller bounds n.
func (m *image) bytes(addr, n uint64) []byte {
	p := make([]byte, n)
	m.copyAt(p, m.offset(addr, n, 0))
	return p
}

func (m *image) uint32At(offset uint64) uint32 {
	var p [4]byte
	m.copyAt(p[:], offset)
	return le.Uint32(p[:])
}

func (m *image) uint32(addr uint64) uint32 { return m.uint32At(m.offset(addr, 4, 0)) }

func (m *image) word(addr uint64) uint64 {
	var p [8]byte
	m.copyAt(p[:], m.offset(addr, 8, 0))
	return le.Uint64(p[:])
}

// pointer reads a word that holds an address. Where a relocation sets it, the word itself may be zero
// (LLD) or wrong (GNU ld, in a static PIE for arm64).
func (m *image) pointer(addr uint64) uint64 {
	const addendAt = 16
	i := uint64(sort.Search(int(m.nRelocs), func(i int) bool { return m.relocated(uint64(i)) >= addr }))
	if i < m.nRelocs && m.relocated(i) == addr {
		return m.word(m.relocs + i*relocSize + addendAt)
	}
	return m.word(addr)
}

// relocated returns the address that relocation i sets.
func (m *image) relocated(i uint64) uint64 {
	known := &m.visited[i%uint64(len(m.visited))]
	if known.addr == 0 || known.index != i {
		known.index, known.addr = i, m.word(m.relocs+i*relocSize)
	}
	return known.addr
}

// scan calls match at each multiple of align in the extents, with the size bytes that start there, and
// returns the first address that it accepts, or 0.
func (m *image) scan(extents []extent, align, size uint64, match func(addr uint64, p []byte) bool) uint64 {
	buf := make([]byte, blockSize+size)
	for _, e := range extents {
		for at := -e.start % align; at < e.size && m.err == nil; at += blockSize {
			p := buf[:min(uint64(len(buf)), e.size-at)]
			m.copyAt(p, m.offset(e.start+at, uint64(len(p)), 0))
			for i := uint64(0); i < blockSize && i+size <= uint64(len(p)); i += align {
				if addr := e.start + at + i; match(addr, p[i:i+size]) {
					return addr
				}
			}
		}
	}
	return 0
}
