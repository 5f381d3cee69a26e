package probes

import (
	"fmt"
	"path/filepath"
	"slices"
	"testing"

	"github.com/cilium/ebpf"
	"github.com/cilium/ebpf/asm"
	"github.com/cilium/ebpf/btf"

	"github.com/underspan/underspan/probes/internal/bpf"
)

// What Linux 5.8 offers, from its include/uapi/linux/bpf.h and each program type's get_func_proto.
const (
	lastHelper      = asm.FnCsumLevel
	lastMapType     = ebpf.RingBuf
	lastProgramType = ebpf.LSM
	maxStack        = 512
)

// maxCallDepth leaves one of the kernel's 8 frames spare, for a hook that needs a function of its own.
const maxCallDepth = 7

var (
	// Those of bpf_base_func_proto, given CAP_PERFMON, that the programs have a use for.
	baseHelpers = []asm.BuiltinFunc{
		asm.FnMapLookupElem, asm.FnMapUpdateElem, asm.FnMapDeleteElem, asm.FnGetPrandomU32, asm.FnGetSmpProcessorId,
		asm.FnKtimeGetBootNs, asm.FnRingbufOutput, asm.FnRingbufQuery, asm.FnGetCurrentTask, asm.FnProbeReadKernel,
		asm.FnProbeReadUser, asm.FnProbeReadUserStr, asm.FnTailCall,
	}
	tracingHelpers = []asm.BuiltinFunc{asm.FnGetCurrentPidTgid, asm.FnGetCurrentComm, asm.FnProbeWriteUser}
	helpersByType  = map[ebpf.ProgramType][]asm.BuiltinFunc{
		ebpf.RawTracepoint:  tracingHelpers,
		ebpf.Kprobe:         tracingHelpers,
		ebpf.CGroupSockAddr: {asm.FnGetCurrentPidTgid, asm.FnSkStorageGet},
		ebpf.SockOps:        {asm.FnSockOpsCbFlagsSet, asm.FnSockHashUpdate},
		ebpf.SkMsg:          {asm.FnMsgPullData, asm.FnMsgPushData, asm.FnMsgPopData},
	}
	// laterPrograms are optional, and say which kernel they need.
	laterPrograms = []string{bpf.UsProgUsTcpOption, bpf.UsProgUsMergedTls, bpf.UsProgUsMergedOther, bpf.UsProgUsCallbacks4, bpf.UsProgUsCallbacks6}
)

// No 5.8 kernel is tested, so the objects are checked against what that version has.
func TestBaseTierNeedsOnlyLinux58(t *testing.T) {
	objects, err := filepath.Glob("internal/bpf/*.o")
	if err != nil || len(objects) != 2 {
		t.Fatalf("want an object for each architecture, found %v (%v)", objects, err)
	}
	for _, object := range objects {
		spec, err := ebpf.LoadCollectionSpec(object)
		if err != nil {
			t.Fatal(err)
		}
		for name, m := range spec.Maps {
			// BPF_F_MMAPABLE, of 5.5, is the last flag before 5.10.
			if m.Type > lastMapType || m.Flags >= 1<<11 {
				t.Errorf("%s: map %s is a %v with flags %#x", object, name, m.Type, m.Flags)
			}
		}
		for name, program := range spec.Programs {
			problems, stack := audit(program)
			for _, excess := range stack {
				t.Errorf("%s: %s", object, excess)
			}
			if later := slices.Contains(laterPrograms, name); later && len(problems) == 0 {
				t.Errorf("%s: the audit does not notice that %s needs a later kernel", object, name)
			} else if !later && len(problems) > 0 {
				t.Errorf("%s: %s uses what 5.8 lacks: %q", object, name, problems)
			}
		}
	}
}

