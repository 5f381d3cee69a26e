// Package deploy tests the image and what is in deploy/.
package deploy

import (
	"bytes"
	"errors"
	"io"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"testing"

	"go.yaml.in/yaml/v3"

	"github.com/underspan/underspan/internal/testenv"
	h "github.com/underspan/underspan/test/internal/harness"
)

func TestMain(m *testing.M) { os.Exit(h.Main(m)) }

// checkout returns the absolute path of one of the repository's files.
func checkout(t *testing.T, name string) string {
	t.Helper()
	path, err := filepath.Abs(filepath.Join("../..", name))
	h.Check(t, err)
	return path
}

func read(t *testing.T, path string) string {
	t.Helper()
	data, err := os.ReadFile(path)
	h.Check(t, err)
	return string(data)
}

// write returns the path of a new file, in a directory of its own that any user can read.
func write(t *testing.T, name, content string) string {
	t.Helper()
	path := filepath.Join(t.TempDir(), name)
	h.Check(t, errors.Join(os.Chmod(filepath.Dir(path), 0o755), os.WriteFile(path, []byte(content), 0o644)))
	return path
}

// try runs a program with the test's environment, and returns its standard output. An error has the rest.
func try(stdin string, args ...string) (string, error) {
	var stderr bytes.Buffer
	cmd := exec.Command(args[0], args[1:]...)
	cmd.Stdin, cmd.Stderr = strings.NewReader(stdin), &stderr
	out, err := cmd.Output()
	if err != nil {
		err = errors.Join(errors.New(cmd.String()), err, errors.New(string(out)+stderr.String()))
	}
	return string(out), err
}

func run(t *testing.T, args ...string) string {
	t.Helper()
	out, err := try("", args...)
	h.Check(t, err)
	return out
}

// agentBinary returns the agent, which the harness builds only for root.
func agentBinary(t *testing.T) string {
	t.Helper()
	testenv.NeedRoot(t)
	return h.Bin("underspan")
}

// slowTool builds a program in testdata whose libraries take minutes to compile.
func slowTool(t *testing.T, name string) string {
	t.Helper()
	h.OnlyIfSlow(t)
	dir := t.TempDir()
	h.Build(t, "testdata/"+name, dir, ".")
	built, err := filepath.Glob(dir + "/*")
	h.Check(t, err)
	return built[0]
}

func mentions(t *testing.T, text string, wanted ...string) {
	t.Helper()
	for _, want := range wanted {
		if !strings.Contains(text, want) {
			t.Errorf("%q is missing from:\n%s", want, text)
		}
	}
}

// refused checks that an error has the given words.
func refused(t *testing.T, err error, words string) {
	t.Helper()
	if err == nil {
		t.Fatalf("got no error, want one about %s", words)
	}
	_, said, _ := strings.Cut(err.Error(), "\n") // The first line is the command.
	mentions(t, said, words)
}

// objectsIn returns the Kubernetes objects of a manifest, by their kind.
func objectsIn(t *testing.T, manifest string) map[string]*yaml.Node {
	t.Helper()
	objects := map[string]*yaml.Node{}
	for decoder := yaml.NewDecoder(strings.NewReader(manifest)); ; {
		node := new(yaml.Node)
		err := decoder.Decode(node)
		if errors.Is(err, io.EOF) {
			return objects
		}
		h.Check(t, err)
		if kind := decode[struct{ Kind string }](t, node).Kind; kind != "" {
			objects[kind] = node
		}
	}
}

func decode[T any](t *testing.T, node *yaml.Node) (value T) {
	t.Helper()
	if node == nil {
		t.Fatalf("there is no object for a %T", value)
	}
	h.Check(t, node.Decode(&value))
	return value
}
