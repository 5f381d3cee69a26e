package helpers

import (
	"io/fs"
	"os"
	"os/exec"
	"path/filepath"
	"testing"
	"testing/fstest"

	"github.com/underspan/underspan/internal/must"
)

// withPart returns a version of the helper that has one more part.
func withPart(t *testing.T, source string) string {
	t.Helper()
	files := fstest.MapFS{"node/parts/extra.cjs": {Data: []byte(source)}}
	must.Succeed(t, fs.WalkDir(nodeFiles, ".", func(name string, entry fs.DirEntry, err error) error {
		if err == nil && !entry.IsDir() {
			files[name] = &fstest.MapFile{}
			files[name].Data, err = nodeFiles.ReadFile(name)
		}
		return err
	}))
	return joinModules(files)
}

func TestLifecycleOfNodesHelper(t *testing.T) {
	if _, err := exec.LookPath("node"); err != nil && os.Getenv("CI") == "" {
		t.Skip(err)
	}
	folder := t.TempDir()
	for name, source := range map[string]string{
		"first":  nodeHelper,
		"second": withPart(t, "module.exports = () => {};\n"),
		"throwing": withPart(t, `module.exports = (helper) => helper.intercept(require("net").Socket.prototype, "setNoDelay", (socket) => {
			if (!socket._handle) throw new Error("on purpose");
		});`),
	} {
		must.Succeed(t, os.WriteFile(filepath.Join(folder, name+".js"), []byte(source), 0o644))
	}
	for _, name := range []string{"a", "b"} {
		must.Succeed(t, os.Symlink(newPreload(t, t.TempDir()+"/home").dir, filepath.Join(folder, name)))
	}
	for _, scenario := range []string{"woken", "replaced", "failed", "odd arguments", "warm pool"} {
		t.Run(scenario, func(t *testing.T) {
			if out, err := exec.CommandContext(t.Context(), "node", "testdata/lifecycle.cjs", folder, scenario).CombinedOutput(); err != nil {
				t.Errorf("%v\n%s", err, out)
			}
		})
	}
}
