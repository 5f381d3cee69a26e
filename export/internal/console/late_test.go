package console

import (
	"testing"
	"testing/synctest"
	"time"

	"github.com/underspan/underspan/internal/span/spantest"
)

func TestWorkAfterTheResponseLeavesTheRequestItsScale(t *testing.T) {
	got := draw(80, step(1, 0, "shop", "/signup", 0, 100, 200), step(2, 1, "shop", "db/user", 0, 50, 200),
		step(3, 1, "shop", "audit/", 75, 10_100, 200), step(4, 1, "shop", "mail/", 30_000, 30_100, 202))
	want := `trace 00000000000000000000000000000001  12:00:00.000  100.0ms  4 spans
▒ 2 spans after the response, until 30.10s from the start
  shop  GET /signup      200                  100.0ms  ███████████████████┊·····
  shop  ├ → GET db/user  200                   50.0ms  ██████████·········┊·····
  shop  ├ → GET audit/   200 after response    10.03s  ··············▒▒▒▒▒▒▒····
  shop  └ → GET mail/    202 after response   100.0ms  ···················┊····▒

`
	if got != want {
		t.Errorf("got:\n%s\nwant:\n%s", got, want)
	}
}

func TestALateCallIsPrintedBelowItsRequest(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		out := make(monitor, 1)
		p := newPrinter(t, out, nil)
		p.Export(step(1, 0, "shop", "/signup", 0, 2, 500))
		out.expect(t, quiet, "1 span  1 error")
		for id := 2; id < 6; id += 2 {
			time.Sleep(30 * time.Second)
			p.Export(step(id+1, id, "mail", "/send", 30_001, 30_009, 200))
			p.Export(step(id, 1, "shop", "mail/send", 30_000, 30_010, 200))
			out.expect(t, quiet, "2.0ms  2 more spans\n▒ 2 spans after the response, until 30.01s from the start\n  shop  GET /signup")
		}
		if err := p.Shutdown(t.Context()); err != nil || p.account.Delivered() != 5 || p.spans != 0 {
			t.Errorf("printed %d, and holds %d: %v", p.account.Delivered(), p.spans, err)
		}
	})
}

func TestACallWhoseRequestIsForgottenIsStillPrinted(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		out := make(monitor, 1000)
		p := newPrinter(t, out, nil)
		for i := range 8193 {
			p.Export(spantest.Server(i + 1))
			time.Sleep(time.Millisecond)
		}
		for time.Sleep(time.Second); len(out) > 0; {
			<-out
		}
		p.Export(step(9, 1, "shop", "mail/send", 30_000, 30_010, 200))
		out.expect(t, patience, "10.0ms  1 span\n")
	})
}
