package kube

import (
	"fmt"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/underspan/underspan/agent/internal/agenttest"
	"github.com/underspan/underspan/agent/internal/discovery/container"
	"github.com/underspan/underspan/agent/internal/discovery/identity"
	"github.com/underspan/underspan/internal/kubetest"
)

type pairs = map[string]string

// expectAttrs takes KEY=VALUE for a process with this environment. An empty value stands for no such attribute.
func expectAttrs(t *testing.T, p Placement, environ []string, want ...string) {
	t.Helper()
	node, _ := identity.NewNode("host", "test", "")
	resource := node.Resource(1, identity.Of(identity.Process{Comm: "program", Environ: environ}), p.Describe(), "")
	got := pairs{"service.name": resource.Service}
	for _, a := range resource.Attrs {
		if _, ok := got[a.Key]; ok {
			t.Errorf("%s is there twice", a.Key)
		}
		got[a.Key] = a.Str
	}
	for _, pair := range want {
		if key, value, _ := strings.Cut(pair, "="); got[key] != value {
			t.Errorf("%s has %s=%q, want %q", p.Pod(), key, got[key], value)
		}
	}
}

func TestWorkloadsAndServices(t *testing.T) {
	const label, declare = "app.kubernetes.io/", attributePrefix
	minute := kubetest.Created.Unix() / 60
	image := func(image string) []kubetest.Container { return []kubetest.Container{{Name: "app", Image: image}} }
	everything := kubetest.Pod{
		Owner: "apps/v1 DaemonSet d", Labels: pairs{label + "instance": "i", label + "name": "n", label + "version": "v"},
		Annotations: pairs{declare + "service.name": "a", declare + "service.version": "av", declare + "service.namespace": "an", declare + "team": "x"},
	}
	r := newRig(t).start(Settings{})
	for i, c := range []struct {
		pod     kubetest.Pod
		environ []string
		want    string
	}{
		{want: "service.name=pod-0 service.namespace=shop service.version=1.0 service.instance.id=shop.pod-0.app k8s.node.name=node-1 " +
			"k8s.pod.name=pod-0 k8s.namespace.name=shop k8s.container.name=app container.image.name=registry.example/app " +
			"container.image.tags=1.0 container.runtime.name=containerd k8s.pod.uid=" + shop("pod-0").UID() +
			" container.id=" + shop("pod-0").ContainerID("app")},
		{pod: kubetest.Pod{Owner: "apps/v1 ReplicaSet my-web-7d4b9", Labels: pairs{"pod-template-hash": "7d4b9"}},
			want: "service.name=my-web k8s.deployment.name=my-web k8s.deployment.uid= k8s.replicaset.name=my-web-7d4b9 " +
				"k8s.replicaset.uid=" + kubetest.UID("shop", "my-web-7d4b9")},
		{pod: kubetest.Pod{Owner: "apps/v1 ReplicaSet my-web"}, want: "service.name=my-web k8s.deployment.name= k8s.replicaset.name=my-web"},
		{pod: kubetest.Pod{Owner: "apps/v1 StatefulSet db"}, want: "service.name=db k8s.statefulset.name=db"},
		{pod: kubetest.Pod{Owner: "v1 ReplicationController old"}, want: "service.name=old k8s.replicationcontroller.name=old"},
		{pod: kubetest.Pod{Owner: fmt.Sprint("batch/v1 Job report-", minute)},
			want: fmt.Sprint("service.name=report k8s.cronjob.name=report k8s.job.name=report-", minute)},
		{pod: kubetest.Pod{Owner: "batch/v1 Job migrate-20260301"}, want: "service.name=migrate-20260301 k8s.cronjob.name="},
		{pod: kubetest.Pod{Owner: "apps.example/v1 StatefulSet foreign"}, want: "service.name=pod-7 k8s.statefulset.name="},
		{pod: kubetest.Pod{Owner: "apps/v1 DaemonSet d", Labels: pairs{label + "name": "n"}}, want: "service.name=n k8s.daemonset.name=d"},
		{pod: kubetest.Pod{Labels: everything.Labels}, want: "service.name=i service.version=v"},
		{pod: everything, want: "service.name=a service.version=av service.namespace=an team=x"},
		{pod: everything, environ: []string{"OTEL_SERVICE_NAME=own", "OTEL_RESOURCE_ATTRIBUTES=team=y,k8s.namespace.name=lie"},
			want: "service.name=own team=y k8s.namespace.name=shop"},
		{pod: kubetest.Pod{Annotations: pairs{declare + "k8s.namespace.name": "lie", declare + "process.pid": "lie"}},
			want: "k8s.namespace.name=shop process.pid="},
		{pod: kubetest.Pod{Containers: image("host:5000/a/b")}, want: "container.image.name=host:5000/a/b container.image.tags= service.version="},
		{pod: kubetest.Pod{Containers: image("b@sha256:1")}, want: "container.image.name=b container.image.tags= service.version=sha256:1"},
		{pod: kubetest.Pod{Containers: image("host:5000/b:2@sha256:1")}, want: "container.image.tags=2 service.version=2@sha256:1"},
		{pod: kubetest.Pod{Containers: []kubetest.Container{{Name: "main"}, {Name: "app", Init: true}}}, want: "k8s.container.name=app"},
	} {
		c.pod.Namespace, c.pod.Name = "shop", fmt.Sprint("pod-", i)
		r.put(c.pod)
		expectAttrs(t, r.place(c.pod), c.environ, strings.Fields(c.want)...)
	}

	labelled := kubetest.Pod{Namespace: "shop", Name: "labelled", Owner: "apps/v1 DaemonSet d", Labels: everything.Labels}
	r.put(labelled)
	r.Configure(Settings{IgnoreServiceLabels: true})
	expectAttrs(t, r.place(labelled), nil, "service.name=d", "service.version=1.0")
}

