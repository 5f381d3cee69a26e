package tlslib

import (
	"bytes"
	"debug/elf"
	"encoding/binary"
	"errors"
	"math/rand/v2"
	"os"
	"slices"
	"strings"
	"testing"

	"github.com/underspan/underspan/internal/elffile"
)

// withCode returns a program that has one function, at address 0x1000, and the file's bytes at their own offsets.
func withCode(m elf.Machine, code string) *program {
	const start = 0x1000
	header := elf.Header64{Type: uint16(elf.ET_EXEC), Machine: uint16(m), Phoff: 64, Phnum: 1}
	copy(header.Ident[:], elf.ELFMAG+"\x02\x01")
	data, end := append(make([]byte, start), code...), start+uint64(len(code))
	must(binary.Encode(data, le, header))
	must(binary.Encode(data[header.Phoff:], le, elf.Prog64{Type: uint32(elf.PT_LOAD), Filesz: end, Flags: uint32(elf.PF_X)}))
	p := must(openCode(bytes.NewReader(data)))
	p.parts = []*part{{Extent: elffile.Extent{Start: start, End: end}, code: []byte(code)}}
	return p
}

func words(list ...uint32) string {
	var p []byte
	for _, w := range list {
		p = le.AppendUint32(p, w)
	}
	return string(p)
}

func TestHandWrittenCode(t *testing.T) {
	const x86, arm = elf.EM_X86_64, elf.EM_AARCH64
	const armRet, paciasp, pushPair, cbzNext = 0xd65f03c0, 0xd503233f, 0xa9be7bfd, 0xb4000020
	// lea rdx, [rip+9]; movsxd rax, [rdx+rdi*4]; add rax, rdx; jmp rax
	const dispatch = "\x48\x8d\x15\x09\x00\x00\x00" + "\x48\x63\x04\xba" + "\x48\x01\xd0" + "\xff\xe0"
	for _, c := range []struct {
		name    string
		machine elf.Machine
		code    string
		entry   uint64
		depth   uint32
		problem string
	}{
		{"push after endbr64", x86, string(endbr64) + "\x55\x5d\xc3", 4, 0, ""},
		{"branch after a frame", x86, "\x48\x83\xec\x18\x85\xd2\x78\x00\xc3", 6, 24, ""},
		{"argument lost before the push", x86, string(endbr64) + "\x31\xc9\x55\x5d\xc3", 4, 0, ""},
		{"argument lost in silence", x86, "\x99\x55\x5d\xc3", 0, 0, ""},
		{"push in a loop", x86, "\x31\xc0\x55\x5d\x75\xfc\xc3", 0, 0, ""},
		{"loop to the start", x86, "\x55\x5d\x75\xfc\xc3", 0, 0, "may run twice"},
		{"return in an operand", x86, "\x74\x01\xb0\xc3\xc3", 0, 0, "inside an instruction"},
		{"no end", x86, "\x74\x01\xc3\x31\xc0", 0, 0, "runs past its end"},
		{"cut short", x86, "\x74\x01\xc3\xb8\x01", 0, 0, "cannot be decoded"},
		{"retpoline", x86, "\xe8\x00\x00\x00\x00\xc3", 0, 0, "into its own function"},
		{"switch without a check", x86, dispatch + words(4) + "\xc3", 0, 0, "size of its table"},
		{"switch into an operand", x86, "\xb0\xc3\x83\xff\x00\x77\x14" + dispatch + words(1<<32-22) + "\xc3", 0, 0, "no instruction is known"},
		{"vzeroupper", x86, "\xc5\xf8\x77\x55\x5d\xc3", 3, 0, ""},
		{"branch after a frame", arm, words(paciasp, pushPair, cbzNext, armRet), 8, 32, ""},
		{"argument lost", arm, words(paciasp, pushPair, 0xd2800003, cbzNext, armRet), 4, 0, ""},
		{"retaa", arm, words(paciasp, 0xd65f0bff), 0, 0, "RETAA"},
	} {
		t.Run(c.name, func(t *testing.T) {
			var f finding
			w, err := withCode(c.machine, c.code).follow(0x1000, nil)
			if err == nil {
				err = f.place(w)
			}
			if c.problem != "" {
				if err == nil || !strings.Contains(err.Error(), c.problem) {
					t.Errorf("error %v, want %q", err, c.problem)
				}
			} else if err != nil || f.Entry != 0x1000+c.entry || f.EntryDepth != c.depth {
				t.Errorf("entry %#x at depth %d, error %v; want +%d at depth %d", f.Entry, f.EntryDepth, err, c.entry, c.depth)
			}
		})
	}
}

