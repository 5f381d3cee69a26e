package agent

import (
	"strings"
	"testing"

	"github.com/underspan/underspan/agent/internal/agenttest"
	"github.com/underspan/underspan/agent/internal/config"
)

func TestExportVariablesAreListedWithoutSecrets(t *testing.T) {
	file := agenttest.WriteFile(t, "u.yaml", "{}")
	for _, line := range []string{"doctor", "doctor --json", "config check " + file, "config check --json " + file} {
		s := &session{env: map[string]string{
			"OTEL_EXPORTER_OTLP_ENDPOINT":        "https://me:" + secret + "@collector.example:4318",
			"OTEL_EXPORTER_OTLP_TRACES_ENDPOINT": "https://traces.example/v1/traces?key=" + secret,
			"OTEL_EXPORTER_OTLP_METRICS_HEADERS": "authorization=" + secret,
			"OTEL_BSP_SCHEDULE_DELAY":            "250", "UNDERSPAN_TOKEN": secret,
		}}
		if status := s.main(t, line); status != 0 {
			t.Fatalf("%s: status %d: %s", line, status, &s.stderr)
		}
		agenttest.Contains(t, s.stdout.String(), "https://(hidden)@collector.example:4318", "https://traces.example/v1/traces?(hidden)",
			"OTEL_EXPORTER_OTLP_METRICS_HEADERS", "OTEL_BSP_SCHEDULE_DELAY", "250")
		if all := s.stdout.String() + s.stderr.String(); strings.Contains(all, secret) {
			t.Errorf("%s shows the secret:\n%s", line, all)
		}
	}
}

func TestNoSpellingOfAnEndpointShowsItsSecret(t *testing.T) {
	for _, url := range []string{"me:X@host:4317", "http://me:X/X@host", "http://me:X?X@host", "http://X@X@host", "http://host?to=a@b&key=X", "http://host/#X"} {
		if got := config.ExportVariable("OTEL_EXPORTER_ZIPKIN_ENDPOINT", url).Values[0]; strings.Contains(got, "X") {
			t.Errorf("%s is shown as %s", url, got)
		}
	}
}
