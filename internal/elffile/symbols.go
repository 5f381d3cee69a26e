package elffile

import (
	"bytes"
	"debug/elf"
	"errors"
	"fmt"
	"slices"
)

// maxMatches bounds the places in a string table that hold a wanted name, and maxChain a bucket of .gnu.hash.
const (
	maxMatches = 4096
	// maxMangled is how far into a mangled name its parts are sure to be found.
	maxMangled = 256
	maxChain   = 256
)

var errTooManyMatches = fmt.Errorf("the names that are looked for occur more than %d times", maxMatches)

// Symbol is an entry of a symbol table.
type Symbol struct {
	Addr, Size uint64
	// Defined says that this file has it, and Function that it is an ordinary one too.
	Defined, Function bool
}

func parseSymbol(p []byte) Symbol {
	defined := elf.SectionIndex(le.Uint16(p[6:])) != elf.SHN_UNDEF
	return Symbol{
		Addr: le.Uint64(p[8:]), Size: le.Uint64(p[16:]),
		Defined: defined, Function: defined && elf.ST_TYPE(p[4]) == elf.STT_FUNC,
	}
}

// DynamicSymbol returns an entry of .dynsym and its name.
func (f *File) DynamicSymbol(index uint32) (Symbol, string, error) {
	p, err := f.Load(f.Dynamic[elf.DT_SYMTAB]+uint64(index)*elf.Sym64Size, elf.Sym64Size, 0)
	if err != nil {
		return Symbol{}, "", err
	}
	name, err := f.DynamicString(uint64(le.Uint32(p)), maxName)
	return parseSymbol(p), name, err
}

// symbolTable returns the entries and the strings of .symtab or .dynsym, which are empty if there is none.
func (f *File) symbolTable(kind elf.SectionType) (symbols, names Region) {
	sections := f.sectionHeaders()
	for _, s := range sections {
		if elf.SectionType(s.Type) == kind && uint64(s.Link) < uint64(len(sections)) {
			return Region{s.Off, s.Size}, Region{sections[s.Link].Off, sections[s.Link].Size}
		}
	}
	return Region{}, Region{}
}

// Exported returns those of the names that .dynsym defines, be they code or data.
func (f *File) Exported(names ...string) (map[string]Symbol, error) {
	table, hashed := f.Dynamic[elf.DT_GNU_HASH]
	if !hashed {
		return f.Search(elf.SHT_DYNSYM, names)
	}
	header, err := f.Load(table, 16, 0)
	if err != nil {
		return nil, err
	}
	count, firstHashed, bloomWords := le.Uint32(header), le.Uint32(header[4:]), le.Uint32(header[8:])
	if count == 0 {
		return nil, errors.New(".gnu.hash has no buckets")
	}
	buckets := table + 16 + 8*uint64(bloomWords)
	chains := buckets + 4*uint64(count)

	found := map[string]Symbol{}
	for _, name := range names {
		hash := uint32(5381)
		for _, c := range []byte(name) {
			hash = hash*33 + uint32(c)
		}
		bucket, err := f.Load(buckets+4*uint64(hash%count), 4, 0)
		if err != nil {
			return nil, err
		}
		first := le.Uint32(bucket)
		for i, last := first, first == 0; !last; i++ {
			if i-first == maxChain {
				return nil, fmt.Errorf("a chain of .gnu.hash is longer than %d", maxChain)
			}
			link, err := f.Load(chains+4*uint64(i-firstHashed), 4, 0)
			if err != nil {
				return nil, err
			}
			if last = link[0]&1 != 0; le.Uint32(link)|1 != hash|1 {
				continue
			}
			s, has, err := f.DynamicSymbol(i)
			if err != nil {
				return nil, err
			}
			if has == name {
				note(found, name, s)
			}
		}
	}
	return found, nil
}

// note keeps the last definition of a name, as global symbols come after local ones, but a function before all else.
func note(found map[string]Symbol, name string, s Symbol) {
	if s.Function || s.Defined && !found[name].Function {
		found[name] = s
	}
}

// Mentions reports whether the strings of a symbol table hold any of the texts, which takes one pass over them.
func (f *File) Mentions(kind elf.SectionType, texts ...string) (mentioned bool, err error) {
	_, names := f.symbolTable(kind)
	err = f.chunks(names, maxName, func(_ uint64, p []byte) {
		mentioned = mentioned || slices.ContainsFunc(texts, func(text string) bool { return bytes.Contains(p, []byte(text)) })
	})
	return mentioned, err
}

// Search returns those of the names that a symbol table defines.
func (f *File) Search(kind elf.SectionType, names []string) (map[string]Symbol, error) {
	symbols, text := f.symbolTable(kind)
	// A linker may store a name as the end of a longer one, so any match may be where a symbol points.
	places := map[uint32]string{}
	err := f.chunks(text, maxName, func(at uint64, p []byte) {
		for _, name := range names {
			needle := []byte(name + "\x00")
			for from := 0; len(places) <= maxMatches; from += len(needle) {
				i := bytes.Index(p[from:], needle)
				if i < 0 {
					break
				}
				from += i
				places[uint32(at)+uint32(from)] = name
			}
		}
	})
	if len(places) > maxMatches {
		err = errTooManyMatches
	}
	found := map[string]Symbol{}
	if err != nil || len(places) == 0 {
		return found, err
	}
	return found, f.records(symbols, func(p []byte) {
		if name, ok := places[le.Uint32(p)]; ok {
			note(found, name, parseSymbol(p))
		}
	})
}

// Containing returns the addresses of the functions in .symtab whose names hold all of the parts, as a mangled name holds
// those of its path. The first should be rare. Each address comes once, in ascending order.
func (f *File) Containing(parts ...string) (addrs []uint64, err error) {
	symbols, names := f.symbolTable(elf.SHT_SYMTAB)
	starts, first := map[uint32]bool{}, []byte(parts[0])
	// The pieces overlap, so the start of each name is in a piece with as much of it as is searched.
	err = f.chunks(names, maxMangled, func(at uint64, p []byte) {
		for from := 0; len(starts) <= maxMatches; from += len(first) {
			i := bytes.Index(p[from:], first)
			if i < 0 {
				break
			}
			from += i
			start := bytes.LastIndexByte(p[:from], 0) + 1
			name, _, _ := bytes.Cut(p[start:], []byte{0})
			if start > 0 && !slices.ContainsFunc(parts, func(part string) bool { return !bytes.Contains(name, []byte(part)) }) {
				starts[uint32(at)+uint32(start)] = true
			}
		}
	})
	if len(starts) > maxMatches {
		err = errTooManyMatches
	}
	if err != nil || len(starts) == 0 {
		return nil, err
	}
	err = f.records(symbols, func(p []byte) {
		if s := parseSymbol(p); s.Function && starts[le.Uint32(p)] && len(addrs) <= maxMatches {
			addrs = append(addrs, s.Addr)
		}
	})
	slices.Sort(addrs)
	return slices.Compact(addrs), err
}
