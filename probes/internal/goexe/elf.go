package goexe

import (
	"debug/elf"
	"encoding/binary"
	"errors"
	"io"
	"slices"
	"strings"

	"github.com/underspan/underspan/internal/elffile"
)

// maxRelocs bounds the relative relocations.
const maxRelocs = 1 << 26

// openImage reads the headers of an executable.
func openImage(file io.ReaderAt) (*image, error) {
	m := &image{file: file}
	var err error
	switch m.elf, err = elffile.Open(m); {
	case err == nil:
		m.relocs, m.nRelocs = m.elf.Dynamic[elf.DT_RELA], min(m.elf.Dynamic[elf.DT_RELACOUNT], maxRelocs)
		return m, nil
	case m.err == nil || errors.Is(err, elffile.ErrForeign):
		return nil, ErrNotGo
	}
	return nil, m.err
}

// sections returns the allocated sections by name. They are only hints, so a table that cannot be read is no failure.
func (m *image) sections() map[string]extent {
	if m.err != nil {
		return nil
	}
	found := map[string]extent{}
	for name, s := range m.elf.Sections() {
		found[name] = extent{s.Addr, s.Size}
	}
	m.err = nil
	return found
}

// writable returns the writable segments, last first: the linker's own data follows the read-only
// relocated kind.
func (m *image) writable() (extents []extent) {
	for _, s := range slices.Backward(m.elf.Loads) {
		if elf.ProgFlag(s.Flags)&elf.PF_W != 0 {
			extents = append(extents, extent{s.Vaddr, s.Filesz})
		}
	}
	return extents
}

// where returns the first of the named sections that exists or, if there are no sections at all, the
// writable segments.
func (m *image) where(sections map[string]extent, names ...string) []extent {
	if len(sections) == 0 {
		return m.writable()
	}
	for _, name := range names {
		if e, ok := sections[name]; ok {
			return []extent{e}
		}
	}
	return nil
}

// buildInfo returns the toolchain's version, or "" if there is none, and the path of the main module if that is known.
func (m *image) buildInfo(sections map[string]extent) (version, module string) {
	const (
		magic      = "\xff Go buildinf:"
		headerSize = 32
		// inline is the flag for a version that follows the header, in place of a pointer to one.
		flagsAt, inline = 15, 2
		maxVersion      = 127
	)
	at := m.scan(m.where(sections, ".go.buildinfo"), 16, headerSize, func(_ uint64, p []byte) bool {
		return string(p[:len(magic)]) == magic
	})
	if at == 0 {
		return "", ""
	}
	var text, size uint64
	if m.bytes(at+flagsAt, 1)[0]&inline != 0 {
		var n int
		size, n = binary.Uvarint(m.bytes(at+headerSize, 2))
		text = at + headerSize + uint64(n)
		module = m.mainModule(text + size)
	} else {
		header := m.pointer(at + 16)
		text, size = m.pointer(header), m.word(header+8)
	}
	// The version is shown to people, so only printable ASCII is kept.
	return strings.Map(func(r rune) rune {
		if r < ' ' || r > '~' {
			return -1
		}
		return r
	}, string(m.bytes(text, min(size, maxVersion)))), module
}

// mainModule reads the list of modules, which is a length and then lines of text.
func (m *image) mainModule(at uint64) string {
	const maxText = 1024
	if !m.has(at, binary.MaxVarintLen32) {
		return ""
	}
	size, n := binary.Uvarint(m.bytes(at, binary.MaxVarintLen32))
	if size = min(size, maxText); n <= 0 || !m.has(at+uint64(n), size) {
		return ""
	}
	_, rest, _ := strings.Cut(string(m.bytes(at+uint64(n), size)), "\nmod\t")
	path, _, _ := strings.Cut(rest, "\t")
	return path
}

// codeStart returns the lowest address of code, which the kernel notes for each process.
func (m *image) codeStart() uint64 {
	code, err := m.elf.Code()
	if err != nil {
		m.fail("%w", err)
	}
	return code.Vaddr
}
