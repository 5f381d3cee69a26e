package e2e

import (
	"encoding/json"
	"fmt"
	"os"
	"path/filepath"
	"strings"
	"syscall"
	"testing"

	"golang.org/x/text/encoding/unicode"

	h "github.com/underspan/underspan/test/internal/harness"
)

const (
	reloads       = "underspan_config_reloads_total"
	servedCount   = "http_server_request_duration_seconds_count"
	reloadApplied = `result="applied"`
	reloadRefused = `result="refused"`
)

// configured is an agent with a file.
type configured struct {
	*h.Agent
	path string
}

func configFile(t *testing.T, text string) string {
	t.Helper()
	path := filepath.Join(t.TempDir(), "underspan.yaml")
	h.Check(t, os.WriteFile(path, []byte(text), 0o644))
	return path
}

func configure(t *testing.T, fence h.Place, text string, env ...string) configured {
	t.Helper()
	path := configFile(t, text)
	return configured{fence.CustomAgent(t, h.Command{Args: []string{"--config", path}, Env: env}), path}
}

// hangUp has SIGHUP bring in a new text. The file stays open meanwhile, so that the agent does not take it by itself.
func (c configured) hangUp(t *testing.T, result, text string) {
	t.Helper()
	before, _ := c.Metric(t, reloads, result)
	f, err := os.Create(c.path)
	h.Check(t, err)
	defer f.Close()
	_, err = f.WriteString(text)
	h.Check(t, err)
	c.Signal(t, syscall.SIGHUP)
	c.AwaitMetric(t, before+1, reloads, result)
}

// save replaces the file as an editor does, and waits until the agent has noticed.
func (c configured) save(t *testing.T, result, text string) {
	t.Helper()
	before, _ := c.Metric(t, reloads, result)
	h.Check(t, os.WriteFile(c.path+"~", []byte(text), 0o644))
	h.Check(t, os.Rename(c.path+"~", c.path))
	c.AwaitMetric(t, before+1, reloads, result)
}

