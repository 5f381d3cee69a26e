package harness

import (
	"context"
	"encoding/json"
	"fmt"
	"io"
	"maps"
	"net"
	"net/http"
	"os"
	"slices"
	"strconv"
	"strings"
	"syscall"
	"testing"
	"time"

	"github.com/underspan/underspan/internal/report"
)

// Agent is a running `underspan run` with a receiver of its own.
//
// When its test ends it is stopped, which flushes it. The test then fails if the agent lost anything that was
// not tolerated, or exported a span that nothing claimed. So a test need not wait to see that a span is absent.
type Agent struct {
	*Process
	*receiver

	patience  time.Duration
	wrongs    map[*testing.T]int
	tolerated []string
	lenient   bool
	finished  bool
}

// Status is the agent's /status.
type Status struct {
	Hooks         string           `json:"hooks"`
	Features      []report.Feature `json:"features"`
	Processes     []TracedProcess  `json:"processes"`
	SpansExported int              `json:"spans_exported"`
	Losses        report.Losses    `json:"losses"`
}

// TracedProcess is a row of Status.
type TracedProcess struct {
	PID     int    `json:"pid"`
	Service string `json:"service"`
	report.Attachment
}

// Underspan returns the command line of a subcommand that loads programs, confined to the fence.
func (p Place) Underspan(t *testing.T, subcommand string, flags ...string) []string {
	t.Helper()
	args := []string{Bin("underspan"), subcommand}
	if p.Fence != "" {
		args = append(args, "--cgroup", p.Fence)
	} else if !Guest {
		t.Fatal("an agent without a fence may run only in a guest")
	}
	if hooks := os.Getenv("UNDERSPAN_TEST_HOOKS"); hooks != "" {
		args = append(args, "--hooks", hooks)
	}
	return append(args, flags...)
}

// Agent starts an agent for the fence, and waits until what runs there is attached.
func (p Place) Agent(t *testing.T, flags ...string) *Agent {
	t.Helper()
	return p.CustomAgent(t, Command{Args: flags})
}

// CustomAgent is Agent with more say. The Args are flags.
func (p Place) CustomAgent(t *testing.T, c Command) *Agent {
	t.Helper()
	c.Env = append([]string{"UNDERSPAN_SDK_WAIT=50ms"}, c.Env...)
	a := p.startAgent(t, "run", c)
	t.Cleanup(func() { a.Finish(t) })
	return a
}

func (p Place) startAgent(t *testing.T, subcommand string, c Command) *Agent {
	t.Helper()
	a := &Agent{receiver: p.newReceiver(t), patience: Patience, wrongs: map[*testing.T]int{}}
	// Any warm TLS client in Node has some. A test that wants their spans fails without them.
	a.Tolerate("socket_unknown")
	c.Args = append(p.Underspan(t, subcommand, "--listen", "127.0.0.1:0"), c.Args...)
	c.Env = append([]string{
		"OTEL_EXPORTER_OTLP_ENDPOINT=" + a.url, "OTEL_EXPORTER_OTLP_PROTOCOL=http/protobuf",
		"OTEL_EXPORTER_OTLP_COMPRESSION=none", "OTEL_BSP_SCHEDULE_DELAY=10", "OTEL_BSP_MAX_QUEUE_SIZE=32768",
	}, c.Env...)
	a.Process = p.Unfenced().Start(t, c).Ready(t)
	return a
}

// Tolerate lets the agent count losses and faults for these reasons.
func (a *Agent) Tolerate(reasons ...string) { a.tolerated = append(a.tolerated, reasons...) }

// IgnoreSpans lets spans go unclaimed, and requests unfinished.
func (a *Agent) IgnoreSpans() { a.lenient = true }

// Kill ends the agent with SIGKILL, and waives the checks of Finish.
func (a *Agent) Kill() {
	a.finished = true
	a.Process.Kill()
}

