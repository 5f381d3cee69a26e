package tlslib

import (
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"testing"

	"github.com/underspan/underspan/internal/testenv"
)

func must[T any](v T, err error) T {
	if err != nil {
		panic(err)
	}
	return v
}

func check(t testing.TB, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

func output(t testing.TB, command string, args ...string) string {
	t.Helper()
	out, err := exec.Command(testenv.Tool(t, command), args...).CombinedOutput()
	if err != nil {
		t.Fatalf("%s %q: %v\n%s", command, args, err, out)
	}
	return string(out)
}

// compile runs a compiler's command line and returns the file that it made.
func compile(t testing.TB, line string) string {
	t.Helper()
	words, out := strings.Fields(line), filepath.Join(t.TempDir(), "out")
	output(t, words[0], append(words[1:], "-Wall", "-Werror", "-o", out)...)
	return out
}

// installed returns the path of one of the machine's libraries.
func installed(t testing.TB, name string) string {
	t.Helper()
	p := strings.TrimSpace(output(t, "gcc", "-print-file-name="+name))
	if !filepath.IsAbs(p) {
		testenv.Missing(t, name)
	}
	return must(filepath.EvalSymlinks(p))
}

func inspectPath(p string) (*Library, error) {
	f := must(os.Open(p))
	defer f.Close()
	return Inspect(f)
}

func names(lib *Library) (list []string) {
	for _, f := range lib.Functions {
		list = append(list, f.Name)
	}
	return list
}
