package main

import (
	"os"
	"path/filepath"
	"strings"
	"testing"
)

func TestListsWhatRegistersItself(t *testing.T) {
	t.Chdir(t.TempDir())
	t.Setenv("GOPACKAGE", "host")
	for name, text := range map[string]string{
		"go.mod": "module example.test/host\n", "host.go": "package host\n",
		"all/b/b.go": "package b\nvar Protocol = 2\n", "all/a/a.go": "package a\nvar Protocol = 1\n",
		"all/shared/s.go": "package shared\nvar Protocols = 0\n", "all/a/a_test.go": "package a\nvar Protocol = 3\n",
		"all/b.h": "REGISTER(2)\n", "all/a.h": "#endif\nREGISTER(1)\n", "all/shared.h": "#define REGISTER(n)\n",
	} {
		if err := os.MkdirAll(filepath.Dir(name), 0o755); err != nil {
			t.Fatal(err)
		}
		if err := os.WriteFile(name, []byte(text), 0o644); err != nil {
			t.Fatal(err)
		}
	}
	for command, want := range map[string]string{
		"c all REGISTER out":  notice + "#include \"all/a.h\"\n#include \"all/b.h\"\n",
		"go all Protocol out": "\"example.test/host/all/b\"\n)\n\nvar registered = listOf(\n\ta.Protocol,\n\tb.Protocol,\n)",
	} {
		err := run(strings.Fields(command))
		if got, _ := os.ReadFile("out"); err != nil || !strings.Contains(string(got), want) {
			t.Errorf("%s wrote %q (%v), want %q in it", command, got, err, want)
		}
	}
	if err := run(strings.Fields("go all Runtime out")); err == nil {
		t.Error("a name that no package has was accepted")
	}
}
