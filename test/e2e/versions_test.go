package e2e

import (
	"os"
	"os/exec"
	"path/filepath"
	"slices"
	"testing"

	h "github.com/underspan/underspan/test/internal/harness"
)

// relayBuild is one way to compile the Go relay. All are stripped.
type relayBuild struct {
	toolchain, linking string
	// oldGRPC takes the libraries that testdata/old.mod names, which are four years older than the agent's.
	oldGRPC bool
}

func (b relayBuild) String() string {
	return b.toolchain + "-" + b.linking + map[bool]string{true: "-old-grpc"}[b.oldGRPC]
}

func (b relayBuild) build(t *testing.T) string {
	t.Helper()
	out := filepath.Join(t.TempDir(), "relay")
	command, env := "go", []string{"GOWORK=off", "GOFLAGS=", "CGO_ENABLED=0"}
	switch b.toolchain {
	case "go1.19":
		command, env = "/usr/lib/go-1.19/bin/go", append(env, "GOROOT=/usr/lib/go-1.19")
	case "go1.27":
		env = append(env, "GOTOOLCHAIN=go1.27.3")
	}
	args := []string{"build", "-buildvcs=false", "-o", out, "-ldflags=-s -w"}
	switch b.linking {
	case "pie":
		args = append(args, "-buildmode=pie")
	case "cgo":
		args, env = append(args, "-ldflags=-s -w -linkmode=external"), append(env, "CGO_ENABLED=1", "CC="+h.Tool(t, "gcc"))
	}
	dir := "../internal/programs/relay"
	if b.oldGRPC {
		module := t.TempDir()
		h.Check(t, os.CopyFS(module, os.DirFS(dir)))
		for _, extension := range []string{".mod", ".sum"} {
			h.Check(t, os.Rename(filepath.Join(module, "testdata", "old"+extension), filepath.Join(module, "go"+extension)))
		}
		dir = module
	}
	cmd := exec.Command(h.Tool(t, command), args...)
	cmd.Dir, cmd.Env = dir, slices.Concat(os.Environ(), env)
	if output, err := cmd.CombinedOutput(); err != nil {
		t.Fatalf("%v: %v\n%s", cmd, err, output)
	}
	return out
}

func TestGoVersions(t *testing.T) {
	if os.Getenv("UNDERSPAN_TEST_GO_MATRIX") != "1" {
		t.Skip("compiles for minutes, so it needs UNDERSPAN_TEST_GO_MATRIX=1")
	}
	for _, b := range []relayBuild{
		{"go1.19", "plain", true}, {"go1.19", "pie", true}, {"go1.19", "cgo", true},
		{"go1.26", "plain", true}, {"go1.26", "pie", false}, {"go1.26", "cgo", false},
		{"go1.27", "plain", false}, {"go1.27", "pie", false}, {"go1.27", "cgo", false},
	} {
		t.Run(b.String(), func(t *testing.T) {
			fence, path := h.NewFence(t), b.build(t)
			var chains []goChain
			for _, scheme := range []h.Scheme{h.GRPC, h.GRPCS, h.XH2C, h.HTTPS, h.H2} {
				chains = append(chains, newGoChain(t, fence, path, scheme))
			}
			agent := fence.Agent(t)
			agent.Attached(t, chains[0].front.Name, b.toolchain)

			for _, chain := range chains {
				t.Run(string(chain.last.Serves), func(t *testing.T) {
					chain.check(t, agent, "pool", "go_context", 16, 200)
					chain.check(t, agent, "inline", "goroutine", 16, 100)
				})
			}
		})
	}
}
