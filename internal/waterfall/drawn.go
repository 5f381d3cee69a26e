package waterfall

import (
	"slices"

	"github.com/underspan/underspan/internal/span"
)

// maxDrawn is how many rows Drawn remembers.
const maxDrawn = 8192

// Drawn remembers the latest requests that have been drawn, so that work after a response can be drawn below its request.
// The zero value is ready. It is not safe for concurrent use.
type Drawn struct {
	// ring has the oldest at next, once it is full.
	ring  []drawnRow
	next  int
	index map[drawnKey]int
}

type drawnKey struct {
	trace span.TraceID
	id    span.ID
}

type drawnRow struct {
	trace span.TraceID
	Row
}

// Remember keeps those rows of a trace that can be the parent of a call.
func (d *Drawn) Remember(trace span.TraceID, rows []Row) {
	for i := range rows {
		if rows[i].earlier || rows[i].kind.Outgoing() {
			continue
		}
		if d.index == nil {
			d.index = map[drawnKey]int{}
		}
		if len(d.ring) < maxDrawn {
			d.ring = append(d.ring, drawnRow{})
		}
		slot := &d.ring[d.next]
		delete(d.index, drawnKey{slot.trace, slot.id})
		slot.trace, slot.Row = trace, rows[i]
		slot.earlier, slot.events = true, nil
		d.index[drawnKey{trace, slot.id}], d.next = d.next, (d.next+1)%maxDrawn
	}
}

// Complete appends the parents that rows lack and that have been drawn. It reports whether every parent of the same
// process is there now. One that is not is sure to follow, unless it has been forgotten.
func (d *Drawn) Complete(trace span.TraceID, rows []Row) (_ []Row, complete bool) {
	if !slices.ContainsFunc(rows, func(r Row) bool { return r.localParent }) {
		return rows, true
	}
	known, complete := indexByID(rows), true
	for i := 0; i < len(rows); i++ { // It grows.
		parent := rows[i].parent
		if _, found := known[parent]; found || !rows[i].localParent {
			continue
		}
		if at, found := d.index[drawnKey{trace, parent}]; found {
			known[parent], rows = len(rows), append(rows, d.ring[at].Row)
		} else if !rows[i].earlier {
			complete = false
		}
	}
	return rows, complete
}
