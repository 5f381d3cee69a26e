package install

import (
	"debug/elf"
	"os"
	"path/filepath"
	"runtime"
	"slices"
	"strings"
	"testing"

	"github.com/underspan/underspan/internal/testenv"
	"github.com/underspan/underspan/test/internal/harness"
)

const version = "v0.0.1"

func TestAReleaseArchiveTraces(t *testing.T) {
	testenv.NeedRoot(t)
	dist := t.TempDir()
	output(t, command(checkout, "make", "dist", "DIST="+dist, "VERSION="+version, "ARCHES="+runtime.GOARCH))
	name := "underspan_" + version + "_linux_" + runtime.GOARCH
	if got := output(t, command(dist, "sha256sum", "--check", "checksums.txt")); !strings.HasPrefix(got, name+".tar.gz") {
		t.Errorf("the checksums cover %q", got)
	}
	output(t, command(dist, "tar", "-xzf", name+".tar.gz"))
	for _, file := range []string{"LICENSE", "README.md", "docs/development.md"} {
		if _, err := os.Stat(filepath.Join(dist, name, file)); err != nil {
			t.Error(err)
		}
	}

	binary := filepath.Join(dist, name, "underspan")
	file, err := elf.Open(binary)
	harness.Check(t, err)
	defer file.Close()
	if slices.ContainsFunc(file.Progs, func(p *elf.Prog) bool { return p.Type == elf.PT_INTERP }) {
		t.Error("the binary is linked dynamically")
	}
	tracePython(t, binary)
}

func TestGoInstallFromAGitURLTraces(t *testing.T) {
	testenv.NeedRoot(t)
	const module = "github.com/underspan/underspan"
	harness.Tool(t, "git")
	dir := t.TempDir()
	repository := filepath.Join(dir, "underspan.git")
	config := filepath.Join(dir, "gitconfig")
	harness.Check(t, os.WriteFile(config, []byte("[user]\nname = test\nemail = test@localhost\n"+
		"[url \"file://"+repository+"\"]\ninsteadOf = https://"+module+"\n"), 0o644))
	git := []string{"GIT_CONFIG_GLOBAL=" + config, "GIT_CONFIG_NOSYSTEM=1", "GIT_ALLOW_PROTOCOL=file"}

	// The repository holds the checkout as it stands, committed or not.
	output(t, with(command(dir, "git", "init", "--bare", repository), git...))
	for _, args := range []string{"add --all", "commit --message release", "tag " + version} {
		cmd := command(checkout, append([]string{"git"}, strings.Fields(args)...)...)
		output(t, with(with(cmd, git...), "GIT_DIR="+repository, "GIT_WORK_TREE=.", "GIT_INDEX_FILE="+dir+"/index"))
	}

	// A module cache of its own keeps the made-up release out of the machine's, which serves it the libraries.
	// With -trimpath and no cgo they are not compiled again after `make dist`.
	goEnv := func(name string) string { return output(t, command(checkout, "go", "env", name)) }
	install := with(command(dir, filepath.Join(goEnv("GOROOT"), "bin/go"), "install", module+"/cmd/underspan@latest"), git...)
	output(t, with(install, "GOBIN="+dir, "GOMODCACHE="+filepath.Join(dir, "modules"), "GONOPROXY="+module, "GOSUMDB=off",
		"GOPROXY=file://"+goEnv("GOMODCACHE")+"/cache/download,"+goEnv("GOPROXY"),
		"GOFLAGS=-modcacherw -trimpath", "CGO_ENABLED=0", "GOTOOLCHAIN=local"))
	harness.Check(t, os.RemoveAll(filepath.Join(dir, "modules")))
	tracePython(t, filepath.Join(dir, "underspan"))
}

// tracePython follows the README, in a folder far from the checkout.
func tracePython(t *testing.T, underspan string) {
	t.Helper()
	site := t.TempDir()
	harness.Check(t, os.WriteFile(filepath.Join(site, "hello.txt"), []byte("hello"), 0o644))
	if got := output(t, command(site, underspan, "version")); !strings.Contains(got, version) {
		t.Errorf("version = %q, want %s", got, version)
	}

	harness.Tool(t, "python3")
	server := start(t, with(command(site, underspan, "exec", "--", "python3", "-m", "http.server", "--bind", "127.0.0.1", "0"),
		"PYTHONUNBUFFERED=1"))
	url := server.await(`http://127\.0\.0\.1:\d+/`, harness.Patience)[0] + "hello.txt"
	if got := output(t, command(site, harness.Tool(t, "curl"), "--silent", "--show-error", "--noproxy", "*", url)); got != "hello" {
		t.Errorf("curl got %q", got)
	}
	server.await(`(?m)^trace [0-9a-f]{32} .* 1 span\n +http\.server +GET /hello\.txt +200 `, harness.Patience)

	harness.Check(t, server.Cmd.Process.Signal(os.Interrupt))
	if err := server.wait(); err != nil {
		t.Errorf("after SIGINT: %v\n%s", err, server.text())
	}
}
