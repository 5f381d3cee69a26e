package kube

import (
	"fmt"
	"testing"

	"github.com/underspan/underspan/agent/internal/agenttest"
	"github.com/underspan/underspan/internal/kubetest"
	"github.com/underspan/underspan/internal/span"
)

func deployed(i int) kubetest.Object {
	app := fmt.Sprint("app-", i)
	return kubetest.Pod{
		Namespace: "shop", Name: app + "-7d4b9c6f5-x2x9k", Owner: "apps/v1 ReplicaSet " + app + "-7d4b9c6f5",
		Labels:      pairs{"pod-template-hash": "7d4b9c6f5", "app.kubernetes.io/name": app, "app.kubernetes.io/version": "1.4.2"},
		Annotations: pairs{"prometheus.io/scrape": "true"},
	}
}

func exposed(i int) kubetest.Object {
	return kubetest.Service{Namespace: "shop", Name: fmt.Sprint("app-", i), IPs: []string{fmt.Sprintf("10.96.%d.%d", i>>8, i&255)}}
}

// BenchmarkAPILoad reports what one object takes on the wire, in a list and in a watch, and in the heap.
func BenchmarkAPILoad(b *testing.B) {
	for _, c := range []struct {
		name   string
		n      int
		object func(int) kubetest.Object
	}{{"pods", 110, deployed}, {"services", 5000, exposed}} {
		b.Run(c.name, func(b *testing.B) {
			r := newRig(b)
			for i := range c.n {
				r.api.Put(c.object(i))
			}
			r.start(Settings{})
			listed, held := r.api.Sent(), func() int { return r.pods.len() + r.services.len() }
			for i := range b.N {
				r.api.Put(c.object(c.n + i))
				agenttest.Eventually(b, "an event", func() bool { return held() > c.n })
				r.api.Delete(c.object(c.n + i))
				agenttest.Eventually(b, "an event", func() bool { return held() == c.n })
			}
			b.ReportMetric(float64(r.api.Sent()-listed)/float64(2*b.N), "B/event")
			b.ReportMetric(float64(listed)/float64(c.n), "B/listed")

			r.pods.mu.Lock()
			defer r.pods.mu.Unlock()
			r.services.mu.Lock()
			defer r.services.mu.Unlock()
			r.pods.dead = nil
			full := liveHeap()
			r.pods.live, r.services.byKey, r.services.byAddress = nil, nil, nil
			b.ReportMetric(float64(full-liveHeap())/float64(c.n), "B/held")
			b.ReportMetric(0, "ns/op")
		})
	}
}

// BenchmarkSpan is what Kubernetes adds to a call to a Service.
func BenchmarkSpan(b *testing.B) {
	r := newRig(b, exposed(1)).start(Settings{})
	var q MetadataQueue
	n, s := newNewcomer(), call(span.Client, "10.96.0.1", "app-1")
	s.Resource, n.awaited = n.first, false
	b.ReportAllocs()
	for b.Loop() {
		s.Attrs = s.Attrs[:2]
		r.NamePeer(s)
		q.Pass(s, func(*span.Span) {})
	}
}
