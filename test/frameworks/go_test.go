package frameworks

import (
	"os"
	"os/exec"
	"path/filepath"
	"testing"

	h "github.com/underspan/underspan/test/internal/harness"
)

func init() {
	const braces, colons = "/users/{name}/orders/{id}", "/users/:name/orders/:id"
	const strip = "-ldflags=-s -w"
	for _, r := range []struct {
		row
		folder string
		flags  []string
	}{
		{row{name: "ServeMux, database/sql", service: "go-servemux", route: braces, quick: true}, "servemux", []string{strip}},
		{row{name: "gin, pgx", service: "go-gin", route: colons}, "gin", []string{strip}},
		{row{name: "chi, pgx", service: "go-chi", route: braces}, "chi", []string{strip}},
		{row{name: "echo 4, pgx", service: "go-echo4", route: colons}, "echo4", []string{strip}},
		{row{name: "echo 5, database/sql", service: "go-echo5", route: colons}, "echo5", nil},
		{row{name: "gorilla/mux, database/sql", service: "go-gorilla", route: braces}, "gorilla", []string{strip, "-buildmode=pie"}},
	} {
		r.runtime = "Go"
		r.start = func(t *testing.T, s *stage) *h.Process {
			program := filepath.Join(t.TempDir(), r.service)
			build := exec.Command("go", append(append([]string{"build", "-buildvcs=false", "-o", program}, r.flags...), "./"+r.folder)...)
			build.Dir, build.Env = "golang", append(os.Environ(), "CGO_ENABLED=0")
			if out, err := build.CombinedOutput(); err != nil {
				t.Fatalf("%s: %v\n%s", build, err, out)
			}
			return s.start(t, h.Command{Args: []string{program}})
		}
		addRows(r.row)
	}
}
