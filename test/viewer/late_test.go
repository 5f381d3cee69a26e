package viewer

import (
	"fmt"
	"os"
	"path/filepath"
	"strings"
	"testing"

	"github.com/chromedp/chromedp/kb"

	h "github.com/underspan/underspan/test/internal/harness"
)

func TestEventsAndWorkAfterTheResponse(t *testing.T) {
	const signUp, report, origin = "0af7651916cd43dd8448eb211c80319c", "1bf7651916cd43dd8448eb211c80319c", 1_700_000_000_000
	var lines strings.Builder
	add := func(trace string, id, parent, kind int, service, name string, from, to int64, more string) {
		fmt.Fprintf(&lines, `{"resourceSpans":[{"resource":{"attributes":[{"key":"service.name","value":{"stringValue":%q}}]},`+
			`"scopeSpans":[{"spans":[{"traceId":%q,"spanId":"%016x","parentSpanId":"%016x","name":%q,"kind":%d,`+
			`"startTimeUnixNano":"%d000000","endTimeUnixNano":"%d000000"%s}]}]}]}`+"\n", service, trace, id, parent, name, kind, origin+from, origin+to, more)
	}
	add(signUp, 1, 0, 2, "shop", "POST /signup", 0, 100, "")
	add(signUp, 2, 1, 1, "shop", "validate", 5, 25, `,"attributes":[{"key":"score","value":{"doubleValue":0.5}},{"key":"cached","value":{"boolValue":false}}],`+
		`"events":[{"name":"<b>exception</b>","timeUnixNano":"1700000000020000000","attributes":[{"key":"exception.type","value":{"stringValue":"TypeError"}}]}]`)
	add(signUp, 3, 1, 3, "shop", "INSERT users", 30, 90, "")
	add(signUp, 4, 1, 3, "shop", "POST /audit", 92, 9000, "")
	add(signUp, 5, 1, 3, "shop", "POST /mail", 30_000, 30_020, "")
	add(signUp, 6, 5, 2, "mail", "POST /mail", 30_001, 30_019, "")
	add(report, 1, 0, 2, "shop", "GET /report", 0, 600, "")
	file := filepath.Join(t.TempDir(), "spans")
	h.Check(t, os.WriteFile(file, []byte(lines.String()), 0o600))
	addr := view(t, file).Addr

	matches(t, ask(t, addr, "traces", "--slowest"), `\A.*\n.* 600\.0ms .*\n.* 100\.0ms .* POST /signup \(\+3 after response\) +shop INSERT users`)
	matches(t, ask(t, addr, "traces", signUp), `100\.0ms +6 spans\n▒ 3 spans after the response, until 30\.02s`,
		`│ ◆ <b>exception</b> exception.type=TypeError`, `POST /audit +- after response +8\.91s +8\.91s +·+▒+·+$`,
		`^Most of the time: 60\.0ms \(60%\) in shop, INSERT users`, `^After the response: shop, POST /audit`)

	b := newTab(t)
	b.open("http://" + addr + "/#/search?sort=slowest")
	b.shows("#results tbody tr:nth-child(2)", "POST /signup", "+3 after response", "100 ms")
	b.click("#results tbody tr:nth-child(2) a")
	b.shows(".found-time", "60 ms, 60%", "INSERT users")
	b.press(kb.ArrowUp)
	b.shows(".details", "internal", "score0.5", "cachedfalse", "<b>exception</b>", "Happens after20 ms", "TypeError")
	b.look("events")
	b.click(".found-late")
	b.shows(selected, "POST /audit", "after response")
	b.shows(".details", "did not wait", "On the critical path0")
	if late, critical := b.count(".track .late"), b.count(".track:has(.late) .critical"); late != 3 || critical != 0 || b.count(".track .event") != 1 {
		t.Errorf("%d late bars, with %d stretches of the critical path", late, critical)
	}
	if width := evaluate[string](b, "document.querySelector('.track .whole').style.width"); width != "75%" {
		t.Errorf("the request has %s of the width", width)
	}
	b.look("late")
}
