package e2e

import (
	"fmt"
	"net"
	"os"
	"strings"
	"sync"
	"testing"
	"time"

	"golang.org/x/sys/unix"

	"github.com/underspan/underspan/internal/otlptest"
	h "github.com/underspan/underspan/test/internal/harness"
)

// downCollector holds a port that refuses connections until it comes up.
type downCollector struct {
	socket *os.File
	url    string

	mu   sync.Mutex
	seen map[[8]byte]bool
}

func newDownCollector(t *testing.T) *downCollector {
	fd, err := unix.Socket(unix.AF_INET, unix.SOCK_STREAM|unix.SOCK_CLOEXEC, 0)
	h.Check(t, err)
	c := &downCollector{socket: os.NewFile(uintptr(fd), "collector"), seen: map[[8]byte]bool{}}
	t.Cleanup(func() { c.socket.Close() })
	h.Check(t, unix.Bind(fd, &unix.SockaddrInet4{Addr: [4]byte{127, 0, 0, 1}}))
	address, err := unix.Getsockname(fd)
	h.Check(t, err)
	c.url = fmt.Sprintf("http://127.0.0.1:%d/v1/traces", address.(*unix.SockaddrInet4).Port)
	return c
}

func (c *downCollector) comeUp(t *testing.T) {
	h.Check(t, unix.Listen(int(c.socket.Fd()), unix.SOMAXCONN))
	listener, err := net.FileListener(c.socket)
	h.Check(t, err)
	otlptest.Serve(t, listener, otlptest.Receiver(t, c.take))
}

func (c *downCollector) take(spans []otlptest.Span) error {
	c.mu.Lock()
	defer c.mu.Unlock()
	for _, s := range spans {
		c.seen[[8]byte(s.SpanId)] = true
	}
	return nil
}

// settles waits until each of the spans has arrived or been counted as lost, and returns how many were lost. Up to
// unanswered may be both: those of requests whose time ran out after the collector had taken them.
func (c *downCollector) settles(t *testing.T, agent *h.Agent, spans, unanswered int) (lost int) {
	t.Helper()
	h.Eventually(t, func() error {
		status := agent.Status(t)
		lost = 0
		for _, n := range status.Losses.Requests {
			lost += int(n)
		}
		c.mu.Lock()
		defer c.mu.Unlock()
		both := len(c.seen) - status.SpansExported
		if both < 0 || both > min(unanswered, int(status.Losses.Requests["export_failed"])) || status.SpansExported+lost != spans {
			return fmt.Errorf("of %d spans, %d arrived; the agent says %d did, and lost %v", spans, len(c.seen), status.SpansExported, status.Losses.Requests)
		}
		return nil
	})
	return lost
}

// TestOutage keeps the collector down for longer than a batch is retried, under more load than the memory queue
// holds. With UNDERSPAN_TEST_SLOW both have their default sizes, and the outage lasts a minute.
func TestOutage(t *testing.T) {
	h.Long(t)
	t.Parallel()
	const (
		round = 250 * time.Millisecond
		// The agent may grow by its queue's 24 MiB and four requests, and the garbage collector's share of those,
		// and by the 8 MiB of recent traces.
		maxGrowth = 40 + 8
		inFlight  = 4
	)
	rounds, each := 6, h.Count(500, 100)
	batch := each / 5
	env := []string{"OTEL_BSP_EXPORT_TIMEOUT=500", "OTEL_BSP_MAX_QUEUE_SIZE=" + fmt.Sprint(2*each), "OTEL_BSP_MAX_EXPORT_BATCH_SIZE=" + fmt.Sprint(batch)}
	if h.Slow {
		rounds, each, batch, env = 240, 750, 2048, []string{"OTEL_BSP_MAX_QUEUE_SIZE=", "OTEL_BSP_SCHEDULE_DELAY="}
	}
	place := h.NewFence(t)
	service := place.Service(t, "go", "")
	start := func(t *testing.T, c *downCollector, more ...string) *h.Agent {
		return place.CustomAgent(t, h.Command{Env: append(append(more, "OTEL_EXPORTER_OTLP_TRACES_ENDPOINT="+c.url), env...)})
	}
	// outage returns the number of requests.
	outage := func(t *testing.T, agent *h.Agent, caughtUp func(sent int)) int {
		agent.ForgetPeak(t)
		before, ticks := agent.MiB(t, "VmHWM"), time.Tick(round)
		for i := range rounds {
			service.Load(t, 4, each, func(i int) h.Request { return h.Traced("/status/200/%d", i) })
			caughtUp((i + 1) * each)
			<-ticks
		}
		peak := agent.MiB(t, "VmHWM")
		if t.Logf("%d requests; resident memory went from %d MiB to at most %d", rounds*each, before, peak); peak > before+maxGrowth {
			t.Errorf("the agent grew by more than %d MiB", maxGrowth)
		}
		return rounds * each
	}

	t.Run("in memory", func(t *testing.T) {
		c := newDownCollector(t)
		agent := start(t, c)
		agent.Tolerate("export_queue_full", "export_failed")
		sent := outage(t, agent, func(int) {})
		c.comeUp(t)
		lost := c.settles(t, agent, sent, inFlight*batch)
		if t.Logf("%d spans were counted as lost", lost); lost == 0 || lost == sent {
			t.Error("some spans should be lost, and some delivered")
		}
	})

	t.Run("on disk", func(t *testing.T) {
		c, queue := newDownCollector(t), "UNDERSPAN_DISK_QUEUE="+t.TempDir()
		agent := start(t, c, queue)
		sent := outage(t, agent, func(sent int) {
			// The short form's small memory queue could overflow while a busy disk takes its time.
			if !h.Slow {
				agent.AwaitMetric(t, sent, "underspan_disk_queue_spans")
			}
		})
		agent.AwaitMetric(t, sent, "underspan_disk_queue_spans", `destination="otlp"`)
		second := place.Unfenced().Start(t, h.Command{Args: place.Underspan(t, "run", "--listen", "off"), Env: []string{queue, "OTEL_EXPORTER_OTLP_TRACES_ENDPOINT=" + c.url}})
		if second.Wait(t) == 0 || !strings.Contains(second.Stderr.String(), "in use by another agent") {
			t.Errorf("a second agent said: %s", &second.Stderr)
		}

		agent.Kill()
		agent = start(t, c, queue)
		c.comeUp(t)
		if lost := c.settles(t, agent, sent, 0); lost > 0 {
			t.Errorf("%d spans were lost", lost)
		}
		agent.AwaitMetric(t, 0, "underspan_disk_queue_spans")
	})
}
