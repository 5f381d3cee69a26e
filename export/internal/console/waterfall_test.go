package console

import (
	"math/rand/v2"
	"strconv"
	"strings"
	"testing"
	"time"
	"unicode/utf8"

	"github.com/underspan/underspan/internal/printable"
	"github.com/underspan/underspan/internal/screen"
	"github.com/underspan/underspan/internal/span"
	"github.com/underspan/underspan/internal/span/spantest"
	"github.com/underspan/underspan/internal/waterfall"
)

// step is a span of trace 1, from one millisecond to another. A target that starts with "/" makes it a server's.
func step(id, parent int, service, target string, from, to int64, status int64) *span.Span {
	s := spantest.Server(1)
	s.ID, s.Parent, s.Resource = spantest.ID(id), spantest.ID(parent), &span.Resource{Service: service}
	s.Start, s.End = spantest.Epoch+from*int64(time.Millisecond), spantest.Epoch+to*int64(time.Millisecond)
	s.Attrs, s.RemoteParent = []span.Attr{span.String("url.path", target)}, true
	if !strings.HasPrefix(target, "/") {
		s.Kind, s.Attrs, s.RemoteParent = span.Client, []span.Attr{span.String("url.full", "http://"+target)}, false
	}
	s.Attrs = append(s.Attrs, span.Int("http.response.status_code", status))
	if s.Failed = status >= 500; s.Failed {
		s.Attrs = append(s.Attrs, span.String("error.type", strconv.FormatInt(status, 10)))
	}
	return s
}

func draw(width int, spans ...*span.Span) string {
	var rows []waterfall.Row
	for _, s := range spans {
		rows = append(rows, waterfall.NewRow(s))
	}
	p := &screen.Page{Width: width}
	waterfall.Draw(p, spans[0].TraceID, rows, false)
	return p.String()
}

func TestWaterfall(t *testing.T) {
	refused := step(4, 1, "shop", "", 80, 80, 0)
	refused.Name, refused.Failed = "connect", true
	refused.Attrs = []span.Attr{span.String("server.address", "::1"), span.Int("server.port", 25), span.String("error.type", "ECONNREFUSED")}
	routed := step(3, 2, "商店", "/items/7", 20, 60, 200)
	routed.Name = "GET /items/{id}"

	got := draw(80, refused, routed, step(2, 1, "shop", "stock/items/7", 10, 70, 200), step(1, 0, "shop", "/checkout", 0, 100, 502))
	want := `trace 00000000000000000000000000000001  12:00:00.000  100.0ms  4 spans  2 errors
  shop  GET /checkout          502 ERROR              100.0ms  █████████████████
  shop  ├ → GET stock/items/7  200                     60.0ms  ··██████████·····
  商店  │ └ GET /items/{id}    200                     40.0ms  ···███████·······
  shop  └ → connect [::1]:25   - ERROR ECONNREFUSED       0µs  ··············█··

`
	if got != want {
		t.Errorf("got:\n%s\nwant:\n%s", got, want)
	}
}

func TestStoresBrokersAndRPC(t *testing.T) {
	call := func(id int, kind span.Kind, protocol span.Protocol, name string, pairs ...string) *span.Span {
		s := step(id, 1, "shop", "", 0, 10, 0)
		s.Kind, s.Protocol, s.Name, s.Attrs = kind, protocol, name, []span.Attr{span.String("server.address", "peer")}
		for i := 0; i < len(pairs); i += 2 {
			s.Attrs = append(s.Attrs, span.String(pairs[i], pairs[i+1]))
		}
		return s
	}
	process := call(1, span.Consumer, span.Messaging, "process orders", "messaging.system.name", "kafka")
	process.Parent, process.Links = span.ID{}, []span.Link{{TraceID: span.TraceID{0xab}}, {}, {}}
	query := call(2, span.Client, span.Database, "SELECT t", "db.system.name", "postgresql", "db.query.text", "SELECT *\n  FROM t",
		"db.response.status_code", "42P01", "error.type", "42P01")
	query.Failed = true

	got := draw(90, process, query,
		call(3, span.Client, span.Database, "GET", "db.system.name", "redis"),
		call(4, span.Producer, span.Messaging, "send mail", "messaging.system", "rabbitmq"),
		call(5, span.Client, span.RPC, "Stock/take", "rpc.system.name", "thrift"),
		call(6, span.Client, span.GRPC, "shop.Pay/Charge", "rpc.system.name", "grpc", "rpc.status_code", "OK"))
	for _, want := range []string{
		"← kafka: process orders ⇠ ab000000 +2 -", "├ → postgresql: SELECT * FROM t 42P01 ERROR 10.0ms", "├ → redis: GET peer -",
		"├ → rabbitmq: send mail -", "├ → thrift: Stock/take -", "└ → shop.Pay/Charge OK",
	} {
		if !strings.Contains(strings.Join(strings.Fields(got), " "), "shop "+want) {
			t.Errorf("no row has %q:\n%s", want, got)
		}
	}
}

