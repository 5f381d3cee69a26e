package goexe

import (
	"bytes"
	"debug/elf"
	"errors"
	"io"
	"math/rand/v2"
	"os"
	"reflect"
	"runtime"
	"slices"
	"strings"
	"syscall"
	"testing"
)

// sample is a stripped target in memory.
type sample struct {
	data []byte
	elf  *elf.File
	exe  *Exe
}

func load(t testing.TB, l linking) sample {
	return loadPath(t, build{installed, runtime.GOARCH, l}.path(t, true))
}

func loadPath(t testing.TB, path string) sample {
	data := must(os.ReadFile(path))
	return sample{data, must(elf.NewFile(bytes.NewReader(data))), inspectPath(t, path)}
}

func (s sample) inspect() (*Exe, error) { return Inspect(bytes.NewReader(s.data)) }

type readerFunc func(p []byte, offset int64) (int, error)

func (f readerFunc) ReadAt(p []byte, offset int64) (int, error) { return f(p, offset) }

func TestOtherFilesAreNotGo(t *testing.T) {
	for _, data := range [][]byte{nil, []byte("#!/bin/sh\n"), make([]byte, 4096), must(os.ReadFile("/bin/sh"))} {
		if exe, err := Inspect(bytes.NewReader(data)); exe != nil || !errors.Is(err, ErrNotGo) {
			t.Errorf("%.16q gives %v, %v", data, exe, err)
		}
	}
}

func TestOffsetStays(t *testing.T) {
	f := must(os.Open(must(os.Executable())))
	defer f.Close()
	must(Inspect(f))
	if at := must(f.Seek(0, io.SeekCurrent)); at != 0 {
		t.Errorf("the offset moved to %d", at)
	}
}

func TestWithoutSections(t *testing.T) {
	for _, l := range []linking{plain, staticPIE} {
		s := load(t, l)
		const sectionTableAt = 0x28
		le.PutUint64(s.data[sectionTableAt:], uint64(len(s.data)))
		same(t, must(s.inspect()), s.exe)
	}
}

// Linkers may leave anything in a word that a relocation will set.
func TestPointersOnlyInRelocations(t *testing.T) {
	s, spoilt := load(t, staticPIE), 0
	m := must(openImage(bytes.NewReader(s.data)))
	for rela := range slices.Chunk(must(s.elf.Section(".rela.dyn").Data()), relocSize) {
		if at, ok := m.elf.Locate(le.Uint64(rela), 8, elf.PF_W); ok {
			le.PutUint64(s.data[at:], uint64(spoilt%2)*0x1000)
			spoilt++
		}
	}
	if spoilt == 0 {
		t.Fatal("no relocations")
	}
	same(t, must(s.inspect()), s.exe)
}

func TestWhatIsNotUnderstoodFailsWhole(t *testing.T) {
	s := load(t, plain)
	replace := func(from, to string) []byte { return bytes.ReplaceAll(s.data, []byte(from), []byte(to)) }
	overwrite := func(at uint64, with ...byte) []byte {
		data := slices.Clone(s.data)
		copy(data[at:], with)
		return data
	}
	m := must(openImage(bytes.NewReader(s.data)))
	connect := openProgram(m, m.sections(), "").funcs[funcConnect].start
	for cause, data := range map[string][]byte{
		"no function table":              overwrite(s.elf.Section(".gopclntab").Offset, 0xf2),
		"EM_RISCV is not supported":      overwrite(18, byte(elf.EM_RISCV)),
		"oldest supported version":       replace(s.exe.Version[:6], "go1.18"),
		"no type descriptor for runtime": replace("\x04goid", "\x04gxid"),
		"has no field curReq":            replace("\x06curReq", "\x06curRxq"),
		"has no field buf":               replace("\x03buf", "\x03bxf"),
		"serve is missing":               replace(funcServe+"\x00", strings.ToUpper(funcServe)+"\x00"),
		"no go statement runs":           replace(inServe, strings.ToUpper(inServe)),
		"start with a stack check":       overwrite(m.offset(connect, 4, 0), 0, 0, 0, 0),
	} {
		exe, err := Inspect(bytes.NewReader(data))
		if err == nil || !strings.Contains(err.Error(), cause) || errors.Is(err, ErrNotGo) {
			t.Errorf("got error %v, want %q", err, cause)
		} else {
			same(t, exe, &Exe{Version: exe.Version, Entry: s.exe.Entry})
		}
	}
}

func TestFileThatFailsMidway(t *testing.T) {
	s := load(t, plain)
	for _, failure := range []error{io.EOF, syscall.EIO} {
		for good, done := 0, false; !done; good++ {
			reads := 0
			exe, err := Inspect(readerFunc(func(p []byte, offset int64) (int, error) {
				if reads++; reads > good {
					return 0, failure
				}
				return bytes.NewReader(s.data).ReadAt(p, offset)
			}))
			if done = err == nil; done {
				same(t, exe, s.exe)
			} else if errors.Is(err, ErrNotGo) && (good > 0 || errors.Is(failure, syscall.EIO)) {
				t.Errorf("%v after %d reads is reported as: %v", failure, good, err)
			}
			checkOutcome(t, exe, err)
		}
	}
}

func TestEndlessFileIsGivenUp(t *testing.T) {
	const segmentsAt, fileSizeAt, sectionCountAt = 64, 32, 0x3c
	s, read := load(t, plain), 0
	head := s.data[:4096]
	le.PutUint16(head[sectionCountAt:], 0)
	for i, p := range s.elf.Progs {
		if p.Type == elf.PT_LOAD {
			le.PutUint64(head[segmentsAt+56*i+fileSizeAt:], 1<<50)
		}
	}
	_, err := Inspect(readerFunc(func(p []byte, offset int64) (int, error) {
		read += len(p)
		clear(p)
		copy(p, head[min(offset, 4096):])
		return len(p), nil
	}))
	if err == nil || !strings.Contains(err.Error(), "gave up") || read > maxRead {
		t.Errorf("read %d bytes, then got %v", read, err)
	}
}

