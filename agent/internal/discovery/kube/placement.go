package kube

import (
	"cmp"
	"slices"
	"strings"
	"time"

	"go.opentelemetry.io/otel/attribute"
	semconv "go.opentelemetry.io/otel/semconv/v1.45.0"

	"github.com/underspan/underspan/agent/internal/discovery/container"
	"github.com/underspan/underspan/agent/internal/discovery/identity"
	"github.com/underspan/underspan/agent/internal/sampling"
	"github.com/underspan/underspan/internal/span"
)

// sandbox is the program that holds a pod's namespaces, and serves nothing.
const sandbox = "pause"

// Placement is what was known at one time about where a process runs. Two that are equal say the same.
type Placement struct {
	container.Location

	// cluster and rules are nil without Kubernetes, and the others if they are not known.
	cluster   *Cluster
	rules     *rules
	pod       *pod
	container *podContainer
	// sampler is nil unless the pod may be traced.
	sampler *sampling.Override
	// met is when the process was first found in this container.
	met time.Time
}

// Place looks up a location. last is the process's placement so far, or the zero value; it supplies what the
// cluster has forgotten since. The cluster may be nil.
func (c *Cluster) Place(l container.Location, last Placement) Placement {
	if c == nil {
		return Placement{Location: l}
	}
	// The agent's cgroup namespace can hide the name of its own pod.
	if l.PodUID == "" && l.ID != "" {
		l.PodUID = c.pods.keyOf(l.ID)
	}
	p := Placement{Location: l, cluster: c, rules: c.rules.Load()}
	if l.PodUID == "" {
		return p
	}
	if last.cluster == nil || last.PodUID != l.PodUID || last.ID != l.ID {
		last = Placement{met: time.Now()}
	}
	if p.pod = cmp.Or(c.pods.get(l.PodUID), last.pod); p.pod == nil {
		p.pod = c.pods.sketch(l.PodUID, cmp.Or(p.rules.PodLogs, defaultPodLogs))
	}
	p.sampler, p.met = p.rules.choose(p.pod), last.met
	if p.pod == nil {
		return p
	}

	found, runtime := p.pod.container(l.ID)
	p.container, p.Runtime = cmp.Or(found, last.container), cmp.Or(l.Runtime, runtime, last.Runtime)
	if p.container == nil && len(p.pod.containers) == 1 {
		p.container = &p.pod.containers[0]
	}
	// If the pod's image is changed, the process still runs the old one.
	if last.container != nil && last.container.name == p.container.name {
		p.container = last.container
	}
	return p
}

// Refresh looks the same location up again.
func (p Placement) Refresh() Placement { return p.cluster.Place(p.Location, p) }

// InPod reports whether the process belongs to one, known or not.
func (p Placement) InPod() bool { return p.PodUID != "" }

// Is reports whether this is the placement of a location, as the cgroups give it.
func (p Placement) Is(l container.Location) bool {
	return p.ID == l.ID && (p.PodUID == l.PodUID || l.PodUID == "" && l.ID != "")
}

// Open reports whether the rules let any process here be traced. In a pod, one that is in no container is the
// runtime's monitor.
func (p Placement) Open() bool {
	if p.cluster == nil || !p.InPod() {
		return true
	}
	return p.sampler != nil && p.ID != "" && (p.rules.NoDefaultExclusions || p.ID != p.cluster.ownContainer)
}

// Admits reports whether a process may be traced at a place that is open, given the name of its executable. The
// runtime's process that waits to become the container's is let in, so that the container is traced from its start.
func (p Placement) Admits(exe string) bool {
	if p.cluster == nil {
		return true
	}
	if p.InPod() && exe == sandbox {
		return false
	}
	return p.rules.NoDefaultExclusions || !matchesAny(collectors, exe)
}

// Sampler returns that of the entry which selects the pod, or nil if it sets none.
func (p Placement) Sampler() *sampling.Override {
	if p.sampler == nil || *p.sampler == (sampling.Override{}) {
		return nil
	}
	return p.sampler
}

// Awaited reports whether more is expected from the API server soon.
func (p Placement) Awaited() bool {
	return p.cluster != nil && p.InPod() && p.container == nil && time.Since(p.met) < cmp.Or(p.rules.MetadataWait, defaultWait)
}

// Pod returns NAMESPACE/NAME, or "".
func (p Placement) Pod() string {
	if p.pod == nil {
		return ""
	}
	return p.pod.namespace + "/" + p.pod.name
}

// Service returns the name that the pod gives its processes, or "".
func (p Placement) Service() string {
	if p.pod == nil || p.pod.sketchy {
		return ""
	}
	var declared, workload string
	if i := slices.IndexFunc(p.pod.attrs, func(a span.Attr) bool { return a.Key == string(semconv.ServiceNameKey) }); i >= 0 {
		declared = p.pod.attrs[i].Str
	}
	if len(p.pod.owners) > 0 {
		workload = p.pod.owners[0].name
	}
	return cmp.Or(declared, p.label("instance"), p.label("name"), workload, p.pod.name)
}

func (p Placement) label(name string) string {
	if p.rules.IgnoreServiceLabels {
		return ""
	}
	return p.pod.labels["app.kubernetes.io/"+name]
}

// attrs leaves out those that have no value.
type attrs []span.Attr

func (a *attrs) add(key attribute.Key, value string) {
	if value != "" {
		*a = append(*a, span.String(string(key), value))
	}
}

// Describe returns the attributes of the container, the pod and its service.
func (p Placement) Describe() identity.Place {
	var fixed attrs
	fixed.add(semconv.ContainerIDKey, p.ID)
	fixed.add(semconv.ContainerRuntimeNameKey, p.Runtime)
	if p.cluster != nil {
		fixed.add(semconv.K8SNodeNameKey, p.cluster.node)
	}
	if !isStatic(p.PodUID) {
		fixed.add(semconv.K8SPodUIDKey, p.PodUID)
	} else if p.pod != nil {
		fixed.add(semconv.K8SPodUIDKey, p.pod.uid)
	}
	if p.pod == nil {
		return identity.Place{Fixed: fixed}
	}

	fixed.add(semconv.K8SNamespaceNameKey, p.pod.namespace)
	fixed.add(semconv.K8SPodNameKey, p.pod.name)
	for _, o := range p.pod.owners {
		fixed.add(attribute.Key("k8s."+o.kind+".name"), o.name)
		fixed.add(attribute.Key("k8s."+o.kind+".uid"), o.uid)
	}
	defaults := attrs(slices.DeleteFunc(slices.Clone(p.pod.attrs), func(a span.Attr) bool { return a.Key == string(semconv.ServiceNameKey) }))
	defaults.add(semconv.ServiceNamespaceKey, p.pod.namespace)
	defaults.add(semconv.ServiceVersionKey, p.label("version"))
	if c := p.container; c != nil {
		image, tag, digest := splitImage(c.image)
		fixed.add(semconv.K8SContainerNameKey, c.name)
		fixed.add(semconv.ContainerImageNameKey, image)
		if tag != "" {
			fixed = append(fixed, span.Attr{Key: string(semconv.ContainerImageTagsKey), Str: tag, IsList: true})
		}
		defaults.add(semconv.ServiceVersionKey, strings.Trim(tag+"@"+digest, "@"))
		defaults.add(semconv.ServiceInstanceIDKey, p.pod.namespace+"."+p.pod.name+"."+c.name)
	}
	return identity.Place{Service: p.Service(), Fixed: fixed, Defaults: defaults}
}
