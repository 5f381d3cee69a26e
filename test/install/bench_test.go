package install

import (
	"regexp"
	"testing"

	"github.com/underspan/underspan/internal/testenv"
	"github.com/underspan/underspan/test/internal/harness"
)

// The figures are not checked. The benchmark itself fails if a span is neither received nor counted as lost.
func TestBenchRunsAndCountsSpans(t *testing.T) {
	testenv.NeedRoot(t)
	harness.OnlyIfSlow(t)
	flags := "BENCHFLAGS=-rounds 1 -duration 1s -sides '^(underspan|sdk)$$' -run 'go-call|grpc|node'"
	report := output(t, command(checkout, "make", "bench", "BIN="+t.TempDir(), flags))
	t.Log(report)
	for _, workload := range []string{"go-call", "grpc", "node"} {
		if !regexp.MustCompile(`(?m)^` + workload + ` .*\n(?:.+\n){3}underspan: [1-9]\d* spans.*\nsdk: [1-9]\d* spans`).MatchString(report) {
			t.Errorf("no figures for %s", workload)
		}
	}
}
