package viewer

import (
	"encoding/json"
	"fmt"
	"os"
	"regexp"
	"strings"
	"testing"

	"github.com/chromedp/chromedp"
	"github.com/chromedp/chromedp/kb"

	"github.com/underspan/underspan/internal/traces"
	h "github.com/underspan/underspan/test/internal/harness"
)

const (
	fastOrders = 20
	selected   = `[role=treeitem][aria-selected=true]`
)

// ask runs a command that asks the server at addr.
func ask(t *testing.T, addr string, args ...string) string {
	t.Helper()
	return h.Outside.Run(t, append([]string{h.Bin("underspan"), args[0], "--addr", addr}, args[1:]...)...)
}

func matches(t *testing.T, text string, patterns ...string) {
	t.Helper()
	for _, pattern := range patterns {
		if !regexp.MustCompile("(?m)" + pattern).MatchString(text) {
			t.Errorf("no match for %s in\n%s", pattern, text)
		}
	}
}

func TestShop(t *testing.T) {
	fence := h.NewFence(t)
	agent := fence.Agent(t)
	agent.IgnoreSpans()
	home, b := "http://"+agent.Addr+"/", newTab(t)
	b.open(home)
	b.shows(".empty", "No process is traced")
	b.look("empty")

	storefront := fence.Shop(t, agent)
	b.open(home)
	b.shows(".empty", "No sampled request yet", "3 services", "checkout")

	follower := h.Outside.Start(t, h.Command{Args: []string{h.Bin("underspan"), "traces", "--addr", agent.Addr, "--follow", "--error", "--json"}})
	order := func(product, method string) string {
		request := h.Traced("/orders")
		request.Body = fmt.Appendf(nil, `{"product": %q, "method": %q}`, product, method)
		return storefront.Do(t, request).Caller.Traceparent()[3:35]
	}
	for range fastOrders {
		order("mug", "card")
	}
	slow, failed := order("espresso-machine", "card"), order("kettle", "gift-card")
	h.Eventually(t, func() error {
		if got := agent.Received(); got != 7*(fastOrders+2) {
			return fmt.Errorf("%d spans", got)
		}
		return nil
	})

	t.Run("the cause is one click away", func(t *testing.T) {
		b.t = t
		b.open(home)
		b.shows("main", "Slowest traces", "storefront", "POST /orders", "p50 / p99")
		b.look("services")
		b.click("tbody a")
		b.shows(".finding", "Most of the time", "payments", "shop.Payments/Screen")
		b.shows(".heading", slow, "7 spans")
		b.shows(selected, "payments", "shop.Payments/Screen")
		b.shows(".details", "rpc.method", "Round trip", "On the critical path")
		b.look("trace")
	})

	t.Run("search, open and share by keyboard", func(t *testing.T) {
		b.t = t
		b.open(home + "#/search")
		b.shows("#results h2", fmt.Sprint(fastOrders+2, " traces"))
		if dots := b.count(".scatter circle"); dots != fastOrders+2 || b.count(".scatter .failed") != 1 {
			t.Errorf("the plot has %d dots", dots)
		}
		b.look("search")
		b.press("/", kb.Backspace, "unavailable", kb.Enter) // The driver types the slash, though the page has taken it.
		b.shows("#results h2", "1 trace")
		for i := 0; i < 20 && b.count("#results a:focus") == 0; i++ {
			b.press(kb.Tab)
		}
		b.press(kb.Enter)
		b.shows(".found-failure", "First to fail", "UNAVAILABLE", "payments")
		b.press(kb.Home, kb.ArrowDown, kb.ArrowDown, kb.ArrowLeft)
		if b.shows(selected, "checkout", "POST /checkouts"); b.count("[role=treeitem]") != 3 {
			t.Error("the left arrow has not folded the span")
		}
		b.open(evaluate[string](b, "location.href"))
		b.shows(".heading", failed)
		b.shows(selected, "checkout", "POST /checkouts")

		background := func() string { return evaluate[string](b, "getComputedStyle(document.body).backgroundColor") }
		light := background()
		b.click("#theme")
		b.do(chromedp.Reload())
		if b.shows(selected, "checkout"); background() == light {
			t.Error("the dark theme has not lasted")
		}
		b.look("dark")
		b.click("#theme")
	})

	t.Run("mistakes are explained", func(t *testing.T) {
		b.t = t
		for view, want := range map[string]string{
			"search?min=fast": "is not a duration", "search?service=nobody": "No trace matches", "nothing": "no such view",
			"trace/" + strings.Repeat("1", 32): "There is no trace", "trace/xyz": "is not a trace ID",
		} {
			b.open(home + "#/" + view)
			b.shows("main", want)
		}
	})

	t.Run("map", func(t *testing.T) {
		b.t = t
		b.open(home + "#/map")
		b.shows(".map", "storefront", "checkout", "payments", fmt.Sprint(2*(fastOrders+2), " calls"))
		b.look("map")
		b.click(`.map a[href$="payments"]`)
		b.shows("select[name=service] :checked", "payments")
	})

	t.Run("downloads", func(t *testing.T) {
		b.t = t
		b.open(home + "#/trace/" + slow)
		var jaeger struct{ Data []struct{ Spans []any } }
		data, err := os.ReadFile(b.download("jaeger"))
		h.Check(t, err)
		if h.Check(t, json.Unmarshal(data, &jaeger)); len(jaeger.Data) != 1 || len(jaeger.Data[0].Spans) != 7 {
			t.Errorf("got %s", data)
		}
		if live, saved := ask(t, agent.Addr, "traces", slow), ask(t, view(t, b.download("otlp")).Addr, "traces", slow); live != saved {
			t.Errorf("the agent shows\n%s\nand its download\n%s", live, saved)
		}
	})

	t.Run("terminal", func(t *testing.T) {
		matches(t, ask(t, agent.Addr, "top"), `^storefront +POST /orders +\S+ +4\.5% +\S+ms +\S+ms +\S+ms +22$`, `^checkout +→ shop.Payments/Screen `)
		matches(t, ask(t, agent.Addr, "traces", "--min", "500ms", "--service", "payments"), `\A.*\n`+slow[:12]+` .* payments shop.Payments/Sc.*\n\z`)
		matches(t, ask(t, agent.Addr, "traces", "--route", "/orders", "--error"), `\A.*\n`+failed[:12]+` .*\n\z`)
		waterfall := ask(t, agent.Addr, "traces", slow[:8])
		t.Log("\n" + waterfall)
		matches(t, waterfall, `^  payments .*Screen +OK .*█{10}`, `^  storefront +POST /orders .*░{10}`, `^Most of the time: .* in payments, shop.Payments/Screen$`)

		var followed traces.Summary
		h.Eventually(t, func() error { return json.Unmarshal([]byte(follower.Stdout.String()), &followed) })
		if followed.ID != failed || followed.SpanCount != 7 {
			t.Errorf("--follow gave %+v", followed)
		}
	})
}

