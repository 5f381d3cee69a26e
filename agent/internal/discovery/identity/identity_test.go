package identity

import (
	"fmt"
	"math/rand/v2"
	"slices"
	"strings"
	"testing"
	"unicode/utf8"

	"github.com/underspan/underspan/internal/span"
)

const secret = "Hunter2"

// process runs a command line in /srv/shop. An underscore before a space keeps that space in the word.
func process(exe, line string, environ ...string) Process {
	args := strings.Fields(strings.ReplaceAll(line, "_ ", "\x00"))
	for i := range args {
		args[i] = strings.ReplaceAll(args[i], "\x00", " ")
	}
	files := words("/srv/shop /srv/shop/worker.js /srv/shop/bin/www /venv/bin/celery /venv/bin/puma /venv/bin/gunicorn /venv/bin/uvicorn /dev/stdin")
	return Process{
		Exe: "/usr/bin/" + exe, Cwd: "/srv/shop", Comm: exe, Args: args, Environ: environ,
		Exists: func(path string) bool { return slices.Contains(files, path) },
	}
}

var commandLines = []struct{ exe, line, want string }{
	{"checkout", "./checkout --password Hunter2", "checkout"},
	{"nginx", "nginx:_ master_ process_ nginx_ -g_ Hunter2", "nginx"},
	{"postgres", "postgres:_ Hunter2_ shop_ idle", "postgres"},
	{"curl", "curl -u me:Hunter2 http://localhost/a.py", "curl"},

	{"python3.11", "python3 billing.py Hunter2", "billing"},
	{"python3.13t", "python3 -u -W ignore -Xdev /opt/billing.py", "billing"},
	{"python3.11", "python3 app.py", "shop"},
	{"python3.11", "python3 /srv/billing/src/main.py", "billing"},
	{"python3.11", "python3 /app/main.py", "main"},
	{"python3.11", "python3 /home/alice/server.py", "server"},
	{"python3.11", "python3 manage.py runserver", "shop"},
	{"python3.11", "python3 -m http.server 8000", "http.server"},
	{"python3.11", "python3 -umbilling.main", "billing"},
	{"python3.11", "python3 -m app", "shop"},
	{"python3.11", "python3 /venv/bin/celery -b amqp://me:Hunter2@mq worker", "celery"},
	{"python3.11", "python3 /venv/bin/gunicorn -e Hunter2 -b localhost:80 --reload billing.wsgi:application", "billing"},
	{"python3.11", "python3 /venv/bin/gunicorn -Dp Hunter2 billing:app", "billing"},
	{"python3.11", "python3 /venv/bin/gunicorn --chdir /srv/billing app:create('Hunter2')", "billing"},
	{"python3.11", "python3 /venv/bin/gunicorn -c Hunter2.py", "gunicorn"},
	{"python3.11", "python3 -m uvicorn --ssl-keyfile-password Hunter2 --no-access-log main:app", "shop"},
	{"python3.11", "gunicorn:_ worker_ [billing.wsgi:application]", "billing"},
	{"python3.11", "python3 -c Hunter2.py", "python3.11"},
	{"python3.11", "python3 -Ic Hunter2.py", "python3.11"},
	{"python3.11", "python3 - Hunter2.py", "python3.11"},
	{"python3.11", "python3 /dev/stdin Hunter2.py", "python3.11"},
	{"python3.11", "python3 Hunter2", "python3.11"},
	{"python3.11", "python3 -m", "python3.11"},
	{"python3.11", "python3", "python3.11"},

	{"node", "node cart.mjs --token Hunter2", "cart"},
	{"node", "node --max-old-space-size=512 -r ./Hunter2.js dist/index.js", "shop"},
	{"node", "node --new-option Hunter2 worker", "worker"},
	{"node", "node ./bin/www", "shop"},
	{"node", "node .", "shop"},
	{"node", "node -e Hunter2.js", "node"},
	{"node", "node --eval=Hunter2 Hunter2.js", "node"},
	{"node", "next-server_ (Hunter2)", "shop"},
	{"deno", "deno run --allow-net cart.ts", "cart"},
	{"deno", "deno run https://me:Hunter2@localhost/Hunter2.ts", "deno"},

	{"java", "java -Xmx1g -Dpassword=Hunter2 -jar /opt/orders-1.4.2-SNAPSHOT.jar Hunter2", "orders"},
	{"java", "java -jar target/app.jar", "shop"},
	{"java", "java -cp Hunter2 com.shop.OrderService Hunter2", "OrderService"},
	{"java", "java -cp lib/* com.shop.orders.Main", "orders"},
	{"java", "java -p mods -m shop.orders/shop.Main", "shop.orders"},
	{"java", "java --module=shop.orders", "shop.orders"},
	{"java", "java Orders.java", "Orders"},
	{"java", "java @options Hunter2", "java"},
	{"java", "java -jar", "java"},

	{"ruby3.1", "ruby -I lib mailer.rb", "mailer"},
	{"ruby3.1", "puma_ 6.4_ (tcp://localhost:3000?key=Hunter2)", "puma"},
	{"ruby3.1", "puma_ 6.4_ (tcp://localhost:3000?key=Hunter2)_ [shop]", "shop"},
	{"ruby3.1", "puma:_ cluster_ worker_ 0:_ 12_ [root]", "shop"},
	{"ruby3.1", "ruby /venv/bin/puma -b Hunter2", "shop"},
	{"perl", "perl -le Hunter2.pl", "perl"},
	{"php8.2", "php -d pass=Hunter2 -S localhost:80 router.php", "router"},
	{"dotnet", "dotnet exec Shop.Api.dll", "Shop.Api"},
	{"bash", "bash -eo pipefail deploy.sh Hunter2", "deploy"},
	{"dash", "sh -ec Hunter2.sh", "dash"},
}

