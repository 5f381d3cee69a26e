package sdks

import (
	"os"
	"os/exec"
	"testing"

	h "github.com/underspan/underspan/test/internal/harness"
)

func TestANodeSDKHasNoDuplicatesBeforeItsFirstExport(t *testing.T) {
	h.Long(t)
	fence, collector, dir := h.NewFence(t), newCollector(t), t.TempDir()
	h.Check(t, os.CopyFS(dir, os.DirFS("node")))
	install := exec.Command(h.Tool(t, "npm"), "install", "--prefix", dir, "--prefer-offline", "--no-audit", "--no-fund", "--ignore-scripts")
	if out, err := install.CombinedOutput(); err != nil {
		t.Fatalf("%v\n%s", err, out)
	}
	service := fence.Start(t, h.Command{
		Name: "shop", Args: []string{h.Tool(t, "node"), dir + "/server.cjs"}, Env: []string{"COLLECTOR=" + collector.addr},
	}).Ready(t)
	agent := fence.CustomAgent(t, h.Command{Env: []string{
		"OTEL_EXPORTER_OTLP_ENDPOINT=http://" + collector.addr, "UNDERSPAN_SDK_WAIT=7s", // The default, which the harness shortens.
	}})
	agent.IgnoreSpans()

	const n = 20
	service.Load(t, 4, n, func(int) h.Request { return h.Request{Path: "/"} })
	awaitSDKs(t, agent, "shop")
	agent.Finish(t) // It exports whatever it still holds.
	collector.await(t, map[string]int{"shop server by otel": n})
}
