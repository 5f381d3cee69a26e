package harness

import (
	"os"
	"os/exec"
	"path/filepath"
	"testing"
)

// Shop builds and starts the demo's three services, waits until the agent has them, and returns the storefront.
func (p Place) Shop(t *testing.T, agent *Agent) (storefront *Process) {
	t.Helper()
	dir := t.TempDir()
	Build(t, "../..", dir, "./examples/shop/...") // Every suite is two folders below the checkout.
	var upstream []string
	for _, name := range []string{"payments", "checkout", "storefront"} {
		storefront = p.Start(t, Command{Args: append([]string{filepath.Join(dir, name), "-listen", "127.0.0.1:0"}, upstream...)}).Ready(t)
		upstream = []string{"-" + name, storefront.Addr}
		agent.Attached(t, name, "go")
	}
	return storefront
}

// Build runs `go build` in the folder from, and puts stripped, static programs in dir.
func Build(t *testing.T, from, dir string, args ...string) {
	t.Helper()
	build := exec.Command("go", append([]string{"build", "-buildvcs=false", "-ldflags=-s -w", "-o", dir + "/"}, args...)...)
	build.Dir, build.Env = from, append(os.Environ(), "CGO_ENABLED=0")
	if out, err := build.CombinedOutput(); err != nil {
		t.Fatalf("%v\n%s", err, out)
	}
}