func TestAContainerWithoutKubernetes(t *testing.T) {
	p := (*Cluster)(nil).Place(container.Location{ID: "abc", Runtime: "podman"}, Placement{})
	expectAttrs(t, p, nil, "service.name=program", "container.id=abc", "container.runtime.name=podman", "k8s.node.name=")
	if !p.Open() || !p.Admits("otelcol") || p.Awaited() {
		t.Errorf("a cluster's rules apply to %+v", p)
	}
}

func TestAStaticPodIsKnownByItsMirror(t *testing.T) {
	hash, victim := strings.Repeat("ab", 16), shop("victim")
	mirror := kubetest.Pod{Namespace: "shop", Name: "static", Annotations: pairs{mirrorAnnotation: hash}}
	claimant := kubetest.Pod{Namespace: "shop", Name: "claimant", Annotations: pairs{mirrorAnnotation: victim.UID()}}
	r := newRig(t, mirror, victim).start(Settings{})
	r.put(claimant)
	expectAttrs(t, r.Place(container.Location{PodUID: hash, ID: "1"}, Placement{}), nil, "k8s.pod.name=static", "k8s.pod.uid="+mirror.UID())
	expectAttrs(t, r.place(victim), nil, "k8s.pod.name=victim")
}

func TestAContainerIsAwaitedAndRemembered(t *testing.T) {
	web := kubetest.Pod{Namespace: "shop", Name: "web", Containers: []kubetest.Container{{Name: "proxy"}, {Name: "app"}}, Unreported: true}
	r := newRig(t, web).start(Settings{MetadataWait: maxWait})
	p := r.place(web)
	expectAttrs(t, p, nil, "k8s.pod.name=web", "k8s.container.name=", "service.instance.id=")
	late := p
	if late.met = time.Now().Add(-maxWait); !p.Awaited() || late.Refresh().Awaited() {
		t.Errorf("awaited at first: %v; after the wait: %v", p.Awaited(), late.Refresh().Awaited())
	}

	web.Unreported = false
	r.put(web)
	if p = p.Refresh(); p.Awaited() {
		t.Error("a container that is known is awaited")
	}
	web.Containers[1] = kubetest.Container{Name: "app", Image: "app:2.0", Restarts: 1}
	r.put(web)
	expectAttrs(t, p.Refresh(), nil, "k8s.container.name=app", "service.version=1.0")
	expectAttrs(t, r.place(web), nil, "k8s.container.name=app", "service.version=2.0")
	expectAttrs(t, r.Place(container.Location{ID: web.ContainerID("proxy")}, Placement{}), nil, "k8s.pod.name=web", "k8s.container.name=proxy")

	r.api.Delete(web)
	r.awaitPods()
	r.pods.mu.Lock()
	r.pods.dead = nil
	r.pods.mu.Unlock()
	if p = p.Refresh(); !p.Open() || r.place(web).Pod() != "" {
		t.Errorf("once its pod is forgotten, a process is at %+v", p)
	}
	expectAttrs(t, p, nil, "k8s.pod.name=web", "k8s.container.name=app")
}

func TestLogDirectoriesStandInForTheAPIServer(t *testing.T) {
	web, dns, logs := shop("web"), kubetest.Pod{Namespace: "kube-system", Name: "dns"}, t.TempDir()
	for _, p := range []kubetest.Pod{web, dns} {
		agenttest.Must(t, os.Mkdir(filepath.Join(logs, p.Namespace+"_"+p.Name+"_"+p.UID()), 0o755))
	}
	r := newRig(t, web, dns)
	r.api.Down()
	r.start(Settings{PodLogs: logs})
	p := r.place(web)
	expectAttrs(t, p, nil, "service.name=program", "k8s.pod.name=web", "k8s.namespace.name=shop", "k8s.container.name=")
	if open := []bool{p.Open(), r.place(dns).Open(), r.place(shop("nameless")).Open()}; !slices.Equal(open, []bool{true, false, false}) {
		t.Errorf("open are %v", open)
	}
	r.Configure(Settings{PodLogs: logs, Exclude: []Exclusion{{Labels: "secret"}}})
	if p.Refresh().Open() {
		t.Error("a pod is traced that its labels might leave out")
	}
	r.api.Up()
	r.awaitPods(web, dns)
	if p = p.Refresh(); !p.Open() {
		t.Error("the pod stays untraced")
	}
	expectAttrs(t, p, nil, "service.name=web", "k8s.container.name=app")
}
