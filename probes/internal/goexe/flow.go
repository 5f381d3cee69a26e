package goexe

import (
	"slices"

	"golang.org/x/arch/x86/x86asm"
)

// step is what the search for a site needs to know about an instruction.
type step struct {
	at   uint64
	kind stepKind
	// target is where a direct jump, branch or call goes, relative to the start of the function.
	target   uint64
	emulated bool
	// keeps is how many of the argument registers, from the first, the instruction surely leaves alone.
	keeps int
	// spill is how far above the stack pointer it stores the first argument register, or 0.
	spill uint32
	// zeroes has a bit for the argument register that it sets to zero, if any.
	zeroes uint8
	// indirect is set for a call through a register, closure if that is of a closure, and computed for such a jump.
	indirect, closure, computed bool
}

type stepKind int

const (
	other stepKind = iota
	branch
	jump
	call
	ret
)

// argRegisters is how many argument registers a Path can name.
const argRegisters = 6

func x86Steps(code []byte) (steps []step) {
	// A closure begins with the address of its code, where an interface's table has its methods further on.
	var firstWords uint16
	for at, inst := range x86Instructions(code) {
		s := step{at: at}
		if reg, ok := inst.Args[0].(x86asm.Reg); ok && reg >= x86asm.RAX && reg <= x86asm.R15 {
			bit := uint16(1) << (reg - x86asm.RAX)
			s.indirect = inst.Op == x86asm.CALL
			s.closure = s.indirect && firstWords&bit != 0
			if from, ok := inst.Args[1].(x86asm.Mem); inst.Op == x86asm.MOV && ok && from.Disp == 0 && from.Index == 0 {
				firstWords |= bit
			} else if inst.Op == x86asm.MOV {
				firstWords &^= bit
			}
		}
		rel, direct := inst.Args[0].(x86asm.Rel)
		switch {
		case direct:
			s.kind, s.target, s.emulated, s.keeps = branch, at+uint64(inst.Len)+uint64(rel), true, argRegisters
			switch inst.Op {
			case x86asm.JMP:
				s.kind = jump
			case x86asm.CALL:
				s.kind, s.keeps = call, 0
			}
		case inst.Op == x86asm.JMP:
			s.computed = true
		case inst.Op == x86asm.XOR && inst.Args[0] == inst.Args[1]:
			s.zeroes = 1 << x86Keeps(inst.Args[0])
		case inst.Op == x86asm.RET:
			s.kind = ret
		case inst.Op == x86asm.PUSH:
			s.emulated, s.keeps = inst.Args[0] == x86asm.RBP, argRegisters
		case slices.Contains([]x86asm.Op{x86asm.NOP, x86asm.CMP, x86asm.TEST}, inst.Op):
			s.keeps = argRegisters
		case slices.Contains([]x86asm.Op{x86asm.MOV, x86asm.MOVQ, x86asm.MOVUPS, x86asm.LEA, x86asm.SUB, x86asm.ADD}, inst.Op):
			s.keeps = x86Keeps(inst.Args[0])
			if to, ok := inst.Args[0].(x86asm.Mem); ok && inst.Op == x86asm.MOV && inst.Args[1] == x86asm.RAX && to.Base == x86asm.RSP && to.Index == 0 {
				s.spill = uint32(to.Disp)
			}
		}
		steps = append(steps, s)
	}
	return steps
}

// x86Keeps returns how many argument registers survive a write to dest.
func x86Keeps(dest x86asm.Arg) int {
	reg, ok := dest.(x86asm.Reg)
	if ok && reg >= x86asm.EAX && reg <= x86asm.R15L {
		reg += x86asm.RAX - x86asm.EAX
	}
	if ok && reg < x86asm.RAX {
		return 0
	}
	if i := slices.Index([]x86asm.Reg{x86asm.RAX, x86asm.RBX, x86asm.RCX, x86asm.RDI, x86asm.RSI, x86asm.R8}, reg); i >= 0 {
		return i
	}
	return argRegisters
}

