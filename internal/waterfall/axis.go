package waterfall

import (
	"strings"
	"time"

	"github.com/underspan/underspan/internal/screen"
)

const (
	lateMark  = "▒"
	eventMark = "◆"
	// breakMark stands where the scale changes.
	breakMark = "┊"
)

// axis gives each time a cell. Work after a response can come thousands of times later than the request took, so the
// time past the request gets at most a quarter of the width.
type axis struct {
	// The request runs from start to end, and the work after responses until lateEnd.
	start, end, lateEnd int64
	// The first cells of width are for the time up to until, and any others for the rest.
	until        int64
	cells, width int
}

func newAxis(nodes []node, width int) axis {
	x := axis{start: nodes[0].start, end: nodes[0].end, lateEnd: nodes[0].start, cells: width, width: width}
	for _, n := range nodes {
		if x.start = min(x.start, n.start); n.late {
			x.lateEnd = max(x.lateEnd, n.end)
		} else {
			x.end = max(x.end, n.end)
		}
	}
	if x.until = max(x.end, x.lateEnd); x.until-x.end > (x.end-x.start)/3 {
		x.until, x.cells = x.end, width-width/4
	}
	return x
}

func (x axis) cell(at int64) int {
	if at <= x.until || x.cells == x.width {
		return scale(at-x.start, x.until-x.start, x.cells)
	}
	return x.cells + scale(at-x.until, x.lateEnd-x.until, x.width-x.cells)
}

// scale returns the cell, from 0 to width, that is nearest to part of whole.
func scale(part, whole int64, width int) int {
	if whole <= 0 {
		return 0
	}
	return int(min(max(float64(part)/float64(whole), 0), 1)*float64(width) + 0.5)
}

func (x axis) bar(p *screen.Page, style screen.Style, n node, analysed bool) {
	from := min(x.cell(n.start), x.width-1)
	to := max(x.cell(n.end), from+1)
	switch {
	case n.late:
		x.draw(p, style, from, to, strings.Repeat(lateMark, to-from))
	case analysed:
		x.draw(p, style, from, to, x.shade(n.Row, from, to))
	default:
		x.draw(p, style, from, to, strings.Repeat("█", to-from))
	}
}

// shade returns a bar that is solid on the critical path.
func (x axis) shade(r *Row, from, to int) string {
	shaded := []rune(strings.Repeat("░", to-from))
	for _, stretch := range r.Path {
		for at := max(x.cell(stretch[0]), from); at < min(x.cell(stretch[1]), to); at++ {
			shaded[at-from] = '█'
		}
	}
	// A span of one cell is too short for its stretches to fill that.
	if len(shaded) == 1 && len(r.Path) > 0 && r.Self*2 > time.Duration(r.end-r.start) {
		shaded[0] = '█'
	}
	return string(shaded)
}

func (x axis) point(p *screen.Page, style screen.Style, at int64) {
	from := min(x.cell(at), x.width-1)
	x.draw(p, style, from, from+1, eventMark)
}

// draw adds nothing if the axis has no width.
func (x axis) draw(p *screen.Page, style screen.Style, from, to int, marks string) {
	if x.width == 0 {
		return
	}
	p.Column(screen.Faint, x.blank(0, from))
	p.Paint(style, marks)
	p.Paint(screen.Faint, x.blank(to, x.width))
}

func (x axis) blank(from, to int) string {
	if from <= x.cells && x.cells < to {
		return strings.Repeat("·", x.cells-from) + breakMark + strings.Repeat("·", to-x.cells-1)
	}
	return strings.Repeat("·", to-from)
}
