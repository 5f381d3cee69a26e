// Package elffile reads a 64-bit little-endian program or library, of which nothing is trusted. Package debug/elf has no
// bounds, reads whole tables into memory, and inflates those that are compressed.
//
// An address is the file's own, before it is loaded. An offset is a place in the file.
package elffile

import (
	"bytes"
	"debug/elf"
	"encoding/binary"
	"errors"
	"fmt"
	"io"
	"math"
	"slices"
)

// Bounds on what one file may cost.
const (
	maxBytes        = 512 << 20
	maxReads        = 1 << 16
	maxSegments     = 64
	maxSections     = 1024
	maxSectionNames = 16 << 10
	maxDynamic      = 512
	maxNeeded       = 64
	// maxName is longer than the name of any section or symbol that is looked for.
	maxName = 64
)

var (
	le = binary.LittleEndian

	// ErrForeign says that a file is of another kind.
	ErrForeign = errors.New("not a 64-bit little-endian ELF program or library")
	// ErrTooBig says that a File has been read as much as it may be.
	ErrTooBig = fmt.Errorf("gave up after %d MiB or %d reads", maxBytes>>20, maxReads)
)

// File is read and never mapped, as it may shrink. It is not safe for concurrent use.
type File struct {
	Header elf.Header64
	// Loads are the segments that the loader maps.
	Loads []elf.Prog64
	// Dynamic holds the dynamic table but for its DT_NEEDED entries, which are in Needed as offsets of strings.
	Dynamic map[elf.DynTag]uint64
	Needed  []uint64

	file         io.ReaderAt
	bytes, reads uint64
	// unwind is the header of .eh_frame, if there is one.
	unwind elf.Prog64
}

// Open reads the headers.
func Open(file io.ReaderAt) (*File, error) {
	f := &File{file: file, Dynamic: map[elf.DynTag]uint64{}}
	h := &f.Header
	if err := f.decode(h, 0); err != nil && !errors.Is(err, io.EOF) && !errors.Is(err, io.ErrUnexpectedEOF) {
		return nil, err
	}
	const ident = elf.ELFMAG + string(rune(elf.ELFCLASS64)) + string(rune(elf.ELFDATA2LSB))
	if string(h.Ident[:len(ident)]) != ident || elf.Type(h.Type) != elf.ET_EXEC && elf.Type(h.Type) != elf.ET_DYN {
		return nil, ErrForeign
	}
	if h.Phnum > maxSegments {
		return nil, fmt.Errorf("it has %d segments, and %d is the limit", h.Phnum, maxSegments)
	}
	segments := make([]elf.Prog64, h.Phnum)
	if err := f.decode(segments, h.Phoff); err != nil {
		return nil, err
	}
	var dynamic elf.Prog64
	for _, s := range segments {
		switch elf.ProgType(s.Type) {
		case elf.PT_LOAD:
			f.Loads = append(f.Loads, s)
		case elf.PT_GNU_EH_FRAME:
			f.unwind = s
		case elf.PT_DYNAMIC:
			dynamic = s
		}
	}
	entries, err := f.Read(dynamic.Off, min(dynamic.Filesz, 16*maxDynamic))
	if err != nil {
		return nil, err
	}
	for ; len(entries) >= 16 && le.Uint64(entries) != uint64(elf.DT_NULL); entries = entries[16:] {
		tag, value := elf.DynTag(le.Uint64(entries)), le.Uint64(entries[8:])
		if tag != elf.DT_NEEDED {
			f.Dynamic[tag] = value
		} else if len(f.Needed) < maxNeeded {
			f.Needed = append(f.Needed, value)
		}
	}
	return f, nil
}

// Machine returns the architecture.
func (f *File) Machine() elf.Machine { return elf.Machine(f.Header.Machine) }

func (f *File) fill(p []byte, offset uint64) error {
	f.reads++
	if f.bytes += uint64(len(p)); f.bytes > maxBytes || f.reads > maxReads {
		return ErrTooBig
	}
	if n, err := f.file.ReadAt(p, int64(min(offset, math.MaxInt64/2))); n < len(p) {
		return fmt.Errorf("read %d bytes at offset %#x: %w", len(p), offset, err)
	}
	return nil
}

