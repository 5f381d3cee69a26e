package cpython

import "github.com/underspan/underspan/probes/internal/bpf"

// The minor versions that are understood.
const Oldest, Newest = 9, 14

// The bits of enum python_op.
const opJumpsBack, opJumpsTo, opExtends, opCold = 0x10, 0x20, 0x40, 0x80

// version holds what does not change within a minor version. It is the same on amd64 and arm64.
type version struct {
	// main is the offset in _PyRuntime of the main interpreter, and newestThread the offset there of its threads.
	// They are 0 if the runtime states them itself.
	main         uint64
	newestThread uint32
	offsets      bpf.UsPythonLayout
	// ops lists opcodes by their bit or by their number of cache entries. Specialised ones are among them.
	ops map[uint8][]uint8
}

var absoluteJumps = map[uint8][]uint8{opJumpsTo: {111, 112, 113, 114, 115, 121}, opExtends: {144}}

var versions = [Newest - Oldest + 1]version{
	{ // 3.9
		main: 40, newestThread: 8, ops: absoluteJumps,
		offsets: bpf.UsPythonLayout{
			StateFrame: 24, StateContext: 240, StateStep: 248, StateThread: 176,
			FrameBack: 24, FrameCode: 32, FrameLocals: 360, FramePosition: 104, PositionUnit: 1,
			CodeFlags: 36, CodeName: 112, CodeBytes: 48, StringText: 48, TupleItems: 24,
			CodeArguments: 16, CodeLocals: 28, CodeConstants: 56, FunctionCode: 16, FunctionCells: 48,
		},
	},
	{ // 3.10
		main: 40, newestThread: 8, ops: absoluteJumps,
		offsets: bpf.UsPythonLayout{
			StateFrame: 24, StateContext: 240, StateStep: 248, StateThread: 176,
			FrameBack: 24, FrameCode: 32, FrameLocals: 352, FramePosition: 96, PositionUnit: 2,
			CodeFlags: 36, CodeName: 112, CodeBytes: 48, StringText: 48, TupleItems: 24,
			CodeArguments: 16, CodeLocals: 28, CodeConstants: 56, FunctionCode: 48, FunctionCells: 72,
		},
	},
	{ // 3.11
		main: 48, newestThread: 16,
		offsets: bpf.UsPythonLayout{
			StateCframe: 56, StateFrame: 8, StateContext: 224, StateStep: 232, StateThread: 152,
			FrameBack: 48, FrameCode: 32, FrameLocals: 72, FramePosition: 56,
			CodeFlags: 48, CodeName: 120, CodeBytes: 184, StringText: 48, TupleItems: 24,
			CodeArguments: 56, CodeLocals: 80, CodeConstants: 24, FunctionCode: 48, FunctionCells: 72,
		},
		ops: map[uint8][]uint8{
			1: {
				3, 4, 5, 6, 7, 8, 13, 14, 16, 60, 64, 65, 66, 67, 72, 73, 76, 77, 78, 79, 80, 81, 92,
				113, 121, 122, 127, 141, 143, 166, 168, 169, 170, 177, 178, 179, 180,
			},
			2:  {26, 27, 28, 29, 107},
			4:  {17, 18, 19, 20, 21, 22, 23, 24, 25, 39, 40, 41, 42, 43, 95, 106, 153, 154, 158, 159, 171},
			5:  {47, 48, 55, 116},
			10: {56, 57, 58, 59, 62, 63, 160},

			opJumpsBack: {38, 140, 173, 174, 175, 176}, opExtends: {34, 144},
		},
	},
	{ // 3.12
		main: 48, newestThread: 72,
		offsets: bpf.UsPythonLayout{
			StateCframe: 56, StateFrame: 0, StateContext: 208, StateStep: 216, StateThread: 136,
			FrameBack: 8, FrameCode: 0, FrameLocals: 72, FramePosition: 56, FrameOwner: 70,
			CodeFlags: 48, CodeName: 120, CodeBytes: 192, StringText: 40, TupleItems: 24,
			CodeArguments: 52, CodeLocals: 80, CodeConstants: 24, FunctionCode: 48, FunctionCells: 72,
		},
		ops: map[uint8][]uint8{
			1: {
				6, 7, 8, 10, 13, 14, 16, 18, 19, 20, 21, 22, 25, 57, 58, 59, 60, 62, 63, 64, 65, 66, 67,
				92, 93, 107, 122, 123, 141, 159, 160, 161, 166, 167, 168,
			},
			3: {23, 24, 28, 29, 34, 38, 39, 40, 41, 42, 43, 44, 45, 46, 47, 48, 56, 171},
			4: {95, 111, 112, 113, 116, 148, 153},
			9: {70, 72, 73, 76, 77, 78, 79, 80, 81, 82, 106},

			opJumpsBack: {140}, opExtends: {144}, opCold: {35, 55},
		},
	},
	{ // 3.13
		offsets: bpf.UsPythonLayout{
			StateFrame: 72, StateContext: 208, StateStep: 216, StateThread: 152,
			FrameBack: 8, FrameCode: 0, FrameLocals: 72, FramePosition: 56, FrameOwner: 70,
			CodeFlags: 48, CodeName: 120, CodeBytes: 200, StringText: 40, TupleItems: 24,
			CodeArguments: 52, CodeLocals: 80, CodeConstants: 24, FunctionCode: 48, FunctionCells: 72,
		},
		ops: map[uint8][]uint8{
			1: {
				3, 5, 39, 45, 58, 59, 72, 77, 93, 97, 98, 99, 100, 104, 117, 150, 151, 152, 153, 154, 155, 156, 157,
				158, 159, 160, 161, 182, 183, 184, 185, 186, 187, 188, 189, 190, 205, 206, 208, 212, 213, 220, 221, 222,
			},
			3: {
				40, 53, 162, 163, 164, 165, 166, 167, 168, 169, 170, 171, 172, 173, 174, 175, 176, 177, 178, 179, 180, 181, 214,
				215, 216, 217, 218, 219,
			},
			4: {91, 108, 203, 204, 209, 210, 211},
			9: {82, 191, 192, 193, 194, 195, 196, 197, 198, 199, 200, 201, 202},

			opJumpsBack: {77}, opExtends: {71}, opCold: {8, 33},
		},
	},
	{ // 3.14
		offsets: bpf.UsPythonLayout{
			StateFrame: 72, StateContext: 208, StateStep: 216, StateThread: 152, ThreadsEnter: true,
			FrameBack: 8, FrameCode: 0, FrameLocals: 80, FramePosition: 56, FrameOwner: 74,
			CodeFlags: 48, CodeName: 120, CodeBytes: 208, StringText: 40, TupleItems: 32,
			CodeArguments: 52, CodeLocals: 80, CodeConstants: 24, FunctionCode: 48, FunctionCells: 72,
		},
		ops: map[uint8][]uint8{
			1: {
				38, 56, 57, 70, 75, 96, 100, 101, 102, 103, 106, 119, 166, 167, 168, 169, 170, 171, 172, 173, 174, 175,
				176, 194, 195, 197, 201, 202, 209, 210, 211,
			},
			3: {
				39, 52, 55, 143, 144, 145, 146, 147, 148, 149, 150, 151, 152, 153, 154, 155, 156, 157, 158, 159, 160,
				161, 162, 163, 164, 165, 203, 204, 205, 206, 207, 208,
			},
			4: {92, 110, 192, 193, 198, 199, 200},
			5: {3, 44, 129, 130, 131, 132, 133, 134, 135, 136, 137, 138, 139, 140, 141, 142},
			9: {80, 177, 178, 179, 180, 181, 182, 183, 184, 185, 186, 187, 188, 189},

			opJumpsBack: {75, 175, 176}, opExtends: {69}, opCold: {7, 32},
		},
	},
}

// Layout returns the offsets and opcodes of a minor version from Oldest to Newest.
func Layout(minor int) *bpf.UsPythonLayout {
	v := &versions[minor-Oldest]
	layout := v.offsets
	for bits, ops := range v.ops {
		for _, op := range ops {
			layout.Ops[op] |= bits
		}
	}
	return &layout
}
