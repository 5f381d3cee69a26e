package e2e

import (
	"testing"

	h "github.com/underspan/underspan/test/internal/harness"
)

func goRow(name, route, sources string) parentRow {
	return parentRow{name: "Go, " + name, route: route, sources: sources, start: func(t *testing.T, s *parentStage) *h.Process {
		return s.Program(t, "go-"+route[1:], h.Bin("service"), s.backend, "JITTER=1")
	}}
}

func init() {
	writer := goRow("socket written by a library's shared goroutine", "/shared-writer", "")
	worker := goRow("a library's worker with no context", "/shared-worker", "")
	writer.rightOrNone, worker.rightOrNone = true, true
	addParentRows(
		goRow("worker pool with a context", "/pool", "go_context"),
		goRow("errgroup", "/errgroup", "go_context"),
		goRow("nested goroutines with no context", "/grandchild", "goroutine"),
		goRow("httputil.ReverseProxy", "/proxy", "go_context|forwarded_header"),
		goRow("socket written by the handler", "/direct", "goroutine"),
		goRow("socket written in a nested errgroup", "/direct-errgroup", "goroutine"),
		goRow("a loop on a goroutine that the handler started", "/each", "goroutine"),
		writer, worker,
	)
}