// audit also says how a program breaks the limits on its stack, which later kernels keep.
func audit(program *ebpf.ProgramSpec) (problems, stack []string) {
	// BPF_F_SLEEPABLE is the first flag after 5.8.
	if program.Type > lastProgramType || program.Flags >= 1<<4 {
		problems = append(problems, program.Type.String())
	}
	calls, frames := map[string][]string{}, map[string]int{}
	var function string
	for i, ins := range program.Instructions {
		if ins.Symbol() != "" {
			function = ins.Symbol()
		}
		frames[function] = max(frames[function], stackReach(program.Instructions[max(i-1, 0)], ins))
		if ins.IsFunctionCall() {
			calls[function] = append(calls[function], ins.Reference())
		}
		if f := btf.FuncMetadata(&ins); f != nil && f.Name != program.Name && !takesScalars(f) {
			problems = append(problems, "pointer arguments in "+f.Name)
		}
		if helper := asm.BuiltinFunc(ins.Constant); ins.IsBuiltinCall() &&
			(helper > lastHelper || !slices.Contains(baseHelpers, helper) && !slices.Contains(helpersByType[program.Type], helper)) {
			problems = append(problems, helper.String())
		}
		if what := laterInstruction(ins); what != "" {
			problems = append(problems, what+" in "+function)
		}
	}
	if n, chain := depth(calls, program.Name, func(string) int { return 1 }); n > maxCallDepth {
		stack = append(stack, fmt.Sprint(n, " frames in ", chain))
	}
	// Older kernels round each frame up to 32 bytes.
	if size, chain := depth(calls, program.Name, func(f string) int { return (max(frames[f], 1) + 31) &^ 31 }); size > maxStack {
		stack = append(stack, fmt.Sprint(size, " bytes of stack in ", chain))
	}
	return problems, stack
}

// stackReach returns how far below the frame pointer an instruction reads, writes or points.
func stackReach(before, ins asm.Instruction) int {
	switch class := ins.OpCode.Class(); {
	case class.IsLoad() && ins.Src == asm.RFP, class.IsStore() && ins.Dst == asm.RFP:
		return -int(ins.Offset)
	case ins.OpCode == asm.Add.Op(asm.ImmSource) && before.OpCode == asm.Mov.Op(asm.RegSource) && before.Src == asm.RFP && before.Dst == ins.Dst:
		return -int(ins.Constant)
	}
	return 0
}

// depth returns the costliest chain of calls from a function.
func depth(calls map[string][]string, function string, cost func(string) int) (deepest int, chain string) {
	for _, callee := range slices.Compact(slices.Sorted(slices.Values(calls[function]))) {
		if n, rest := depth(calls, callee, cost); n > deepest {
			deepest, chain = n, ", "+rest
		}
	}
	return deepest + cost(function), fmt.Sprintf("%s (%d)%s", function, cost(function), chain)
}

// A global function can take pointers from 5.12.
func takesScalars(f *btf.Func) bool {
	return f.Linkage == btf.StaticFunc || !slices.ContainsFunc(f.Type.(*btf.FuncProto).Params, func(p btf.FuncParam) bool {
		_, isInt := btf.UnderlyingType(p.Type).(*btf.Int)
		return !isInt
	})
}

func laterInstruction(ins asm.Instruction) string {
	op := ins.OpCode
	switch class := op.Class(); {
	case ins.IsKfuncCall():
		return "a call of a kernel function"
	case ins.IsLoadOfFunctionPointer():
		return "a callback"
	case class == asm.StXClass && op.Mode() == asm.AtomicMode && op.AtomicOp() != asm.AddAtomic:
		return "an atomic other than add"
	case class == asm.LdXClass && op.Mode() != asm.MemMode:
		return "a sign-extending load"
	case class.IsALU() && (ins.Offset != 0 || op.ALUOp() > asm.Swap || class == asm.ALU64Class && op.ALUOp() == asm.Swap):
		return "signed arithmetic or a byte swap"
	case class == asm.Jump32Class && op.JumpOp() == asm.Ja, class.IsJump() && op.JumpOp() > asm.JSLE:
		return "a long or conditional goto"
	}
	return ""
}

func TestAuditKnowsLaterInstructions(t *testing.T) {
	for _, ins := range []asm.Instruction{
		asm.FetchAdd.Mem(asm.R1, asm.R2, asm.DWord, 0), asm.Xchg.Mem(asm.R1, asm.R2, asm.DWord, 0),
		asm.LoadMemSX(asm.R1, asm.R2, 0, asm.Byte), asm.SDiv.Reg(asm.R1, asm.R2), asm.MovSX8.Reg(asm.R1, asm.R2),
		asm.BSwap(asm.R1, asm.Word), asm.LongJump("away"),
	} {
		if laterInstruction(ins) == "" {
			t.Errorf("%v passes the audit", ins)
		}
	}
}
