package terminal

import (
	"strings"
	"testing"
	"time"

	"github.com/underspan/underspan/internal/screen"
	"github.com/underspan/underspan/internal/span"
	"github.com/underspan/underspan/internal/traces"
)

func TestNothingIsWiderThanTheWindow(t *testing.T) {
	long := strings.Repeat("界x\x1b", 30)
	stats := traces.Stats{Requests: 1e9, Errors: 1, Rate: 12345, P50: time.Millisecond, P99: time.Hour}
	summary := traces.Summary{ID: strings.Repeat("a", 32), Service: long, Name: long, Duration: time.Second, Errors: 1}
	trace := &traces.Trace{Summary: summary, Findings: []traces.Finding{{Text: "Most", Duration: time.Second}, {Span: 9}}, Spans: []traces.Span{
		{ID: "01", Service: long, Name: long, Duration: time.Second, Attributes: map[string]any{span.Retransmissions: int64(3)}},
	}}
	for width := 40; width <= 200; width++ {
		p := &screen.Page{Width: width}
		Top(p, &traces.Overview{Services: []traces.Service{{Name: long, Routes: []traces.Route{{Name: long, Stats: stats}}}}}, errorShare, 0)
		List(p, []traces.Summary{summary}, true)
		Trace(p, trace)
		for line := range strings.Lines(p.String()) {
			if screen.Cells(line)-1 > width || strings.Contains(line, "\x1b") {
				t.Fatalf("in a window of %d: %q", width, line)
			}
		}
		if width == 200 && (!strings.Contains(p.String(), "3 resent") || !strings.Contains(p.String(), "<0.1%")) {
			t.Errorf("got\n%s", p)
		}
	}
}

func TestTopFitsTheHeight(t *testing.T) {
	service := traces.Service{Name: "shop"}
	for i, name := range strings.Fields("a b c d e f") {
		service.Routes = append(service.Routes, traces.Route{Name: "/" + name, Stats: traces.Stats{P99: time.Duration(i)}})
	}
	p := &screen.Page{Width: 80}
	Top(p, &traces.Overview{Services: []traces.Service{service}}, Orders["p99"], 5)
	lines := strings.Split(strings.TrimSpace(p.String()), "\n")
	if len(lines) != 5 || !strings.Contains(lines[2], "/f") || lines[4] != "and 4 more" {
		t.Errorf("got\n%s", p)
	}
}
