package frameworks

import (
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"strings"
	"testing"

	h "github.com/underspan/underspan/test/internal/harness"
)

func init() {
	for _, major := range []int{8, 10} {
		const route, late = "/users/{name}/orders/{id}", "/users/{name}/receipts/{id}"
		for _, r := range []struct {
			row
			controllers, secure bool
		}{
			{row{name: "Minimal APIs, HttpClient", route: route, lateRoute: late, quick: major == 8}, false, false},
			{row{name: "Controllers, HttpClient", route: route[1:]}, true, false},
			{row{name: "Minimal APIs, HttpClient under TLS", route: route, lateRoute: late}, false, true},
		} {
			if r.runtime, r.without = fmt.Sprint(".NET ", major), []kind{sqlCall, redisCall}; r.quick {
				r.service = "Shop"
			}
			named := r.nameIfNeeded()
			r.start = func(t *testing.T, s *stage) *h.Process {
				c := dotnetCommand(t, major)
				if c.Name = named; r.controllers {
					c.Env = append(c.Env, "CONTROLLERS=1")
				}
				if r.secure {
					c.Env = append(c.Env, "TLS_BACKEND="+s.secureBackend)
				}
				return s.start(t, c)
			}
			addRows(r.row)
		}
	}
}

func dotnetCommand(t *testing.T, major int) h.Command {
	dotnet := h.DotNet(t, major)
	env := []string{"DOTNET_SYSTEM_GLOBALIZATION_INVARIANT=1", "DOTNET_gcServer=0"}
	dir := installed(t, fmt.Sprint("dotnet-", major), "dotnet", fmt.Sprintf(
		"%s %s build --configuration Release --output out --source . --disable-build-servers -p:Major=%d", env[0], dotnet, major))
	// A process that is killed leaves its sockets there.
	temporary, err := os.MkdirTemp("", "underspan-dotnet-")
	h.Check(t, err)
	t.Cleanup(func() { os.RemoveAll(temporary) })
	c := in(dir, dotnet, filepath.Join("out", "Shop.dll"))
	c.Env = append(env, "TMPDIR="+temporary)
	return c
}

func TestDotNetsHelperComesAndGoes(t *testing.T) {
	h.Long(t)
	s := newStage(t)
	closed := dotnetCommand(t, 8)
	closed.Name, closed.Env = "closed", append(closed.Env, "DOTNET_EnableDiagnostics=0")
	s.start(t, closed)
	app := s.start(t, dotnetCommand(t, 8))
	r := &run{row: row{service: "Shop", route: "/users/{name}/orders/{id}", without: []kind{sqlCall, redisCall}}, load: app.Load}
	r.warmUp(t)

	for range 3 {
		r.agent = s.Agent(t)
		r.agent.IgnoreSpans()
		if got := r.send(t, loads[0]); got.linked() != "100%" || got.declared != got.requests {
			t.Errorf("got %+v", got)
		}
		if note := r.agent.Attached(t, "closed", "dotnet").Note; !strings.Contains(note, "DOTNET_EnableDiagnostics") {
			t.Errorf("the note is %q", note)
		}
		r.request(t, 16, 200, func(i int) string {
			if i == 100 {
				r.agent.Kill()
			}
			return "/users/ann/orders/1"
		})
		h.Eventually(t, func() error {
			for _, id := range app.Threads(t) {
				if name, _ := os.ReadFile(fmt.Sprintf("/proc/%d/task/%d/comm", app.PID, id)); string(name) == "underspan\n" {
					return errors.New("the helper's thread is still there")
				}
			}
			return nil
		})
	}
	if out := app.Stdout.String(); app.Stderr.String() != "" || strings.Contains(out, "warn:") || strings.Contains(out, "fail:") {
		t.Errorf("it printed %s%s", out, app.Stderr.String())
	}
}
