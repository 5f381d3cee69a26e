package viewer

import (
	"testing"

	h "github.com/underspan/underspan/test/internal/harness"
)

func TestProcessesShowTheirSharesAndRemedies(t *testing.T) {
	fence := h.NewFence(t)
	service := fence.Program(t, "<b>shop</b>", h.Bin("service"), h.Outside.Backend(t).Addr)
	agent := fence.Agent(t)
	agent.IgnoreSpans()
	for _, route := range []string{"pool", "pool", "pool-without-context", "pool"} {
		service.Do(t, h.Traced("/%s/echo/", route))
	}
	agent.AwaitMetric(t, 4, "http_client_request_duration_seconds_count")

	b := newTab(t)
	b.open("http://" + agent.Addr + "/")
	b.click("nav a[data-view=processes]")
	b.shows(".process", "<b>shop</b>", "4 calls", "75%", "100%", "no parent on 1 of 4", "Remedy:")
	b.look("processes")
}