// Read returns size bytes from an offset. The caller bounds size.
func (f *File) Read(offset, size uint64) ([]byte, error) {
	p := make([]byte, size)
	if err := f.fill(p, offset); err != nil {
		return nil, err
	}
	return p, nil
}

// decode fills a value of fixed size from an offset.
func (f *File) decode(v any, offset uint64) error {
	p, err := f.Read(offset, uint64(binary.Size(v)))
	if err == nil {
		_, err = binary.Decode(p, le, v)
	}
	return err
}

// Region is a part of the file.
type Region struct{ Offset, Size uint64 }

// Locate returns the offset of a range of addresses, if one segment with these flags has it all.
func (f *File) Locate(addr, size uint64, flags elf.ProgFlag) (offset uint64, ok bool) {
	r, ok := f.rest(addr, size, flags)
	return r.Offset, ok
}

// rest returns the part of the file from an address to the end of a segment that has size bytes there.
func (f *File) rest(addr, size uint64, flags elf.ProgFlag) (Region, bool) {
	for i := range f.Loads {
		s := &f.Loads[i]
		if in := addr - s.Vaddr; addr >= s.Vaddr && in <= s.Filesz && size <= s.Filesz-in && elf.ProgFlag(s.Flags)&flags == flags {
			return Region{s.Off + in, s.Filesz - in}, true
		}
	}
	return Region{}, false
}

// From returns the part of the file from an address to the end of its segment, which must have these flags.
func (f *File) From(addr uint64, flags elf.ProgFlag) (Region, error) {
	r, ok := f.rest(addr, 1, flags)
	if !ok {
		return r, fmt.Errorf("no fit segment holds address %#x", addr)
	}
	return r, nil
}

// Offset is Locate for a range that has to be there.
func (f *File) Offset(addr, size uint64, flags elf.ProgFlag) (uint64, error) {
	offset, ok := f.Locate(addr, size, flags)
	if !ok {
		return 0, fmt.Errorf("no segment holds the %d bytes at %#x", size, addr)
	}
	return offset, nil
}

// Load returns size bytes from an address. The caller bounds size.
func (f *File) Load(addr, size uint64, flags elf.ProgFlag) ([]byte, error) {
	offset, err := f.Offset(addr, size, flags)
	if err != nil {
		return nil, err
	}
	return f.Read(offset, size)
}

// Code returns the first executable segment, whose address the kernel notes for each process.
func (f *File) Code() (elf.Prog64, error) {
	i := slices.IndexFunc(f.Loads, func(s elf.Prog64) bool { return elf.ProgFlag(s.Flags)&elf.PF_X != 0 })
	if i < 0 {
		return elf.Prog64{}, errors.New("it has no code")
	}
	return f.Loads[i], nil
}

// sectionHeaders returns nil if they are unusable. A program runs without them, so that is no failure.
func (f *File) sectionHeaders() []elf.Section64 {
	headers := make([]elf.Section64, min(f.Header.Shnum, maxSections))
	if f.decode(headers, f.Header.Shoff) != nil {
		return nil
	}
	return headers
}

// Sections returns the allocated sections by name, or none if their headers are unusable.
func (f *File) Sections() map[string]elf.Section64 {
	headers := f.sectionHeaders()
	if int(f.Header.Shstrndx) >= len(headers) {
		return nil
	}
	table := headers[f.Header.Shstrndx]
	names, _ := f.Read(table.Off, min(table.Size, maxSectionNames)) // Without them, none has a name.
	found := map[string]elf.Section64{}
	for _, s := range headers {
		if name := nameAt(names, s.Name); s.Addr != 0 && name != nil {
			found[string(name)] = s
		}
	}
	return found
}

// nameAt returns a name in a table of strings, or nil if it lies outside.
func nameAt(table []byte, offset uint32) []byte {
	if uint64(offset) >= uint64(len(table)) {
		return nil
	}
	name := table[offset:]
	name, _, _ = bytes.Cut(name[:min(len(name), maxName)], []byte{0})
	return name
}

// DynamicString returns a string of the dynamic table, cut off at limit bytes.
func (f *File) DynamicString(offset, limit uint64) (string, error) {
	r, err := f.From(f.Dynamic[elf.DT_STRTAB]+offset, 0)
	if err != nil {
		return "", err
	}
	p, err := f.Read(r.Offset, min(r.Size, limit))
	p, _, _ = bytes.Cut(p, []byte{0})
	return string(p), err
}
