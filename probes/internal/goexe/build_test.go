package goexe

import (
	"debug/elf"
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"runtime"
	"slices"
	"strings"
	"testing"

	"github.com/underspan/underspan/internal/testenv"
)

// build is one way to compile testdata/target.
type build struct {
	toolchain toolchain
	arch      string
	linking   linking
}

type toolchain struct {
	name, command string
	env           []string
}

type linking struct {
	name    string
	flags   []string
	ldflags string
	// external needs a C compiler for the architecture.
	external bool
}

var (
	installed = toolchain{name: "installed", command: "go"}
	go119     = toolchain{"go1.19", "/usr/lib/go-1.19/bin/go", []string{"GOROOT=/usr/lib/go-1.19"}}
	go127     = toolchain{"go1.27", "go", []string{"GOTOOLCHAIN=go1.27.3"}}

	pieMode     = []string{"-buildmode=pie"}
	plain       = linking{name: "plain"}
	pie         = linking{name: "pie", flags: pieMode}
	external    = linking{name: "external", external: true}
	staticPIE   = linking{name: "static-pie", flags: pieMode, ldflags: "-extldflags=-static-pie", external: true}
	unoptimised = linking{name: "unoptimised", flags: []string{"-gcflags=net/http=-N -l"}}
	race        = linking{name: "race", flags: []string{"-race"}, external: true}
)

var matrix = os.Getenv("UNDERSPAN_TEST_GO_MATRIX") == "1"

// builds is short unless UNDERSPAN_TEST_GO_MATRIX=1, as most entries compile the standard library anew.
func builds() []build {
	if !matrix {
		return []build{{installed, runtime.GOARCH, plain}, {installed, runtime.GOARCH, staticPIE}}
	}
	all := []build{{installed, runtime.GOARCH, unoptimised}, {installed, runtime.GOARCH, race}}
	for _, toolchain := range []toolchain{go119, installed, go127} {
		for _, arch := range []string{"amd64", "arm64"} {
			for _, linking := range []linking{plain, pie, external, staticPIE} {
				all = append(all, build{toolchain, arch, linking})
			}
		}
	}
	return all
}

func (b build) String() string { return b.toolchain.name + "-" + b.arch + "-" + b.linking.name }

var buildDir string

func TestMain(m *testing.M) {
	var err error
	if buildDir, err = os.MkdirTemp("", "goexe"); err != nil {
		fmt.Fprintln(os.Stderr, err)
		os.Exit(1)
	}
	defer os.RemoveAll(buildDir)
	m.Run()
}

// path builds the target, once, and returns where it is.
func (b build) path(t testing.TB, stripped bool) string {
	t.Helper()
	return b.compile(t, "target", b.String(), stripped)
}

// compile builds a program in testdata, unless there is a build of that name.
func (b build) compile(t testing.TB, program, name string, stripped bool, flags ...string) string {
	t.Helper()
	out := filepath.Join(buildDir, fmt.Sprint(program, "-", name, "-", stripped))
	if _, err := os.Stat(out); err == nil {
		return out
	}
	args := slices.Concat([]string{"build", "-buildvcs=false", "-o", out}, b.linking.flags, flags)
	env := slices.Concat(os.Environ(), b.toolchain.env, []string{"GOARCH=" + b.arch, "GOWORK=off", "GOFLAGS="})
	if strings.Contains(os.Getenv("GOFLAGS"), "-trimpath") { // The standard library is then compiled already.
		args = append(args, "-trimpath")
	}
	ldflags := b.linking.ldflags
	if stripped {
		ldflags += " -s -w"
	}
	testenv.Tool(t, b.toolchain.command)
	if b.linking.external {
		cc := "gcc"
		if b.arch != runtime.GOARCH {
			cc = map[string]string{"amd64": "x86_64", "arm64": "aarch64"}[b.arch] + "-linux-gnu-gcc"
		}
		testenv.Tool(t, cc)
		args, env = append(args, "-tags=external"), append(env, "CGO_ENABLED=1", "CC="+cc)
		ldflags += " -linkmode=external"
	}
	cmd := exec.Command(b.toolchain.command, append(args, "-ldflags="+strings.TrimSpace(ldflags))...)
	cmd.Dir, cmd.Env = filepath.Join("testdata", program), env
	if output, err := cmd.CombinedOutput(); err != nil {
		t.Fatalf("%v: %v\n%s", cmd, err, output)
	}
	return out
}

func must[T any](v T, err error) T {
	if err != nil {
		panic(err)
	}
	return v
}

func inspectPath(t testing.TB, path string) *Exe {
	t.Helper()
	f := must(os.Open(path))
	defer f.Close()
	exe, err := Inspect(f)
	if err != nil {
		t.Fatal(err)
	}
	return exe
}

// address turns a probe site into a link-time address.
func address(f *elf.File, site uint64) uint64 {
	for _, p := range f.Progs {
		if p.Type == elf.PT_LOAD && site-p.Off < p.Filesz {
			return site - p.Off + p.Vaddr
		}
	}
	return 0
}
