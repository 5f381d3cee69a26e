// Package terminal draws the answers of `underspan top` and `underspan traces`.
package terminal

import (
	"cmp"
	"fmt"
	"slices"
	"strconv"
	"time"

	"github.com/underspan/underspan/internal/printable"
	"github.com/underspan/underspan/internal/screen"
	"github.com/underspan/underspan/internal/span"
	"github.com/underspan/underspan/internal/traces"
)

var topColumns = []screen.Column{
	{Title: "SERVICE", Least: 8}, {Title: "ROUTE", Least: 12}, {Title: "REQ/S", Right: true, Spare: 1},
	{Title: "ERRORS", Right: true, Spare: 2}, {Title: "P50", Right: true, Spare: 3}, {Title: "P99", Right: true},
	{Title: "MAX", Right: true, Spare: 5}, {Title: "COUNT", Right: true, Spare: 4},
}

type routeRow struct {
	service string
	traces.Route
}

// Orders are the ways to sort Top, each with the highest first.
var Orders = map[string]func(traces.Stats) float64{
	"rate":   func(s traces.Stats) float64 { return s.Rate },
	"errors": errorShare,
	"p50":    func(s traces.Stats) float64 { return s.P50.Seconds() },
	"p99":    func(s traces.Stats) float64 { return s.P99.Seconds() },
}

func errorShare(s traces.Stats) float64 { return float64(s.Errors) / float64(max(s.Requests, 1)) }

// Top draws a row for each route, in at most the given number of lines if that is not 0.
func Top(p *screen.Page, o *traces.Overview, order func(traces.Stats) float64, lines int) {
	var routes []routeRow
	for _, service := range o.Services {
		for _, route := range service.Routes {
			routes = append(routes, routeRow{span.Qualified(service.Namespace, service.Name), route})
		}
	}
	slices.SortStableFunc(routes, func(a, b routeRow) int { return cmp.Compare(order(b.Stats), order(a.Stats)) })
	p.Paragraph(screen.Bold, fmt.Sprintf("%s  last %s  %s", o.To.Local().Format(time.TimeOnly),
		o.To.Sub(o.From).Round(time.Second), screen.Count(len(o.Services), "service")))
	if len(routes) == 0 {
		p.Paragraph(screen.Plain, "No requests. `underspan status` shows which processes are traced.")
		return
	}
	shown := routes
	if room := lines - 2; lines > 0 && len(routes) > room {
		shown = routes[:max(room-1, 1)]
	}
	rows := make([][]screen.Cell, len(shown))
	for i, r := range shown {
		name, failures := printable.Escape(r.Name), screen.Cell{Text: "0", Style: screen.Faint}
		if r.Outgoing {
			name = "→ " + name
		}
		if r.Errors > 0 {
			failures = screen.Cell{Text: percent(errorShare(r.Stats)), Style: screen.Red}
		}
		rows[i] = []screen.Cell{
			{Text: printable.Escape(r.service), Style: screen.Cyan}, {Text: name}, {Text: rate(r.Rate)}, failures,
			{Text: screen.Duration(r.P50)}, {Text: screen.Duration(r.P99)}, {Text: screen.Duration(r.Max)},
			{Text: strconv.FormatUint(r.Requests, 10)},
		}
	}
	p.Table(topColumns, rows, true)
	if len(shown) < len(routes) {
		p.Paragraph(screen.Faint, fmt.Sprint("and ", len(routes)-len(shown), " more"))
	}
}

func rate(perSecond float64) string {
	switch {
	case perSecond >= 100:
		return fmt.Sprintf("%.0f", perSecond)
	case perSecond >= 1:
		return fmt.Sprintf("%.1f", perSecond)
	}
	return fmt.Sprintf("%.2g", perSecond)
}

// percent takes a share that is above 0.
func percent(share float64) string {
	if share < 0.001 {
		return "<0.1%"
	}
	return fmt.Sprintf("%.1f%%", 100*share)
}
