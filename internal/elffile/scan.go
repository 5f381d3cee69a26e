package elffile

import (
	"bytes"
	"debug/elf"
	"fmt"
)

const (
	// chunkSize is a multiple of the size of a symbol and of a relocation.
	chunkSize = 24 << 12
	maxText   = 1024
)

// chunks passes a region to visit in pieces, each with its distance from the region's start. A piece ends with
// the first overlap bytes of the next.
func (f *File) chunks(r Region, overlap uint64, visit func(at uint64, p []byte)) error {
	if r.Size > maxBytes {
		return ErrTooBig
	}
	buf := make([]byte, min(r.Size, chunkSize+overlap))
	for at := uint64(0); at < r.Size; at += chunkSize {
		p := buf[:min(uint64(len(buf)), r.Size-at)]
		if err := f.fill(p, r.Offset+at); err != nil {
			return err
		}
		visit(at, p)
	}
	return nil
}

// records passes each symbol or relocation of a table to visit.
func (f *File) records(r Region, visit func(p []byte)) error {
	return f.chunks(r, 0, func(_ uint64, p []byte) {
		for ; len(p) >= elf.Sym64Size; p = p[elf.Sym64Size:] {
			visit(p)
		}
	})
}

// scan passes the segments that have these flags to visit in pieces, each with its address.
func (f *File) scan(flags elf.ProgFlag, overlap uint64, visit func(addr uint64, p []byte)) error {
	for _, s := range f.Loads {
		if elf.ProgFlag(s.Flags)&flags != flags {
			continue
		}
		if err := f.chunks(Region{s.Off, s.Filesz}, overlap, func(at uint64, p []byte) { visit(s.Vaddr+at, p) }); err != nil {
			return err
		}
	}
	return nil
}

// Find returns the first address at which each of the texts occurs. None may be longer than 1 KiB.
func (f *File) Find(texts ...string) (map[string]uint64, error) {
	found := map[string]uint64{}
	return found, f.scan(0, maxText, func(addr uint64, p []byte) {
		for _, text := range texts {
			if i := bytes.Index(p, []byte(text)); i >= 0 && found[text] == 0 {
				found[text] = addr + uint64(i)
			}
		}
	})
}

// Relocation sets the word at Addr from a dynamic symbol, if Symbol is not 0, and an addend.
type Relocation struct {
	Addr, Addend uint64
	Symbol, Kind uint32
}

// Relocations passes each of those that the loader applies to visit.
func (f *File) Relocations(visit func(Relocation)) error {
	for _, tags := range [][2]elf.DynTag{{elf.DT_JMPREL, elf.DT_PLTRELSZ}, {elf.DT_RELA, elf.DT_RELASZ}} {
		size := f.Dynamic[tags[1]]
		if size == 0 {
			continue
		}
		offset, err := f.Offset(f.Dynamic[tags[0]], size, 0)
		if err == nil {
			err = f.records(Region{offset, size}, func(p []byte) {
				visit(Relocation{Addr: le.Uint64(p), Kind: le.Uint32(p[8:]), Symbol: le.Uint32(p[12:]), Addend: le.Uint64(p[16:])})
			})
		}
		if err != nil {
			return fmt.Errorf("relocations: %w", err)
		}
	}
	return nil
}

// Words fills words from an address, as the loader would relocate them.
func (f *File) Words(addr uint64, words []uint64) error {
	offset, err := f.Offset(addr, 8*uint64(len(words)), 0)
	if err != nil {
		return err
	}
	if err := f.decode(words, offset); err != nil {
		return err
	}
	symbols := make([]uint32, len(words))
	err = f.Relocations(func(r Relocation) {
		if i := (r.Addr - addr) / 8; i < uint64(len(words)) {
			words[i], symbols[i] = r.Addend, r.Symbol
		}
	})
	for i, index := range symbols {
		if index != 0 && err == nil {
			var s Symbol
			s, _, err = f.DynamicSymbol(index)
			words[i] += s.Addr
		}
	}
	return err
}

// PointerTo returns the address of a word of data that points to target, or 0.
func (f *File) PointerTo(target uint64) (found uint64, err error) {
	err = f.Relocations(func(r Relocation) {
		if r.Symbol == 0 && r.Addend == target {
			found = r.Addr
		}
	})
	if found != 0 || err != nil {
		return found, err
	}
	// The word itself holds the address if that is fixed, or if the relocations are packed.
	word := le.AppendUint64(nil, target)
	err = f.scan(elf.PF_W, 8, func(addr uint64, p []byte) {
		if i := bytes.Index(p, word); i >= 0 && (addr+uint64(i))%8 == 0 {
			found = addr + uint64(i)
		}
	})
	return found, err
}
