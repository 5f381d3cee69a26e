package e2e

import (
	"errors"
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"slices"
	"strconv"
	"strings"
	"syscall"
	"testing"

	"github.com/underspan/underspan/internal/kubetest"
	h "github.com/underspan/underspan/test/internal/harness"
)

// node is a fence that stands for one of Kubernetes.
type node struct {
	h.Place
	api     *kubetest.Server
	backend *h.Backend
	agent   *h.Agent
	// logs is the kubelet's directory, and config the agent's file.
	logs, config string
}

// clusterIP is that of the Service in front of a node's backend.
const clusterIP = "127.96.0.7"

func newNode(t *testing.T) *node {
	n := &node{
		Place: h.NewFence(t), api: kubetest.New(t), backend: h.Place{Host: clusterIP}.Backend(t),
		logs: t.TempDir(), config: filepath.Join(t.TempDir(), "underspan.yaml"),
	}
	n.api.Put(kubetest.Service{Namespace: "data", Name: "stock", IPs: []string{clusterIP}})
	n.configure(t, "", "")
	return n
}

// configure takes keys for the top of the file, and for its section kubernetes, in flow style.
func (n *node) configure(t *testing.T, top, section string) {
	h.Check(t, os.WriteFile(n.config, fmt.Appendf(nil, "{%s kubernetes: {pod_logs: %q, %s}}", top, n.logs, section), 0o644))
	if n.agent != nil {
		n.agent.Signal(t, syscall.SIGHUP)
	}
}

func (n *node) startAgent(t *testing.T, env ...string) {
	n.agent = n.CustomAgent(t, h.Command{Args: []string{"--kube-node", kubetest.Node, "--kubeconfig", n.api.Kubeconfig, "--config", n.config}, Env: env})
}

// command has no OTEL_SERVICE_NAME.
func (n *node) command(args ...string) h.Command {
	return h.Command{Args: args, Env: []string{"BACKEND=" + n.backend.Addr}}
}

// run starts the Go service as a pod's container app.
func (n *node) run(t *testing.T, pod kubetest.Pod) *h.Process {
	return n.Container(t, pod, "app").Start(t, n.command(h.Bin("service"))).Ready(t)
}

// awaitService waits until the agent traces a process under this name or, given "", does not trace it.
func (n *node) awaitService(t *testing.T, p *h.Process, want string) {
	t.Helper()
	h.Eventually(t, func() error {
		var got string
		for _, traced := range n.agent.Status(t).Processes {
			if traced.PID == p.PID && (want == "" || traced.Runtime != "unknown") {
				got = traced.Service
			}
		}
		if got != want {
			return fmt.Errorf("process %d is traced as %q, want %q", p.PID, got, want)
		}
		return nil
	})
	p.Name = want
}

// inPod adds what a span of the container app must say.
func inPod(w h.Want, pod kubetest.Pod) h.Want {
	return w.With("k8s.namespace.name", pod.Namespace).With("k8s.pod.name", pod.Name).With("k8s.pod.uid", pod.UID()).
		With("k8s.node.name", kubetest.Node).With("k8s.container.name", "app").With("container.id", pod.ContainerID("app"))
}

// expectTraced checks that the Go service comes to be traced in this pod.
func (n *node) expectTraced(t *testing.T, p *h.Process, service string, pod kubetest.Pod) {
	t.Helper()
	n.awaitService(t, p, service)
	h.Eventually(t, func() error {
		if !strings.Contains(n.agent.Page(t, "/status"), pod.Namespace+"/"+pod.Name) {
			return errors.New("the status does not have the pod " + pod.Name)
		}
		return nil
	})
	call := p.Do(t, h.Traced("/status/200/%s", pod.Name))
	n.agent.Expect(t, call.Caller, inPod(h.Server(service, call.Path, 200), pod))
}

func podIn(namespace, name string) kubetest.Pod {
	return kubetest.Pod{Namespace: namespace, Name: name}
}

