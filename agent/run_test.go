package agent

import (
	"context"
	"fmt"
	"os"
	"os/exec"
	"strings"
	"sync"
	"syscall"
	"testing"
	"time"

	"github.com/underspan/underspan/agent/internal/agenttest"
	"github.com/underspan/underspan/agent/internal/config"
	"github.com/underspan/underspan/internal/otlptest"
)

const secret = "Hunter2"

// billing starts a service with secrets on its command line and in its environment, and returns its fence.
func billing(t *testing.T) (fence string, pid uint32) {
	cmd := exec.Command(agenttest.WriteFile(t, "billing.sh", "#!/bin/sh\n"+agenttest.IdleScript), "--password", secret)
	cmd.Env = []string{"TOKEN=" + secret}
	pid = agenttest.Idle(t, cmd).PID
	return agenttest.FakeCgroup(t, pid), pid
}

// start runs the agent until it is ready. stop ends it, and returns its exit status.
func (s *session) start(t *testing.T, fence string) (addr string, stop func() int) {
	ctx, cancel := context.WithCancel(t.Context())
	status := make(chan int, 1)
	go func() {
		status <- s.app().main(ctx, []string{"run", "--cgroup", fence, "--listen", "127.0.0.1:0", "--log-level", "debug"})
	}()
	stop = sync.OnceValue(func() int {
		cancel()
		return <-status
	})
	t.Cleanup(func() { stop() })
	return awaitLog(t, &s.stderr, "ready", "listen"), stop
}

func TestRunNamesExportsAndFlushesWithoutLeaking(t *testing.T) {
	var received otlptest.Store
	url := otlptest.Serve(t, nil, otlptest.Receiver(t, received.Take))
	fence, pid := billing(t)
	s := &session{kernel: fakeKernel{backlog: 100}, env: map[string]string{
		"OTEL_EXPORTER_OTLP_ENDPOINT": url, "OTEL_EXPORTER_OTLP_PROTOCOL": "http/protobuf",
		"OTEL_EXPORTER_OTLP_COMPRESSION": "none", "OTEL_SERVICE_NAME": "not-for-everyone",
		"OTEL_RESOURCE_ATTRIBUTES": "region=north",
	}}
	began := time.Now().Add(-2 * time.Millisecond)
	addr, stop := s.start(t, fence)

	var metrics string
	agenttest.Eventually(t, "the request is in the metrics", func() bool {
		_, metrics = agenttest.Get(t, addr, "/metrics")
		return strings.Contains(metrics, "http_server_request_duration_seconds_count")
	})
	agenttest.Contains(t, metrics, `"billing"`, "underspan_traced_processes 1", `underspan_requests_lost_total{reason="ring_full"} 0`,
		`underspan_faults_total{reason="attach_failed"} 0`, "process_resident_memory_bytes")
	asker := &session{env: map[string]string{"UNDERSPAN_ADDR": addr}}
	if asker.main(t, "status") != 0 || asker.main(t, "status --json") != 0 {
		t.Error(&asker.stderr)
	}
	agenttest.Contains(t, strings.Join(strings.Fields(asker.stdout.String()), " "),
		fmt.Sprint(pid, " billing cpython - header"), `"service": "billing"`, url)

	if status := stop(); status != 0 || !s.kernel.closed {
		t.Errorf("status %d, closed %v", status, s.kernel.closed)
	}
	spans := received.Spans()
	var exported strings.Builder
	for _, sp := range spans {
		fmt.Fprintln(&exported, sp.Resource, sp.Span)
		agenttest.Contains(t, sp.Resource.String(), `"billing"`, `"north"`, `"host.name"`)
		if start := time.Unix(0, int64(sp.StartTimeUnixNano)); start.Before(began) || time.Until(start) > 2*time.Millisecond {
			t.Fatalf("a span starts at %v, outside the test", start)
		}
	}
	if len(spans) != 101 {
		t.Errorf("received %d spans, want 1 and the 100 that were left in the ring", len(spans))
	}
	if all := fmt.Sprint(&exported, metrics, &asker.stdout, &s.stdout, &s.stderr); strings.Contains(all, secret) {
		t.Errorf("the secret is in:\n%s", all)
	}
}

