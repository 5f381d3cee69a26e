package route

import (
	"fmt"
	"regexp"
	"strings"
	"testing"

	"github.com/underspan/underspan/internal/conf"
	"github.com/underspan/underspan/internal/event"
)

func finder(c conf.Routes) *Finder {
	f := new(Finder)
	f.Configure(c)
	return f
}

func text(r *Route) string {
	if r == nil {
		return ""
	}
	return r.Text
}

func served(f *Finder, service, path string, status int) string {
	r, _ := f.Served(Request{Service: service, Path: path, Status: status})
	return text(r)
}

// word spells n in syllables.
func word(n int) (text string) {
	for n++; n > 0; n /= 50 {
		text += string([]byte{"bdgklmnprs"[n%10], "aeiou"[n/10%5]})
	}
	return text
}

func TestPatternThenTemplateThenGuess(t *testing.T) {
	f := finder(conf.Routes{
		Templates: []conf.Template{"/users/{name}", "/users/me", "/users/:name/files/{path...}", "/*/b/c", "/a/{x}/d", "/users/{again}"},
		Services:  []conf.ServiceRoutes{{Service: "shop", Templates: []conf.Template{"/users/{user}"}}},
	})
	for _, c := range []struct{ service, pattern, path, want string }{
		{"blog", "GET example.com/users/{id}", "/users/ann", "/users/{id}"},
		{"blog", "/users/", "/users/ann", "/users/{name}"},
		{"blog", "/", "/users/ann", "/users/{name}"},
		{"blog", "/", "/other", "/other"},
		{"blog", "/a\xff\n", "/a", `/a\xff\n`},
		{"blog", "no pattern", "/users/me", "/users/me"},
		{"shop", "", "/users/me", "/users/{user}"},
		{"shop", "", "/users/ann/files/a/b", "/users/:name/files/{path...}"},
		{"shop", "", "/users/ann/files/", "/users/:name/files/{path...}"},
		{"shop", "", "/users/ann/files", "/users/ann/files"},
		{"shop", "", "/a/b/c", "/*/b/c"},
		{"shop", "", "/a/b/d", "/a/{x}/d"},
		{"shop", "", "/users/", "/users/"},
		{"shop", "", "*", ""},
		{"shop", "", "", ""},
	} {
		r, _ := f.Served(Request{Service: c.service, Path: c.path, Pattern: f.Declare(event.FinalPattern, []byte(c.pattern)), Status: 200})
		if text(r) != c.want {
			t.Errorf("%+v: got %q", c, text(r))
		}
	}
}

func TestGuesses(t *testing.T) {
	f := finder(conf.Routes{})
	for path := range strings.FieldsSeq(`/ /healthz /api/v1/users/ /apis/apps/v1beta2/deployments /v2.1/oauth2/callback /graphql
		/.well-known/openid-configuration /getUserById /users/by-id /_search /shopping_cart/recommendations //a`) {
		if got := served(f, "shop", path, 200); got != path {
			t.Errorf("%s became %s", path, got)
		}
	}
	for id := range strings.FieldsSeq(`7 -1 user42 550e8400-e29b-41d4-a716-446655440000 deadbeefcafe 01ARZ3NDEKTSV4RRFFQ69G5FAV 2026-12-21
		ann@example.com john.doe 10.0.0.1 sk_live_4eC39HqLyjWDarjtT1zdp7dc SECRET aBcDeFgH xkqzjwvb app.3f2a1b.js caf%C3%A9 café cut…
		how-to-bake-a-good-loaf eyJhbGciOiJIUzI1NiJ9.e30.abc v1234 - .. * **`) {
		if got := served(f, "shop", "/x/"+id+"/edit", 200); got != "/x/{id}/edit" {
			t.Errorf("%s gave %s", id, got)
		}
	}
	for path, want := range map[string]string{"/cart;jsessionid=secret": "/cart", "/a/b/c/d/e/f/g/h/i/j": "/a/b/c/d/e/f/g/h/**"} {
		if got := served(f, "shop", path, 200); got != want {
			t.Errorf("%s gave %s, want %s", path, got, want)
		}
	}
}

