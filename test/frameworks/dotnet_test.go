package frameworks

import (
	"fmt"
	"os"
	"path/filepath"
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
