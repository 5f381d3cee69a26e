package e2e

import (
	"errors"
	"os"
	"path/filepath"
	"strings"
	"syscall"
	"testing"

	h "github.com/underspan/underspan/test/internal/harness"
)

const spansConfig = `
spans:
  routes:
    templates: ["/status/{status}/users/{name}", "/status/200/reports/{number}.json"]
    client_templates: ["/status/{status}/{more...}"]
  headers:
    request: ["x-*", referer]
    response: [content-length]
  keep:
    errors: true
    max_per_second: 1000
`

func TestSpansFollowTheFile(t *testing.T) {
	h.Long(t)
	t.Parallel()
	fence, backend, file := h.NewFence(t), h.Outside.Backend(t), filepath.Join(t.TempDir(), "underspan.yaml")
	h.Check(t, os.WriteFile(file, []byte(spansConfig), 0o600))
	python := fence.Service(t, "python", backend.Addr)
	golang := fence.Service(t, "go", python.Addr)
	agent := fence.Agent(t, "--config", file, "--log-level", "debug")

	// chain claims the spans of a call that went through both services.
	chain := func(t *testing.T, call h.Call, kept string) {
		path := strings.TrimPrefix(call.Path, "/relay/relay")
		with := func(w h.Want) h.Want { return w.With("underspan.kept", kept) }
		agent.Expect(t, call.Caller, with(h.Server("go", call.Path, call.Status)).Over(
			with(h.Client("go", "/relay"+path, call.Status)).From("go_context").With("url.template", "").Over(
				with(h.Server("python", "/relay"+path, call.Status)).From(byLink).Over(
					with(h.Client("python", path, call.Status)).From("thread").With("url.template", "/status/{status}/{more...}")))))
	}

	t.Run("routes", func(t *testing.T) {
		for _, c := range []struct {
			service     *h.Process
			path, route string
			status      int
		}{
			{golang, "/status/200/teams/red", "/status/{code}/", 200},
			{golang, "/status/200/users/ann", "/status/{status}/users/{name}", 200},
			{python, "/status/200/reports/7.json", "/status/200/reports/{number}.json", 200},
			{python, "/status/200/api/orders.create", "/status/{id}/api/orders.create", 200},
			{python, "/status/200/js/app.js", "/**/{file}", 200},
			{python, "/status/200/users/bob", "/status/{status}/users/{name}", 200},
			{python, "/status/200/orders/7f3a9c21", "/status/{id}/orders/{id}", 200},
			{python, "/status/404/nowhere", "", 404},
		} {
			call := c.service.Do(t, h.Traced("%s", c.path))
			span := agent.Expect(t, call.Caller, h.Server(c.service.Name, c.path, c.status).With("http.route", c.route))
			if want := strings.TrimSpace("GET " + c.route); span.Name != want {
				t.Errorf("%v is not named %q", span, want)
			}
			if c.route != "" {
				agent.AwaitMetric(t, 1, "http_server_request_duration_seconds_count", `service_name="`+c.service.Name+`"`, `http_route="`+c.route+`"`)
			}
		}
		chain(t, golang.Do(t, h.Traced("/relay/relay/status/200/a/b")), "")
	})

	t.Run("headers and paths", func(t *testing.T) {
		const marker, prefix = "s3cr3tmarker", "http.request.header."
		request := h.Traced("/status/200/headers")
		request.Headers = []string{
			"X-Tenant: a", "x-tenant: b", "Accept: " + marker, "X-Api-Key: " + marker, "Authorization: " + marker, "Cookie: id=" + marker,
			"X-Passed-On: Bearer " + marker, "Referer: http://" + marker + "@test/page?key=" + marker,
		}
		agent.Expect(t, request.Caller, h.Server("python", python.Do(t, request).Path, 200).
			With(prefix+"x-tenant", "a\nb").With(prefix+"x-api-key", "").With(prefix+"x-passed-on", "REDACTED").
			With(prefix+"referer", "http://REDACTED:REDACTED@test/page?REDACTED").With("http.response.header.content-length", "7"))
		request = h.Traced("/status/200/%[1]s@example.com/eyJhbGciOiJIUzI1NiJ9.e30.%[1]s/cart;jsessionid=%[1]s", marker)
		python.Do(t, request)
		agent.Expect(t, request.Caller, h.Server("python", "/status/200/REDACTED/REDACTED/cart", 200).
			With("url.path", "/status/200/REDACTED/REDACTED/cart;jsessionid=REDACTED").
			With("http.route", "/status/{id}/{id}/{id}/cart"))
		for name, text := range map[string]string{"the exports": agent.Exports(), "the log": agent.Stderr.String(), "/metrics": agent.Page(t, "/metrics")} {
			if strings.Contains(text, marker) {
				t.Errorf("%s has the marker", name)
			}
		}
	})

	// A span of the request that went well would stay unclaimed, and fail the test.
	t.Run("keep rules", func(t *testing.T) {
		golang.Do(t, unsampled("/relay/relay/status/200/well"))
		chain(t, golang.Do(t, unsampled("/relay/relay/status/503/failed")), "error")

		h.Check(t, os.WriteFile(file, []byte(spansConfig+"    slower_than: 1ns\n"), 0o600))
		agent.Signal(t, syscall.SIGHUP)
		h.Eventually(t, func() error {
			if !strings.Contains(agent.Stderr.String(), "reloaded") {
				return errors.New("the agent has not read the file again")
			}
			return nil
		})
		chain(t, golang.Do(t, unsampled("/relay/relay/status/200/slow")), "slow")
		agent.AwaitMetric(t, 4, "http_client_request_duration_seconds_count", `service_name="go"`)
	})
}