func TestDurations(t *testing.T) {
	for d, want := range map[time.Duration]string{999_999: "999µs", 1_250_001: "1.3ms", 2500 * time.Millisecond: "2.50s", 61 * time.Second: "1m1s"} {
		if got := screen.Duration(d); got != want {
			t.Errorf("%v: got %s, want %s", d, got, want)
		}
	}
}

func TestAnyShapeGivesOneLineASpan(t *testing.T) {
	random := rand.New(rand.NewPCG(7, 8))
	for range 300 {
		spans := make([]*span.Span, 1+random.IntN(30))
		for i := range spans {
			// IDs repeat, and parents are missing or form circles.
			spans[i] = step(1+random.IntN(20), random.IntN(25), "s", "/"+strings.Repeat("p", random.IntN(300)), random.Int64N(50), random.Int64N(50), 200)
		}
		width := 50 + random.IntN(100)
		lines := strings.Split(strings.TrimSpace(draw(width, spans...)), "\n")[1:]
		if len(lines) != len(spans) {
			t.Fatalf("%d lines for %d spans", len(lines), len(spans))
		}
		for _, line := range lines {
			if screen.Cells(line) > width || screen.Cells(line) != screen.Cells(lines[0]) || !strings.Contains(line, "█") {
				t.Fatalf("at width %d: %q", width, line)
			}
		}
	}
}

func TestControlCharactersAreShownAsEscapes(t *testing.T) {
	if got, want := printable.Escape("a\x1b[2J\r\n\u009b\u202e\xff\\\"é"), `a\x1b[2J\r\n\u009b\u202e\xff\"é`; got != want {
		t.Errorf("got %s, want %s", got, want)
	}
}

func FuzzWaterfall(f *testing.F) {
	f.Add("\x1b]0;title\a\n\xc2", int64(-1), int64(1)<<62, uint8(0))
	f.Add(strings.Repeat("日\u0301", 90), int64(5), int64(5), uint8(80))
	f.Fuzz(func(t *testing.T, hostile string, start, end int64, width uint8) {
		s := step(2, 1, hostile, hostile, 0, 0, 0)
		s.Name, s.Start, s.End, s.Failed = hostile, start, end, true
		s.Attrs = append(s.Attrs, span.String("error.type", hostile))
		request, lines := step(1, 0, "s", "/"+hostile, 0, 1, 200), 5
		s.Events = []span.Event{{Name: hostile, Time: end, Attrs: []span.Attr{span.String(hostile, hostile)}}}
		got := draw(int(width), request, s)
		if s.End = max(start, end); span.AfterResponse(request, s) {
			lines++
		}
		unsafe := func(r rune) bool { return r != '\n' && !strconv.IsPrint(r) }
		if !utf8.ValidString(got) || strings.Count(got, "\n") != lines || strings.ContainsFunc(got, unsafe) {
			t.Fatalf("%q", got)
		}
	})
}

func BenchmarkWaterfall(b *testing.B) {
	s, p := spantest.Server(1), &screen.Page{Width: screen.DefaultWidth}
	b.ReportAllocs()
	for b.Loop() {
		p.Reset()
		waterfall.Draw(p, s.TraceID, []waterfall.Row{waterfall.NewRow(s)}, false)
	}
}

func TestGRPCRows(t *testing.T) {
	call := func(id int, target, name string, attrs ...string) *span.Span {
		s := step(id, id-1, "shop", target, 0, 10, 0)
		s.Protocol, s.Name, s.Attrs = span.GRPC, name, []span.Attr{span.String("server.address", "pay"), span.Int("server.port", 50051)}
		for _, attr := range attrs {
			key, value, _ := strings.Cut(attr, "=")
			s.Attrs, s.Failed = append(s.Attrs, span.String(key, value)), s.Failed || key == "error.type"
		}
		return s
	}
	got := draw(80,
		call(1, "/", "shop.Cart/Buy", "rpc.status_code=OK"),
		call(2, "", "pay.Bank/Wire", "rpc.status_code=UNIMPLEMENTED", "error.type=UNIMPLEMENTED"),
		call(3, "/", "grpc", "rpc.method_original=a/\x1b", "error.type=CANCEL"),
		call(4, "", "grpc"))
	want := `trace 00000000000000000000000000000001  12:00:00.000  10.0ms  4 spans  2 errors
  shop  shop.Cart/Buy           OK                     10.0ms  █████████████████
  shop  └ → pay.Bank/Wire       UNIMPLEMENTED ERROR    10.0ms  █████████████████
  shop    └ grpc a/\x1b         - ERROR CANCEL         10.0ms  █████████████████
  shop      └ → grpc pay:50051  -                      10.0ms  █████████████████

`
	if got != want {
		t.Errorf("got:\n%s\nwant:\n%s", got, want)
	}
}
