package elffile

import (
	"debug/elf"
	"errors"
	"fmt"
	"sort"
)

// ErrNoBounds says that an address is in no function that the file describes.
var ErrNoBounds = errors.New("neither .eh_frame nor a symbol gives the bounds of the code")

// Extent is the addresses of a function, or of a part that the compiler moved out of one.
type Extent struct{ Start, End uint64 }

// Has reports whether an address is among them.
func (e Extent) Has(addr uint64) bool { return e.Start <= addr && addr < e.End }

// Bounds returns the function that holds an address.
func (f *File) Bounds(addr uint64) (Extent, error) {
	found, err := f.unwindBounds(addr)
	for _, kind := range []elf.SectionType{elf.SHT_SYMTAB, elf.SHT_DYNSYM} {
		if err != nil || found.Has(addr) {
			break
		}
		symbols, _ := f.symbolTable(kind)
		err = f.records(symbols, func(p []byte) {
			if s := parseSymbol(p); s.Function && (Extent{s.Addr, s.Addr + s.Size}).Has(addr) {
				found = Extent{s.Addr, s.Addr + s.Size}
			}
		})
	}
	if err == nil && !found.Has(addr) {
		err = fmt.Errorf("%w at %#x", ErrNoBounds, addr)
	}
	return found, err
}

// unwindBounds returns the last function in .eh_frame_hdr that starts at or before an address. It knows only the
// encodings that linkers use for the small code model, and otherwise finds nothing.
func (f *File) unwindBounds(addr uint64) (Extent, error) {
	const (
		// The version, and the encodings of the pointer to .eh_frame, of the count and of the table.
		usual                 = "\x01\x1b\x03\x3b"
		headerSize, entrySize = 12, 8
	)
	if f.unwind.Filesz < headerSize {
		return Extent{}, nil
	}
	header, err := f.Read(f.unwind.Off, headerSize)
	if err != nil || string(header[:len(usual)]) != usual {
		return Extent{}, err
	}
	count := min(uint64(le.Uint32(header[8:])), (f.unwind.Filesz-headerSize)/entrySize)
	entry := func(i int) (start, description uint64) {
		var p [entrySize]byte
		if err == nil {
			err = f.fill(p[:], f.unwind.Off+headerSize+uint64(i)*entrySize)
		}
		return relative(f.unwind.Vaddr, p[:]), relative(f.unwind.Vaddr, p[4:])
	}
	after := sort.Search(int(count), func(i int) bool {
		start, _ := entry(i)
		return start > addr
	})
	if after == 0 {
		return Extent{}, err
	}
	start, description := entry(after - 1)
	if err != nil {
		return Extent{}, err
	}
	// A description has its length, its CIE, the start and the size. If the start reads right as four relative
	// bytes, then that is the encoding which the CIE gives.
	p, err := f.Load(description, 16, 0)
	if err != nil || relative(description+8, p[8:]) != start {
		return Extent{}, err
	}
	return Extent{start, start + uint64(le.Uint32(p[12:]))}, nil
}

func relative(base uint64, p []byte) uint64 { return base + uint64(int32(le.Uint32(p))) }
