// Package tlslib finds native TLS libraries, and the places in them where uprobes see plaintext.
package tlslib

import (
	"debug/elf"
	"errors"
	"fmt"
	"io"
	"slices"
	"strings"
	"sync"

	"github.com/underspan/underspan/internal/elffile"
)

// Op says what a function does and how it gives its result. The first three arguments are the session, the buffer
// and its length.
type Op uint8

// The kinds of function.
const (
	// Read and Write return a count or an error.
	Read Op = iota
	Write
	// ReadEx and WriteEx return 1 once they have stored a count through their fourth argument.
	ReadEx
	WriteEx
	// Handshake takes only the session.
	Handshake
)

// Function is one that an application calls.
type Function struct {
	Name string
	Op   Op
	// Entry is the file offset of an instruction that runs once in a call, with the first four arguments in place.
	Entry uint64
	// EntryDepth is how far the stack pointer is at Entry below its value at the first instruction.
	EntryDepth uint32
}

// Library is what can be probed in one file.
type Library struct {
	// Name is "openssl", "boringssl" or "gnutls".
	Name      string
	Functions []Function
	// Returns are the file offsets of the instructions by which Functions return, in order. Other calls may pass
	// them too, with another stack pointer.
	Returns []uint64
}

// candidates lists the functions to probe.
// SSL_write_ex2 is missing, as it stores its count through a fifth argument.
var candidates = []Function{
	{Name: "SSL_read", Op: Read},
	{Name: "SSL_read_ex", Op: ReadEx},
	{Name: "SSL_write", Op: Write},
	{Name: "SSL_write_ex", Op: WriteEx},
	{Name: "SSL_do_handshake", Op: Handshake},
	{Name: "SSL_accept", Op: Handshake},
	{Name: "SSL_connect", Op: Handshake},
	{Name: "gnutls_record_recv", Op: Read},
	{Name: "gnutls_record_send2", Op: Write},
	{Name: "gnutls_record_send", Op: Write},
	{Name: "gnutls_handshake", Op: Handshake},
}

// boringMarks are functions that BoringSSL has and OpenSSL lacks.
var boringMarks = []string{"SSL_CTX_set_grease_enabled", "CRYPTO_BUFFER_free"}

// wanted is every name that is looked up.
var wanted = func() []string {
	names := slices.Concat(boringMarks, noReturn, handshakers, []string{clientMethod, serverMethod})
	for _, c := range candidates {
		names = append(names, c.Name)
	}
	return names
}()

// job is the same for functions that do the same, however they give their result.
func (op Op) job() Op {
	switch op {
	case ReadEx:
		return Read
	case WriteEx:
		return Write
	}
	return op
}

// Inspect finds the probe sites in a program or library. It returns nil, nil if the file defines no TLS functions.
// A function whose every return cannot be found is left out and named in the error, which then comes with a
// Library of the others, if there are any. The time and memory that it takes are bounded whatever it holds.
func Inspect(file io.ReaderAt) (*Library, error) {
	p, err := openProgram(file)
	if errors.Is(err, elffile.ErrForeign) {
		return nil, nil
	}
	if err != nil {
		return nil, err
	}
	found, problems := p.examine()
	lib := &Library{}
	for _, f := range found {
		if slices.ContainsFunc(found, func(other *finding) bool { return other != f && f.wraps(other) }) {
			f.dropped = true
			continue
		}
		lib.Functions = append(lib.Functions, f.Function)
		lib.Returns = append(lib.Returns, f.returns...)
	}
	if len(lib.Functions) == 0 {
		return nil, problems
	}
	lib.Name = p.libraryName(lib.Functions[0])
	slices.Sort(lib.Returns)
	lib.Returns = slices.Compact(lib.Returns)
	return lib, problems
}

func openProgram(file io.ReaderAt) (*program, error) {
	p, err := openCode(file)
	if err == nil {
		p.symbols, err = functions(p.File, wanted)
	}
	return p, err
}

func (p *program) libraryName(f Function) string {
	switch {
	case strings.HasPrefix(f.Name, "gnutls_"):
		return "gnutls"
	case slices.ContainsFunc(boringMarks, func(name string) bool { return p.symbols[name] != 0 }):
		return "boringssl"
	}
	return "openssl"
}

// finding is a function that could be probed.
type finding struct {
	Function
	first   uint64
	returns []uint64
	reached map[callee]bool
	dropped bool
}

// wraps reports whether the probe of other would see f's calls too.
func (f *finding) wraps(other *finding) bool {
	if other.dropped || f.Op.job() != other.Op.job() {
		return false
	}
	for c := range f.reached {
		if c.addr == other.first {
			return true
		}
	}
	return f.first == other.first
}

// examine follows each candidate that the file defines.
func (p *program) examine() (found []*finding, problems error) {
	handshakers := sync.OnceValues(p.findHandshakers)
	for _, f := range candidates {
		first, ok := p.symbols[f.Name]
		if !ok {
			continue
		}
		var pointers func() ([]uint64, error)
		if f.Op == Handshake && strings.HasPrefix(f.Name, "SSL_") {
			pointers = handshakers
		}
		w, err := p.follow(first, pointers)
		// An adapter, such as libgnutls-openssl, leaves the work to another library, which has its own probes.
		if slices.ContainsFunc(candidates, func(c Function) bool { return c.Op.job() == f.Op.job() && w.reached[callee{name: c.Name}] }) {
			continue
		}
		next := &finding{Function: f, first: first, reached: w.reached}
		if err == nil {
			err = next.place(w)
		}
		if err != nil {
			problems = errors.Join(problems, fmt.Errorf("%s is left out: %w", f.Name, err))
			continue
		}
		found = append(found, next)
	}
	return found, problems
}

// place sets the file offsets of f's sites.
func (f *finding) place(w *walk) error {
	site, depth, err := w.entry()
	if err != nil {
		return err
	}
	r, err := w.From(site, elf.PF_X)
	if err != nil {
		return err
	}
	f.Entry, f.EntryDepth = r.Offset, depth
	for addr := range w.returns {
		if r, err = w.From(addr, elf.PF_X); err != nil {
			return err
		}
		f.returns = append(f.returns, r.Offset)
	}
	return nil
}
