package deploy

import (
	"fmt"
	"os/exec"
	"slices"
	"strings"
	"testing"

	h "github.com/underspan/underspan/test/internal/harness"
)

func TestImage(t *testing.T) {
	t.Parallel()
	built := buildImages(t)
	for _, name := range manifests {
		t.Run(name, func(t *testing.T) { traceContainers(t, built, podIn(t, manifest(t, name))) })
	}
	t.Run("names a pod", func(t *testing.T) { traceAPod(t, built, podIn(t, manifest(t, manifests[1]))) })
	t.Run("says what its container lacks", func(t *testing.T) { explainMistakes(t, built) })
}

// withoutKubernetes returns the pod's variables but for the one that selects the node's pods.
func withoutKubernetes(p *pod) []string {
	return slices.DeleteFunc(p.env(), func(v string) bool { return strings.HasPrefix(v, "UNDERSPAN_KUBE_NODE=") })
}

// startAgent runs the image as the pod says, but fenced, in the network of home. It is probed from that of kubelet.
func startAgent(t *testing.T, image string, p *pod, home, kubelet, fence h.Place, env []string, flags ...string) (*h.Agent, container) {
	t.Helper()
	c := newContainer(t, home.Fence)
	home.Fence = fence.Fence
	agent := home.CustomAgent(t, h.Command{Tweak: func(cmd *exec.Cmd) {
		cmd.Args = slices.Concat(cmd.Args[:1], p.agent().Args, []string{"--cgroup", fence.Fence})
		c.wrap(image, append(p.flags(t), flags...), env)(cmd)
	}})
	port := p.agent().Ports[0]
	agent.Addr = "127.0.0.1:" + port.Port
	var scrape probe
	scrape.Get.Path, scrape.Get.Port = "/metrics", port.Name
	for _, probe := range []probe{p.agent().Startup, p.agent().Readiness, p.agent().Liveness, scrape} {
		if probe.Get.Port != port.Name {
			t.Errorf("a probe asks the port %q", probe.Get.Port)
		}
		kubelet.Unfenced().Run(t, h.Tool(t, "curl"), "--fail", "--silent", "http://"+home.Host+":"+port.Port+probe.Get.Path)
	}
	return agent, c
}

func traceContainers(t *testing.T, built images, p *pod) {
	a, b := twoHosts(t)
	fence, backend := a.Fence, a.Backend(t)
	backBox, frontBox, secureBox := newContainer(t, fence), newContainer(t, fence), newContainer(t, fence)

	// One service is older than the agent, and the others younger.
	back := backBox.serve(t, b, built.services, h.Command{Name: "back", Args: []string{"/service"}, Env: []string{"BACKEND=" + backend.Addr}})
	home, kubelet := twoHosts(t)
	expectHelped := startHelped(t, a)
	agent, agentBox := startAgent(t, built.agent, p, home, kubelet, a, withoutKubernetes(p))
	expectHelped(agent)
	front := frontBox.serve(t, a, built.services, h.Command{Name: "front", Args: []string{"/service"}, Env: []string{"BACKEND=" + back.Addr}})
	secure := secureBox.serve(t, b, built.services, h.Command{
		Name: "secure", Args: []string{h.Tool(t, h.Python), "-S", "/threaded.py"},
		Env: []string{"SERVE=https", "CERT=/cert/identity.pem", "BACKEND=http://" + backend.Addr},
	}, "--volume=/usr:/usr:O", "--volume", write(t, "identity.pem", read(t, h.Certificate(t)))+":/cert/identity.pem:ro")

	in := func(c container, w h.Want) h.Want { return w.With("container.id", c.id(t)).With("host.name", nodeName) }
	agent.Attached(t, "back", "go")
	agent.Attached(t, "front", "go")
	call := front.Do(t, h.Traced("/relay/relay/echo/x"))
	top := agent.Expect(t, call.Caller, in(frontBox, h.Server("front", "/relay/relay/echo/x", 200)).Over(
		in(frontBox, h.Client("front", "/relay/echo/x", 200)).From("go_context").Over(
			in(backBox, h.Server("back", "/relay/echo/x", 200)).Over(
				in(backBox, h.Client("back", "/echo/x", 200)).From("go_context")))))
	agent.Carried(t, call, top.Children[0].Children[0].Children[0])

	h.Eventually(t, func() error { return probedTLS(agent.Status(t), "secure") })
	call = a.Door(t, h.Target{Scheme: h.HTTPS, Addr: secure.Addr}).Do(t, h.Traced("/status/201/x"))
	agent.Expect(t, call.Caller, in(secureBox, h.HTTPS.Server("secure", "/status/201/x", 201)))

	mentions(t, home.Unfenced().Run(t, append(agentBox.podman, "exec", agentBox.name, "underspan", "status")...), "front", "back", "secure")
}

func explainMistakes(t *testing.T, built images) {
	for name, c := range map[string]struct {
		change func(*pod)
		words  string
	}{
		"hostPID":      {func(p *pod) { p.Spec.HostPID = false }, "hostPID: true"},
		"capabilities": {func(p *pod) { p.agent().Security.Capabilities.Add = nil }, "CAP_BPF and CAP_PERFMON"},
		"cgroups":      {func(p *pod) { p.agent().Mounts = p.agent().Mounts[:1] }, "--cgroup"},
	} {
		t.Run(name, func(t *testing.T) {
			home, other := twoHosts(t)
			p := podIn(t, manifest(t, manifests[1]))
			c.change(p)
			agent := home.Unfenced().Start(t, h.Command{
				Args:  other.Underspan(t, "run"),
				Tweak: newContainer(t, home.Fence).wrap(built.agent, p.flags(t), withoutKubernetes(p)),
			})
			if agent.Wait(t) == 0 {
				t.Error("the agent ends with status 0")
			}
			mentions(t, agent.Stderr.String(), c.words)
		})
	}
}

func probedTLS(status h.Status, service string) error {
	if !slices.ContainsFunc(status.Processes, func(p h.TracedProcess) bool { return p.Service == service && len(p.TLS) > 0 }) {
		return fmt.Errorf("no TLS library of %s is probed: %+v", service, status.Processes)
	}
	return nil
}
