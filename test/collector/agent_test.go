package collector

import (
	"context"
	"fmt"
	"io"
	"maps"
	"net"
	"net/http"
	"os"
	"os/exec"
	"os/signal"
	"path/filepath"
	"syscall"
	"testing"
	"time"

	"go.opentelemetry.io/collector/pdata/ptrace"

	"github.com/underspan/underspan/internal/rig"
	"github.com/underspan/underspan/internal/testenv"
)

// serveVariable makes the test binary the server that is traced.
const serveVariable = "COLLECTOR_TEST_SERVE"

func TestMain(m *testing.M) {
	if os.Getenv(serveVariable) == "" {
		os.Exit(m.Run())
	}
	if err := serve(); err != nil {
		fmt.Fprintln(os.Stderr, err)
		os.Exit(1)
	}
}

func serve() error {
	ctx, stop := signal.NotifyContext(context.Background(), syscall.SIGTERM)
	defer stop()
	listener, err := net.Listen("tcp", "127.0.0.1:0")
	if err != nil {
		return err
	}
	server := &http.Server{Handler: http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		if r.URL.Path == "/fail" {
			w.WriteHeader(http.StatusServiceUnavailable)
		}
	})}
	go func() { _ = server.Serve(listener) }()
	fmt.Fprintf(os.Stderr, "ready listen=%s\n", listener.Addr())
	<-ctx.Done()
	return server.Shutdown(context.Background())
}

// newFence returns a cgroup for the test alone.
func newFence(t *testing.T) string {
	dir, err := rig.NewCgroup("underspan-collector-")
	if err != nil {
		testenv.Missing(t, err)
	}
	t.Cleanup(func() { check(t, os.Remove(dir)) })
	return dir
}

func buildAgent(t *testing.T) string {
	binary := filepath.Join(t.TempDir(), "underspan")
	build := exec.Command("go", "build", "-C", "../..", "-o", binary, "./cmd/underspan")
	if out, err := build.CombinedOutput(); err != nil {
		t.Fatalf("%v\n%s", err, out)
	}
	return binary
}

func get(t *testing.T, url, traceparent string) {
	t.Helper()
	req, err := http.NewRequestWithContext(t.Context(), http.MethodGet, url, nil)
	check(t, err)
	req.Header.Set("traceparent", traceparent)
	resp, err := (&http.Client{Timeout: time.Minute}).Do(req)
	check(t, err)
	defer resp.Body.Close()
	_, err = io.Copy(io.Discard, resp.Body)
	check(t, err)
}

func TestTheCollectorGetsSpansFromTheAgent(t *testing.T) {
	const traceID = "5b8aa5a2d2c872e8321cf37308d69df2"
	requests := map[string]struct {
		path   string
		code   int64
		status ptrace.StatusCode
	}{
		"00000000000000a1": {"/ok", 200, ptrace.StatusCodeUnset},
		"00000000000000a2": {"/fail", 503, ptrace.StatusCodeError},
	}
	fence := newFence(t)
	agent := buildAgent(t)
	self, err := os.Executable()
	check(t, err)

	eachTransport(t, func(t *testing.T, c *collector) {
		env := []string{serveVariable + "=1", "OTEL_SERVICE_NAME=small"}
		for name, value := range c.env {
			env = append(env, name+"="+value)
		}
		server, err := rig.Start(t.Context(), rig.Command{Args: []string{agent, "exec", "--cgroup", fence, "--", self}, Env: env})
		check(t, err)
		defer server.Stop() //nolint:errcheck // This is for a test that ends early; the call below is checked.
		for parent, r := range requests {
			get(t, "http://"+server.Addr+r.path, "00-"+traceID+"-"+parent+"-01")
		}
		check(t, server.Stop())

		if got := c.metric(t, "small", "http.server.request.duration").Histogram().DataPoints().Len(); got != len(requests) {
			t.Errorf("got %d series of durations", got)
		}
		unseen := maps.Clone(requests)
		for _, got := range c.expect(t, len(requests)) {
			want, found := unseen[got.ParentSpanID().String()]
			delete(unseen, got.ParentSpanID().String())
			attrs := got.Attributes().AsRaw()
			if !found || got.TraceID().String() != traceID || got.Kind() != ptrace.SpanKindServer || got.Status().Code() != want.status ||
				attrs["url.path"] != want.path || attrs["http.response.status_code"] != want.code || got.resource["service.name"] != "small" {
				t.Errorf("got a %s span under %s-%s with status %s and %v from %v",
					got.Kind(), got.TraceID(), got.ParentSpanID(), got.Status().Code(), attrs, got.resource)
			}
		}
	})
}
