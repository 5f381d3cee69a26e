package memory

import (
	"cmp"

	"github.com/underspan/underspan/internal/span"
	"github.com/underspan/underspan/internal/text"
	"github.com/underspan/underspan/internal/traces"
)

// service tells one from all others.
type service struct{ namespace, name string }

// serviceOf takes nil too.
func serviceOf(r *span.Resource) service {
	if r == nil {
		return service{}
	}
	return service{text.Clip(r.Namespace(), maxName), text.Clip(r.Service, maxName)}
}

func (s service) is(asked string) bool { return traces.Means(asked, s.namespace, s.name) }

func (s service) compare(other service) int {
	return cmp.Or(cmp.Compare(s.name, other.name), cmp.Compare(s.namespace, other.namespace))
}

// recentServices spares a span the search of its resource's attributes.
type recentServices [64]struct {
	resource *span.Resource
	service  service
}

func (c *recentServices) of(r *span.Resource) service {
	if r == nil {
		return service{}
	}
	slot := &c[r.PID%uint32(len(c))]
	if slot.resource != r {
		slot.resource, slot.service = r, serviceOf(r)
	}
	return slot.service
}
