package e2e

import (
	"bytes"
	"compress/gzip"
	"fmt"
	"io"
	"strings"
	"testing"

	"github.com/underspan/underspan/internal/kubetest"
	h "github.com/underspan/underspan/test/internal/harness"
)

// deploy starts so many pods, each of a Deployment of its own, and waits until they are all that is traced.
func (n *node) deploy(t *testing.T, program string, first, count int) (pods []kubetest.Pod, servers []*h.Process) {
	for i := range count {
		pod := replica(fmt.Sprint("app-", first+i), "x2x9k")
		n.api.Put(pod)
		pods, servers = append(pods, pod), append(servers, n.Container(t, pod, "app").Start(t, n.command(h.Bin(program))))
	}
	for i, p := range servers {
		p.Ready(t).Name = fmt.Sprint("app-", first+i)
	}
	h.Eventually(t, func() error {
		var ready int
		for _, p := range n.agent.Status(t).Processes {
			if p.Runtime != "unknown" {
				ready++
			}
		}
		if ready != count {
			return fmt.Errorf("%d of %d pods are traced", ready, count)
		}
		return nil
	})
	return pods, servers
}

// It runs alone, as it fills the machine with processes.
func TestKubernetesChurn(t *testing.T) {
	h.OnlyIfSlow(t)
	// By settled, the metrics have all the series that they may have, and the routes and the store are full too.
	const batch, settled, total = 100, 3000, 10_000
	n := newNode(t)
	n.Nest(t, "kubepods.slice", "kubepods-burstable.slice")
	n.startAgent(t, "UNDERSPAN_STORE_SIZE=1MiB")
	n.agent.Tolerate("metrics_overflow", "routes_full", "store_routes_full")
	idle := n.agent.Usage(t)

	var early, late int
	for first := 0; first < total && !t.Failed(); first += batch {
		t.Run(fmt.Sprint(first), func(t *testing.T) {
			pods, servers := n.deploy(t, "native", first, batch)
			var calls []h.Call
			for _, p := range servers {
				calls = append(calls, p.Do(t, h.Traced("/relay/echo/churn")))
			}
			for i, p := range servers {
				n.agent.Expect(t, calls[i].Caller, inPod(relayed(p.Name, "relay", "/echo/churn", "thread"), pods[i]))
				n.api.Delete(pods[i])
			}
		})
		n.agent.AwaitMetric(t, 0, "underspan_traced_processes")
		if memory := n.agent.Memory(t); first >= total-1000 {
			late = max(late, memory)
		} else if first >= settled && first < settled+1000 {
			early = max(early, memory)
		}
	}
	t.Logf("anonymous memory: %d KiB by pod %d, %d KiB by pod %d; peak resident: %d MiB", early>>10, settled+1000, late>>10, total, n.agent.MiB(t, "VmHWM"))
	if late > early+3<<20 {
		t.Errorf("the agent's memory grew from %d to %d bytes", early, late)
	}
	h.Eventually(t, func() error {
		usage := n.agent.Usage(t)
		for _, name := range []string{"us_procs", "descriptors"} {
			if usage[name] > idle[name]+4 {
				return fmt.Errorf("the agent has %d of %s, and had %d", usage[name], name, idle[name])
			}
		}
		return nil
	})
}

// It logs the figures of docs/kubernetes.md.
func TestKubernetesExportVolume(t *testing.T) {
	h.OnlyIfSlow(t)
	t.Parallel()
	const pods, rounds = 30, 100
	n := newNode(t)
	n.startAgent(t, "OTEL_BSP_SCHEDULE_DELAY=1000", "OTEL_METRICS_EXPORTER=none")
	deployed, servers := n.deploy(t, "service", 0, pods)
	for range rounds {
		for _, p := range servers {
			p.Do(t, h.Traced("/relay/echo/volume"))
		}
	}
	for i, p := range servers {
		for range rounds {
			if s := n.agent.Await(t, h.Key{Service: p.Name, Kind: "server", Path: "/relay/echo/volume"}); s.Attrs["k8s.pod.uid"] != deployed[i].UID() {
				t.Fatalf("%v is in the pod %s", s, s.Attrs["k8s.pod.name"])
			}
			n.agent.Await(t, h.Key{Service: p.Name, Kind: "client", Path: "/echo/volume"})
		}
	}
	report := func(what, text string, count int) {
		var packed bytes.Buffer
		w, _ := gzip.NewWriterLevel(&packed, gzip.BestSpeed)
		_, err := io.WriteString(w, text)
		h.Check(t, err)
		h.Check(t, w.Close())
		t.Logf("%s: %d bytes, %d with gzip", what, len(text)/count, packed.Len()/count)
	}
	report("a span", n.agent.Exports(), n.agent.Received())
	n.agent.AwaitMetric(t, pods*rounds, "traces_service_graph_request_total", `server="stock"`)
	page := n.agent.Page(t, "/metrics")
	report(fmt.Sprintf("a pod's %d lines of a scrape", strings.Count(page, "\n")/pods), page, pods)
}
