package probes

import (
	"net/netip"
	"slices"
	"sync"
	"sync/atomic"

	"github.com/underspan/underspan/internal/event"
)

// maxVisits bounds the visits that are remembered. The oldest is forgotten first.
const maxVisits = 256

// visit is a connection from the agent to the inspector of a Node process. It carries one request.
type visit struct {
	pid      uint32
	from, to netip.AddrPort
}

// visits keeps the agent's own requests from becoming the application's spans. Their paths also hold the inspector's
// secret.
type visits struct {
	any  atomic.Bool
	mu   sync.Mutex
	list []visit
}

func (v *visits) add(next visit) {
	v.mu.Lock()
	defer v.mu.Unlock()
	v.list = append(v.list[max(0, len(v.list)-maxVisits+1):], next)
	v.any.Store(true)
}

// take reports whether e is the request of a visit, which it then forgets.
func (v *visits) take(e *event.Event) bool {
	if !v.any.Load() || e.Kind != event.Request || !e.Endpoints.Remote.Addr().IsLoopback() {
		return false
	}
	v.mu.Lock()
	defer v.mu.Unlock()
	i := slices.Index(v.list, visit{e.PID, e.Endpoints.Remote, e.Endpoints.Local})
	if i < 0 {
		return false
	}
	v.list = slices.Delete(v.list, i, i+1)
	v.any.Store(len(v.list) > 0)
	return true
}
