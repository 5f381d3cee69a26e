package tlslib

import (
	"debug/elf"
	"io"
	"maps"
	"slices"

	"github.com/underspan/underspan/internal/elffile"
)

// Binary lends this package's walk through machine code to those that probe other native code.
type Binary struct {
	*elffile.File
	p *program
}

// OpenBinary reads the headers of a program or library.
func OpenBinary(file io.ReaderAt) (*Binary, error) {
	p, err := openCode(file)
	if err != nil {
		return nil, err
	}
	return &Binary{p.File, p}, nil
}

// Entry returns the file offset of the cheapest site at which a function has its first four arguments in place.
func (b *Binary) Entry(function uint64) (uint64, error) {
	w, _ := b.p.follow(function, nil) // The site is near the start, so the rest need not be understood.
	site, _, err := w.entry()
	if err != nil {
		return 0, err
	}
	r, err := b.From(site, elf.PF_X)
	return r.Offset, err
}

// Returns gives the file offsets of all instructions by which a function returns.
func (b *Binary) Returns(function uint64) ([]uint64, error) {
	w, err := b.p.follow(function, nil)
	if err != nil {
		return nil, err
	}
	var offsets []uint64
	for _, addr := range slices.Sorted(maps.Keys(w.returns)) {
		r, err := b.From(addr, elf.PF_X)
		if err != nil {
			return nil, err
		}
		offsets = append(offsets, r.Offset)
	}
	return offsets, nil
}
