package httpconv

import (
	"bufio"
	"fmt"
	"maps"
	"math/rand/v2"
	"net/http"
	"net/netip"
	"strconv"
	"strings"
	"testing"
	"unicode/utf8"

	"github.com/underspan/underspan/correlate/internal/attrs"
	"github.com/underspan/underspan/internal/event"
	"github.com/underspan/underspan/internal/span"
)

var (
	tcp  = event.Endpoints{Local: netip.MustParseAddrPort("10.0.0.1:81"), Remote: netip.MustParseAddrPort("[fd00::2]:82")}
	unix = event.Endpoints{Unix: true, Path: "/run/\xff.sock"}
)

// decode returns the attributes and, under "name", the name. It returns nil for a head that is refused.
func decode(t testing.TB, head string, role span.Kind, ends event.Endpoints) map[string]string {
	t.Helper()
	var b attrs.Builder
	name, ok := new(Describer).Request(&b, []byte(head), role, &ends)
	if !ok {
		return nil
	}
	got := map[string]string{"name": name}
	list, _ := b.Finish()
	for _, a := range list {
		if _, twice := got[a.Key]; twice || !utf8.ValidString(a.Str) || len(a.Str) > attrs.MaxValue || a.Str == "" && !a.IsInt {
			t.Fatalf("%q gives a repeated, invalid, long or empty %s: %q", head, a.Key, a.Str)
		}
		if got[a.Key] = a.Str; a.IsInt {
			got[a.Key] = strconv.FormatInt(a.Int, 10)
		}
	}
	return got
}

func TestOrdinaryRequest(t *testing.T) {
	const head = "GET /cart?id=7 HTTP/1.1\r\nHost: shop:8080\r\nCookie: a=b\r\nUser-Agent: curl/8\r\n\r\n"
	for role, want := range map[span.Kind]map[string]string{
		span.Server: {"url.path": "/cart", "url.query": "id=REDACTED", "client.address": "fd00::2"},
		span.Client: {"url.full": "http://shop:8080/cart?id=REDACTED"},
	} {
		maps.Copy(want, map[string]string{
			"name": "GET", "http.request.method": "GET", "url.scheme": "http", "server.address": "shop", "server.port": "8080",
			"network.protocol.version": "1.1", "user_agent.original": "curl/8",
		})
		if got := decode(t, head, role, tcp); !maps.Equal(got, want) {
			t.Errorf("got  %v\nwant %v", got, want)
		}
	}
}

