package probes

import (
	"os"
	"os/exec"
	"path/filepath"
	goruntime "runtime"
	"strings"
	"testing"

	"github.com/underspan/underspan/internal/testenv"
	"github.com/underspan/underspan/probes/internal/bpf"
	"github.com/underspan/underspan/probes/internal/runtime"
)

// interpreter asks a program for its executable, as what is on the PATH may be a script that starts it.
func interpreter(t *testing.T, name string, args ...string) string {
	t.Helper()
	path, err := exec.Command(testenv.Tool(t, name), args...).Output()
	if err != nil {
		t.Fatal(err)
	}
	return string(path)
}

func detect(t *testing.T, path, name string) runtime.Program {
	t.Helper()
	f, err := os.Open(path)
	if err != nil {
		t.Fatal(err)
	}
	defer f.Close()
	_, program := runtime.Detect(registered, f, name)
	return *program
}

func checkRuntime(t *testing.T, path, name, want string) {
	t.Helper()
	if got := detect(t, path, name); got != (runtime.Program{Name: want, SkipsFIONREAD: want != "native", Evented: want == "curl", NoKernelTLS: want == "curl"}) {
		t.Errorf("%s, named %s, is %+v, want %s", path, name, got, want)
	}
}

func TestDetectsPython(t *testing.T) {
	checkRuntime(t, interpreter(t, "python3", "-c", "import sys; print(sys.executable, end='')"), "renamed", "cpython")
}

func TestDetectsNode(t *testing.T) {
	checkRuntime(t, interpreter(t, "node", "-e", "process.stdout.write(process.execPath)"), "renamed", "node")
}

func TestDetectsCurl(t *testing.T) {
	checkRuntime(t, testenv.Tool(t, "curl"), "curl", "curl")
	// Any program may use libcurl, and do what it likes besides.
	checkRuntime(t, testenv.Tool(t, "curl"), "git-remote-http", "native")
}

func TestDetectsServers(t *testing.T) {
	for _, want := range []string{"nginx", "haproxy", "ruby"} {
		got := detect(t, testenv.Tool(t, want), "renamed")
		proxy, _ := got.Layout.(*bpf.UsProxy)
		if got.Name != want || got.SkipsFIONREAD || got.NoKernelTLS || got.Evented != (want != "ruby") || (proxy != nil && proxy.Fdtab != 0) != (want == "haproxy") {
			t.Errorf("%s is %+v", want, got)
		}
	}
}

func TestDetectsGo(t *testing.T) {
	got := detect(t, "/proc/self/exe", "node")
	if got.Name != goruntime.Version() || got.Layout == nil || !got.ForksToExec || !got.SkipsFIONREAD {
		t.Errorf("this test is %+v", got)
	}
}

func TestNamesProveNothing(t *testing.T) {
	shell, err := os.ReadFile(testenv.Tool(t, "sh"))
	if err != nil {
		t.Fatal(err)
	}
	const symbols = "\x00Py_BytesMain\x00_ZN4node5StartEiPPc\x00curl_easy_perform\x00"
	for what, contents := range map[string]string{
		"shell": string(shell), "mentions": string(shell) + symbols, "script": "#!/bin/sh\n" + symbols,
		"truncated": string(shell[:len(shell)/2]), "header": string(shell[:64]), "empty": "",
	} {
		path := filepath.Join(t.TempDir(), what)
		if err := os.WriteFile(path, []byte(contents), 0o600); err != nil {
			t.Fatal(err)
		}
		for _, name := range []string{"node", "curl", "python3"} {
			checkRuntime(t, path, name, "native")
		}
	}
}

func TestOutermostRuntimeIsAskedFirst(t *testing.T) {
	always := func(name string) func(*runtime.Executable) *runtime.Program {
		return func(*runtime.Executable) *runtime.Program { return &runtime.Program{Name: name} }
	}
	all := []runtime.Runtime{{Detect: always("embedded")}, {Detect: always("host"), Outermost: true}}
	if r, p := runtime.Detect(all, strings.NewReader(""), ""); r != &all[1] || p.Name != "host" {
		t.Errorf("got %+v", p)
	}
}

func TestRuntimesHaveNumbersOfTheirOwn(t *testing.T) {
	seen := map[bpf.UsRuntimeModel]bool{bpf.UsRuntimeModelRUNS_UNKNOWN: true}
	for i, r := range registered {
		if seen[r.Model] {
			t.Errorf("runtime %d of the list has the number %d, which is taken", i, r.Model)
		}
		seen[r.Model] = r.Model != runtime.Native.Model
	}
}
