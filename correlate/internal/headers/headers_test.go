package headers

import (
	"fmt"
	"strings"
	"testing"
	"unicode/utf8"

	"github.com/underspan/underspan/correlate/internal/attrs"
	"github.com/underspan/underspan/internal/conf"
)

func recorded(value string) string {
	var b attrs.Builder
	Choose("request", []conf.HeaderName{"a"}).Add(&b, []Field{{Name: "a", Value: []byte(value)}}, false)
	list, _ := b.Finish()
	return list[0].Str
}

func TestValues(t *testing.T) {
	long := strings.Repeat("a", MaxValue-10)
	for value, want := range map[string]string{
		"": "", "text/html; q=0.9": "text/html; q=0.9", "?1": "?1", "a\xffb": "a\uFFFDb", "a\rCookie: secret": "a",
		"https://shop/find?q=secret": "https://shop/find?REDACTED", "/cb#access_token=secret": "/cb#REDACTED",
		"<//a:secret@b/>, <ftp://c:s@cret@d>": "<//REDACTED:REDACTED@b/>, <ftp://REDACTED:REDACTED@d>",
		"bearer secret":                       "REDACTED", "user=eyJhbGciOiJIUzI1NiJ9.e30.secret": "REDACTED", "basic": "basic",
		"/cart;jsessionid=secret": "/cart;jsessionid=REDACTED", "https://a:b@shop/to/ann@example.com": "https://REDACTED:REDACTED@shop/to/REDACTED",
		long + "0123456789more": long + "0123456789…", long + "//a:secret-and-more@b": long + "//…",
	} {
		if got := recorded(value); got != want {
			t.Errorf("%.60q became %.60q", value, got)
		}
	}
}

func TestWildcardsChooseNoCredential(t *testing.T) {
	c := Choose("request", []conf.HeaderName{"*", "cookie"})
	for _, name := range []string{"Authorization", "COOKIE", "X-Api-Key", "baggage", "details-bin", ":path", " folded", "cookie ", ""} {
		if c.Find([]byte(name)) != nil {
			t.Errorf("%q was chosen", name)
		}
	}
	for i := range 3 * maxRemembered {
		if c.Find(fmt.Append(nil, "X-", i)) == nil || len(c.matched) > maxRemembered {
			t.Fatalf("after %d names, %d are remembered", i, len(c.matched))
		}
	}
}

func FuzzValuesAreText(f *testing.F) {
	f.Add("http://a:b@c/d?e\n\xff", "Basic x")
	f.Fuzz(func(t *testing.T, before, after string) {
		got := recorded(before + "?" + "\x00marker" + after)
		if !utf8.ValidString(got) || strings.Contains(got, "\n") || len(got) > attrs.MaxValue ||
			strings.Contains(got, "\x00marker") && !strings.Contains(before, "\x00marker") {
			t.Errorf("got %q", got)
		}
	})
}