// Each want lists key=value pairs. An empty value means that the attribute is absent.
var cases = []struct{ name, head, server, client string }{
	{"bare LF", "\r\nPUT /a HTTP/1.0\nhOST:\th \n\n",
		"name=PUT url.path=/a server.address=h server.port= network.protocol.version=1.0", "url.full=http://h/a server.port=80"},
	{"no Host", "GET /a HTTP/1.0\r\n\r\n",
		"server.address=10.0.0.1 server.port=81", "url.full=http://[fd00::2]:82/a server.address=fd00::2 server.port=82"},
	{"Host in the body", "GET /a HTTP/1.1\r\n\r\nHost: h\r\n", "server.address=10.0.0.1", ""},
	{"bad Host", "GET /a HTTP/1.1\r\nHost: h:65536\r\n\r\n", "server.address=10.0.0.1 server.port=81", ""},
	{"two Hosts", "GET /a HTTP/1.1\r\nHost: h\r\nHost: i\r\n\r\n", "server.address=h", ""},
	{"folded line", "GET /a HTTP/1.1\r\nCookie: a\r\n User-Agent: b\r\n\r\n", "user_agent.original=", ""},
	{"bare CR", "GET /a HTTP/1.1\r\nUser-Agent: b\rCookie: a\r\n\r\n", "user_agent.original=b", ""},
	{"IPv6", "GET / HTTP/1.1\r\nHost: [::1]:90\r\n\r\n", "server.address=::1 server.port=90", "url.full=http://[::1]:90/"},
	{"absolute form", "GET HTTPS://u:p@w@far/a?k=v#f HTTP/1.1\r\nHost: near\r\n\r\n",
		"url.scheme=https url.path=/a url.query=k=REDACTED server.address=far",
		"url.full=https://REDACTED:REDACTED@far/a?k=REDACTED server.port=443"},
	{"absolute form with no path", "GET http://far:1 HTTP/1.1\r\n\r\n", "url.path=/", "url.full=http://far:1"},
	{"slash in a password", "GET http://u:p/w@far/ HTTP/1.1\r\nHost: h\r\n\r\n", "url.path= server.address=h", "url.full="},
	{"unknown scheme", "GET x://far/ HTTP/1.1\r\nHost: h\r\n\r\n", "url.scheme=http url.path=", "url.full="},
	{"CONNECT", "CONNECT far:443 HTTP/1.1\r\n\r\n",
		"name=CONNECT url.path= server.address=far server.port=443", "url.full= server.address=far server.port=443"},
	{"CONNECT to a path", "CONNECT /_goRPC_ HTTP/1.0\n\n", "url.path=/_goRPC_", ""},
	{"asterisk", "OPTIONS * HTTP/1.1\r\nHost: h\r\n\r\n", "url.path=*", "url.full=http://h"},
	{"unknown method", "get / HTTP/1.1\r\n\r\n", "name=HTTP http.request.method=_OTHER http.request.method_original=get", ""},
	{"unknown version", "GET / HTTP/7.7\r\n\r\n", "url.path=/ network.protocol.version=", ""},
	{"odd query", "GET /?a=1=2&token&&dG9rZW4=&dG9rZQ==&b=1;c=2 HTTP/1.1\r\n\r\n",
		"url.query=a=REDACTED&REDACTED&&REDACTED&REDACTED&b=REDACTED", ""},
	{"empty query", "GET /? HTTP/1.1\r\nHost: h\r\n\r\n", "url.query=", "url.full=http://h/?"},
	{"not UTF-8", "GET /é\xff?\xc3=1 HTTP/1.1\r\nUser-Agent: é\xff\r\n\r\n",
		"url.path=/é%FF url.query=%C3=REDACTED user_agent.original=é\uFFFD", ""},
	{"cut before the target", "GET ", "name=GET url.path=", "url.full="},
	{"cut in the path", "GET /ab", "url.path=/ab… network.protocol.version=", "url.full=http://[fd00::2]:82/ab…"},
	{"cut in the query", "GET /a?b=c", "url.path=/a url.query=b=REDACTED…", ""},
	{"cut in user info", "GET http://u:1", "url.path= server.address=10.0.0.1", "url.full="},
	{"cut in a header", "GET / HTTP/1.1\r\nHost: sho", "server.address=10.0.0.1", ""},
	{"X-Forwarded", "GET / HTTP/1.1\r\nHost: h:1\r\nX-Forwarded-For: 2001:db8::1, 10.9.9.9\r\nX-Forwarded-Host: shop\r\nX-Forwarded-Proto: https\r\n\r\n",
		"client.address=2001:db8::1 server.address=shop server.port= url.scheme=https", "url.full=http://h:1/ client.address="},
	{"Forwarded", "GET / HTTP/1.1\r\nX-Forwarded-For: 10.9.9.9\r\nForwarded: For=\"[2001:db8::1]:47\"; proto=https;host=\"shop:2\", for=10.8.8.8\r\n\r\n",
		"client.address=2001:db8::1 server.address=shop server.port=2 url.scheme=https", ""},
	{"forwarded nonsense", "GET / HTTP/1.1\r\nHost: h\r\nForwarded: for=dead;proto=x;host=<b>\r\n\r\n",
		"client.address=fd00::2 server.address=h url.scheme=http", ""},
}

func expect(t *testing.T, got map[string]string, want string) {
	t.Helper()
	if got == nil {
		t.Fatal("the head was refused")
	}
	for pair := range strings.FieldsSeq(want) {
		if key, value, _ := strings.Cut(pair, "="); got[key] != value {
			t.Errorf("%s is %q, want %q", key, got[key], value)
		}
	}
}

func TestCases(t *testing.T) {
	for _, c := range cases {
		t.Run(c.name, func(t *testing.T) {
			expect(t, decode(t, c.head, span.Server, tcp), c.server)
			expect(t, decode(t, c.head, span.Client, tcp), c.client)
		})
	}
}

func TestUnixSocket(t *testing.T) {
	expect(t, decode(t, "GET / HTTP/1.1\r\nHost: h\r\n\r\n", span.Client, unix), "url.full=http://h/ server.address=h server.port=")
	expect(t, decode(t, "GET / HTTP/1.0\r\n\r\n", span.Client, unix), "url.full= server.address=/run/\uFFFD.sock")
	expect(t, decode(t, "GET / HTTP/1.0\r\n\r\n", span.Server, unix), "client.address= server.address=/run/\uFFFD.sock")
}

