package frameworks

import (
	"crypto/sha256"
	"fmt"
	"io/fs"
	"os"
	"os/exec"
	"path/filepath"
	"testing"

	h "github.com/underspan/underspan/test/internal/harness"
)

// noTelemetry keeps the tools from calling their makers.
var noTelemetry = []string{
	"NEXT_TELEMETRY_DISABLED=1", "DOTNET_CLI_TELEMETRY_OPTOUT=1", "DOTNET_NOLOGO=1", "npm_config_update_notifier=false",
	"PIP_DISABLE_PIP_VERSION_CHECK=1",
}

// installed copies a folder to the project's cache under a name, runs a shell script in the copy, and returns that. It
// does nothing if that has been done with the same files and script.
func installed(t *testing.T, name, folder, script string) string {
	t.Helper()
	cache, err := os.UserCacheDir()
	h.Check(t, err)
	dir, source, sum := filepath.Join(cache, "underspan/frameworks", name), os.DirFS(folder), sha256.New()
	h.Check(t, fs.WalkDir(source, ".", func(path string, entry fs.DirEntry, err error) error {
		if err != nil || entry.IsDir() {
			return err
		}
		data, err := fs.ReadFile(source, path)
		fmt.Fprintf(sum, "%q %q\n", path, data)
		return err
	}))
	stamp, want := filepath.Join(dir, ".installed"), fmt.Sprintf("%x %s", sum.Sum(nil), script)
	if got, _ := os.ReadFile(stamp); string(got) == want {
		return dir
	}
	h.Check(t, os.RemoveAll(dir))
	h.Check(t, os.CopyFS(dir, source))
	command := exec.Command("sh", "-ec", script)
	command.Dir, command.Env = dir, append(os.Environ(), noTelemetry...)
	if out, err := command.CombinedOutput(); err != nil {
		t.Fatalf("%s: %v\n%s", script, err, out)
	}
	h.Check(t, os.WriteFile(stamp, []byte(want), 0o644))
	return dir
}

// in returns a command that runs in a directory.
func in(dir string, args ...string) h.Command {
	return h.Command{Args: args, Env: noTelemetry[:1:1], Tweak: func(cmd *exec.Cmd) { cmd.Dir = dir }}
}
