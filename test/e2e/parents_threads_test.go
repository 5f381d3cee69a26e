package e2e

import (
	"bytes"
	"fmt"
	"os"
	"path/filepath"
	"testing"

	h "github.com/underspan/underspan/test/internal/harness"
)

func startGunicorn(t *testing.T, s *parentStage, name string, options ...string) *h.Process {
	addr := s.FreeAddr(t)
	return s.Start(t, h.Command{
		Name: name, Env: []string{"BACKEND=" + s.backend, "PYTHONDONTWRITEBYTECODE=1"}, Tweak: stopsItsWorkers,
		Args: append([]string{h.Tool(t, "/usr/bin/gunicorn"), "--bind", addr, "--preload", "--chdir", h.Bin("parents"), "wsgi_app"}, options...),
	}).Listening(t, addr)
}

// startPuma takes the URLs to listen on.
func startPuma(t *testing.T, place h.Place, threads, backend string, binds ...string) *h.Process {
	args := []string{h.Tool(t, "puma"), "--threads", threads, "--environment", "production", h.Bin("parents/puma.ru")}
	for _, bind := range binds {
		args = append(args, "--bind", bind)
	}
	return place.Start(t, h.Command{Name: "puma", Args: args, Env: []string{"BACKEND=" + backend}})
}

// startPHP has nginx pass its requests to PHP-FPM, over TCP or a Unix socket.
func startPHP(t *testing.T, s *parentStage, network, script string) *h.Process {
	dir, addr, listen := t.TempDir(), s.FreeAddr(t), s.FreeAddr(t)
	upstream := listen
	if network == "Unix socket" {
		listen = filepath.Join(dir, "s")
		upstream = "unix:" + listen
	}
	s.Start(t, h.Command{Tweak: stopsItsWorkers, Args: []string{
		h.Tool(t, "/usr/sbin/php-fpm8.2"), "-n", "--allow-to-run-as-root", "-y", fillIn(t, "php-fpm.conf", "@DIR@", dir, "@LISTEN@", listen),
	}})
	h.Eventually(t, func() error {
		if log, _ := os.ReadFile(filepath.Join(dir, "log")); !bytes.Contains(log, []byte("ready to handle connections")) {
			return fmt.Errorf("PHP-FPM has logged %q", log)
		}
		return nil
	})
	s.service, s.front = "php-fpm8.2", "nginx"
	config := fillIn(t, "nginx-php.conf", "@LISTEN@", addr, "@FPM@", upstream, "@SCRIPT@", h.Bin(script), "@BACKEND@", s.backend)
	return startNginx(t, s.Place, config).Listening(t, addr)
}

func phpRow(network string) parentRow {
	row := parentRow{name: "PHP-FPM behind nginx, " + network, route: "/php", sources: "thread", slow: network == "TCP"}
	row.start = func(t *testing.T, s *parentStage) *h.Process { return startPHP(t, s, network, "parents/relay.php") }
	return row
}

func init() {
	addParentRows(
		parentRow{name: "gunicorn, sync workers", sources: "thread", start: func(t *testing.T, s *parentStage) *h.Process {
			server := startGunicorn(t, s, "gunicorn-sync", "--workers", "16")
			s.door = new(s.Door(t, h.Target{Scheme: h.HTTP, Addr: server.Addr})) // Each answer closes its connection.
			return server
		}},
		parentRow{name: "gunicorn, gthread workers", sources: "thread", start: func(t *testing.T, s *parentStage) *h.Process {
			return startGunicorn(t, s, "gunicorn-gthread", "--workers", "2", "--threads", "16", "--keep-alive", "60")
		}},
		parentRow{name: "Puma", sources: "thread", start: func(t *testing.T, s *parentStage) *h.Process {
			addr := s.FreeAddr(t)
			s.door = new(s.Door(t, h.Target{Scheme: h.HTTP, Addr: addr})) // Under load it closes connections.
			return startPuma(t, s.Place, "32:32", s.backend, "tcp://"+addr).Listening(t, addr)
		}},
		phpRow("Unix socket"), phpRow("TCP"),
	)
}
