package cpython

import (
	"encoding/binary"
	"errors"
	"fmt"
	"io"

	"github.com/underspan/underspan/internal/elffile"
	"github.com/underspan/underspan/probes/internal/bpf"
	"github.com/underspan/underspan/probes/internal/tlslib"
)

// Interpreter says where an interpreter keeps its state. Addresses are those of the file.
type Interpreter struct {
	// Minor is the 11 of 3.11.
	Minor int
	// main is the address of the pointer to the main interpreter, and newestThread the offset there of its threads.
	main         uint64
	newestThread uint32
	symbols      map[string]elffile.Symbol
	// codeShift is what to add to a file offset of code to get its address.
	codeShift uint64
}

// Describe returns what the kernel needs, for a process that has mapped the code at a file offset to an address.
func (in *Interpreter) Describe(addr, offset uint64) bpf.UsPythonProcess {
	shift := addr - offset - in.codeShift
	at := func(name string) uint64 { return in.symbols[name].Addr + shift }
	return bpf.UsPythonProcess{
		Interpreter: in.main + shift, NewestThread: in.newestThread, Layout: uint32(in.Minor - Oldest),
		ContextType: at("PyContext_Type"), BuiltinType: at("PyCFunction_Type"),
		CellType: at("PyCell_Type"), SetType: at("PySet_Type"), TupleType: at("PyTuple_Type"),
	}
}

// File is what one file holds. Any module may be built into the interpreter. Sites are file offsets, or 0.
type File struct {
	Interpreter *Interpreter
	// Copy holds the returns of PyContext_CopyCurrent, and Free is a context's destructor.
	Copy []uint64
	Free uint64
	// Wake is Future.set_result, and Submit is SimpleQueue.put.
	Wake, Submit uint64
	// Write and WriteLines are those of uvloop's transports. A file has both or neither.
	Write, WriteLines uint64
}

// Methods have no symbols, so each is found by its docstring, which its PyMethodDef points to.
const (
	wakeDoc       = "set_result($self, result, /)\n--\n\nMark the future done"
	submitDoc     = "put($self, /, item, block=True, timeout=None)\n--\n\nPut the item on the queue"
	writeDoc      = "UVStream.write(self, buf)\x00"
	writeLinesDoc = "UVStream.writelines(self, bufs)\x00"
	// From 0.15, uvloop has this function, by which it runs each read's callback in a context.
	uvloopMark = "uvloop.loop.run_in_context1\x00"
)

// Inspect reads an interpreter or a module. The time and memory that it takes are bounded whatever the file holds.
func Inspect(file io.ReaderAt) (*File, error) {
	b, err := tlslib.OpenBinary(file)
	if err != nil {
		return nil, err
	}
	symbols, err := b.Exported("_PyRuntime", "Py_Version", "PyIter_Send", "PyCMethod_New", "PyContext_CopyCurrent",
		"PyContext_Type", "PyCFunction_Type", "PyCell_Type", "PySet_Type", "PyTuple_Type")
	if err != nil {
		return nil, err
	}
	f := &File{}
	if symbols["_PyRuntime"].Addr != 0 {
		if err := f.readInterpreter(b, symbols); err != nil {
			return nil, err
		}
	}
	texts, err := b.Find(wakeDoc, submitDoc, writeDoc, writeLinesDoc, uvloopMark)
	if err != nil {
		return nil, err
	}
	sites := map[string]*uint64{wakeDoc: &f.Wake, submitDoc: &f.Submit}
	if texts[uvloopMark] != 0 && texts[writeDoc] != 0 && texts[writeLinesDoc] != 0 {
		sites[writeDoc], sites[writeLinesDoc] = &f.Write, &f.WriteLines
	}
	for doc, site := range sites {
		if texts[doc] == 0 {
			continue
		}
		if *site, err = method(b, texts[doc]); err != nil {
			return nil, fmt.Errorf("method %.14q: %w", doc, err)
		}
	}
	return f, nil
}

// method returns the site in the method whose docstring is at an address.
func method(b *tlslib.Binary, doc uint64) (uint64, error) {
	pointer, err := b.PointerTo(doc)
	if err != nil {
		return 0, err
	}
	// A PyMethodDef has the name, the function, flags and the docstring.
	var function [1]uint64
	if err := b.Words(pointer-16, function[:]); err != nil {
		return 0, err
	}
	return b.Entry(function[0])
}

func minorVersion(b *tlslib.Binary, symbols map[string]elffile.Symbol) (int, error) {
	switch {
	case symbols["Py_Version"].Addr != 0:
		var version [1]uint64
		err := b.Words(symbols["Py_Version"].Addr, version[:])
		minor := int(uint8(version[0] >> 16))
		if err == nil && (minor < Oldest || minor > Newest) {
			err = fmt.Errorf("3.%d is not among 3.%d to 3.%d", minor, Oldest, Newest)
		}
		return minor, err
	// Before 3.11 no symbol holds the version, but each release added to the API.
	case symbols["PyIter_Send"].Addr != 0:
		return 10, nil
	case symbols["PyCMethod_New"].Addr != 0:
		return 9, nil
	}
	return 0, fmt.Errorf("it is older than 3.%d", Oldest)
}

func (f *File) readInterpreter(b *tlslib.Binary, symbols map[string]elffile.Symbol) error {
	minor, err := minorVersion(b, symbols)
	if err != nil {
		return err
	}
	v := &versions[minor-Oldest]
	in := &Interpreter{Minor: minor, main: symbols["_PyRuntime"].Addr + v.main, newestThread: v.newestThread, symbols: symbols}
	const basicSize, dealloc, contextSize = 4, 6, 48
	var contextType [dealloc + 1]uint64
	if err := b.Words(symbols["PyContext_Type"].Addr, contextType[:]); err != nil {
		return fmt.Errorf("PyContext_Type: %w", err)
	}
	if contextType[basicSize] != contextSize {
		return errors.New("its objects have the header of a free-threaded or tracing build")
	}
	if v.main == 0 {
		if err := in.readOffsets(b, symbols["_PyRuntime"].Addr); err != nil {
			return err
		}
	}
	if f.Free, err = b.Entry(contextType[dealloc]); err != nil {
		return fmt.Errorf("the destructor of contexts: %w", err)
	}
	if f.Copy, err = b.Returns(symbols["PyContext_CopyCurrent"].Addr); err != nil {
		return fmt.Errorf("PyContext_CopyCurrent: %w", err)
	}
	f.Interpreter = in
	code, err := b.Code()
	in.codeShift = code.Vaddr - code.Off
	return err
}

// readOffsets reads the _Py_DebugOffsets with which the runtime begins from 3.13 on.
func (in *Interpreter) readOffsets(b *tlslib.Binary, runtime uint64) error {
	const interpreters, threads = 5, 9
	var offsets [threads + 1]uint64
	if err := b.Words(runtime, offsets[:]); err != nil {
		return fmt.Errorf("_PyRuntime: %w", err)
	}
	if offsets[0] != binary.LittleEndian.Uint64([]byte("xdebugpy")) {
		return errors.New("_PyRuntime does not begin with its offsets")
	}
	// The main interpreter follows the newest.
	in.main, in.newestThread = runtime+offsets[interpreters]+8, uint32(offsets[threads])
	return nil
}