// Finish stops the agent and makes the checks that would otherwise wait for the end of the test.
func (a *Agent) Finish(t *testing.T) {
	t.Helper()
	if a.finished {
		return
	}
	a.finished = true
	a.Signal(t, syscall.SIGCONT)
	status := a.Status(t)
	a.Signal(t, syscall.SIGTERM)
	if code := a.Wait(t); code != 0 {
		t.Errorf("the agent answered SIGTERM with exit status %d", code)
	}
	for _, counts := range []map[string]uint64{status.Losses.Requests, status.Losses.Faults} {
		for reason, n := range counts {
			if n > 0 && !slices.Contains(a.tolerated, reason) {
				t.Errorf("the agent counted %d of %s", n, reason)
			}
		}
	}
	if left := a.leftovers(); left != "" && !a.lenient {
		t.Error(left)
	}
	if strings.Contains(a.Stderr.String(), "open_at_shutdown") && !a.lenient {
		t.Error("the agent was still waiting for the end of a request")
	}
	a.mu.Lock()
	defer a.mu.Unlock()
	for _, problem := range a.problems[:min(maxWrong, len(a.problems))] {
		t.Error(problem)
	}
	if t.Failed() {
		t.Logf("hooks: %s; %s; processes: %+v", status.Hooks, status.lossesText(), status.Processes[:min(10, len(status.Processes))])
	}
}

func (a *Agent) fetch(path string) (string, error) {
	client := http.Client{Timeout: Patience, Transport: &http.Transport{
		DisableKeepAlives: true,
		DialContext:       func(_ context.Context, _, addr string) (net.Conn, error) { return a.place.dial(addr) },
	}}
	response, err := client.Get("http://" + a.Addr + path)
	if err != nil {
		return "", err
	}
	defer response.Body.Close()
	body, err := io.ReadAll(response.Body)
	if response.StatusCode != http.StatusOK {
		return "", fmt.Errorf("the agent's %s answered %s: %s", path, response.Status, body)
	}
	return string(body), err
}

// Page returns a page of the admin server.
func (a *Agent) Page(t *testing.T, path string) string {
	t.Helper()
	page, err := a.fetch(path)
	Check(t, err)
	return page
}

func (a *Agent) status() (status Status, err error) {
	page, err := a.fetch("/status")
	if err == nil {
		err = json.Unmarshal([]byte(page), &status)
	}
	return status, err
}

// Status asks the agent how it is doing.
func (a *Agent) Status(t *testing.T) Status {
	t.Helper()
	status, err := a.status()
	Check(t, err)
	return status
}

func (a *Agent) lossesText() string {
	status, err := a.status()
	if err != nil {
		return err.Error()
	}
	return status.lossesText()
}

func (s Status) lossesText() string {
	for _, counts := range []map[string]uint64{s.Losses.Requests, s.Losses.Faults} {
		maps.DeleteFunc(counts, func(_ string, n uint64) bool { return n == 0 })
	}
	return fmt.Sprintf("exported: %d; requests lost: %v; faults: %v", s.SpansExported, s.Losses.Requests, s.Losses.Faults)
}

// Attached waits until the agent traces a process of this service whose runtime starts as given, and says how.
func (a *Agent) Attached(t *testing.T, service, runtime string) (found TracedProcess) {
	t.Helper()
	Eventually(t, func() error {
		processes := a.Status(t).Processes
		for _, found = range processes {
			if found.Service == service && found.Runtime != "" && strings.HasPrefix(found.Runtime, runtime) {
				return nil
			}
		}
		return fmt.Errorf("the agent lists no %s with runtime %q, only %+v", service, runtime, processes)
	})
	return found
}

// Metric adds up the series of /metrics that have this name and contain all of the given labels.
func (a *Agent) Metric(t *testing.T, name string, labels ...string) (sum, series int) {
	t.Helper()
	for line := range strings.Lines(a.Page(t, "/metrics")) {
		if !strings.HasPrefix(line, name+"{") && !strings.HasPrefix(line, name+" ") ||
			slices.ContainsFunc(labels, func(label string) bool { return !strings.Contains(line, label) }) {
			continue
		}
		value, err := strconv.ParseFloat(strings.TrimSpace(line[strings.LastIndex(line, " "):]), 64)
		Check(t, err)
		sum, series = sum+int(value), series+1
	}
	return sum, series
}

// AwaitMetric waits until the sum that Metric returns is want.
func (a *Agent) AwaitMetric(t *testing.T, want int, name string, labels ...string) {
	t.Helper()
	Eventually(t, func() error {
		if got, _ := a.Metric(t, name, labels...); got != want {
			return fmt.Errorf("%s%v is %d, want %d", name, labels, got, want)
		}
		return nil
	})
}