func armSteps(code []byte) (steps []step) {
	const sp, nop = 31, 0xd503201f
	var firstWords uint32
	for at := uint64(0); at+4 <= uint64(len(code)); at += 4 {
		inst := le.Uint32(code[at:])
		s := step{at: at, keeps: argRegisters}
		switch {
		case inst&0xfffffc00 == 0xf9400000: // LDR with no offset
			firstWords |= 1 << (inst & 31)
		case inst&0xffc00000 == 0xf9400000:
			firstWords &^= 1 << (inst & 31)
		case inst&0xfffffc1f == 0xd63f0000: // BLR
			s.indirect, s.closure = true, firstWords&(1<<(inst>>5&31)) != 0
		case inst&0xfffffc1f == 0xd61f0000: // BR
			s.computed = true
		case inst&0xffffffe0 == 0xaa1f03e0, inst&0xffffffe0 == 0xd2800000: // MOV from ZR, or of 0
			s.zeroes = 1 << min(inst&31, argRegisters)
		}
		// goes reads a distance of so many bits, which start at bit low.
		goes := func(kind stepKind, low, bits int) {
			s.kind, s.emulated, s.target = kind, true, at+uint64(int32(inst<<(32-low-bits))>>(32-bits)<<2)
		}
		writes := func(low int) { s.keeps = min(s.keeps, int(inst>>low&31)) }
		switch {
		case inst == nop:
		case inst>>26 == 0x05:
			goes(jump, 0, 26)
		case inst>>26 == 0x25:
			goes(call, 0, 26)
			s.keeps = 0
		case inst&0xff000010 == 0x54000000, inst&0x7e000000 == 0x34000000: // B.cond, CBZ and CBNZ
			goes(branch, 5, 19)
		case inst&0x7e000000 == 0x36000000: // TBZ and TBNZ
			goes(branch, 5, 14)
		case inst == 0xd65f03c0:
			s.kind, s.keeps = ret, 0
		case inst&0x1c000000 == 0x14000000: // Other branches, and system instructions.
			s.keeps = 0
		case inst&0x3a400000 == 0x28000000 && inst>>5&31 == sp: // STP
			if inst&0xffe0001f == 0xa9000000 {
				s.spill = inst >> 15 & 0x3f * 8
			}
		case inst&0x3bc00000 == 0x39000000: // STR, with an unsigned offset
			if inst&0xffc003ff == 0xf90003e0 {
				s.spill = inst >> 10 & 0xfff * 8
			}
		case inst&0x3b000000 == 0x39000000: // LDR, likewise
			writes(0)
		case inst&0x3f000000 == 0x08000000: // Exclusive and ordered accesses, and CAS.
			writes(0)
			writes(10)
			writes(16)
		case inst&0x0a000000 == 0x08000000: // Other accesses may be of a pair, and may move their base.
			writes(0)
			writes(5)
			if inst&(1<<28) == 0 {
				writes(10)
			}
		default:
			s.emulated = inst&0x1f000000 == 0x10000000 // ADR and ADRP
			writes(0)
		}
		steps = append(steps, s)
	}
	return steps
}

// onceSite returns an emulated instruction past the stack check, at which so many argument registers are
// intact. It is in no loop, and only a call that returns without calling anything can miss it.
func onceSite(steps []step, args int) (offset uint64, ok bool) {
	// Only the first steps are tried, which keeps the search linear.
	const tried = 64
	check := slices.IndexFunc(steps, func(s step) bool { return s.kind != other })
	if check < 0 || steps[check].kind != branch {
		return 0, false
	}
	// The runtime restores the arguments, and starts the function again, if the stack has to grow.
	grow := steps[check].target
	for i, site := range steps[:min(len(steps), tried)] {
		crosses := func(s step) bool {
			if s.kind != jump && s.kind != branch || s.target == grow || s.at >= grow && s.target == 0 {
				return false
			}
			if s.at < site.at {
				return s.target > site.at && !returnsAt(steps, s.target)
			}
			return s.target <= site.at
		}
		// Unless the stack's growth is among the steps, decoding stopped early, and a loop may be hidden.
		if i > check && site.emulated && site.target != grow && steps[len(steps)-1].at >= grow && !slices.ContainsFunc(steps, crosses) {
			return site.at, true
		}
		if site.keeps < args {
			break
		}
	}
	return 0, false
}

// returnsAt says whether the code at an offset returns, with no call or branch on the way.
func returnsAt(steps []step, offset uint64) bool {
	i := slices.IndexFunc(steps, func(s step) bool { return s.at >= offset && s.kind != other })
	return i >= 0 && steps[i].kind == ret
}

// spillOf returns how far above the stack pointer a function stores its first argument as it starts, or 0.
func spillOf(steps []step) uint32 {
	branches := 0
	for _, s := range steps {
		if s.spill != 0 {
			return s.spill
		}
		if s.kind != other {
			branches++
		}
		// The one branch is the stack check.
		if s.keeps == 0 || branches > 1 {
			break
		}
	}
	return 0
}
