package goexe

import (
	"debug/elf"
	"iter"

	"golang.org/x/arch/x86/x86asm"
)

// machine is what differs between architectures. Its functions take the code of one function and the
// address where that starts, and give offsets into the code.
//
// A probe on an instruction that the kernel does not emulate costs a second trap. It emulates relative
// jumps and calls on both, and the push of a register on x86.
type machine struct {
	// entrySite returns an emulated instruction that is reached before any argument register changes.
	entrySite func(code []byte) (offset uint64, ok bool)
	// calls returns the direct calls to target.
	calls func(code []byte, start, target uint64) []uint64
	// callees yields where each direct call returns to and the address that it calls, and perhaps some that are none.
	callees func(code []byte, start uint64) iter.Seq2[uint64, uint64]
	// references returns the addresses that the code loads, and perhaps some that it does not.
	references func(code []byte, start uint64) []uint64
	// steps describes each instruction, up to the first that it cannot decode.
	steps func(code []byte) []step
	// quantum is the unit of code in the runtime's tables.
	quantum uint64
	// stackTop is how far below stack.hi the stack pointer is as a goroutine enters its first function,
	// less how far above its own stack pointer a function finds room for its callee's first argument.
	stackTop uint32
}

var machines = map[elf.Machine]machine{
	// The runtime leaves four spare words, and pushes the address of goexit.
	elf.EM_X86_64: {entrySite: x86EntrySite, calls: x86Calls, callees: x86Callees, references: x86References, steps: x86Steps, quantum: 1, stackTop: 32 + 8},
	// It leaves five, rounded up to six. Arguments start above the saved link register.
	elf.EM_AARCH64: {entrySite: armEntrySite, calls: armCalls, callees: armCallees, references: armReferences, steps: armSteps, quantum: 4, stackTop: 48 - 8},
}

// x86Instructions yields each instruction and its offset, up to the first that it cannot decode.
func x86Instructions(code []byte) func(func(uint64, x86asm.Inst) bool) {
	return func(yield func(uint64, x86asm.Inst) bool) {
		const longest = 15
		for at := 0; at < len(code); {
			// With padding, the decoder never meets the end of its input inside an instruction.
			var padded [2 * longest]byte
			copy(padded[:], code[at:])
			inst, err := x86asm.Decode(padded[:], 64)
			if err != nil || inst.Op == 0 || inst.Len > len(code)-at || !yield(uint64(at), inst) {
				return
			}
			at += inst.Len
		}
	}
}

// x86EntrySite follows the stack check, which writes only R12, to its jump. A push right after that is
// better still, as it runs once even if the stack has to grow.
func x86EntrySite(code []byte) (uint64, bool) {
	const pushBP = 0x55
	for at, inst := range x86Instructions(code) {
		switch inst.Op {
		case x86asm.JBE, x86asm.JB:
			if next := at + uint64(inst.Len); next < uint64(len(code)) && code[next] == pushBP {
				return next, true
			}
			return at, true
		case x86asm.LEA, x86asm.MOV, x86asm.SUB:
			if inst.Args[0] != x86asm.R12 {
				return 0, false
			}
		case x86asm.CMP, x86asm.NOP:
		default:
			return 0, false
		}
	}
	return 0, false
}

func x86Calls(code []byte, start, target uint64) (offsets []uint64) {
	for at, inst := range x86Instructions(code) {
		if rel, ok := inst.Args[0].(x86asm.Rel); ok && inst.Op == x86asm.CALL && start+at+uint64(inst.Len)+uint64(rel) == target {
			offsets = append(offsets, at)
		}
	}
	return offsets
}

// x86Callees matches CALL rel32 at every byte, as x86References does.
func x86Callees(code []byte, start uint64) iter.Seq2[uint64, uint64] {
	const size = 5
	return func(yield func(uint64, uint64) bool) {
		for at := 0; at+size <= len(code); at++ {
			if next := uint64(at + size); code[at] == 0xe8 && !yield(next, start+next+uint64(int32(le.Uint32(code[at+1:])))) {
				return
			}
		}
	}
}

// x86References matches LEA reg, [RIP+disp32] at every byte. That is far quicker than decoding, and is
// not stopped by an instruction that the decoder does not know.
func x86References(code []byte, start uint64) (addrs []uint64) {
	const size = 7
	for at := 0; at+size <= len(code); at++ {
		if code[at+1] == 0x8d && code[at]&0xfb == 0x48 && code[at+2]&0xc7 == 0x05 {
			addrs = append(addrs, start+uint64(at+size)+uint64(int32(le.Uint32(code[at+3:]))))
		}
	}
	return addrs
}

// armEntrySite follows the stack check, which writes only the flags, R16, R17 and R27, to its branch.
func armEntrySite(code []byte) (uint64, bool) {
	for at := 0; at+4 <= len(code); at += 4 {
		inst := le.Uint32(code[at:])
		if inst&0xff000010 == 0x54000000 { // B.cond
			return uint64(at), true
		}
		var (
			load       = inst&0xffc00000 == 0xf9400000
			constant   = inst&0x1f800000 == 0x12800000
			arithmetic = inst&0x1f800000 == 0x11000000 || inst&0x1f000000 == 0x0b000000
			to         = inst & 31
			compare    = arithmetic && inst&(1<<29) != 0 && to == 31
			scratch    = (load || constant || arithmetic) && (to == 16 || to == 17 || to == 27)
		)
		if !compare && !scratch {
			break
		}
	}
	return 0, false
}

func armCalls(code []byte, start, target uint64) (offsets []uint64) {
	for next, callee := range armCallees(code, start) {
		if callee == target {
			offsets = append(offsets, next-4)
		}
	}
	return offsets
}

func armCallees(code []byte, start uint64) iter.Seq2[uint64, uint64] {
	return func(yield func(uint64, uint64) bool) {
		for at := uint64(0); at+4 <= uint64(len(code)); at += 4 {
			if inst := le.Uint32(code[at:]); inst>>26 == 0x25 && !yield(at+4, start+at+uint64(int32(inst<<6)>>4)) { // BL
				return
			}
		}
	}
}

// armReferences matches ADRP followed by ADD, and the ADR that a linker may put in their place.
func armReferences(code []byte, start uint64) (addrs []uint64) {
	for at := uint64(0); at+8 <= uint64(len(code)); at += 4 {
		inst, next := le.Uint32(code[at:]), le.Uint32(code[at+4:])
		if inst&0x1f000000 != 0x10000000 {
			continue
		}
		distance := uint64(int32(inst<<8)>>13<<2 | int32(inst>>29&3))
		addr := start + at + distance
		if inst>>31 != 0 {
			addr = (start+at)&^0xfff + distance<<12
		}
		if next&0xffc00000 == 0x91000000 && next>>5&31 == inst&31 {
			addr += uint64(next >> 10 & 0xfff)
		}
		addrs = append(addrs, addr)
	}
	return addrs
}