func replica(deployment, suffix string) kubetest.Pod {
	return kubetest.Pod{
		Namespace: "shop", Name: deployment + "-7d4b9c6f5-" + suffix, Owner: "apps/v1 ReplicaSet " + deployment + "-7d4b9c6f5",
		Labels: map[string]string{"pod-template-hash": "7d4b9c6f5"},
	}
}

// intoCgroup runs the program after the first argument in that cgroup, in a child that is born there.
const intoCgroup = `
import ctypes, os, sys
args = (ctypes.c_uint64 * 11)(0x200000000, 0, 0, 0, 17, 0, 0, 0, 0, 0, os.open(sys.argv[1], os.O_RDONLY))
print("ready listen=none", file=sys.stderr, flush=True)
sys.stdin.readline()
if ctypes.PyDLL(None).syscall(435, args, ctypes.c_size_t(88)) == 0:
    os.execv(sys.argv[2], sys.argv[2:])
sys.exit(os.wait()[1] != 0)
`

func TestKubernetes(t *testing.T) {
	h.Long(t)
	t.Parallel()
	const rules = `metadata_wait: 1m, exclude: [{annotations: {example.com/no-trace: "*"}}],
		select: [{namespaces: [quiet], labels: tier=batch, sampling: {sampler: always_off}}, {}]`
	n := newNode(t)
	n.configure(t, "", rules)
	web, system, optedOut := replica("web", "a"), podIn("kube-system", "dns"), podIn("shop", "vault")
	optedOut.Annotations = map[string]string{"example.com/no-trace": "1"}
	first, second := podIn("ops", "first-x"), podIn("ops", "second-x")
	first.Owner, second.Owner = "apps/v1 DaemonSet first", "apps/v1 DaemonSet second"
	n.api.Put(web, system, optedOut, first, second)

	// All the others share the host's PID namespace.
	apart := n.command(h.Bin("service"))
	apart.Tweak = func(cmd *exec.Cmd) { cmd.SysProcAttr.Cloneflags, cmd.SysProcAttr.Pdeathsig = syscall.CLONE_NEWPID, 0 }
	server := n.Container(t, web, "app").Start(t, apart).Ready(t)
	one := n.run(t, first)
	other := n.Nest(t, "kubepods", "besteffort", "pod"+second.UID(), second.ContainerID("app")).Start(t, n.command(h.Bin("service"))).Ready(t)
	collector := h.Install(t, "service", filepath.Join(t.TempDir(), "otelcol-contrib"))
	sidecar := n.Container(t, web, "collector").Start(t, n.command(collector)).Ready(t)
	dns, vault, onHost := n.run(t, system), n.run(t, optedOut), n.Start(t, n.command(h.Bin("service"))).Ready(t)
	n.startAgent(t)
	agent := n.agent
	agent.Tolerate("kubernetes_api_failed")

	t.Run("spans have their pod, workload and peer", func(t *testing.T) {
		call := server.Do(t, h.Traced("/relay/echo/web"))
		top := agent.Expect(t, call.Caller, inPod(h.Server("web", call.Path, 200), web).With("peer.service", "").
			With("k8s.deployment.name", "web").With("service.namespace", "shop").With("service.version", "1.0").
			With("process.pid", strconv.Itoa(server.PID)).Over(
			inPod(h.Client("web", "/echo/web", 200), web).From("go_context").With("peer.service", "stock").With("underspan.peer.namespace", "data")))
		agent.Carried(t, call, top.Children[0])
		agent.AwaitMetric(t, 1, "http_server_request_duration_seconds_count", `job="shop/web"`, `instance="shop.`+web.Name+`.app"`)
		agent.AwaitMetric(t, 1, "target_info", `k8s_deployment_name="web"`)
	})

	t.Run("two hostPID pods are told apart", func(t *testing.T) {
		n.expectTraced(t, one, "first", first)
		n.expectTraced(t, other, "second", second)
	})

	t.Run("what is left out is not touched", func(t *testing.T) {
		for _, p := range []*h.Process{dns, vault, onHost, sidecar} {
			if unseen(t, agent, p); p.Patched(t) {
				t.Errorf("the code of process %d has breakpoints in it", p.PID)
			}
		}
	})

	t.Run("a new container is traced from its first byte, and waits for its name", func(t *testing.T) {
		job := podIn("shop", "job")
		job.Containers, job.Unreported = []kubetest.Container{{Name: "proxy"}, {Name: "app"}}, true
		n.api.Put(job)
		place := n.Container(t, job, "app")
		// As a runtime does it.
		starter := h.Outside.Start(t, n.command("/bin/sh", "-c", `read -r _; exec "$0" call`, h.Bin("native")))
		place.Admit(t, starter)
		n.awaitService(t, starter, "job")
		fmt.Fprintln(starter.Stdin)
		starter.Wait(t)
		n.awaitService(t, starter, "")

		job.Unreported = false
		n.api.Put(job)
		agent.Expect(t, root, inPod(h.Client("job", "/echo/spawned", 200), job))
	})

	t.Run("a pod that runs before it is known", func(t *testing.T) {
		late := podIn("shop", "late")
		p := n.run(t, late)
		unseen(t, agent, p)
		n.api.Put(late)
		n.expectTraced(t, p, "late", late)

		n.api.Delete(late)
		n.api.Put(kubetest.Pod{Namespace: "ops", Name: first.Name, Owner: "apps/v1 DaemonSet marker"})
		n.awaitService(t, one, "marker")
		n.expectTraced(t, p, "late", late)
	})

	t.Run("selection does not follow into another pod, even while the agent stalls", func(t *testing.T) {
		from, to := n.Container(t, web, "app"), n.Container(t, optedOut, "app")
		moved := from.Start(t, n.command("/bin/sh", "-c", `read -r _; exec "$0" call`, h.Bin("native")))
		parent := from.Start(t, n.command(h.Tool(t, h.Python), "-S", "-c", intoCgroup, to.Fence, h.Bin("native"), "call")).Ready(t)
		n.awaitService(t, moved, "web")
		n.awaitService(t, parent, "web")
		agent.Freeze(t)
		defer agent.Signal(t, syscall.SIGCONT)
		to.Admit(t, moved)
		for _, p := range []*h.Process{moved, parent} {
			if fmt.Fprintln(p.Stdin); p.Wait(t) != 0 {
				t.Error("the call failed")
			}
		}
	})

	t.Run("it goes on in a container's own cgroups", func(t *testing.T) {
		place := n.Container(t, web, "app")
		inner, p := place.Nest(t, "init.scope"), place.Start(t, n.command(h.Bin("service"))).Ready(t)
		n.awaitService(t, p, "web")
		inner.Admit(t, p)
		h.Eventually(t, func() error {
			call := p.Do(t, h.Traced("/status/200/moved"))
			// Spans come in order, so this one ends the wait for it.
			n.expectTraced(t, server, "web", web)
			s := agent.Take(h.Key{Service: "web", Kind: "server", Path: call.Path})
			if s == nil {
				return errors.New("the process is no longer traced")
			}
			agent.Compare(t, s, call.Caller, inPod(h.Server("web", call.Path, 200), web))
			return nil
		})
	})

	t.Run("a broken and an expired watch recover", func(t *testing.T) {
		for i, end := range []func(){n.api.Expire, func() { n.api.Break(); n.api.Stall(false) }} {
			missed := replica("missed", strconv.Itoa(i))
			n.api.Stall(true)
			n.api.Put(missed)
			p := n.run(t, missed)
			end()
			n.expectTraced(t, server, "web", web)
			n.expectTraced(t, p, "missed", missed)
		}
	})

	t.Run("an annotation takes effect while the pod runs", func(t *testing.T) {
		n.api.Put(podIn("shop", "vault"))
		n.expectTraced(t, vault, "vault", optedOut)
		awaitGoProbes(t, agent, vault)
		n.api.Put(optedOut)
		n.awaitService(t, vault, "")
		unseen(t, agent, vault)
	})

	t.Run("a selector has its own sampler", func(t *testing.T) {
		quiet := kubetest.Pod{Namespace: "quiet", Name: "web", Labels: map[string]string{"tier": "batch"}}
		n.api.Put(quiet)
		p := n.run(t, quiet)
		n.awaitService(t, p, "web")
		// The status lists a process a moment before it has its sampler.
		h.Eventually(t, func() error {
			call := p.Do(t, h.Traced("/status/200/quiet"))
			n.expectTraced(t, server, "web", web)
			if agent.Take(h.Key{Service: "web", Kind: "server", Path: call.Path}) != nil {
				return errors.New("its requests are sampled")
			}
			if counted, _ := agent.Metric(t, "http_server_request_duration_seconds_count", `job="quiet/web"`); counted == 0 {
				return errors.New("its requests are not counted")
			}
			return nil
		})
	})

	t.Run("the file changes while pods run", func(t *testing.T) {
		n.configure(t, "exe: [service],", "select: [{namespaces: [kube-system]}]")
		n.expectTraced(t, dns, "dns", system)
		n.awaitService(t, onHost, "service")
		for _, p := range []*h.Process{server, vault} {
			n.awaitService(t, p, "")
			unseen(t, agent, p)
		}
	})

	if strings.Contains(agent.Exports()+agent.Stderr.String()+agent.Page(t, "/status"), kubetest.Secret) {
		t.Error("a value from a pod's specification came out")
	}
}

