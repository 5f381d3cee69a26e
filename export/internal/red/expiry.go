package red

import (
	"iter"
	"maps"

	"github.com/underspan/underspan/internal/span"
)

// KeepWhileRunning keeps the idle series of the services whose processes running yields. It is called now and then,
// from the goroutine of Expire.
func (m *Metrics) KeepWhileRunning(running iter.Seq[*span.Resource]) {
	m.locked(func() { m.running = running })
}

// sweep removes the series that were last used before a time, unless their service lives and their table has room.
// A service lives if one of its processes runs, or another of its series is in use.
func (m *Metrics) sweep(before tick) {
	alive, anyIdle := map[string]bool{}, false
	tables := m.currentTables()
	var running iter.Seq[*span.Resource]
	for _, t := range tables {
		m.locked(func() {
			running = m.running
			for _, s := range t.list() {
				if s.used < before {
					anyIdle = true
				} else if alive[s.owner] = true; s.target != nil {
					alive[s.target.job] = true
				}
			}
		})
	}
	if !anyIdle {
		return
	}
	if running != nil {
		for r := range running {
			t := newTarget(r)
			alive[t.key], alive[t.job] = true, true
		}
	}
	for _, t := range tables {
		m.locked(func() {
			t.last = nil
			removeIdle(t.series, t.limit, before, alive)
			removeIdle(t.overflows, overflowRoom[byOutcome], before, alive)
		})
	}
}

func removeIdle(all map[string]*series, room int, before tick, alive map[string]bool) {
	full := len(all) >= room
	maps.DeleteFunc(all, func(_ string, s *series) bool {
		s.removed = s.used < before && (full || !alive[s.owner])
		return s.removed
	})
}
