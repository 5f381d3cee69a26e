package e2e

import (
	"fmt"
	"os"
	"path/filepath"
	"testing"

	h "github.com/underspan/underspan/test/internal/harness"
)

// Each of these servers has overwritten its command line and its environment by the time that the agent starts.
func TestServersThatSetATitleKeepTheirNames(t *testing.T) {
	h.Long(t)
	t.Parallel()
	fence, backend, dir := h.NewFence(t), h.Outside.Backend(t).Addr, t.TempDir()

	// The second pool forks its worker only for a request, and the third has the name of its server.
	pools := []struct{ service, settings string }{
		{"cart", "pm = static\nenv[OTEL_SERVICE_NAME] = cart"},
		{"orders", "pm = ondemand\nenv[OTEL_SERVICE_NAME] = orders"},
		{"shop", "pm = static"},
	}
	config, upstreams := "[global]\ndaemonize = no\nerror_log = /dev/stderr\n", map[string]string{}
	for i, pool := range pools {
		upstreams[pool.service] = fence.FreeAddr(t)
		config += fmt.Sprintf("[pool%d]\nlisten = %s\npm.max_children = 1\n%s\n", i, upstreams[pool.service], pool.settings)
	}
	h.Check(t, os.WriteFile(filepath.Join(dir, "fpm.conf"), []byte(config), 0o644))
	fence.Start(t, h.Command{Name: "shop", Tweak: stopsItsWorkers, Args: []string{
		h.Tool(t, "/usr/sbin/php-fpm8.2"), "-n", "--allow-to-run-as-root", "-y", filepath.Join(dir, "fpm.conf"),
	}}).Listening(t, upstreams["cart"])

	fronts := map[string]*h.Process{}
	for service, upstream := range upstreams {
		addr := fence.FreeAddr(t)
		file := fillIn(t, "nginx-php.conf", "@LISTEN@", addr, "@FPM@", upstream, "@SCRIPT@", h.Bin("parents/relay.php"), "@BACKEND@", backend)
		fronts[service] = fence.Start(t, h.Command{
			Name: service + "-front", Args: []string{h.Tool(t, "nginx"), "-p", filepath.Dir(file), "-c", file}, Tweak: stopsItsWorkers,
		}).Listening(t, addr)
	}
	project, addr := filepath.Join(dir, "redmine"), fence.FreeAddr(t)
	h.Check(t, os.Mkdir(project, 0o755))
	puma := fence.Start(t, h.Command{Env: []string{"BACKEND=" + backend}, Args: []string{
		h.Tool(t, "puma"), "--dir", project, "--bind", "tcp://" + addr, h.Bin("parents/puma.ru"),
	}}).Listening(t, addr)
	puma.Do(t, h.Request{Path: "/relay/echo/warm"})

	agent := fence.Agent(t)
	agent.IgnoreSpans()
	for service, front := range fronts {
		path := front.Do(t, h.Request{Path: "/php/echo/" + service}).Path
		agent.Await(t, h.Key{Service: service + "-front", Kind: "server", Path: path})
		agent.Await(t, h.Key{Service: service, Kind: "server", Path: path})
	}
	agent.Await(t, h.Key{Service: "redmine", Kind: "server", Path: puma.Do(t, h.Request{Path: "/relay/echo/1"}).Path})
}