func TestOpenRequestsAreCountedOnceAtShutdown(t *testing.T) {
	var s session
	_, stop := s.start(t, agenttest.FakeCgroup(t))
	for range 6 {
		s.kernel.ring <- s.kernel.request(1<<23, "/open") // the kernel has counted three of them
	}
	stop()
	agenttest.Contains(t, s.stderr.String(), `msg=losses requests="3 open_at_shutdown"`)
}

func TestBrokenRingEndsTheAgent(t *testing.T) {
	var s session
	s.kernel.broken.Store(true)
	if status := s.main(t, "run --listen off --cgroup "+agenttest.FakeCgroup(t)); status != 1 || !s.kernel.closed {
		t.Errorf("status %d, closed %v", status, s.kernel.closed)
	}
	agenttest.Contains(t, s.stderr.String(), "underspan: read the kernel's events: the ring is broken")
}

// openStages starts the stages, but not the loop.
func (s *session) openStages(t *testing.T, fence string) *stages {
	opened, err := s.app().open(&config.Config{Cgroup: fence, Listen: "127.0.0.1:0"}, s.options())
	agenttest.Must(t, err)
	t.Cleanup(opened.Close)
	return opened
}

func expectReadiness(t *testing.T, s *stages, want int) {
	t.Helper()
	if code, _ := agenttest.Get(t, s.server.Addr(), "/readyz"); code != want {
		t.Errorf("/readyz answers %d, want %d", code, want)
	}
}

func TestReadyOnlyOnceRunningProcessesAreAttached(t *testing.T) {
	var s session
	fence, _ := billing(t)
	opened := s.openStages(t, fence)
	attaching, release, done := make(chan struct{}), make(chan struct{}), make(chan error)
	s.kernel.OnAttach = func(uint32) error {
		close(attaching)
		<-release
		return nil
	}
	ctx, cancel := context.WithCancel(t.Context())
	go func() { done <- opened.Trace(ctx, func() { opened.Announce(opened.log) }) }()

	<-attaching
	expectReadiness(t, opened, 503)
	close(release)
	if n := awaitLog(t, &s.stderr, "ready", "processes"); n != "1" {
		t.Errorf("ready with %s processes", n)
	}
	expectReadiness(t, opened, 200)
	cancel()
	agenttest.Must(t, <-done)
	expectReadiness(t, opened, 503)
}

func TestFenceThatWasMadeAnewIsReportedOnce(t *testing.T) {
	var s session
	fence := agenttest.Cgroup(t)
	opened := s.openStages(t, fence)
	opened.Announce(opened.log)
	l := opened.newLoop()
	l.tend()
	expectReadiness(t, opened, 200)

	agenttest.Must(t, os.Remove(fence))
	agenttest.Must(t, os.Mkdir(fence, 0o755))
	l.tend()
	l.tend()
	expectReadiness(t, opened, 503)
	if n := strings.Count(s.stderr.String(), "the fence has been removed"); n != 1 {
		t.Errorf("reported %d times:\n%s", n, &s.stderr)
	}
}

func TestSignalFlushesAndExits0(t *testing.T) {
	for _, sig := range []os.Signal{syscall.SIGTERM, syscall.SIGINT} {
		fence, _ := billing(t)
		cmd, stderr := child(t, "", "run", "--cgroup", fence, "--listen", "off")
		agent := agenttest.Start(t, cmd)
		awaitLog(t, stderr, "ready", "listen")
		agent.Signal(t, sig)
		stdout, status := agent.Wait()
		if status != 0 {
			t.Errorf("%v: status %d:\n%s", sig, status, stderr)
		}
		agenttest.Contains(t, stdout, "billing", "/first")
	}
}
