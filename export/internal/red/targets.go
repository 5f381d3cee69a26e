package red

import (
	"cmp"
	"strings"

	"go.opentelemetry.io/otel/attribute"
	semconv "go.opentelemetry.io/otel/semconv/v1.45.0"

	"github.com/underspan/underspan/internal/span"
)

// maxTargets is the number of processes whose targets are remembered.
const maxTargets = 2048

// target is an instance of a service, as one of its processes describes it. Its processes share their series, or
// a server that forks for each request would make a series for each. Only fromUser ever changes.
type target struct {
	service, namespace, job, instance string
	// key is the same for all processes of an instance.
	key      string
	resource *span.Resource
	// serial is higher for a process that was first seen later.
	serial uint64
	// fromUser is nil, or what graph.fromUser last returned. Metrics.mu guards it.
	fromUser *series
}

func newTarget(r *span.Resource) *target {
	get := func(key attribute.Key) string { return clean(find(r.Attrs, key).Str) }
	t := &target{service: clean(r.Service), resource: r, instance: cmp.Or(
		get(semconv.ServiceInstanceIDKey), get(semconv.K8SPodNameKey), get(semconv.ContainerIDKey), get(semconv.HostNameKey),
	)}
	t.job = t.service
	if t.namespace = get(semconv.ServiceNamespaceKey); t.namespace != "" {
		t.job = t.namespace + "/" + t.service
	}
	t.key = t.service + separator + t.job + separator + t.instance + separator
	return t
}

func (t *target) newerThan(other *target) bool {
	return t != nil && (other == nil || t.serial > other.serial)
}

// attrs yields what describes the instance, beside its service and its ID. What describes one process is left out.
func (t *target) attrs(yield func(span.Attr) bool) {
	for _, a := range t.resource.Attrs {
		if a.Key == string(semconv.ServiceInstanceIDKey) || strings.HasPrefix(a.Key, "process.") || a.IsText() && a.Str == "" {
			continue
		}
		a.Key, a.Str = clean(a.Key), clean(a.Str)
		if !yield(a) {
			return
		}
	}
}

// targets spares a span the work of newTarget.
type targets struct {
	known  map[*span.Resource]*target
	serial uint64
	// last is the latest answer, as spans tend to come in runs from one process.
	last *target
}

func (c *targets) of(r *span.Resource) *target {
	if c.last == nil || c.last.resource != r {
		c.last = c.lookUp(r)
	}
	return c.last
}

func (c *targets) lookUp(r *span.Resource) *target {
	if t := c.known[r]; t != nil {
		return t
	}
	if c.known == nil || len(c.known) >= maxTargets {
		c.known = map[*span.Resource]*target{}
	}
	t := newTarget(cmp.Or(r, &span.Resource{}))
	c.serial++
	t.serial, c.known[r] = c.serial, t
	return t
}
