package frameworks

import (
	"fmt"
	"os"
	"path/filepath"
	"testing"

	h "github.com/underspan/underspan/test/internal/harness"
)

const nginxConfig = `daemon off; master_process off; pid nginx.pid; error_log stderr;
events { worker_connections 2048; }
http { access_log off; server { listen %s backlog=1024; location / {
	include /etc/nginx/fastcgi_params;
	fastcgi_param SCRIPT_NAME /index.php;
	fastcgi_param SCRIPT_FILENAME %s/index.php;
	fastcgi_pass %s;
} } }`

func init() {
	addRows(row{
		runtime: "Ruby", name: "Sinatra on Puma, Net::HTTP, pg, redis", service: "ruby-shop", route: "/users/:name/orders/:id", guessed: true, quick: true,
		start: func(t *testing.T, s *stage) *h.Process {
			return s.start(t, in(installed(t, "ruby-shop", "ruby", ":"), h.Tool(t, "puma"), "--threads", "16:16", "--environment", "production", "--bind", "tcp://$LISTEN"))
		},
	}, row{
		runtime: "PHP", name: "Slim on PHP-FPM, curl, pgsql, phpredis", service: "php-shop", route: "/users/{name}/orders/{id}", guessed: true, quick: true,
		start: func(t *testing.T, s *stage) *h.Process {
			dir, prefix, addr := installed(t, "php", "php", ":"), t.TempDir(), s.FreeAddr(t)
			fpm := s.start(t, in(dir, h.Tool(t, "php-fpm8.2"), "--allow-to-run-as-root", "--fpm-config", dir+"/php-fpm.conf"))
			config := filepath.Join(prefix, "nginx.conf")
			h.Check(t, os.WriteFile(config, fmt.Appendf(nil, nginxConfig, addr, dir, fpm.Addr), 0o644))
			return h.Outside.Start(t, h.Command{Args: []string{h.Tool(t, "nginx"), "-p", prefix, "-c", config}}).Listening(t, addr)
		},
	})
}