func TestTracedTextStaysText(t *testing.T) {
	const markup, escape = `<img/src=x/onerror=alert(1)><b>`, "\u009b31m\u202e"
	fence := h.NewFence(t)
	service := fence.Start(t, h.Command{Name: "<i>\x1b[2J", Args: []string{h.Bin("service")}}).Ready(t)
	agent := fence.Agent(t)
	agent.IgnoreSpans()
	id := service.Do(t, h.Traced("/%s", markup+escape)).Caller.Traceparent()[3:35]

	b := newTab(t)
	h.Eventually(t, func() error {
		if !strings.Contains(agent.Page(t, "/api/traces"), id) {
			return os.ErrNotExist
		}
		return nil
	})
	for _, view := range []string{"", "search", "trace/" + id, "map"} {
		b.open("http://" + agent.Addr + "/#/" + view)
		if b.shows("main", "<i>"); view != "map" {
			b.shows("main", markup)
		}
		if b.count("main img, main td b, main dd b, main :not(.track) > i") > 0 {
			t.Errorf("the view %q has made elements of text", view)
		}
	}
	for _, command := range [][]string{{"top"}, {"top", "--json"}, {"traces"}, {"traces", "--json"}, {"traces", id}, {"traces", id, "--json"}} {
		if out := ask(t, agent.Addr, command...); strings.ContainsAny(out, "\x1b\u009b\u202e") || !strings.Contains(out, "[2J") {
			t.Errorf("%v prints %q", command, out)
		}
	}
}
