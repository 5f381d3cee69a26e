package tlslib

import (
	"bytes"
	"debug/elf"
	"os"
	"os/exec"
	"regexp"
	"slices"
	"strconv"
	"strings"
	"testing"

	"github.com/underspan/underspan/internal/elffile"
	"github.com/underspan/underspan/internal/testenv"
)

const (
	asLibrary = " -shared -fPIC testdata/shapes.c"
	asProgram = " testdata/shapes.c testdata/main.c"
)

var (
	heading = regexp.MustCompile(`^[0-9a-f]+ <(\w+)`)
	ret     = regexp.MustCompile(`^ *([0-9a-f]+):\s+retq?\s`)
)

// returnsOf asks objdump for the file offsets of the returns in some functions and in their cold parts.
func returnsOf(t *testing.T, objdump, file string, functions ...string) (offsets []uint64) {
	f := must(elf.Open(file))
	defer f.Close()
	text, inside := f.Section(".text"), false
	for line := range strings.Lines(output(t, objdump, "-d", "-j", ".text", "--no-show-raw-insn", file)) {
		if m := heading.FindStringSubmatch(line); m != nil {
			inside = slices.Contains(functions, m[1])
		} else if m := ret.FindStringSubmatch(line); m != nil && inside {
			offsets = append(offsets, must(strconv.ParseUint(m[1], 16, 64))-text.Addr+text.Offset)
		}
	}
	return offsets
}

func TestEveryWayOut(t *testing.T) {
	const cross = "aarch64-linux-gnu-"
	for _, b := range []struct {
		line, prefix string
		optional     bool
	}{
		{line: "gcc -O2" + asLibrary},
		{line: "gcc -O2 -fno-plt -fstack-protector-all -Wl,--hash-style=sysv" + asLibrary},
		{line: "gcc -O2 -fno-asynchronous-unwind-tables -fno-unwind-tables" + asLibrary},
		{line: "gcc -O2 -fno-inline -fno-pie -static" + asProgram},
		{line: "x86_64-linux-gnu-gcc -O2 -fcf-protection -Wl,-z,ibtplt" + asLibrary, prefix: "x86_64-linux-gnu-", optional: true},
		{line: "clang-19 -O2 -fno-inline" + asLibrary, optional: true},
		{line: cross + "gcc -O2 -mbranch-protection=standard --param case-values-threshold=4" + asLibrary, prefix: cross, optional: true},
		{line: "clang-19 --target=aarch64-linux-gnu -nostdlib -O2 -fno-inline" + asLibrary, prefix: cross, optional: true},
	} {
		t.Run(b.line, func(t *testing.T) {
			for _, command := range []string{strings.Fields(b.line)[0], b.prefix + "gcc"} {
				if _, err := exec.LookPath(command); err != nil && b.optional {
					t.Skip(err)
				}
			}
			file := compile(t, b.line)
			lib, err := inspectPath(file)
			check(t, err)
			want := []string{"SSL_read", "SSL_write", "SSL_do_handshake"}
			if !slices.Equal(names(lib), want) {
				t.Errorf("functions %q, want %q", names(lib), want)
			}
			returns := returnsOf(t, b.prefix+"objdump", file, append(want, "tail_local", "tail_exported")...)
			if !slices.Equal(lib.Returns, returns) {
				t.Errorf("returns %x, but objdump has %x", lib.Returns, returns)
			}
		})
	}
}

func TestStrippedOfSections(t *testing.T) {
	data := must(os.ReadFile(compile(t, "gcc -O2"+asLibrary)))
	want := must(Inspect(bytes.NewReader(data)))
	clear(data[40:48]) // e_shoff
	clear(data[60:64]) // e_shnum, e_shstrndx
	got, err := Inspect(bytes.NewReader(data))
	check(t, err)
	if !slices.Equal(got.Functions, want.Functions) || !slices.Equal(got.Returns, want.Returns) {
		t.Errorf("got %+v, want %+v", got, want)
	}
}

func TestLeftOut(t *testing.T) {
	lib, err := inspectPath(compile(t, "gcc -O2 -DLOST"+asLibrary))
	if lib == nil || err == nil || len(lib.Functions) != 3 {
		t.Fatalf("got %+v, %v; want three functions and an error", lib, err)
	}
	for _, want := range []string{`SSL_write_ex is left out: .*"work", in another file`, `SSL_connect is left out: .*not known`} {
		if !regexp.MustCompile(want).MatchString(err.Error()) {
			t.Errorf("error %q does not match %q", err, want)
		}
	}

	lib, err = inspectPath(compile(t, "gcc -O2 -fno-asynchronous-unwind-tables -fno-unwind-tables -s"+asLibrary))
	if lib == nil || slices.Contains(names(lib), "SSL_read") || err == nil || !strings.Contains(err.Error(), elffile.ErrNoBounds.Error()) {
		t.Errorf("without bounds: got %+v, %v", lib, err)
	}
}

func TestNoTLS(t *testing.T) {
	// curl may import TLS functions, and defines none.
	for _, file := range []string{testenv.Tool(t, "curl"), installed(t, "libc.so.6"), must(os.Executable()), "testdata/main.c", os.DevNull} {
		if lib, err := inspectPath(file); lib != nil || err != nil {
			t.Errorf("%s: got %+v, %v", file, lib, err)
		}
	}
}

func BenchmarkInspect(b *testing.B) {
	for name, file := range map[string]string{"node": testenv.Tool(b, "node"), "libssl": installed(b, "libssl.so.3"), "no TLS": must(os.Executable())} {
		b.Run(name, func(b *testing.B) {
			for b.Loop() {
				must(inspectPath(file))
			}
		})
	}
}
