package runtimes

import (
	"os"
	"os/exec"
	"path/filepath"
	"runtime"
	"testing"
)

// installed returns the path of a program.
func installed(t *testing.T, name string) string {
	t.Helper()
	path, err := exec.LookPath(name)
	if err != nil && os.Getenv("CI") == "" {
		t.Skip(err)
	}
	if err != nil {
		t.Fatal(err)
	}
	return path
}

// interpreter asks a program for its executable, as what is on the PATH may be a script that starts it.
func interpreter(t *testing.T, name string, args ...string) string {
	t.Helper()
	path, err := exec.Command(installed(t, name), args...).Output()
	if err != nil {
		t.Fatal(err)
	}
	return string(path)
}

func inspect(t *testing.T, path, name string) Runtime {
	t.Helper()
	f, err := os.Open(path)
	if err != nil {
		t.Fatal(err)
	}
	defer f.Close()
	return Inspect(f, name)
}

func check(t *testing.T, path, name, want string) {
	t.Helper()
	if got := inspect(t, path, name); got != (Runtime{Name: want, SkipsFIONREAD: want != "native", Evented: want == "curl", NoKernelTLS: want == "curl"}) {
		t.Errorf("%s, named %s, is %+v, want %s", path, name, got, want)
	}
}

func TestPython(t *testing.T) {
	check(t, interpreter(t, "python3", "-c", "import sys; print(sys.executable, end='')"), "renamed", CPython)
}

func TestNode(t *testing.T) {
	check(t, interpreter(t, "node", "-e", "process.stdout.write(process.execPath)"), "renamed", "node")
}

func TestCurl(t *testing.T) {
	check(t, installed(t, "curl"), "curl", "curl")
	// Any program may use libcurl, and do what it likes besides.
	check(t, installed(t, "curl"), "git-remote-http", "native")
}

func TestServers(t *testing.T) {
	for program, want := range map[string]string{"nginx": Nginx, "haproxy": HAProxy, "ruby": Ruby} {
		got := inspect(t, installed(t, program), "renamed")
		if got.Name != want || got.SkipsFIONREAD || got.NoKernelTLS || got.Evented != (want != Ruby) || (got.FDTable != 0) != (want == HAProxy) {
			t.Errorf("%s is %+v", program, got)
		}
	}
}

func TestGo(t *testing.T) {
	got := inspect(t, "/proc/self/exe", "node")
	if got.Name != runtime.Version() || got.Go == nil || got.GoErr != nil || !got.SkipsFIONREAD {
		t.Errorf("this test is %+v", got)
	}
}

func TestNamesProveNothing(t *testing.T) {
	shell, err := os.ReadFile(installed(t, "sh"))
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
			check(t, path, name, "native")
		}
	}
}
