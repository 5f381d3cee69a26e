package harness

import (
	"cmp"
	"fmt"
	"os"
	"path/filepath"
	"testing"
)

// OtherPython returns an interpreter of a minor version: the one that `scripts/deps runtimes` installs, or pyenv's.
func OtherPython(t *testing.T, minor int) string {
	t.Helper()
	pyenv := cmp.Or(os.Getenv("PYENV_ROOT"), os.Getenv("HOME")+"/.pyenv")
	return runtimeAt(t, fmt.Sprintf("python-3.%d/bin/python3", minor), fmt.Sprintf("%s/versions/3.%d.*/bin/python3", pyenv, minor))
}

// OtherJava returns the launcher of a JDK that `scripts/deps runtimes` installs.
func OtherJava(t *testing.T, version int) string {
	t.Helper()
	return runtimeAt(t, fmt.Sprintf("openjdk-%d/bin/java", version))
}

// OtherNode returns a Node that `scripts/deps runtimes` installs.
func OtherNode(t *testing.T, version int) string {
	t.Helper()
	return runtimeAt(t, fmt.Sprintf("nodejs-%d/bin/node", version))
}

// DotNet returns the command of an SDK that `scripts/deps generate` or `runtimes` installs.
func DotNet(t *testing.T, major int) string {
	t.Helper()
	return runtimeAt(t, fmt.Sprintf("dotnet-%d/lib/dotnet/dotnet", major))
}

// runtimeAt returns a program in the project's cache, or else the first that one of the patterns matches.
func runtimeAt(t *testing.T, cached string, patterns ...string) string {
	t.Helper()
	cache, err := os.UserCacheDir()
	Check(t, err)
	for _, pattern := range append([]string{filepath.Join(cache, "underspan", cached)}, patterns...) {
		if found, _ := filepath.Glob(pattern); found != nil {
			return found[0]
		}
	}
	Missing(t, cached+", which `scripts/deps runtimes` installs")
	return ""
}
