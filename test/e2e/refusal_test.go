package e2e

import (
	"encoding/json"
	"fmt"
	"net/http"
	"strings"
	"sync/atomic"
	"testing"

	"github.com/underspan/underspan/internal/otlptest"
	h "github.com/underspan/underspan/test/internal/harness"
)

func TestARefusalKeepsTheBacklog(t *testing.T) {
	h.Long(t)
	t.Parallel()
	const spans = 100
	collector := &downCollector{seen: map[[8]byte]bool{}}
	var refusal atomic.Int32
	refusal.Store(http.StatusUnauthorized)
	receiver := otlptest.Receiver(t, collector.take)
	url := otlptest.Serve(t, nil, http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		if token := r.Header.Get("Authorization"); token != "fresh-token" {
			http.Error(w, token+" has expired", int(refusal.Load()))
			return
		}
		receiver.ServeHTTP(w, r)
	}))
	place, queue := h.NewFence(t), t.TempDir()
	service := place.Service(t, "go", "")
	start := func(token string) *h.Agent {
		return place.CustomAgent(t, h.Command{Env: []string{
			"UNDERSPAN_DISK_QUEUE=" + queue, "OTEL_EXPORTER_OTLP_TRACES_ENDPOINT=" + url + "/v1/traces", "OTEL_EXPORTER_OTLP_HEADERS=Authorization=" + token,
		}})
	}

	agent := start("stale-token")
	service.Load(t, 4, spans, func(i int) h.Request { return h.Traced("/status/200/%d", i) })
	for _, code := range []int{http.StatusUnauthorized, http.StatusForbidden, http.StatusNotFound} {
		refusal.Store(int32(code))
		h.Eventually(t, func() error {
			var status struct {
				Problems []string `json:"export_problems"`
			}
			h.Check(t, json.Unmarshal([]byte(agent.Page(t, "/status")), &status))
			want := fmt.Sprintf("otlp: HTTP %d %s: REDACTED has expired (check the", code, http.StatusText(code))
			if len(status.Problems) != 1 || !strings.HasPrefix(status.Problems[0], want) {
				return fmt.Errorf("the status has %q, want %q", status.Problems, want)
			}
			return nil
		})
		agent.AwaitMetric(t, spans, "underspan_disk_queue_spans")
	}
	mentions(t, h.Outside.Run(t, h.Bin("underspan"), "status", "--addr", agent.Addr), "FAILING", "HTTP 404")
	mentions(t, agent.Stderr.String(), "HTTP 401", "check the credentials")

	agent.Kill()
	if lost := collector.settles(t, start("fresh-token"), spans, 0); lost > 0 {
		t.Errorf("%d spans were lost", lost)
	}
}