func TestHeadWithNoMethodIsRefused(t *testing.T) {
	for _, head := range []string{"", "GE", "GET\r\n\r\n", " / HTTP/1.1\r\n\r\n", "\x16\x03\x01 /"} {
		if got := decode(t, head, span.Server, tcp); got != nil {
			t.Errorf("%q gives %v", head, got)
		}
	}
}

const secret = "ZQZQ"

// randomHead returns a valid head with secret in every place that must stay private.
func randomHead(r *rand.Rand) string {
	pick := func(options ...string) string { return options[r.IntN(len(options))] }
	host := pick("shop", "shop.example:8080", "10.1.2.3:9", "[fd00::7]", "[::1]:443")
	target := pick("", "", "http://"+host, "http://"+secret+":"+secret+"@"+host, "https://"+secret+"@"+host) +
		pick("/", "/a/b", "/a%20b", "//a", "/"+strings.Repeat("x", r.IntN(200))) +
		pick("", "?"+secret, "?a="+secret, "?a="+secret+"&b="+secret+"="+secret+"&"+secret+"==")
	headers := []string{
		pick("Host: ", "host:", "HOST:\t") + host, pick("User-Agent: a (b; c) ", "user-agent:d", "X-User-Agent: "+secret),
		"Authorization: Bearer " + secret, "Cookie: Host=" + secret, "Referer: http://a/?b=" + secret, "Hostname: " + secret,
	}
	r.Shuffle(len(headers), func(i, j int) { headers[i], headers[j] = headers[j], headers[i] })
	eol := pick("\r\n", "\n")
	return fmt.Sprint(pick(methods[:7]...), " ", target, " ", pick("HTTP/1.1", "HTTP/1.0"), eol, strings.Join(headers, eol), eol, eol)
}

func TestAgreesWithNetHTTP(t *testing.T) {
	r := rand.New(rand.NewPCG(1, 2))
	for range 2000 {
		head := randomHead(r)
		want, err := http.ReadRequest(bufio.NewReader(strings.NewReader(head)))
		if err != nil {
			t.Fatalf("%q: %v", head, err)
		}
		want.URL.Host = want.Host
		got := decode(t, head, span.Server, tcp)
		for key, value := range map[string]string{
			attrs.Method: want.Method, attrs.URLPath: want.URL.EscapedPath(), attrs.UserAgent: want.UserAgent(),
			attrs.ServerAddress: want.URL.Hostname(), attrs.ServerPort: want.URL.Port(), attrs.ProtocolVersion: want.Proto[5:],
		} {
			if got[key] != value {
				t.Fatalf("%q: %s is %q, want %q", head, key, got[key], value)
			}
		}
	}
}

func TestCutHeadsLeakNothingAndInventNothing(t *testing.T) {
	r := rand.New(rand.NewPCG(3, 4))
	bare := decode(t, "GET ", span.Server, tcp)
	for range 300 {
		head := randomHead(r)
		whole := decode(t, head, span.Server, tcp)
		for n := range len(head) + 1 {
			got := decode(t, head[:n], span.Server, tcp)
			if all := fmt.Sprint(got, decode(t, head[:n], span.Client, tcp)); strings.Contains(all, secret[:1]) {
				t.Fatalf("%q leaks: %s", head[:n], all)
			}
			for key, value := range got {
				if value != whole[key] && value != bare[key] && !strings.HasSuffix(value, attrs.Ellipsis) {
					t.Fatalf("%q gives %s=%q, but whole it gives %q", head[:n], key, value, whole[key])
				}
			}
		}
	}
}

func FuzzRequest(f *testing.F) {
	for _, c := range cases {
		f.Add(c.head)
	}
	f.Fuzz(func(t *testing.T, head string) {
		if strings.Contains(head, secret[:1]) {
			return
		}
		for _, head := range []string{head, head + "\r\nCookie: " + secret + "\r\n\r\n", "GET /" + head + "?a=" + secret + " HTTP/1.1"} {
			if all := fmt.Sprint(decode(t, head, span.Server, tcp), decode(t, head, span.Client, unix)); strings.Contains(all, secret) {
				t.Fatalf("%q leaks: %s", head, all)
			}
		}
	})
}