func TestKubernetesWithoutItsAPIServer(t *testing.T) {
	h.Long(t)
	t.Parallel()
	n := newNode(t)
	n.configure(t, "", "metadata_wait: 50ms")
	web, system := replica("web", "a"), podIn("kube-system", "dns")
	for _, pod := range []kubetest.Pod{web, system} {
		h.Check(t, os.Mkdir(filepath.Join(n.logs, pod.Namespace+"_"+pod.Name+"_"+pod.UID()), 0o755))
		n.api.Put(pod)
	}
	server, dns := n.run(t, web), n.run(t, system)
	n.api.Down()
	n.startAgent(t)
	n.agent.Tolerate("kubernetes_api_failed")

	call := server.Do(t, h.Traced("/status/200/alone"))
	n.agent.Expect(t, call.Caller, inPod(h.Server("service", call.Path, 200), web).With("k8s.container.name", "").With("k8s.deployment.name", ""))
	unseen(t, n.agent, dns)
	status := h.Outside.Run(t, h.Bin("underspan"), "status", "--addr", n.agent.Addr)
	if slices.ContainsFunc([]string{"NOT WATCHED", "connection refused", "pod: shop/" + web.Name}, func(s string) bool { return !strings.Contains(status, s) }) {
		t.Errorf("the status is\n%s", status)
	}

	n.api.Up()
	n.expectTraced(t, server, "web", web)
	n.api.Down()
	web.Containers = []kubetest.Container{{Name: "app", Restarts: 1}}
	n.expectTraced(t, n.run(t, web), "web", web)
}

func TestAContainerIsNamedWithoutKubernetes(t *testing.T) {
	h.Long(t)
	t.Parallel()
	fence, id := h.NewFence(t), strings.Repeat("0123abcd", 8)
	service := fence.Nest(t, "docker-"+id+".scope").Service(t, "go", "")
	agent := fence.Agent(t)
	call := service.Do(t, h.Traced("/status/200/"))
	agent.Expect(t, call.Caller, h.Server("go", call.Path, 200).With("container.id", id).With("container.runtime.name", "docker").With("k8s.node.name", ""))
}
