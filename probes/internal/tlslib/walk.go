package tlslib

import (
	"errors"
	"fmt"
	"maps"
	"slices"
)

const (
	// maxBlocks bounds the targets of jumps in one walk.
	maxBlocks = 8192
	// An entry site is among the first maxPrologue instructions, none of which takes maxFrame bytes of stack.
	maxPrologue = 16
	maxFrame    = 1 << 16
)

// noReturn lists what does not return and may be called in the middle of a function. A call at the very end of
// one does not return whatever its name.
var noReturn = []string{"__stack_chk_fail", "abort", "__assert_fail", "_Unwind_Resume", "OPENSSL_die"}

// walk follows one function's control flow, into whatever it jumps to but not into what it calls.
type walk struct {
	*program
	// pointers returns the functions that a jump through a structure's field may reach. It may be nil.
	pointers func() ([]uint64, error)

	// blocks holds what is known at each target of a jump, and queue those where that has changed.
	blocks map[uint64]*state
	queue  []uint64
	// looped says that something jumps to the first instruction.
	looped bool
	first  uint64

	sizes   map[uint64]uint64
	returns map[uint64]bool
	// reached holds what it calls, and what it jumps to outside itself.
	reached map[callee]bool
}

// follow returns what was found even if it fails.
func (p *program) follow(first uint64, pointers func() ([]uint64, error)) (*walk, error) {
	w := &walk{
		program: p, pointers: pointers, first: first, blocks: map[uint64]*state{first: {}}, queue: []uint64{first},
		sizes: map[uint64]uint64{}, returns: map[uint64]bool{}, reached: map[callee]bool{},
	}
	if f, err := p.partAt(first); err != nil {
		return w, err
	} else if f.Start != first {
		return w, fmt.Errorf("its symbol points into the function at %#x", f.Start)
	}
	for len(w.queue) > 0 {
		addr := w.queue[0]
		w.queue = w.queue[1:]
		if err := w.block(addr, *w.blocks[addr]); err != nil {
			return w, err
		}
	}
	end := uint64(0)
	for _, addr := range slices.Sorted(maps.Keys(w.sizes)) {
		if addr < end {
			return w, fmt.Errorf("it jumps to %#x, inside an instruction", addr)
		}
		end = addr + w.sizes[addr]
	}
	if len(w.returns) == 0 {
		return w, errors.New("it never returns")
	}
	return w, nil
}

func (w *walk) enqueue(s state, addrs ...uint64) error {
	for _, addr := range addrs {
		w.steps++
		w.looped = w.looped || addr == w.first
		if known := w.blocks[addr]; known == nil {
			if len(w.blocks) == maxBlocks {
				return fmt.Errorf("gave up after %d blocks", maxBlocks)
			}
			w.blocks[addr] = new(s)
		} else if !known.merge(&s) {
			continue
		}
		w.queue = append(w.queue, addr)
	}
	return nil
}

// block runs from an address until control cannot go on to the next instruction, or meets another block.
func (w *walk) block(addr uint64, s state) error {
	f, err := w.partOrVeneer(addr)
	if err != nil {
		return err
	}
	for afterCall := false; ; {
		in, err := w.run(f, addr, &s)
		if err != nil {
			return err
		}
		w.sizes[addr] = in.size
		goesOn, err := w.transfer(f, addr, in, &s)
		if err != nil || !goesOn {
			return err
		}
		addr += in.size
		if afterCall = in.flow == flowCall || afterCall && in.idle; afterCall && addr == f.End {
			return nil
		}
		if w.blocks[addr] != nil && f.Has(addr) {
			return w.enqueue(s, addr)
		}
	}
}

// transfer notes where an instruction leads, and reports whether the next one may follow it.
func (w *walk) transfer(f *part, addr uint64, in instruction, s *state) (goesOn bool, err error) {
	switch in.flow {
	case flowNext:
		return true, nil
	case flowReturn:
		w.returns[addr] = true
	case flowCall:
		// A retpoline does this, and then returns to somewhere else.
		if in.target.kind == constant && f.Has(in.target.addr) && in.target.addr != f.Start {
			return false, fmt.Errorf("the call at %#x goes into its own function", addr)
		}
		c, err := w.resolve(in.target)
		w.reached[c] = true
		s.compared, s.cases = 0, 0
		return !slices.Contains(noReturn, c.name), err
	case flowBranch:
		s.cases = in.casesIfTaken
		err = w.jump(f, in.target, s)
		s.cases, goesOn = in.casesIfNot, true
	case flowJump:
		err = w.jump(f, in.target, s)
	}
	if err != nil {
		err = fmt.Errorf("jump at %#x: %w", addr, err)
	}
	return goesOn, err
}

func (w *walk) jump(f *part, target value, s *state) error {
	switch {
	case target.kind == constant && f.Has(target.addr):
		return w.enqueue(*s, target.addr)
	case target.kind == element:
		addrs, err := w.cases(f, target, s.cases)
		if err != nil {
			return err
		}
		next := *s
		next.cases = 0
		return w.enqueue(next, addrs...)
	case target.kind == field && w.pointers != nil:
		addrs, err := w.pointers()
		if err != nil {
			return err
		}
		return w.enqueue(state{}, addrs...)
	}
	c, err := w.resolve(target)
	w.reached[c] = true
	switch {
	case err != nil || slices.Contains(noReturn, c.name):
		return err
	case c.addr != 0:
		return w.enqueue(*s, c.addr)
	case c.name != "":
		return fmt.Errorf("it returns through %q, in another file", c.name)
	}
	return errors.New("its target is not known")
}

// entry chooses the site that stands for the function's start: the first instruction that the kernel emulates,
// if the arguments last until then, and otherwise the first that does something.
func (w *walk) entry() (site uint64, depth uint32, err error) {
	if w.looped {
		return 0, 0, errors.New("its first instruction may run twice in a call")
	}
	f, err := w.partAt(w.first)
	if err != nil {
		return 0, 0, err
	}
	site = w.first
	var s state
	for addr, n := w.first, 0; n < maxPrologue; n++ {
		in, err := w.run(f, addr, &s)
		if err != nil {
			return 0, 0, err
		}
		if in.emulated {
			return addr, depth, nil
		}
		next := addr + in.size
		if in.flow != flowNext || in.writes&w.arguments != 0 || w.blocks[next] != nil || w.returns[next] {
			break
		}
		if in.idle && site == addr {
			site = next
		}
		addr, depth = next, depth+in.grows
	}
	return site, 0, nil
}
