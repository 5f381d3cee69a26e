package route

import (
	"fmt"
	"strings"
	"testing"

	"github.com/underspan/underspan/internal/conf"
	"github.com/underspan/underspan/internal/event"
)

func TestFixedPathsKeepTheirNames(t *testing.T) {
	f := finder(conf.Routes{})
	for path := range strings.FieldsSeq(`/api/orders.create /api/getUserAccountBalanceHistory /README.md /robots.txt /openapi.json
		/acme.billing.v1.InvoiceService/ListInvoices /acme.legacy.v2.InvoiceService/ListInvoices /v1/books:batchGet /index.php/login`) {
		if got := served(f, "shop", path, 200); got != path {
			t.Errorf("%s became %s", path, got)
		}
	}
	for path, want := range map[string]string{
		"/v1/jobs/42:cancel": "/v1/jobs/{id}:cancel", "/reports/42.json": "/reports/{id}.json", "/api/avatars/7.png": "/api/avatars/{id}.png",
		"/as/ann:secret": "/as/{id}", "/reset/kobimelura": "/reset/{id}", "/to/REDACTED": "/to/{id}",
	} {
		if got := served(f, "shop", path, 200); got != want {
			t.Errorf("%s gave %s, want %s", path, got, want)
		}
	}
}

func TestSixtyResourcesKeepTheirNames(t *testing.T) {
	for _, format := range []string{"/api/v1/%s", "/api/v1/%s/{id}", "/api/%s.json", "/admin/%s", "/%s", "/acme.v1.Shop/%s"} {
		f := finder(conf.Routes{})
		for i := range 60 {
			if want := fmt.Sprintf(format, word(i)); served(f, "shop", strings.Replace(want, "{id}", "7", 1), 200) != want {
				t.Fatalf("%s has lost its name", want)
			}
		}
	}
}

func TestNoPlaceUsesUpAService(t *testing.T) {
	for prefix, last := range map[string]string{"/api/v1/": "", "/wiki/": "/wiki/*", "/users/": "/users/*"} {
		f := finder(conf.Routes{})
		for i := range 1000 {
			served(f, "shop", prefix+word(i), 200)
		}
		if got, full := f.Served(Request{Service: "shop", Path: prefix + "last", Status: 200}); text(got) != last || full != (last == "") {
			t.Errorf("%slast has the route %q, and full is %t", prefix, text(got), full)
		}
		if got := served(f, "shop", "/login", 200); got != "/login" {
			t.Errorf("after %s, /login has the route %q", prefix, got)
		}
	}
}

func TestFilesCannotUseUpAService(t *testing.T) {
	for format, most := range map[string]int{
		"/%s.js": 1, "/%s/%[1]s/app.3f2a1b.CSS": 1, "/img/%s.png;v=1": 1, "/docs/%s.html": 1, "/docs/%s.md": 1, "/static/%s/en.json": 1,
		"/assets/%s.unknown": 1, "/%s.txt": 52, "/data/%s/%[1]s.json": 101, "/api/files/%s/%[1]s.png": 101,
	} {
		f, seen := finder(conf.Routes{}), map[string]bool{}
		for i := range 400 {
			r, full := f.Served(Request{Service: "shop", Path: fmt.Sprintf(format, word(i)), Status: 200})
			if seen[text(r)] = true; full {
				t.Fatalf("%s has filled the routes", format)
			}
		}
		if len(seen) > most || seen[""] || most == 1 && !seen[anyFile] || f.proven.routes > 0 || served(f, "shop", "/login", 200) != "/login" {
			t.Errorf("%s has made %d routes", format, len(seen))
		}
	}
}

func TestMountedHandlers(t *testing.T) {
	guessing := finder(conf.Routes{Templates: []conf.Template{"/api/users/{name}", "/files/private/{id}"}})
	for _, c := range []struct {
		pattern, path string
		status        int
		want          string
	}{
		{"/", "/orders/7", 200, "/orders/{id}"}, {"GET /", "/", 200, "/"}, {"/", "/nowhere", 404, ""}, {"/", "/app.js", 200, anyFile},
		{"/{path...}", "/orders/7", 200, "/orders/{id}"},
		{"/api/", "/api/users/ann", 200, "/api/users/{name}"}, {"/api/", "/api/orders/7", 200, "/api/orders/{id}"},
		{"/api/", "/api/nowhere", 404, "/api/"}, {"/2024-01/", "/2024-01/orders/7", 200, "/2024-01/orders/{id}"},
		{"/v1/", "/stripped/v1/orders/7", 200, "/stripped/v1/orders/{id}"}, {"/static/", "/static/app.js", 200, "/static/"},
		{"/files/{path...}", "/files/a/b", 200, "/files/{path...}"}, {"/files/{path...}", "/files/private/7", 200, "/files/private/{id}"},
		{"/api/users/{user}", "/api/users/ann", 200, "/api/users/{user}"}, {"/{$}", "/", 200, "/{$}"},
	} {
		r := Request{Service: "shop", Path: c.path, Pattern: guessing.Declare(event.FinalPattern, []byte(c.pattern)), Status: c.status, Recent: new(Recent)}
		got, _ := guessing.Served(r)
		if again := guessing.Again(&r); text(got) != c.want || again != nil && again != got {
			t.Errorf("%+v: got %q, then %q", c, text(got), text(again))
		}
	}
}

func TestWildcardsWithinSegments(t *testing.T) {
	f := finder(conf.Routes{NoGuessing: true, Templates: []conf.Template{
		"/reports/{id}", "/reports/{id}.json", "/reports/{id}.old.json", "/reports/all.json", "/@:handle", "/fly/:from-:to",
		"/jobs/{id}:cancel", "/café/<int:id>", "/v{n}/ping",
	}})
	for path, want := range map[string]string{
		"/reports/7.json": "/reports/{id}.json", "/reports/7.csv": "/reports/{id}", "/reports/.json": "/reports/{id}",
		"/reports/7.old.json": "/reports/{id}.old.json", "/reports/all.json;jsessionid=REDACTED": "/reports/all.json",
		"/@ann": "/@:handle", "/%40ann": "/@:handle", "/@": "", "/ann": "", "/fly/a-b": "/fly/:from-:to", "/fly/a-": "", "/fly/-b": "",
		"/jobs/7:cancel": "/jobs/{id}:cancel", "/jobs/7": "", "/caf%c3%a9/7": "/café/<int:id>", "/v2/ping": "/v{n}/ping",
	} {
		if got := served(f, "shop", path, 200); got != want {
			t.Errorf("%s gave %q, want %q", path, got, want)
		}
	}
}
