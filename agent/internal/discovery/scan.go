package discovery

import (
	"context"
	"fmt"
	"slices"
	"sync"
	"time"

	"github.com/underspan/underspan/agent/internal/proc"
)

const (
	// maxPasses bounds how often one scan lists the processes.
	maxPasses = 8
	// scanPause keeps a ring that overflows again and again from causing scans back to back.
	scanPause = time.Second
	// restFactor is how many times longer than a search for descendants the pause after it is, up to
	// scanPause.
	restFactor = 50
)

// Run selects what runs already, calls ready, and then scans again whenever Handle asks for it, until
// ctx ends. The kernel's hooks must be in place before, so that no process falls between the two.
func (t *Tracker) Run(ctx context.Context, ready func()) error {
	if err := t.scan(ctx, t.selection.Load().PIDs, true); err != nil || ctx.Err() != nil {
		return err
	}
	ready()
	if t.cluster != nil {
		t.warnOfFencedPIDs()
		var following sync.WaitGroup
		defer following.Wait()
		following.Go(func() { t.followCluster(ctx) })
	}
	for {
		select {
		case <-ctx.Done():
			return nil
		case <-t.stale:
			t.resync(ctx)
		case <-t.forked:
			began := time.Now()
			t.rescan(ctx, false)
			sleep(ctx, min(restFactor*time.Since(began), t.pause))
		}
	}
}

// resync makes up for lost events.
func (t *Tracker) resync(ctx context.Context) {
	ended := slices.DeleteFunc(t.rows(), func(p *process) bool { return t.isTraced(p.pid) })
	t.rescan(ctx, true)
	sleep(ctx, t.pause)
	// Only now, because their last events may still have been in the ring.
	for _, p := range ended {
		if ctx.Err() == nil && !t.isTraced(p.pid) && t.replace(p.pid, p, nil) {
			t.kernel.Detach(p.pid)
		}
	}
}

// rescan leaves out the PIDs: the kernel remembers those that still run, and the others may be reused.
func (t *Tracker) rescan(ctx context.Context, afresh bool) {
	if err := t.scan(ctx, nil, afresh); err != nil {
		t.log.Warn("some processes may go untraced", "error", err)
	}
}

// scan adds every process that is selected. If afresh is set it also looks for listeners, and reads
// known processes again. A process may fork after it was listed and before it is selected, unseen by
// both, so the scan goes on until a pass finds nothing new.
func (t *Tracker) scan(ctx context.Context, roots []uint32, afresh bool) error {
	t.scanning.Lock()
	defer t.scanning.Unlock()
	tried := map[uint32]bool{}
	isRoot := func(pid uint32) bool { return slices.Contains(roots, pid) || t.kernel.Selected(pid) }
	for range maxPasses {
		running, err := proc.List(t.selection.Load().Fence)
		if err != nil {
			return fmt.Errorf("list the running processes: %w", err)
		}
		found := false
		for _, pid := range t.choose(running, isRoot, afresh) {
			if ctx.Err() != nil {
				return nil
			}
			if !tried[pid] && (afresh || t.lookup(pid) == nil || t.cluster != nil && !t.kernel.Selected(pid)) {
				tried[pid] = true
				found = t.Add(pid) || found
			}
		}
		if !found {
			break
		}
		afresh = false
	}
	return nil
}

// choose returns the selected ones among running. Some may be listed twice.
func (t *Tracker) choose(running []uint32, isRoot func(uint32) bool, withListeners bool) []uint32 {
	selection := t.selection.Load()
	if selection.Everything {
		return running
	}
	var listeners, chosen []uint32
	if withListeners {
		listeners = proc.Listeners(running, selection.Ports)
	}
	children := map[uint32][]uint32{}
	for _, pid := range running {
		stat, err := proc.ReadStat(pid)
		if err != nil || !stat.Live || t.isOwn(pid, stat) {
			continue
		}
		children[stat.Parent] = append(children[stat.Parent], pid)
		if isRoot(pid) || slices.Contains(listeners, pid) && stat.Comm != socketManager ||
			len(selection.Exes) > 0 && selection.matches(proc.Exe(pid), stat.Comm) {
			chosen = append(chosen, pid)
		}
	}
	for i := 0; i < len(chosen); i++ {
		parent := chosen[i]
		chosen = append(chosen, slices.DeleteFunc(children[parent], func(child uint32) bool { return !t.together(parent, child) })...)
		delete(children, parent)
	}
	return chosen
}

// request asks Run for a scan, unless one of that kind is due already.
func request(scan chan<- struct{}) {
	select {
	case scan <- struct{}{}:
	default:
	}
}

func sleep(ctx context.Context, d time.Duration) {
	select {
	case <-ctx.Done():
	case <-time.After(d):
	}
}
