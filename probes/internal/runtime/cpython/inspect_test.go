package cpython

import (
	"bytes"
	"encoding/json"
	"math/rand/v2"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"testing"

	"github.com/underspan/underspan/internal/testenv"
)

const debianPython = "/usr/bin/python3"

func needFile(t testing.TB, pattern string) []byte {
	t.Helper()
	found, _ := filepath.Glob(pattern)
	if len(found) == 0 {
		testenv.Missing(t, pattern)
	}
	image, err := os.ReadFile(found[0])
	if err != nil {
		t.Fatal(err)
	}
	return image
}

func asyncioModule(t testing.TB) []byte {
	return needFile(t, "/usr/lib/python3.*/lib-dynload/_asyncio.*.so")
}

func inspect(t *testing.T, image []byte) *File {
	t.Helper()
	f, err := Inspect(bytes.NewReader(image))
	if err != nil {
		t.Fatal(err)
	}
	return f
}

func TestEachFileHasItsOwnSites(t *testing.T) {
	f := inspect(t, needFile(t, debianPython))
	if f.Interpreter == nil || len(f.Copy) == 0 || f.Free == 0 || f.Write != 0 {
		t.Errorf("the interpreter has %+v", f)
	}
	if f := inspect(t, asyncioModule(t)); f.Interpreter != nil || f.Wake == 0 || f.Submit != 0 {
		t.Errorf("_asyncio has %+v", f)
	}
	if f := inspect(t, needFile(t, "/usr/lib/python3.*/lib-dynload/_queue.*.so")); f.Submit == 0 || f.Wake != 0 {
		t.Errorf("_queue has %+v", f)
	}
	uvloop := needFile(t, "/usr/lib/python3/dist-packages/uvloop/loop.*.so")
	if f := inspect(t, uvloop); f.Write == 0 || f.WriteLines == 0 || f.Write == f.WriteLines {
		t.Errorf("uvloop has %+v", f)
	}
	if f := inspect(t, bytes.ReplaceAll(uvloop, []byte("run_in_context"), []byte("run_in_nothing"))); f.Write != 0 {
		t.Errorf("a uvloop without contexts has %+v", f)
	}
}

func TestOldInterpreterIsRefused(t *testing.T) {
	image := needFile(t, debianPython)
	for _, name := range []string{"Py_Version", "PyIter_Send", "PyCMethod_New"} {
		image = bytes.ReplaceAll(image, []byte(name), []byte(strings.ToLower(name)))
	}
	if _, err := Inspect(bytes.NewReader(image)); err == nil || !strings.Contains(err.Error(), "older than 3.9") {
		t.Errorf("the error is %v", err)
	}
}

// The distribution's interpreter is always asked, and pyenv's and those of `scripts/deps runtimes` where they are installed.
func TestOpcodesAreThoseOfTheInterpreter(t *testing.T) {
	const script = `
import dis, json, opcode, sys
sizes, ops = getattr(opcode, "_inline_cache_entries", {}), [0] * 256
for name, op in getattr(dis, "_all_opmap", dis.opmap).items():
    base = getattr(dis, "deoptmap", {}).get(name, name)
    if op < 256 and not name.startswith("INSTRUMENTED"):
        ops[op] = sizes.get(base, 0) if isinstance(sizes, dict) else sizes[dis.opmap[base]]
        ops[op] |= 0x10 * ("BACKWARD" in name and "INTERRUPT" not in name) | 0x20 * (op in dis.hasjabs)
        ops[op] |= 0x40 * ("EXTENDED_ARG" in name)
        ops[op] |= 0x80 * (sys.version_info >= (3, 12) and name in ("PUSH_EXC_INFO", "CLEANUP_THROW"))
json.dump({"Minor": sys.version_info.minor, "Ops": ops}, sys.stdout)`
	needFile(t, debianPython)
	home, _ := os.UserHomeDir()
	pythons, _ := filepath.Glob(home + "/.pyenv/versions/3.*/bin/python3")
	cache, _ := os.UserCacheDir()
	others, _ := filepath.Glob(cache + "/underspan/python-3.*/bin/python3")
	for _, python := range append(append(pythons, others...), debianPython) {
		out, err := exec.Command(python, "-c", script).Output()
		var want struct {
			Minor int
			Ops   [256]uint8
		}
		if err != nil || json.Unmarshal(out, &want) != nil {
			t.Fatalf("%s: %v: %s", python, err, out)
		}
		if want.Minor >= Oldest && want.Minor <= Newest && Layout(want.Minor).Ops != want.Ops {
			t.Errorf("3.%d has the opcodes\n%v, want\n%v", want.Minor, Layout(want.Minor).Ops, want.Ops)
		}
	}
}

// checkDamaged requires that Inspect returns, and that any site lies in the file.
func checkDamaged(t *testing.T, image []byte) {
	if f, err := Inspect(bytes.NewReader(image)); err == nil && max(f.Wake, f.Submit, f.Free) >= uint64(len(image)) {
		t.Errorf("%+v has a site beyond the file's %d bytes", f, len(image))
	}
}

func TestDamagedFiles(t *testing.T) {
	module, random := asyncioModule(t), rand.New(rand.NewPCG(1, 2))
	for range 300 {
		image := bytes.Clone(module)
		for range 40 {
			image[random.IntN(1+random.IntN(len(image)))] = byte(random.Uint32())
		}
		checkDamaged(t, image[:len(image)-random.IntN(2)*random.IntN(len(image))])
	}
}

func FuzzInspect(f *testing.F) {
	f.Add(asyncioModule(f))
	f.Fuzz(checkDamaged)
}
