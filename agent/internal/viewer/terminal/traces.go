package terminal

import (
	"encoding/hex"
	"fmt"
	"maps"
	"slices"
	"strconv"
	"strings"
	"time"

	"github.com/underspan/underspan/internal/printable"
	"github.com/underspan/underspan/internal/screen"
	"github.com/underspan/underspan/internal/span"
	"github.com/underspan/underspan/internal/traces"
	"github.com/underspan/underspan/internal/waterfall"
)

// shortID is how many digits of a trace's ID a list shows if the window is narrower than wideEnough.
const (
	shortID    = 12
	wideEnough = 140
)

// List draws a row for each trace. Lists that follow one another keep their columns in line, unless a name is long.
func List(p *screen.Page, list []traces.Summary, titles bool) {
	columns := []screen.Column{
		{Title: "TRACE"}, {Title: "START", Spare: 3}, {Title: "DURATION", Right: true}, {Title: "SPANS", Right: true, Spare: 4},
		{Title: "ERRORS", Right: true, Spare: 1}, {Title: "SERVICE", Width: 12, Least: 8, Spare: 2},
		{Title: "REQUEST", Width: 16, Least: 12}, {Title: "MOST TIME IN", Least: 16, Spare: 5},
	}
	rows := make([][]screen.Cell, len(list))
	for i, t := range list {
		id, name, failures := printable.Escape(t.ID), t.Name, screen.Cell{Text: "0", Style: screen.Faint}
		if p.Width < wideEnough {
			id = id[:min(len(id), shortID)]
		}
		if !strings.ContainsAny(name, " /") {
			name = strings.TrimSpace(name + " " + t.Detail)
		}
		if t.Late > 0 {
			name += fmt.Sprintf(" (+%d after response)", t.Late)
		}
		if t.Errors > 0 {
			failures = screen.Cell{Text: strconv.Itoa(t.Errors), Style: screen.Red}
		}
		rows[i] = []screen.Cell{
			{Text: id}, {Text: t.Start.Local().Format(time.TimeOnly)}, {Text: screen.Duration(t.Duration)}, {Text: strconv.Itoa(t.SpanCount)},
			failures, {Text: printable.Escape(span.Qualified(t.Namespace, t.Service)), Style: screen.Cyan}, {Text: printable.Escape(name)},
			{Text: printable.Escape(span.Qualified(t.Longest.Namespace, t.Longest.Service) + " " + t.Longest.Name)},
		}
	}
	p.Table(columns, rows, titles)
}

// Trace draws the waterfall, and what explains it.
func Trace(p *screen.Page, t *traces.Trace) {
	origin := t.Start.UnixNano()
	rows := make([]waterfall.Row, len(t.Spans))
	for i := range t.Spans {
		s := &t.Spans[i]
		rows[i] = waterfall.NewRow(rebuild(s, origin))
		rows[i].Self = s.Self
		for _, stretch := range s.Path {
			rows[i].Path = append(rows[i].Path, [2]int64{origin + int64(stretch[0]), origin + int64(stretch[1])})
		}
		if n, _ := s.Attributes.Number(span.Retransmissions); n > 0 {
			rows[i].Note = fmt.Sprint(n, " resent")
		}
	}
	var id span.TraceID
	decode(id[:], t.ID)
	waterfall.Draw(p, id, rows, true)

	for _, f := range t.Findings {
		if f.Span < 0 || f.Span >= len(t.Spans) {
			continue
		}
		s, style, text := &t.Spans[f.Span], screen.Plain, f.Text+": "
		if f.Duration > 0 {
			text += fmt.Sprintf("%s (%.0f%%) in ", screen.Duration(f.Duration), 100*f.Duration.Seconds()/t.Duration.Seconds())
		}
		if text += span.Qualified(s.Namespace, s.Service) + ", " + s.Name; f.Kind == traces.FoundFailure {
			style, text = screen.Red, strings.TrimSuffix(text+", "+s.Status, ", ")
		}
		p.Paragraph(style, printable.Escape(text))
	}
	if t.Partial {
		p.Paragraph(screen.Yellow, "Spans may be missing: some from that time have made room for newer ones.")
	}
}

func rebuild(s *traces.Span, origin int64) *span.Span {
	out := &span.Span{
		Kind: span.KindNamed(s.Kind), Failed: s.Failed, Name: s.Name, Start: origin + int64(s.Offset), End: origin + int64(s.Offset+s.Duration),
		Resource: &span.Resource{Service: span.Qualified(s.Namespace, s.Service)}, Links: make([]span.Link, len(s.Links)),
	}
	decode(out.ID[:], s.ID)
	decode(out.Parent[:], s.Parent)
	for i, l := range s.Links {
		decode(out.Links[i].TraceID[:], l.Trace)
	}
	out.Attrs = attrsOf(s.Attributes)
	for _, e := range s.Events {
		out.Events = append(out.Events, span.Event{Name: e.Name, Time: origin + int64(e.Offset), Attrs: attrsOf(e.Attributes)})
	}
	return out
}

// attrsOf keeps integers, and makes text of all else.
func attrsOf(values traces.Attributes) (attrs []span.Attr) {
	for _, key := range slices.Sorted(maps.Keys(values)) {
		if n, ok := values.Number(key); ok {
			attrs = append(attrs, span.Int(key, n))
		} else {
			attrs = append(attrs, span.String(key, fmt.Sprint(values[key])))
		}
	}
	return attrs
}

// decode leaves id as it is if there are no digits.
func decode(id []byte, digits string) {
	if raw, err := hex.DecodeString(digits); err == nil {
		copy(id, raw)
	}
}