// checkOutcome checks what Inspect promises whatever the file holds.
func checkOutcome(t testing.TB, exe *Exe, err error) {
	t.Helper()
	switch {
	case exe == nil && err == nil, exe != nil && exe.Version == "":
		t.Fatalf("got %+v, %v", exe, err)
	case exe != nil && err != nil && !reflect.DeepEqual(exe, &Exe{Version: exe.Version, Entry: exe.Entry}):
		t.Fatalf("got numbers with an error: %+v, %v", exe, err)
	}
}

// corrupter changes bytes that matter. Nearly all of a file does not, so it aims at the headers, at the
// tables' starts, at the probed functions and at the descriptors of the types that are read.
type corrupter struct {
	sample
	targets []uint64
}

func newCorrupter(s sample, names []string) corrupter {
	c := corrupter{sample: s}
	m := must(openImage(bytes.NewReader(c.data)))
	p := openProgram(m, m.sections(), "")
	aim := func(addr, size uint64) {
		for at, ok := m.elf.Locate(addr, size, 0); ok && size > 0; size-- {
			c.targets = append(c.targets, at+size-1)
		}
	}
	aim(m.elf.Loads[0].Vaddr, 2048)
	for _, name := range []string{".go.buildinfo", ".go.module", ".gopclntab"} {
		aim(m.sections()[name].start, 256)
	}
	names = slices.DeleteFunc(slices.Clone(names), func(name string) bool { return p.funcs[name].start == 0 })
	for _, name := range names {
		f := p.funcs[name]
		aim(f.start, 128)
		aim(p.table.pcs.start+uint64(f.frames), 16)
		for _, addr := range p.machine.references(p.table.code(f), f.start) {
			if fields := m.fieldsOf(addr); len(fields) > 1 {
				aim(addr, structTypeSize)
				aim(m.pointer(addr+structFields), uint64(min(len(fields), 20))*fieldSize)
			}
		}
	}
	for i := range p.table.count {
		if slices.ContainsFunc(names, func(name string) bool { return p.funcs[name].start == p.table.entry(i) }) {
			aim(p.table.index+8*i, 12)
			aim(p.table.index+uint64(m.uint32(p.table.index+8*i+4)), 20)
		}
	}
	return c
}

// try applies edits, three bytes each, inspects the result and undoes them.
// It says whether they were noticed.
func (c corrupter) try(t testing.TB, edits []byte) bool {
	for ; len(edits) >= 3; edits = edits[3:] {
		at, mask := c.targets[int(le.Uint16(edits))%len(c.targets)], edits[2]
		c.data[at] ^= mask
		defer func() { c.data[at] ^= mask }()
	}
	exe, err := c.inspect()
	checkOutcome(t, exe, err)
	return err != nil || exe.Skipped != nil
}

func TestCorruptFiles(t *testing.T) {
	newCorrupter(load(t, plain), funcNames).repeat(t, 500)
	newCorrupter(loadPath(t, current.path(t)), optionalNames).repeat(t, 200)
}

func (c corrupter) repeat(t *testing.T, rounds int) {
	random, refused := rand.NewChaCha8([32]byte{1}), 0
	for i := range rounds {
		edits := make([]byte, 3*(1+i%8))
		must(random.Read(edits))
		if c.try(t, edits) {
			refused++
		}
	}
	if refused < rounds/10 {
		t.Errorf("only %d of %d corruptions were noticed, so they miss what is read", refused, rounds)
	}
}

func FuzzInspect(f *testing.F) {
	c := newCorrupter(loadPath(f, current.path(f)), slices.Concat(funcNames, optionalNames))
	f.Add([]byte{0, 8, 0xff, 0, 9, 0x80})
	f.Fuzz(func(t *testing.T, edits []byte) { c.try(t, edits) })
}

func FuzzMachineCode(f *testing.F) {
	f.Add([]byte{0x49, 0x3b, 0x66, 0x10, 0x76, 0x10, 0x55, 0xe8, 0xf4, 0xff, 0xff, 0xff})
	f.Add([]byte{0x90, 0x0b, 0x40, 0xf9, 0xff, 0x63, 0x30, 0xeb, 0x49, 0, 0, 0x54, 0xfd, 0xff, 0xff, 0x97})
	f.Fuzz(func(t *testing.T, code []byte) {
		for _, m := range machines {
			m.references(code, 4096)
			sites := m.calls(code, 4096, 4096)
			if at, ok := m.entrySite(code); ok {
				sites = append(sites, at)
			}
			steps := m.steps(code)
			spillOf(steps)
			if at, ok := onceSite(steps, 3); ok {
				sites = append(sites, at)
			}
			if slices.ContainsFunc(sites, func(at uint64) bool { return at >= uint64(len(code)) }) {
				t.Fatalf("sites %v lie outside %x", sites, code)
			}
		}
	})
}

// BenchmarkInspect reads the target, or the file that UNDERSPAN_TEST_GO_EXE names.
func BenchmarkInspect(b *testing.B) {
	path := os.Getenv("UNDERSPAN_TEST_GO_EXE")
	if path == "" {
		path = build{installed, runtime.GOARCH, plain}.path(b, true)
	}
	b.ReportAllocs()
	for b.Loop() {
		inspectPath(b, path)
	}
}
