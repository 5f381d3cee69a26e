package e2e

import (
	"os"
	"path/filepath"
	"strings"
	"testing"

	"github.com/underspan/underspan/internal/kubetest"
	h "github.com/underspan/underspan/test/internal/harness"
)

// startRelay starts nodeRelay or javaRelay, and waits until it listens.
func startRelay(t *testing.T, place h.Place, c h.Command) *h.Process {
	t.Helper()
	service := place.Start(t, c).Ready(t)
	t.Cleanup(func() { _ = os.Remove(attachSocket(service)) })
	return service
}

// expectUnentered checks that a relay has been neither signalled nor helped, and what the agent says of it.
func expectUnentered(t *testing.T, agent *h.Agent, service *h.Process, why string) {
	t.Helper()
	awaitNote(t, agent, service, why)
	if got := stateOf(t, service); got.Following || strings.Contains(service.Stderr.String(), "Debugger") {
		t.Errorf("%s says %+v, and has printed %q", service.Name, got, service.Stderr.String())
	}
}

func TestWarmServicesHaveTheirHelpersAtReady(t *testing.T) {
	h.Long(t)
	t.Parallel()
	fence, backend := h.NewFence(t), h.Outside.Backend(t).Addr
	node, java := startRelay(t, fence, nodeRelay(t, "node", backend)), startRelay(t, fence, javaRelay(t, "java", backend))
	fence.Start(t, h.Command{Name: "tool", Args: []string{h.Tool(t, "node"), "-e", "setInterval(() => {}, 1000)"}})
	for _, service := range []*h.Process{node, java} {
		service.Load(t, 16, h.Count(200, 16), func(i int) h.Request { return h.Traced("/mixed/echo/warm-%d", i) })
	}

	t.Run("off", func(t *testing.T) {
		agent := fence.Agent(t, noHelpers)
		agent.IgnoreSpans()
		expectUnentered(t, agent, node, "attaching is off")
		expectUnentered(t, agent, java, "attaching is off")
	})
	t.Run("one runtime", func(t *testing.T) {
		agent := fence.Agent(t, "--attach-helpers=jvm")
		agent.IgnoreSpans()
		expectAllLinked(t, agent, java, "mixed")
		expectUnentered(t, agent, node, "leaves out node")
	})
	t.Run("by default", func(t *testing.T) {
		agent := fence.Agent(t)
		agent.IgnoreSpans()
		for _, p := range agent.Status(t).Processes {
			if p.Service != "tool" && p.Note != "" {
				t.Errorf("at ready, the note on %s is %q", p.Service, p.Note)
			}
		}
		expectAllLinked(t, agent, java, "mixed")
		expectAllLinked(t, agent, node, "mixed")
		if log := agent.Stderr.String(); strings.Contains(log, "still being attached") {
			t.Errorf("ready waited for a process that serves nothing:\n%s", log)
		}
	})
}

func TestAPodsAnnotationKeepsHelpersOut(t *testing.T) {
	h.Long(t)
	t.Parallel()
	const annotation = "underspan.io/attach-helpers"
	n := newNode(t)
	n.configure(t, "", "metadata_wait: 50ms")
	open, closed := podIn("shop", "open"), podIn("shop", "closed")
	closed.Annotations = map[string]string{annotation: "false"}
	start := func(pod kubetest.Pod) *h.Process {
		h.Check(t, os.Mkdir(filepath.Join(n.logs, pod.Namespace+"_"+pod.Name+"_"+pod.UID()), 0o755))
		n.api.Put(pod)
		return startRelay(t, n.Container(t, pod, "app"), nodeRelay(t, pod.Name, n.backend.Addr))
	}
	inOpen, inClosed := start(open), start(closed)

	// Both pods are traced by their names alone.
	n.api.Down()
	n.startAgent(t)
	n.agent.IgnoreSpans()
	n.agent.Tolerate("kubernetes_api_failed")
	expectUnentered(t, n.agent, inOpen, "has not told of its pod")
	expectUnentered(t, n.agent, inClosed, "has not told of its pod")

	n.api.Up()
	awaitNote(t, n.agent, inOpen, "")
	expectAllLinked(t, n.agent, inOpen, "mixed")
	expectUnentered(t, n.agent, inClosed, annotation+" forbids")

	open.Annotations, closed.Annotations = closed.Annotations, nil
	n.api.Put(open, closed)
	awaitFollowing(t, inOpen, false)
	awaitNote(t, n.agent, inOpen, annotation+" forbids")
	awaitNote(t, n.agent, inClosed, "")
	expectAllLinked(t, n.agent, inClosed, "mixed")
}
