package discovery

import (
	"context"
	"errors"
	"slices"
	"sync"
	"time"

	"github.com/underspan/underspan/agent/internal/discovery/container"
	"github.com/underspan/underspan/agent/internal/discovery/kube"
	"github.com/underspan/underspan/internal/span"
)

// Locate has the Tracker find each process's container with locate, which reports false for one that is gone. If
// there is a cluster, its rules fence the selection. Call it before any other method.
func (t *Tracker) Locate(locate func(pid uint32) (container.Location, bool), cluster *kube.Cluster) {
	t.locate, t.cluster = locate, cluster
	t.clusterChanged.Store(new(make(chan struct{})))
}

func nowhere(pid uint32) (container.Location, bool) { return container.Location{}, isLive(pid) }

// site is where a process runs, which it shares with those that it forks. A nil one is not known.
type site struct {
	mu sync.Mutex
	// version is the cluster's, as of place.
	version uint64
	place   kube.Placement
}

// siteOf returns last, which may be nil, if the process is still there or is gone.
func (t *Tracker) siteOf(pid uint32, last *site) *site {
	location, ok := t.locate(pid)
	if !ok || last != nil && t.placeOf(last).Is(location) {
		return last
	}
	version := t.cluster.Version()
	return &site{version: version, place: t.cluster.Place(location, kube.Placement{})}
}

// placeOf returns what is known of a site now.
func (t *Tracker) placeOf(s *site) kube.Placement {
	if s == nil {
		return kube.Placement{}
	}
	s.mu.Lock()
	defer s.mu.Unlock()
	if version := t.cluster.Version(); version != s.version {
		s.version, s.place = version, s.place.Refresh()
	}
	return s.place
}

// reaches reports whether the selection may take in any process at a site.
func (t *Tracker) reaches(s *site) bool {
	if t.cluster == nil || s == nil {
		return t.cluster == nil
	}
	place := t.placeOf(s)
	return place.Open() && (place.InPod() || !t.selection.Load().PodsOnly)
}

// allows reports whether the cluster's rules let a process be traced.
func (t *Tracker) allows(p *process) bool {
	return t.cluster == nil || t.reaches(p.site) && t.placeOf(p.site).Admits(p.id.Executable)
}

// MayEnter says why the cluster forbids attaching a helper to a process, or returns a nil error. The channel is closed
// when that may have changed.
func (t *Tracker) MayEnter(pid uint32) (<-chan struct{}, error) {
	if t.cluster == nil {
		return nil, nil
	}
	changed := *t.clusterChanged.Load()
	where := t.siteOf(pid, t.lookup(pid).lastSite())
	if where == nil {
		return changed, errors.New("its container is not known")
	}
	return changed, t.placeOf(where).MayEnter()
}

// together reports whether selection passes from a parent to its child, which in a cluster it does not across the
// wall of a container.
func (t *Tracker) together(parent, child uint32) bool {
	if t.cluster == nil {
		return true
	}
	a, _ := t.locate(parent)
	b, _ := t.locate(child)
	return a == b
}

// drop stops tracing a process that the cluster's rules leave out.
func (t *Tracker) drop(pid uint32) {
	if t.kernel.Selected(pid) {
		t.kernel.Deselect(pid)
		request(t.stale) // No Exit will come to remove it.
	}
}

func (t *Tracker) warnOfFencedPIDs() {
	for _, pid := range t.selection.Load().PIDs {
		if isLive(pid) && !t.kernel.Selected(pid) {
			t.log.Warn("--pid names a process that is not traced, as the rules in the section kubernetes do not allow it", "pid", pid)
		}
	}
}

// followCluster applies each change of the pods or the rules to what runs, until ctx ends.
func (t *Tracker) followCluster(ctx context.Context) {
	for {
		select {
		case <-ctx.Done():
			return
		case <-t.cluster.Changes():
		}
		close(*t.clusterChanged.Swap(new(make(chan struct{}))))
		began := time.Now()
		t.scanning.Lock()
		// What one of these forks until it is dropped is dropped in its turn, by the event of that fork.
		for _, p := range t.rows() {
			if t.allows(p) {
				t.remind(p.pid)
			} else if t.mayTrace(p.pid, now) && !t.allows(t.read(p.pid, "", now, p.site)) {
				t.drop(p.pid)
			}
		}
		t.scanning.Unlock()
		t.rescan(ctx, false)
		sleep(ctx, min(restFactor*time.Since(began), t.pause))
	}
}

// describe makes a process's resource which, in a pod, leads to those that later knowledge gives.
func (t *Tracker) describe(p *process, runtime string) *span.Resource {
	version := t.cluster.Version()
	place := t.placeOf(p.site)
	latest := t.node.Resource(p.pid, p.id, place.Describe(), runtime)
	if t.cluster == nil || place.ID == "" {
		return latest
	}
	latest.Latest = func() (*span.Resource, bool) {
		if current := t.cluster.Version(); current != version {
			old := place
			if version, place = current, t.placeOf(p.site); place != old {
				next := t.node.Resource(p.pid, p.id, place.Describe(), runtime)
				if next.Service != latest.Service || !slices.Equal(next.Attrs, latest.Attrs) {
					latest = next
				}
			}
		}
		return latest, place.Awaited()
	}
	return latest
}
