// Package runtimes tells from an executable's contents, never from its name alone, what kind of program it is.
package runtimes

import (
	"bytes"
	"debug/elf"
	"errors"
	"io"
	"regexp"
	"slices"

	"github.com/underspan/underspan/probes/internal/goexe"
)

// maxSymbolNames bounds how much of a dynamic string table is read.
const maxSymbolNames = 16 << 20

// The Names of the runtimes that may know which request their code works for.
const (
	CPython = "cpython"
	Node    = "node"
	JVM     = "jvm"
	Nginx   = "nginx"
	HAProxy = "haproxy"
	Ruby    = "ruby"
	PHP     = "php"
)

// ownsBIO matches the User-Agent of curl 7.87 and later, which keep their sockets from OpenSSL.
var ownsBIO = regexp.MustCompile(`curl/(7\.8[78]|[89]\.\d+|\d\d\.\d+)\.`)

// Runtime is a kind of program.
type Runtime struct {
	// Name is a Go version, one of the constants, "curl" or "native".
	Name string
	// Go is set for a Go program. If GoErr is set too, its layout was not understood.
	Go    *goexe.Exe
	GoErr error
	// SkipsFIONREAD is set for runtimes that never size their reads of a socket with that ioctl.
	SkipsFIONREAD bool
	// Evented is set for native programs that never block on a socket, and NoKernelTLS for those of them that never
	// let OpenSSL set TCP_ULP on one.
	Evented, NoKernelTLS bool
	// FDTable is where HAProxy's variable fdtab lies, from the start of the first executable segment.
	FDTable uint64
}

// Inspect reads an executable, whose base name is given.
func Inspect(f io.ReaderAt, name string) Runtime {
	if exe, err := goexe.Inspect(f); exe != nil && !errors.Is(err, goexe.ErrNotGo) {
		return Runtime{Name: exe.Version, Go: exe, GoErr: err, SkipsFIONREAD: true}
	}
	names := section(f, ".dynstr") // The symbols that it imports and exports.
	// Each is exported if the runtime is linked in, and imported if it is a library.
	has := func(symbol string) bool { return bytes.Contains(names, []byte(symbol+"\x00")) }
	switch {
	case has("Py_BytesMain"):
		return Runtime{Name: CPython, SkipsFIONREAD: true}
	case has("_ZN4node5StartEiPPc"):
		return Runtime{Name: Node, SkipsFIONREAD: true}
	case has("JLI_Launch"):
		return Runtime{Name: JVM}
	case has("ruby_run_node"):
		return Runtime{Name: Ruby}
	case has("php_module_startup"):
		return Runtime{Name: PHP}
	case has("ngx_cycle") && has("ngx_http_upstream_init"):
		return Runtime{Name: Nginx, Evented: true}
	case has("fdtab") && has("sc_conn_io_cb"): // Before 2.6 it has no stream connectors.
		if at := variable(f, "fdtab"); at != 0 {
			return Runtime{Name: HAProxy, Evented: true, FDTable: at}
		}
	case name == "curl" && has("curl_easy_perform"):
		return Runtime{Name: "curl", SkipsFIONREAD: true, Evented: true, NoKernelTLS: ownsBIO.Match(section(f, ".rodata"))}
	}
	return Runtime{Name: "native"}
}

// section returns the start of a file's section, or nothing.
func section(r io.ReaderAt, name string) (data []byte) {
	// Package elf does not promise to survive a malformed file.
	defer func() { _ = recover() }()
	file, err := elf.NewFile(r)
	if err != nil {
		return nil
	}
	found := file.Section(name)
	if found == nil {
		return nil
	}
	data, _ = io.ReadAll(io.LimitReader(found.Open(), maxSymbolNames))
	return data
}

// variable returns how far an exported variable lies from the start of the first executable segment, or 0.
func variable(r io.ReaderAt, name string) uint64 {
	defer func() { _ = recover() }() // As in section.
	file, err := elf.NewFile(r)
	if err != nil {
		return 0
	}
	// DynamicSymbols reads several sections whole.
	if slices.ContainsFunc(file.Sections, func(s *elf.Section) bool {
		return s.Type != elf.SHT_PROGBITS && s.Type != elf.SHT_NOBITS && s.Size > maxSymbolNames
	}) {
		return 0
	}
	symbols, _ := file.DynamicSymbols() // Without them nothing is found.
	symbol := slices.IndexFunc(symbols, func(s elf.Symbol) bool { return s.Name == name && s.Section != elf.SHN_UNDEF })
	code := slices.IndexFunc(file.Progs, func(p *elf.Prog) bool { return p.Type == elf.PT_LOAD && p.Flags&elf.PF_X != 0 })
	if symbol < 0 || code < 0 {
		return 0
	}
	return symbols[symbol].Value - file.Progs[code].Vaddr
}