// A span that should not be there fails the test at its end, as nothing has claimed it.
func TestSettingsChangeWhileTheAgentRuns(t *testing.T) {
	h.Long(t)
	t.Parallel()
	fence, backend := h.NewFence(t), h.Outside.Backend(t)
	shop := fence.Program(t, "shop", h.Bin("service"), backend.Addr)
	stock := fence.Program(t, "stock", h.Bin("service"), backend.Addr)
	plain := fence.Service(t, "python", backend.Addr)
	onlyShop := "port: " + shop.Port() + "\n"
	agent := configure(t, fence, onlyShop)
	agent.Attached(t, "shop", "go")
	// A connection that is older than its process's selection carries no header, so each of these is closed.
	relay(t, agent.Agent, shop, "/close/first", "go_context")
	relayUntouched(t, stock, "/close/first")

	for name, change := range map[string]func(*testing.T, string, string){"SIGHUP": agent.hangUp, "a changed file": agent.save} {
		t.Run(name, func(t *testing.T) {
			changed := fmt.Sprintf(`port: [%s, %s]
sampling: {services: [{service: stock, ratio: 0}]}
spans: {routes: {templates: ["/status/200/{colour}"]}}
`, stock.Port(), plain.Port())
			inForce := func() {
				t.Helper()
				relayUntouched(t, shop, "/close/dropped")
				relay(t, agent.Agent, stock, "/close/added", "go_context")
				if wire := onTheWire(t, stock.Do(t, h.Request{Path: "/relay/close/root"})); !wire.Unsampled {
					t.Errorf("at a ratio of 0 a call had %s", wire.Traceparent())
				}
				plain.Do(t, h.Request{Path: "/status/200/red"})
				agent.Expect(t, root, h.Server("python", "/status/200/red", 200).With("http.route", "/status/200/{colour}"))
			}
			change(t, reloadApplied, changed)
			agent.Attached(t, "stock", "go")
			agent.Attached(t, "python", "")
			inForce()

			change(t, reloadRefused, onlyShop+"sampling:\n  ration: 1\n")
			inForce()
			agent.AwaitMetric(t, 0, "underspan_config_last_reload_successful")
			mentions(t, h.Outside.Run(t, h.Bin("underspan"), "status", "--addr", agent.Addr), "line 3", "did you mean ratio?")

			change(t, reloadApplied, onlyShop)
			agent.AwaitMetric(t, 1, "underspan_config_last_reload_successful")
			agent.Attached(t, "shop", "go")
			relay(t, agent.Agent, shop, "/close/back", "go_context")
			relayUntouched(t, stock, "/close/back")
		})
	}

	t.Run("a key that needs a restart", func(t *testing.T) {
		agent.hangUp(t, reloadApplied, onlyShop+"ring_size: 1MiB")
		agent.AwaitMetric(t, 1, "underspan_config_restart_needed")
		agent.hangUp(t, reloadApplied, onlyShop)
		agent.AwaitMetric(t, 0, "underspan_config_restart_needed")
	})

	// bare has a call go out on a connection that has been open while a switch was off.
	bare := func(t *testing.T, rest string) {
		t.Helper()
		agent.Expect(t, relayUntouched(t, shop, rest).Caller, relayed("shop", "relay", rest, "go_context"))
	}

	t.Run("injection", func(t *testing.T) {
		relay(t, agent.Agent, shop, "/echo/kept-alive", "go_context")
		agent.hangUp(t, reloadApplied, onlyShop+"injection: off")
		agent.AwaitMetric(t, 0, "underspan_switch_on", "injection")
		bare(t, "/close/old")
		bare(t, "/echo/new")
		agent.hangUp(t, reloadApplied, onlyShop+"injection: on")
		bare(t, "/close/kept-alive")
		relay(t, agent.Agent, shop, "/close/injected", "go_context")
	})

	t.Run("tracing", func(t *testing.T) {
		conn := shop.Connect(t)
		served := func(rest string) (h.Call, *h.Span) {
			t.Helper()
			call := conn.Do(t, h.Traced("/relay%s", rest))
			return call, agent.Expect(t, call.Caller, relayed("shop", "relay", rest, "go_context")).Children[0]
		}
		call, client := served("/echo/before")
		agent.Carried(t, call, client)
		before, _ := agent.Metric(t, servedCount)
		agent.hangUp(t, reloadApplied, onlyShop+"tracing: off")
		agent.AwaitMetric(t, 0, "underspan_switch_on", "tracing")
		relayUntouched(t, shop, "/echo/off")
		if got := conn.Do(t, h.Traced("/relay/echo/off")).Echo(t).Traceparents; got != nil {
			t.Errorf("a call was given %q", got)
		}
		agent.hangUp(t, reloadApplied, onlyShop+"tracing: on")
		bare(t, "/close/kept-alive")
		call, client = served("/echo/after")
		agent.Carried(t, call, client)
		agent.AwaitMetric(t, before+2, servedCount)
	})
}

// Connections that have been open while a switch was off get no header, but their ends are still linked.
func TestTracesAreWholeAgainAfterASwitch(t *testing.T) {
	h.Long(t)
	t.Parallel()
	fence := h.NewFence(t)
	last := fence.Program(t, "last", h.Bin("service"), "")
	first := fence.Program(t, "first", h.Bin("service"), last.Addr)
	agent := configure(t, fence, "{}")
	whole := func(path string) {
		t.Helper()
		call := first.Do(t, h.Traced("/relay%s", path))
		served := agent.Expect(t, call.Caller, relayed("first", "relay", path, "go_context"))
		agent.Expect(t, served.Children[0].Context, h.Server("last", path, 200).From(byLink))
	}
	whole("/status/200/before")
	agent.hangUp(t, reloadApplied, "injection: off")
	whole("/status/200/bare")
	agent.hangUp(t, reloadApplied, "tracing: off")
	first.Do(t, h.Traced("/relay/status/200/unseen"))
	agent.hangUp(t, reloadApplied, "{}")
	whole("/status/200/after")
	whole("/status/200/later")
}

