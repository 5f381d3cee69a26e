package agent

import (
	"context"
	"regexp"
	"strings"
	"testing"

	"github.com/underspan/underspan/agent/internal/agenttest"
)

const traceFile = "../export/testdata/version1.jsonl"

func TestViewServesTheCommands(t *testing.T) {
	var viewer session
	ctx, cancel := context.WithCancel(t.Context())
	status := make(chan int)
	go func() { status <- viewer.app().main(ctx, []string{"view", traceFile}) }()
	address := regexp.MustCompile(`http://\S+`)
	agenttest.Eventually(t, "there is an address", func() bool { return address.MatchString(viewer.stdout.String()) })
	ask := func(line string, want int) *session {
		t.Helper()
		s := &session{env: map[string]string{"UNDERSPAN_ADDR": address.FindString(viewer.stdout.String())}}
		if got := s.main(t, line); got != want {
			t.Fatalf("%s: status %d: %s", line, got, s.stderr.String())
		}
		return s
	}

	agenttest.Contains(t, ask("top --sort p99", 0).stdout.String(), "SERVICE", "P99")
	id := strings.Fields(strings.Split(ask("traces --slowest", 0).stdout.String(), "\n")[1])[0]
	agenttest.Contains(t, ask("traces "+strings.ToUpper(id), 0).stdout.String(), "trace "+id, "SELF", "of the time")
	agenttest.Contains(t, ask("traces "+id[:6], 0).stdout.String(), "trace "+id)
	expectOneLine(t, ask("status", 1).stderr.String(), "only shows files")
	agenttest.Contains(t, ask("traces --service nobody", 0).stderr.String(), "No trace matches")
	expectOneLine(t, ask("traces abcdef", 1).stderr.String(), "no trace here has an ID that starts with abcdef")
	for line, want := range map[string]string{
		"traces xyz": "is not a trace ID", "traces " + id[:5]: "give 6 to 32", "traces abcd --error": "not both", "traces --min 2s --max 1s": "above max",
		"traces --limit 5000": "from 1 to 1000", "traces -f --slowest": "use --min", "top --sort size": "is not rate",
		"view": "give the FILE", "view --listen :0 " + traceFile: "needs UNDERSPAN_TOKEN",
	} {
		expectOneLine(t, ask(line, 2).stderr.String(), want)
	}
	for file, want := range map[string]string{"missing": "no such file", "agent.go": "line 1 was skipped: it is not OTLP", ".": "is a directory"} {
		expectOneLine(t, ask("view "+file, 1).stderr.String(), want)
	}
	if cancel(); <-status != 0 {
		t.Errorf("view has failed: %s", viewer.stderr.String())
	}
}