func TestServiceNames(t *testing.T) {
	for _, c := range commandLines {
		if got := Of(process(c.exe, c.line)).Service; got != c.want {
			t.Errorf("%s: got %q, want %q", c.line, got, c.want)
		}
	}
}

func TestNameSourcesInOrder(t *testing.T) {
	const attrs = "OTEL_RESOURCE_ATTRIBUTES=service.name=from%20attrs"
	for want, p := range map[string]Process{
		"named":      process("node", "node cart.js", attrs, "OTEL_SERVICE_NAME= named "),
		"from attrs": process("node", "node cart.js", attrs, "OTEL_SERVICE_NAME="),
		"cart":       process("node", "node cart.js", "NOT_OTEL_SERVICE_NAME=x", "OTEL_SERVICE_NAMES=x"),
		"short":      {Comm: "short"},
		Unknown:      {},
	} {
		if got := Of(p).Service; got != want {
			t.Errorf("got %q, want %q", got, want)
		}
	}
}

func TestApplicationArgumentsNeverLeak(t *testing.T) {
	random := rand.New(rand.NewPCG(1, 2))
	forms := words("%s %s.py %s.js %s.jar %s:app com.shop.%s --key=%s -p%s /srv/%s/main.py -m -c -jar -- --key")
	for range 20000 {
		c := commandLines[random.IntN(len(commandLines))]
		if c.want == c.exe && interpreter(c.exe) != nil || strings.Contains(c.line, "icorn ") {
			continue // it has named no program yet, or its options may follow the program
		}
		p := process(c.exe, c.line, "TOKEN="+secret)
		for range 1 + random.IntN(5) {
			p.Args = append(p.Args, strings.ReplaceAll(forms[random.IntN(len(forms))], "%s", secret))
		}
		if id := Of(p); id.Service != c.want || strings.Contains(fmt.Sprint(id), secret) {
			t.Fatalf("%q: got %+v, want %s", p.Args, id, c.want)
		}
	}
}

func TestResourcePrefersWhatWasObserved(t *testing.T) {
	node, skipped := NewNode("web-1", "v1.2.3", "service.name=all, region=eu ,tier=node,broken,=x,")
	if skipped != 2 {
		t.Errorf("skipped %d entries, want 2", skipped)
	}
	id := Of(process("shop", "shop", "OTEL_RESOURCE_ATTRIBUTES=tier=a,tier=b%2Cc,process.pid=1,load=50%"))
	got := node.Resource(42, id, Place{}, "go1.26.8")
	want := []span.Attr{
		span.Int("process.pid", 42),
		span.String("telemetry.distro.name", "underspan"),
		span.String("telemetry.distro.version", "v1.2.3"),
		span.String("process.executable.name", "shop"),
		span.String("process.runtime.name", "go"),
		span.String("process.runtime.version", "go1.26.8"),
		span.String("tier", "b,c"),
		span.String("load", "50%"),
		span.String("region", "eu"),
		span.String("host.name", "web-1"),
	}
	if got.Service != "shop" || !slices.Equal(got.Attrs, want) {
		t.Errorf("got %+v, want %+v", got, want)
	}
}

func FuzzIdentityIsBoundedText(f *testing.F) {
	for _, c := range commandLines {
		f.Add(c.exe, c.line, "a=b")
	}
	var many strings.Builder
	for i := range 100 {
		fmt.Fprintf(&many, "k%d=%%ff%s,", i, strings.Repeat("é", 200))
	}
	f.Add("\xff", "x", many.String())
	f.Add("node", "node "+strings.Repeat("€", 100)+".js", "")
	f.Fuzz(func(t *testing.T, exe, line, attrs string) {
		p := process(exe, "", "OTEL_RESOURCE_ATTRIBUTES="+attrs)
		p.Args = strings.Split(line, " ")
		id := Of(p)
		if id.Service == "" || len(id.Service) > maxName || len(id.Attrs) > maxAttrs {
			t.Errorf("out of bounds: %+v", id)
		}
		for _, a := range append(id.Attrs, span.String(id.Service, id.Executable)) {
			if !utf8.ValidString(a.Key) || !utf8.ValidString(a.Str) || len(a.Key) > maxName || len(a.Str) > maxValue {
				t.Errorf("bad text: %+v", a)
			}
		}
	})
}
