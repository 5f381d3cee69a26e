package routers

import (
	"bufio"
	"fmt"
	"math/rand/v2"
	"os/exec"
	"regexp"
	"strings"
	"testing"

	"github.com/underspan/underspan/internal/must"
	"github.com/underspan/underspan/internal/rig"
	"github.com/underspan/underspan/internal/testenv"
)

func TestRoutesAreThoseThatTheFrameworkFinds(t *testing.T) {
	segments := strings.Fields("users users users me 7 42 ann orders files a.b é")
	for _, framework := range []string{"django", "flask", "starlette"} {
		t.Run(framework, func(t *testing.T) {
			t.Parallel()
			python := testenv.Tool(t, "/usr/bin/python3")
			if exec.Command(python, "-c", "import "+framework).Run() != nil {
				testenv.Missing(t, "python3-"+framework)
			}
			cmd := exec.Command(python, "-X", "utf8", "testdata/app.py", framework)
			in, err := cmd.StdinPipe()
			must.Succeed(t, err)
			out, err := cmd.StdoutPipe()
			must.Succeed(t, err)
			app, err := rig.Spawn(cmd, "")
			must.Succeed(t, err)
			defer in.Close()
			answers := bufio.NewScanner(out)
			ask := func(method, path string) string {
				if fmt.Fprintln(in, method, path); !answers.Scan() {
					t.Fatalf("it has ended: %s", app.Stderr.String())
				}
				return answers.Text()
			}
			ask("GET", "/users/ann/orders/7")

			table, err := read(uint32(app.PID))
			must.Succeed(t, err)
			random, found := rand.New(rand.NewPCG(1, 2)), map[string]bool{}
			for range 5000 {
				method, path := []string{"GET", "POST"}[random.IntN(2)], ""
				for range random.IntN(5) {
					path += "/" + segments[random.IntN(len(segments))]
				}
				if path == "" || random.IntN(8) == 0 {
					path += "/"
				}
				got, want := string(match(table, method, path)), ask(method, path)
				// Python's classes of characters are wider than Go's, so such a path may be in doubt.
				if got != want && (got != "" || !strings.Contains(path, "é")) {
					t.Fatalf("%s %s has the route %q, want %q", method, path, got, want)
				}
				found[got] = true
			}
			if len(found) < 7 {
				t.Errorf("only these routes were tried: %v", found)
			}
		})
	}
}

func TestARedactedValueIsTakenOnlyByAWildcardThatTakesAny(t *testing.T) {
	route := func(text string, p pattern) node {
		n := matching(p)
		n.route = []byte(text)
		return n
	}
	number, name := route("/<int:id>", `^/[0-9]+\Z`), route("/<name>", `^/[^/]+\Z`)
	if got := match([]node{name}, "GET", "/"+redacted); string(got) != "/<name>" {
		t.Errorf("got %q", got)
	}
	if got := match([]node{number, name}, "GET", "/"+redacted); got != nil {
		t.Errorf("got %q, though it may have been a number", got)
	}
}

func FuzzPatterns(f *testing.F) {
	f.Add(`^/users/(?P<id>[0-9]+)\Z`, "/users/7")
	f.Add(`^/ab?|c`, "c")
	f.Add(`^/a\.{0}`, "/a")
	f.Fuzz(func(t *testing.T, source, path string) {
		p := pattern(source)
		expression, err := regexp.Compile(respell.Replace(source))
		if err == nil && expression.MatchString(path) && !strings.HasPrefix(path, p.literal()) {
			t.Errorf("it matches a path that does not start with %q", p.literal())
		}
		if end, _ := p.search(path); end > len(path) {
			t.Errorf("its match ends at %d", end)
		}
	})
}
