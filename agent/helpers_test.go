package agent

import (
	"context"
	"log/slog"
	"strings"
	"testing"
	"testing/synctest"
	"time"

	"github.com/underspan/underspan/agent/internal/agenttest"
)

func TestReadyWaitsForHelpersWithABound(t *testing.T) {
	for name, c := range map[string]struct {
		attached, stopped, want time.Duration
	}{
		"they come":       {3 * time.Second, time.Hour, 3 * time.Second},
		"they never come": {time.Hour, time.Hour, helpersWait},
		"the agent stops": {time.Hour, time.Second, time.Second},
	} {
		synctest.Test(t, func(t *testing.T) {
			var kernel fakeKernel
			var log agenttest.Buffer
			s := &stages{tracer: &kernel, log: slog.New(slog.NewTextHandler(&log, nil))}
			kernel.helpers.Store(1000)
			defer time.AfterFunc(c.attached, func() { kernel.helpers.Store(0) }).Stop()
			ctx, cancel := context.WithTimeout(t.Context(), c.stopped)
			defer cancel()

			began := time.Now()
			ready := s.awaitHelpers(ctx, began.Add(helpersWait))
			took, warned := time.Since(began).Round(time.Second), strings.Contains(log.String(), "processes=1000")
			if took != c.want || ready != (c.want != c.stopped) || warned != (c.want == helpersWait) {
				t.Errorf("%s: ready is %v after %v, with the log %q", name, ready, took, &log)
			}
		})
	}
}
