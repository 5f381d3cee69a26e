package harness

import (
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"syscall"
	"testing"
)

// Python is the distribution's interpreter: what PATH finds is often a wrapper script.
const Python = "/usr/bin/python3"

// Service starts one of the services that package programs describes, and waits until it listens. Its kind is
// go, go-pie, python, asyncio, node, nginx, c or c-uring, and is its name too.
func (p Place) Service(t *testing.T, kind, backend string, env ...string) *Process {
	t.Helper()
	var args []string
	switch kind {
	case "go":
		args = []string{Bin("service")}
	case "go-pie":
		args = []string{Bin("service-pie")}
	case "python":
		args = []string{Tool(t, Python), "-S", Bin("threaded.py")}
	case "asyncio":
		args = []string{Tool(t, Python), "-S", Bin("evented.py")}
	case "node":
		args = []string{Tool(t, "node"), Bin("service.mjs")}
	case "c":
		args = []string{Bin("native")}
	case "c-uring":
		args = []string{Bin("native-uring")}
	case "nginx":
		return p.Nginx(t, backend, t.TempDir())
	default:
		t.Fatalf("no such service: %q", kind)
	}
	return p.Start(t, Command{Name: kind, Args: args, Env: append(env, "BACKEND="+backend)}).Ready(t)
}

// Services starts one of each kind.
func (p Place) Services(t *testing.T, backend string, kinds ...string) (services []*Process) {
	t.Helper()
	for _, kind := range kinds {
		services = append(services, p.Service(t, kind, backend))
	}
	return services
}

// Program starts the service that the executable at path is, under a name of the test's choice.
func (p Place) Program(t *testing.T, name, path, backend string, env ...string) *Process {
	t.Helper()
	return p.Start(t, Command{Name: name, Args: []string{path}, Env: append(env, "BACKEND="+backend)}).Ready(t)
}

// Nginx starts the nginx service with dir as its prefix.
func (p Place) Nginx(t *testing.T, backend, dir string) *Process {
	t.Helper()
	return p.nginx(t, dir, "", "@BACKEND@", backend, "@CALLS@", "http", "@LOG@", "off", "@IDENTITY@", "")
}

// nginx takes the parameters of the listen directive, and pairs of the template's other words and their values.
func (p Place) nginx(t *testing.T, dir, parameters string, words ...string) *Process {
	t.Helper()
	template, err := os.ReadFile(Bin("nginx.conf"))
	Check(t, err)
	addr, config := p.FreeAddr(t), filepath.Join(dir, "nginx.conf")
	text := strings.NewReplacer(append(words, "@LISTEN@", addr+parameters)...).Replace(string(template))
	Check(t, os.WriteFile(config, []byte(text), 0o644))

	nginx := p.Start(t, Command{
		Name: "nginx", Args: []string{Tool(t, "nginx"), "-p", dir, "-c", config},
		// Should the test die, the master gets to take its workers along.
		Tweak: func(cmd *exec.Cmd) { cmd.SysProcAttr.Pdeathsig = syscall.SIGTERM },
	})
	return nginx.Listening(t, addr)
}
