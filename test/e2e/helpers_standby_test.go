package e2e

import (
	"os"
	"path/filepath"
	"slices"
	"strconv"
	"strings"
	"testing"

	h "github.com/underspan/underspan/test/internal/harness"
)

// writeStandbys runs `underspan helpers` as an init container would: without privileges, on an emptyDir. It returns
// that, and the variables.
func writeStandbys(t *testing.T) (dir string, env []string) {
	t.Helper()
	dir, err := os.MkdirTemp(h.Bin(""), "standby-") // inContainer shows no other folder of /tmp.
	h.Check(t, err)
	t.Cleanup(func() { h.Check(t, os.RemoveAll(dir)) })
	h.Check(t, os.Chmod(dir, 0o777))
	return dir, strings.Fields(h.Outside.Run(t, append(droppingRoot(t), h.Bin("underspan"), "helpers", dir)...))
}

// unattachable describes services to which no helper can be attached.
func unattachable(t *testing.T, backend string, env ...string) []h.Command {
	return []h.Command{
		nodeRelay(t, "node", backend, slices.Concat(env, []string{"SETUP=handler"})...),
		withOptions(javaRelay(t, "java", backend, slices.Clone(env)...), "-XX:TieredStopAtLevel=1", "-XX:+DisableAttachMechanism"),
	}
}

func TestHelpersLoadedAtStartOnAHost(t *testing.T) {
	h.Long(t)
	t.Parallel()
	dir, _ := writeStandbys(t)
	fence, backend := h.NewFence(t), h.Outside.Backend(t).Addr
	// start has the services take their variables from a file that may be missing, as docs/helpers.md does.
	start := func(t *testing.T, dir string) (services []*h.Process) {
		const script = `[ -r "$0" ] && export $(cat "$0"); exec "$@"`
		for _, c := range unattachable(t, backend) {
			c.Args = slices.Concat([]string{"/bin/sh", "-c", script, filepath.Join(dir, "environment")}, c.Args)
			services = append(services, fence.Start(t, c))
		}
		for _, service := range services {
			service.Ready(t).Do(t, h.Traced("/mixed/echo/alone")).Echo(t)
		}
		return services
	}

	t.Run("without the files, status says how to get them", func(t *testing.T) {
		services := start(t, filepath.Join(dir, "missing"))
		agent := fence.Agent(t)
		agent.IgnoreSpans()
		for i, option := range []string{"--require=DIR/underspan.cjs to NODE_OPTIONS", "-javaagent:DIR/underspan.jar to JAVA_TOOL_OPTIONS"} {
			awaitNote(t, agent, services[i], []string{"handles SIGUSR1 itself", "DisableAttachMechanism"}[i])
			if page := h.Outside.Run(t, h.Bin("underspan"), "status", "--addr", agent.Addr); !strings.Contains(page, option) {
				t.Errorf("status does not have %q:\n%s", option, page)
			}
		}
	})

	services := start(t, dir)
	for _, flags := range [][]string{nil, {noHelpers}} {
		agent := fence.Agent(t, flags...)
		agent.IgnoreSpans()
		for _, service := range services {
			expectAllLinked(t, agent, service, "mixed")
		}
		agent.Kill()
		for _, service := range services {
			awaitFollowing(t, service, false)
			if got := stateOf(t, service); got.Signals != 0 || service.Stdout.String() != "" {
				t.Errorf("%s says %+v, and has printed %.200q", service.Name, got, service.Stdout.String())
			}
		}
	}
}

func TestHelpersLoadedAtStartInAPod(t *testing.T) {
	h.Long(t)
	t.Parallel()
	_, env := writeStandbys(t)
	n := newNode(t)
	n.startAgent(t)
	n.agent.IgnoreSpans()
	n.agent.Tolerate("attach_failed") // What makes the container ends at once.
	for _, c := range unattachable(t, n.backend.Addr, env...) {
		pod := podIn("shop", c.Name)
		pod.Annotations = map[string]string{"underspan.io/attach-helpers": "false"}
		n.api.Put(pod)
		service := n.Container(t, pod, "app").Start(t, inContainer(t, c)).Ready(t)
		awaitNote(t, n.agent, service, "")
		expectAllLinked(t, n.agent, service, "mixed")
		if left, _ := filepath.Glob(filepath.Join("/proc", strconv.Itoa(service.PID), "root/tmp/.underspan*")); left != nil {
			t.Errorf("left behind: %q", left)
		}
	}
}