func TestVeneer(t *testing.T) {
	// b veneer; ret; veneer: ldr w0, [x0]; b ret
	p := withCode(elf.EM_AARCH64, words(0x14000002, 0xd65f03c0, 0xb9400000, 0x17fffffe))
	p.parts[0].End = 0x1008
	if w, err := p.follow(0x1000, nil); err != nil || !w.returns[0x1004] {
		t.Errorf("returns %v, error %v", w.returns, err)
	}
}

// endless is a file that goes on in zeros.
type endless []byte

func (e endless) ReadAt(p []byte, offset int64) (int, error) {
	clear(p)
	copy(p, e[min(offset, int64(len(e))):])
	return len(p), nil
}

func TestHugeTable(t *testing.T) {
	data := must(os.ReadFile(compile(t, "gcc testdata/main.c")))
	i := slices.IndexFunc(must(elf.NewFile(bytes.NewReader(data))).Sections, func(s *elf.Section) bool { return s.Name == ".strtab" })
	le.PutUint64(data[int(le.Uint64(data[40:]))+64*i+32:], 1<<40)
	if _, err := Inspect(endless(data)); !errors.Is(err, elffile.ErrTooBig) {
		t.Errorf("error %v, want %v", err, elffile.ErrTooBig)
	}
}

// survives checks what must hold whatever a file contains.
func survives(t *testing.T, data []byte) {
	lib, _ := Inspect(bytes.NewReader(data))
	if lib == nil {
		return
	}
	if len(lib.Functions) == 0 || len(lib.Returns) == 0 {
		t.Fatalf("an empty library: %+v", lib)
	}
	for _, f := range lib.Functions {
		if f.Entry >= uint64(len(data)) {
			t.Fatalf("%s is at %#x, outside the file", f.Name, f.Entry)
		}
	}
	for _, at := range lib.Returns {
		in, err := machines[elf.Machine(le.Uint16(data[18:]))].step(data[at:], 0, &state{})
		if err != nil || in.flow != flowReturn {
			t.Fatalf("there is no return at %#x", at)
		}
	}
}

func seed(t testing.TB) []byte {
	return must(os.ReadFile(compile(t, "gcc -O2 -DLOST -nostdlib -Wl,-z,noseparate-code,-z,norelro"+asLibrary)))
}

func TestDamagedFiles(t *testing.T) {
	whole, random := seed(t), rand.New(rand.NewPCG(1, 2))
	for range 2000 {
		data := slices.Clone(whole)
		for range 1 + random.IntN(16) {
			data[random.IntN(len(data))] = byte(random.Uint32())
		}
		if random.IntN(8) == 0 {
			data = data[:random.IntN(len(data))]
		}
		survives(t, data)
	}
}

func FuzzInspect(f *testing.F) {
	f.Add(seed(f))
	f.Fuzz(survives)
}

func FuzzFollow(f *testing.F) {
	f.Add(false, "\x48\x83\xec\x18\x85\xd2\x78\x00\xc3")
	f.Add(true, words(0xa9be7bfd, 0xb4000020, 0xd65f03c0))
	f.Fuzz(func(t *testing.T, arm bool, code string) {
		m := map[bool]elf.Machine{false: elf.EM_X86_64, true: elf.EM_AARCH64}[arm]
		w, err := withCode(m, code).follow(0x1000, nil)
		if err != nil {
			return
		}
		if site, _, err := w.entry(); err == nil && w.sizes[site] == 0 {
			t.Errorf("the entry at %#x is not an instruction that was reached", site)
		}
	})
}
