package discovery

import (
	"cmp"
	"context"
	"fmt"
	"slices"

	"github.com/underspan/underspan/agent/internal/proc"
)

// Reselect replaces the selection by one with the same fence, once Run is ready. If it is refused, the old
// one stands.
func (t *Tracker) Reselect(ctx context.Context, next Selection) error {
	old := t.selection.Load()
	// The others were checked before. They may have ended since, and their IDs gone to strangers.
	added := without(next.PIDs, old.PIDs)
	if err := t.checkPIDs(added); err != nil {
		return err
	}
	if err := t.kernel.Select(next.ForKernel()); err != nil {
		return err
	}
	t.scanning.Lock()
	t.selection.Store(&next)
	var err error
	if !next.covers(old) {
		err = t.prune(next.PIDs)
	}
	t.scanning.Unlock()
	if err = cmp.Or(err, t.scan(ctx, added, true)); err != nil {
		t.log.Warn("the traced processes may not be those that are selected", "error", err)
	}
	return nil
}

// covers reports whether s has every selector of other.
func (s Selection) covers(other *Selection) bool {
	return s.Everything || !other.Everything &&
		len(without(other.PIDs, s.PIDs))+len(without(other.Ports, s.Ports))+len(without(other.Exes, s.Exes)) == 0
}

// prune drops the processes that an agent started now would not select. One may fork until it is dropped, so
// this goes on until a pass drops nothing.
func (t *Tracker) prune(roots []uint32) error {
	t.narrowed.Store(true)
	// It forgets those that were dropped, once their last events have been read.
	defer request(t.stale)
	isRoot := func(pid uint32) bool { return slices.Contains(roots, pid) && t.kernel.Selected(pid) }
	for range maxPasses {
		running, err := proc.List(t.selection.Load().Fence)
		if err != nil {
			return fmt.Errorf("list the running processes: %w", err)
		}
		wanted := map[uint32]bool{}
		for _, pid := range t.choose(running, isRoot, true) {
			wanted[pid] = true
		}
		unwanted := slices.DeleteFunc(running, func(pid uint32) bool { return wanted[pid] || !t.kernel.Selected(pid) })
		if len(unwanted) == 0 {
			break
		}
		for _, pid := range unwanted {
			t.kernel.Deselect(pid)
		}
	}
	return nil
}

func without[T comparable](list, others []T) []T {
	return slices.DeleteFunc(slices.Clone(list), func(item T) bool { return slices.Contains(others, item) })
}
