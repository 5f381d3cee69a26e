package discovery

import (
	"github.com/underspan/underspan/agent/internal/discovery/identity"
	"github.com/underspan/underspan/internal/span"
)

// Running yields a resource for each traced process, or one for several that were forked alike. It says nothing of
// their runtimes.
func (t *Tracker) Running(yield func(*span.Resource) bool) {
	type origin struct {
		id   *identity.Identity
		site *site
	}
	seen := map[origin]bool{}
	for _, p := range t.rows() {
		if o := (origin{p.id, p.site}); !seen[o] {
			if seen[o] = true; !yield(t.node.Resource(p.pid, p.id, t.placeOf(p.site).Describe(), "")) {
				return
			}
		}
	}
}
