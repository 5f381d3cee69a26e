// Package waterfall draws a trace for a terminal.
package waterfall

import (
	"cmp"
	"fmt"
	"strconv"
	"strings"
	"time"

	"github.com/underspan/underspan/internal/printable"
	"github.com/underspan/underspan/internal/screen"
	"github.com/underspan/underspan/internal/span"
)

// Widths of the columns, in cells.
const (
	minService    = 7
	maxService    = 24
	minOutcome    = 5
	maxOutcome    = 32
	durationWidth = 8
	minLabel      = 16
	minBar        = 10
	maxBar        = 40
	linkDigits    = 8
)

const lateNote = "after response"

// line is a row's text, escaped.
type line struct{ service, label, outcome string }

// layout is the width of each column. The self time and the bar may have none.
type layout struct{ service, label, outcome, self, bar int }

// Draw adds one trace, which has at least one row, and an empty line. An analysed one has titles, self times and the
// critical path.
func Draw(p *screen.Page, id span.TraceID, rows []Row, analysed bool) {
	nodes := tree(rows)
	lines := make([]line, len(nodes))
	var w layout
	if analysed {
		w = layout{service: len("SERVICE"), label: len("SPAN"), outcome: len("STATUS"), self: durationWidth}
	}
	for i, n := range nodes {
		l := line{printable.Escape(n.service), n.label(), strings.TrimSpace(n.outcome() + " " + n.Note)}
		if n.late {
			l.outcome += " " + lateNote
		}
		w.service, w.label = max(w.service, screen.Cells(l.service)), max(w.label, screen.Cells(l.label))
		w.outcome, lines[i] = max(w.outcome, screen.Cells(l.outcome)), l
		for _, e := range n.eventLines() {
			w.label = max(w.label, screen.Cells(n.eventLabel(e)))
		}
	}
	w.fit(p.Width)
	x := newAxis(nodes, w.bar)

	heading(p, id, nodes, x, analysed)
	if analysed {
		w.text(p, screen.Bold, screen.Bold, line{"SERVICE", "SPAN", "STATUS"}, "TOTAL", "SELF")
		if legend := "█ critical path"; w.bar >= screen.Cells(legend) {
			p.Column(screen.Faint, legend)
		}
		p.WriteByte('\n')
	}
	for i, n := range nodes {
		textStyle, barStyle := n.styles()
		w.text(p, screen.Cyan, textStyle, lines[i], screen.Duration(time.Duration(n.end-n.start)), screen.Duration(n.Self))
		x.bar(p, barStyle, n, analysed)
		p.WriteByte('\n')
		for _, e := range n.eventLines() {
			w.text(p, screen.Plain, screen.Yellow, line{label: n.eventLabel(e)}, "", "")
			x.point(p, screen.Yellow, e.time)
			p.WriteByte('\n')
		}
	}
	p.WriteByte('\n')
}

// heading counts only the spans that have not been drawn before.
func heading(p *screen.Page, id span.TraceID, nodes []node, x axis, analysed bool) {
	var spans, failed, late int
	for _, n := range nodes {
		if n.earlier {
			continue
		}
		if spans++; n.failed {
			failed++
		}
		if n.late {
			late++
		}
	}
	noun := "span"
	if spans < len(nodes) {
		noun = "more span"
	}
	p.Paint(screen.Bold, "trace "+id.String())
	if analysed && p.Width < 80 {
		p.WriteByte('\n')
	}
	p.Column(screen.Plain, strings.Join([]string{
		time.Unix(0, x.start).Format("15:04:05.000"), screen.Duration(time.Duration(x.end - x.start)), screen.Count(spans, noun),
	}, screen.Gap))
	if failed > 0 {
		p.Column(screen.Red, screen.Count(failed, "error"))
	}
	p.WriteByte('\n')
	if late > 0 {
		p.Line(screen.Plain, fmt.Sprintf("%s %s after the response, until %s from the start",
			lateMark, screen.Count(late, "span"), screen.Duration(time.Duration(x.lateEnd-x.start))))
	}
}

func (n node) styles() (text, bar screen.Style) {
	switch {
	case n.earlier:
		return screen.Faint, screen.Faint
	case n.failed:
		return screen.Red, screen.Red
	case n.Note != "":
		return screen.Yellow, screen.Blue
	}
	return screen.Plain, screen.Blue
}

// passing turns the lines that lead to a row into those that pass under it.
var passing = strings.NewReplacer("├", "│", "└", " ")

func (n node) eventLabel(e event) string {
	return passing.Replace(n.branch) + eventMark + " " + printable.Escape(e.text)
}

// fit turns the widths that the text wants into those that a page has room for.
func (w *layout) fit(page int) {
	w.service, w.outcome, w.bar = min(max(w.service, 1), maxService), min(w.outcome, maxOutcome), minBar
	excess := func() int {
		sum := -page
		for _, width := range []int{w.service, w.label, w.outcome, durationWidth, w.self, w.bar} {
			if width > 0 {
				sum += len(screen.Gap) + width
			}
		}
		return sum
	}
	shrink := func(width *int, least int) { *width = max(*width-max(excess(), 0), min(*width, least)) }
	drop := func(width *int) {
		if excess() > 0 {
			*width = 0
		}
	}
	wanted := max(w.label, 1)
	shrink(&w.label, minLabel)
	shrink(&w.outcome, minOutcome)
	shrink(&w.service, minService)
	drop(&w.bar)
	drop(&w.self)
	if w.label = max(min(w.label-excess(), wanted), 1); w.bar > 0 {
		w.bar = min(w.bar-excess(), maxBar)
	}
}

func (w *layout) text(p *screen.Page, serviceStyle, style screen.Style, l line, total, self string) {
	p.Column(serviceStyle, screen.Fit(l.service, w.service))
	p.Column(style, screen.Fit(l.label, w.label))
	p.Column(style, screen.Fit(l.outcome, w.outcome))
	if style != screen.Bold {
		style = screen.Plain
	}
	p.Column(style, fmt.Sprintf("%*s", durationWidth, total))
	if w.self > 0 {
		p.Column(style, fmt.Sprintf("%*s", w.self, self))
	}
}

func (n node) label() string {
	label := n.branch
	switch n.kind {
	case span.Client, span.Producer:
		label += "→ "
	case span.Consumer:
		label += "← "
	}
	if n.system != "" {
		label += printable.Escape(n.system) + ": "
	}
	label += printable.Escape(n.name)
	if n.target != "" {
		label += " " + printable.Escape(n.target)
	}
	if n.links > 0 {
		label += " ⇠ " + n.link.String()[:linkDigits]
	}
	if n.links > 1 {
		label += " +" + strconv.Itoa(n.links-1)
	}
	return label
}

// outcome is the status, or "-" if none was seen, and any error.
func (r *Row) outcome() string {
	status := cmp.Or(printable.Escape(r.status), "-")
	switch {
	case !r.failed:
		return status
	case r.flaw == "" || r.flaw == r.status:
		return status + " ERROR"
	}
	return status + " ERROR " + printable.Escape(r.flaw)
}
