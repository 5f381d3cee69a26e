package red

import (
	"math/rand/v2"
	"regexp"
	"strings"
	"testing"

	"github.com/underspan/underspan/internal/conf"
	"github.com/underspan/underspan/internal/span"
)

func TestIgnoreRules(t *testing.T) {
	var health conf.RequestPath
	if err := health.UnmarshalText([]byte("grpc.health.v1.Health/*")); err != nil {
		t.Fatal(err)
	}
	f := NewFilter([]conf.IgnoreRule{
		{Route: "/healthz"}, {Route: health}, {UserAgent: "kube-probe/*"}, {UserAgent: "Pingdom"},
		{Service: "sh*", Method: "head", Route: "/"}, {Service: "cart", Route: "/ping"},
	})
	request := func(attrs ...string) *span.Span { return spanOf(span.HTTP, span.Server, attrs...) }
	for s, want := range map[*span.Span]bool{
		request("url.path=/healthz"):                                             true,
		request("url.path=/healthz/"):                                            false,
		request("url.path=/healthzz"):                                            false,
		request("url.path=/ping"):                                                false,
		request():                                                                false,
		request("url.path=/", "http.request.method=HEAD"):                        true,
		request("url.path=/", "http.request.method=GET"):                         false,
		request("user_agent.original=kube-probe/1.34"):                           true,
		request("user_agent.original=kube"):                                      false,
		request("user_agent.original=pingdom"):                                   true,
		request("user_agent.original=Pingdom/2"):                                 false,
		spanOf(span.HTTP, span.Client, "url.full=http://a:1/healthz?b=/c"):       true,
		spanOf(span.HTTP, span.Client, "url.full=http://healthz/orders"):         false,
		spanOf(span.GRPC, span.Server, "rpc.method=grpc.health.v1.Health/Check"): true,
		spanOf(span.GRPC, span.Client, "rpc.method=shop.Cart/Check"):             false,
		spanOf(span.Database, span.Client):                                       false,
	} {
		if f.Ignores(s) != want {
			t.Errorf("%v: want %t", s.Attrs, want)
		}
	}
}

func TestRoutesMatchAsARegularExpressionWould(t *testing.T) {
	random := rand.New(rand.NewPCG(1, 2))
	join := func(segments ...string) (path string) {
		for range 1 + random.IntN(3) {
			path += "/" + segments[random.IntN(len(segments))]
		}
		return path
	}
	for range 20_000 {
		route, path := join("a", "ab", "", "{id}", "a*", "{id}b", "{id}a*")+[]string{"", "/**"}[random.IntN(2)], join("a", "ab", "", "bab", "aab")
		want := regexp.MustCompile("^" + strings.NewReplacer("{id}", "[^/]+", "**", ".*", "*", "[^/]+").Replace(route) + "$").MatchString(path)
		if NewFilter([]conf.IgnoreRule{{Route: conf.RequestPath(route)}}).Ignores(spanOf(span.HTTP, span.Server, "url.path="+path)) != want {
			t.Fatalf("%s on %s: want %t", route, path, want)
		}
	}
}
