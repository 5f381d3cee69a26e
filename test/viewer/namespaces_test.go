package viewer

import (
	"fmt"
	"strings"
	"testing"

	h "github.com/underspan/underspan/test/internal/harness"
)

func TestServicesOfOneNameStayApart(t *testing.T) {
	fence := h.NewFence(t)
	prod := fence.Program(t, "api", h.Bin("service"), "", "OTEL_RESOURCE_ATTRIBUTES=service.namespace=prod")
	staging := fence.Program(t, "api", h.Bin("service"), "", "OTEL_RESOURCE_ATTRIBUTES=service.namespace=staging")
	agent := fence.Agent(t)
	agent.IgnoreSpans()
	prod.Do(t, h.Traced("/status/200/1"))
	failed := staging.Do(t, h.Traced("/status/500/1")).Caller.Trace
	h.Eventually(t, func() error {
		if page := agent.Page(t, "/api/traces?service=api"); strings.Count(page, `"span_count"`) != 2 {
			return fmt.Errorf("not two traces: %s", page)
		}
		return nil
	})

	matches(t, ask(t, agent.Addr, "top", "--service", "api"), `2 services`, `^prod/api +GET \S+ +\S+ +0 `, `^staging/api +GET \S+ +\S+ +100\.0% `)
	matches(t, ask(t, agent.Addr, "top", "--service", "prod/api", "--json"), `\A[^\[]*\[\s*{\s*"name": "api",\s*"namespace": "prod"`)
	matches(t, ask(t, agent.Addr, "traces", "--service", "staging/api"), `\A.*\n`+failed[:12]+` .* staging/api .*\n\z`)
	matches(t, ask(t, agent.Addr, "traces", failed), `^  staging/api +GET`, `^First to fail: staging/api, `)

	home, b := "http://"+agent.Addr+"/", newTab(t)
	b.open(home)
	b.shows("main", "prod/api", "staging/api")
	b.look("namespaces")
	b.click(`h2 a[href*="staging"]`)
	b.shows("select[name=service] :checked", "staging/api")
	b.shows("#results h2", "1 trace")
	b.click("#results a")
	b.shows(selected, "staging/api")
	b.open(home + "#/map")
	b.shows(".map", "prod", "staging")
	b.click(`.map a[href*="prod"]`)
	b.shows("#results", "1 trace", "prod/api")
}
