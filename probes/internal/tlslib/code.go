package tlslib

import (
	"debug/elf"
	"encoding/binary"
	"errors"
	"fmt"
	"io"
	"slices"

	"github.com/underspan/underspan/internal/elffile"
)

// Bounds on the code that is looked at in one file.
const (
	maxSteps    = 1 << 20
	maxParts    = 256
	maxPartSize = 256 << 10
	maxSlots    = 1 << 16
	// maxStub is the most instructions in an entry of the PLT or a veneer, and stubSize the most bytes.
	maxStub, stubSize = 6, 32
)

// program is the code of a file.
type program struct {
	*elffile.File
	*machine
	// symbols holds the functions that were looked for and found.
	symbols map[string]uint64
	steps   int
	parts   []*part
	// slots gives the dynamic symbol for each slot of the GOT.
	slots   map[uint64]uint32
	callees map[value]callee
}

var le = binary.LittleEndian

// openCode reads the headers of a program or library for amd64 or arm64.
func openCode(file io.ReaderAt) (*program, error) {
	f, err := elffile.Open(file)
	if err != nil {
		return nil, err
	}
	m, known := machines[f.Machine()]
	if !known {
		return nil, elffile.ErrForeign
	}
	return &program{File: f, machine: m, callees: map[value]callee{}}, nil
}

// part is the code of a function, or of a piece of one.
type part struct {
	elffile.Extent
	code []byte
	// starts marks where instructions start if the code is decoded from end to end.
	starts []bool
}

// callee is where a call or a jump ends up. The address is 0 if that is not in this file, and the name is known
// for what is reached through the GOT or was looked for.
type callee struct {
	addr uint64
	name string
}

// partAt returns the code around an address.
func (p *program) partAt(addr uint64) (*part, error) {
	if i := slices.IndexFunc(p.parts, func(f *part) bool { return f.Has(addr) }); i >= 0 {
		return p.parts[i], nil
	}
	if len(p.parts) == maxParts {
		return nil, fmt.Errorf("gave up after %d functions", maxParts)
	}
	e, err := p.Bounds(addr)
	if err != nil {
		return nil, err
	}
	if e.End-e.Start > maxPartSize {
		return nil, fmt.Errorf("the function at %#x is longer than %d KiB", e.Start, maxPartSize>>10)
	}
	code, err := p.Load(e.Start, e.End-e.Start, elf.PF_X)
	if err != nil {
		return nil, err
	}
	p.parts = append(p.parts, &part{Extent: e, code: code})
	return p.parts[len(p.parts)-1], nil
}

// run decodes an instruction of f and applies it to s.
func (p *program) run(f *part, addr uint64, s *state) (instruction, error) {
	if p.steps++; p.steps > maxSteps {
		return instruction{}, fmt.Errorf("gave up after %d instructions", maxSteps)
	}
	if !f.Has(addr) {
		return instruction{}, fmt.Errorf("the function at %#x runs past its end", f.Start)
	}
	in, err := p.step(f.code[addr-f.Start:], addr, s)
	if err != nil {
		err = fmt.Errorf("instruction at %#x: %w", addr, err)
	}
	return in, err
}

// confirm checks an address that was computed from data: decoding its function from the start must lead there too.
func (p *program) confirm(addr uint64) error {
	f, err := p.partAt(addr)
	if err != nil {
		return err
	}
	if f.starts == nil {
		f.starts = make([]bool, len(f.code))
		var s state
		for at := f.Start; at < f.End; {
			in, err := p.run(f, at, &s)
			if err != nil {
				break
			}
			f.starts[at-f.Start] = true
			at += in.size
		}
	}
	if !f.starts[addr-f.Start] {
		return fmt.Errorf("a table leads to %#x, where no instruction is known to start", addr)
	}
	return nil
}

// cases returns where a switch in f may go.
func (p *program) cases(f *part, target value, count uint32) ([]uint64, error) {
	if count == 0 {
		return nil, errors.New("the size of its table is not known")
	}
	table, err := p.Load(target.addr, uint64(count)*uint64(target.width), 0)
	if err != nil {
		return nil, err
	}
	var addrs []uint64
	for entry := range slices.Chunk(table, int(target.width)) {
		var wide [8]byte
		copy(wide[:], entry)
		n := le.Uint64(wide[:])
		if spare := 64 - 8*target.width; target.signed {
			n = uint64(int64(n<<spare) >> spare)
		}
		// Cases that cannot happen are sent to the function's end.
		if addr := target.base + n<<target.shift; addr != f.End {
			if err := p.confirm(addr); err != nil {
				return nil, err
			}
			addrs = append(addrs, addr)
		}
	}
	return addrs, nil
}

// resolve follows the target of a call or a jump through the PLT and the GOT.
func (p *program) resolve(target value) (callee, error) {
	if target.kind != constant && target.kind != slot {
		return callee{}, nil
	}
	if c, ok := p.callees[target]; ok {
		return c, nil
	}
	var c callee
	through, err := target, error(nil)
	if target.kind == constant {
		c.addr = target.addr
		for name, addr := range p.symbols {
			if addr == c.addr {
				c.name = max(c.name, name)
			}
		}
		_, through, err = p.stub(target.addr)
	}
	if err == nil && through.kind == slot {
		c, err = p.slotted(through.addr)
	}
	if err == nil {
		p.callees[target] = c
	}
	return c, err
}

// stub returns the code at an address and where it jumps, if it does so at once, as the linker's own code does.
// Otherwise the part is nil.
func (p *program) stub(start uint64) (*part, value, error) {
	r, err := p.From(start, elf.PF_X)
	if err != nil {
		return nil, value{}, err
	}
	code, err := p.Read(r.Offset, min(r.Size, stubSize))
	if err != nil {
		return nil, value{}, err
	}
	var s state
	for size, n := uint64(0), 0; n < maxStub; n++ {
		in, err := p.step(code[size:], start+size, &s)
		if err != nil || in.flow != flowNext && in.flow != flowJump {
			break
		}
		if size += in.size; in.flow == flowJump {
			return &part{Extent: elffile.Extent{Start: start, End: start + size}, code: code[:size]}, in.target, nil
		}
	}
	return nil, value{}, nil
}

// partOrVeneer is partAt for the target of a jump. That may be a veneer, which has no bounds: the linker adds them
// to go far, and to work round errata of the Cortex-A53.
func (p *program) partOrVeneer(addr uint64) (*part, error) {
	f, err := p.partAt(addr)
	if errors.Is(err, elffile.ErrNoBounds) {
		if veneer, _, _ := p.stub(addr); veneer != nil {
			return veneer, nil
		}
	}
	return f, err
}

// slotted returns the function that the loader puts in a slot, unless another file overrides it.
func (p *program) slotted(addr uint64) (callee, error) {
	if p.slots == nil {
		p.slots = map[uint64]uint32{}
		err := p.Relocations(func(r elffile.Relocation) {
			if (r.Kind == p.jumpSlot || r.Kind == p.globalData) && len(p.slots) < maxSlots {
				p.slots[r.Addr] = r.Symbol
			}
		})
		if err != nil {
			p.slots = nil
			return callee{}, err
		}
	}
	index, ok := p.slots[addr]
	if !ok {
		return callee{}, nil
	}
	s, name, err := p.DynamicSymbol(index)
	if !s.Function {
		s.Addr = 0
	}
	return callee{s.Addr, name}, err
}
