package runtime

import (
	"bytes"
	"io"
	"slices"
	"sync"

	"github.com/underspan/underspan/internal/elffile"
	"github.com/underspan/underspan/probes/internal/bpf"
	"github.com/underspan/underspan/probes/internal/content"
)

// maxSection bounds how much of a section is read.
const maxSection = 16 << 20

// Executable is a file whose runtime is to be found. It may be hostile.
type Executable struct {
	io.ReaderAt
	// Name is its base name, which anyone can choose.
	Name string

	elf         func() (*elffile.File, error)
	symbolNames func() []byte
}

func newExecutable(file io.ReaderAt, name string) *Executable {
	e := &Executable{ReaderAt: file, Name: name}
	e.elf = sync.OnceValues(func() (*elffile.File, error) { return elffile.Open(file) })
	e.symbolNames = sync.OnceValue(func() []byte { return e.Section(".dynstr") })
	return e
}

// Links reports whether it has all of the dynamic symbols. A runtime's are exported if it is linked in, and imported if it
// is a library.
func (e *Executable) Links(symbols ...string) bool {
	return !slices.ContainsFunc(symbols, func(s string) bool { return !bytes.Contains(e.symbolNames(), []byte(s+"\x00")) })
}

// Section returns the start of a section, or nothing.
func (e *Executable) Section(name string) []byte {
	f, err := e.elf()
	if err != nil {
		return nil
	}
	s := f.Sections()[name]
	data, _ := f.Read(s.Off, min(s.Size, maxSection)) // What cannot be read shows nothing.
	return data
}

// Variable returns how far an exported variable lies from the start of the first executable segment, or 0.
func (e *Executable) Variable(name string) uint64 {
	f, err := e.elf()
	if err != nil {
		return 0
	}
	symbols, _ := f.Exported(name) // Without them nothing is found.
	code, err := f.Code()
	if err != nil || !symbols[name].Defined {
		return 0
	}
	return symbols[name].Addr - code.Vaddr
}

// KeyOf returns the key that the kernel makes for a file as a process runs it.
func KeyOf(s content.Stamp) bpf.UsExe {
	return bpf.UsExe{
		Size: uint64(s.Size), Inode: uint32(s.Number), ModifiedSec: uint32(s.Modified.Sec), ModifiedNsec: uint32(s.Modified.Nsec),
		Changed: uint32(s.Changed.Sec ^ s.Changed.Nsec),
	}
}