// Each request is in flight, or not, at any point of a change.
func TestSwitchingUnderLoadHarmsNoRequest(t *testing.T) {
	h.Long(t)
	t.Parallel()
	fence, backend := h.NewFence(t), h.Outside.Backend(t)
	last := fence.Relay(t, "go", "last", h.GRPC, h.Target{Scheme: h.HTTP, Addr: backend.Addr})
	first := fence.Relay(t, "go", "first", h.HTTP, last.Target())
	agent := configure(t, fence, "{}")
	const path = "/relay/relay/echo/"
	want := first.Do(t, h.Request{Path: path}).Echo(t).Digest
	agent.IgnoreSpans()
	// Tracing is switched off again before it has found its place on the connections.
	agent.Tolerate("switched_off", "position_unknown", "status_unknown", "method_unknown")

	const connections = 4
	stop, failure := make(chan struct{}), make(chan error, connections)
	for range connections {
		conn := first.Connect(t)
		go func() {
			for {
				var echo h.Echo
				call, err := conn.Try(h.Traced(path), 0)
				if err == nil && (json.Unmarshal(call.Answer, &echo) != nil || echo.Digest != want || len(echo.Traceparents) > 1 ||
					len(echo.Traceparents) == 1 && len(echo.Traceparents[0]) != len(call.Caller.Traceparent())) {
					err = fmt.Errorf("a request was answered with %d %q", call.Status, call.Answer)
				}
				select {
				case <-stop:
				default:
					if err == nil {
						continue
					}
				}
				failure <- err
				return
			}
		}()
	}
	for range h.Count(4, 2) {
		for _, text := range []string{"injection: off", "{}", "tracing: off", "sampling: {sampler: always_off}", "{}"} {
			agent.hangUp(t, reloadApplied, text)
		}
	}
	close(stop)
	for range connections {
		h.Check(t, <-failure)
	}
}

func TestConfigCheckNeedsNoPrivilegeAndNamesTheLine(t *testing.T) {
	t.Parallel()
	h.NewFence(t) // It skips if the programs have not been built.
	check := func(text string) (status int, output string) {
		dir, err := os.MkdirTemp("", "underspan-check-")
		h.Check(t, err)
		defer os.RemoveAll(dir)
		path := filepath.Join(dir, "u.yaml")
		h.Check(t, os.Chmod(dir, 0o755))
		h.Check(t, os.WriteFile(path, []byte(text), 0o644))
		p := h.Outside.Start(t, h.Command{Args: []string{
			h.Tool(t, "setpriv"), "--reuid", "65534", "--regid", "65534", "--clear-groups", h.Bin("underspan"), "config", "check", path,
		}})
		return p.Wait(t), p.Stdout.String() + p.Stderr.String()
	}

	const good = "port: 8080\nsampling:\n  ratio: 0.25\n"
	windows := strings.ReplaceAll(good, "\n", "\r\n")
	wide, err := unicode.UTF16(unicode.LittleEndian, unicode.UseBOM).NewEncoder().String(windows)
	h.Check(t, err)
	for _, text := range []string{good, "\ufeff" + windows, wide} {
		status, output := check(text)
		if status != 0 {
			t.Errorf("%q gives status %d", text, status)
		}
		mentions(t, strings.Join(strings.Fields(output), " "), "port 8080 file", "sampling.ratio 0.25 file", "are valid")
	}
	status, output := check(good + "  rate_limt: 5\n")
	if status != 2 || strings.Count(output, "\n") != 1 {
		t.Errorf("a bad key gives status %d and %q", status, output)
	}
	mentions(t, output, `u.yaml: line 4: unknown key "rate_limt" in sampling; did you mean rate_limit?`)
}