func (n *node) count() int {
	sum := 1
	for _, child := range n.children {
		sum += child.count()
	}
	return sum
}

func TestWordLikePathsStayBounded(t *testing.T) {
	for name, c := range map[string]struct {
		request func(i int) (service, path string)
		most    int
	}{
		"in one place":     {func(i int) (string, string) { return "shop", "/users/" + word(i) }, 41},
		"in many places":   {func(i int) (string, string) { return "shop", "/" + word(i%40) + "/" + word(i/40%40) + "/" + word(i) }, 200},
		"of many services": {func(i int) (string, string) { return word(i % 5000), "/" + word(i) }, 2000},
	} {
		f, seen := finder(conf.Routes{}), map[[2]string]bool{}
		for i := range 100_000 {
			service, path := c.request(i)
			if route := served(f, service, path, []int{200, 200, 200, 302, 404, 500, 0}[i%7]); route != "" {
				seen[[2]string{service, route}] = true
			}
		}
		nodes := 0
		for _, g := range []guesses{f.proven, f.doubtful} {
			for _, tree := range g.services {
				nodes += tree.count()
			}
		}
		if most := c.most + leastWords + 3; len(seen) < c.most/2 || len(seen) > most || nodes > 4*most {
			t.Errorf("%s: %d routes in %d nodes", name, len(seen), nodes)
		}
		if name == "in one place" && served(f, "shop", "/users/zed", 200)+served(f, "shop", "/cart", 200) != "/users/*/cart" {
			t.Error("one place has used up the service's routes")
		}
	}
}

func TestScannersUseNoRoom(t *testing.T) {
	f := finder(conf.Routes{})
	for i := range 10_000 {
		if got := served(f, "shop", "/"+word(i), 404); got != "" {
			t.Fatalf("a path that does not exist got the route %s", got)
		}
		served(f, "shop", "/"+word(i)+"/"+word(i), []int{301, 400, 401, 403, 502}[i%5])
	}
	for _, status := range []int{200, 404, 500} {
		if got := served(f, "shop", fmt.Sprint("/orders/", status), status); got != "/orders/{id}" {
			t.Errorf("status %d: got %q", status, got)
		}
	}
}

func TestIdleRoutesMakeRoom(t *testing.T) {
	f := finder(conf.Routes{MaxTotal: 2})
	ask := func(service string, now int64) (full bool) {
		_, full = f.Served(Request{Service: service, Path: "/a/b", Status: 200, Now: now})
		return full
	}
	if ask("old", 0) || ask("busy", 0) || !ask("new", 0) || ask("busy", idleTimeout) {
		t.Fatal("the cap is not 2")
	}
	f.Configure(conf.Routes{MaxTotal: 2, Templates: []conf.Template{"/c"}})
	f.Expire(idleTimeout + 1)
	if ask("new", idleTimeout) || !ask("old", idleTimeout) || len(f.proven.services) != 2 {
		t.Errorf("just the idle route should have gone: %+v", f.proven)
	}
}

func FuzzGuessesAreShortAndPlain(f *testing.F) {
	f.Add("/api/v1/users/42;a=b/\xff//x.js", 200)
	f.Add("/a/b/c/d/e/f/g/h/**/j", 500)
	routes, plain := finder(conf.Routes{}), regexp.MustCompile(`^((/(\{id\}|\*)?[\w.:$-]{0,124}){0,8}(/\*\*)?|/\*\*/\{file\})$`)
	f.Fuzz(func(t *testing.T, path string, status int) {
		got := served(routes, "shop", path, status)
		if !plain.MatchString(got) || got != "" && served(routes, "shop", path, status) != got {
			t.Errorf("%q gave %q", path, got)
		}
	})
}
