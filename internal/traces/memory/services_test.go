package memory

import (
	"fmt"
	"testing"

	"github.com/underspan/underspan/internal/span"
	"github.com/underspan/underspan/internal/traces"
)

func TestNamespacesTellServicesApart(t *testing.T) {
	for _, room := range []int{MinSize, 0} { // for resources
		f := newFixture(t, MinSize)
		f.sources.room = room
		f.resources["p"] = &span.Resource{Service: "api", Attrs: []span.Attr{span.String("k8s.namespace.name", "x"), span.String("service.namespace", "prod")}}
		f.resources["s"] = &span.Resource{Service: "api", Attrs: []span.Attr{span.String("k8s.namespace.name", "staging")}}
		f.add(f.span(1, 1, 0, "p GET /", 0, 1), failed(f.span(2, 2, 0, "s GET /", 1, 2)), f.span(3, 3, 0, "api GET /", 2, 3))

		var rows, edges []string
		for _, s := range f.Overview(0, false).Services {
			rows = append(rows, fmt.Sprint(s.Namespace, "/", s.Name, " ", s.Requests, s.Errors))
		}
		m := f.Map()
		for _, e := range m.Edges {
			edges = append(edges, fmt.Sprint(m.Nodes[e.To].Namespace, "/", m.Nodes[e.To].Name, " ", e.Calls, e.Errors))
		}
		want := []string{"/api 1 0", "prod/api 1 0", "staging/api 1 1"}
		equal(t, "services", rows, want)
		equal(t, "edges", edges, want)
		for asked, want := range map[string]string{"api": "321", "prod/api": "1", "staging/api": "2", "/api": "3", "x/api": "", "prod": ""} {
			got := ""
			for _, trace := range f.Search(traces.Query{Service: asked}).Traces {
				got += trace.ID[31:]
			}
			equal(t, asked, got, want)
		}
		trace := f.Trace(traceID(2))
		equal(t, "the trace", []string{trace.Service, trace.Namespace, trace.Longest.Namespace, trace.Spans[0].Namespace, trace.Services[0]},
			[]string{"api", "staging", "staging", "staging", "api"})
	}
}

func TestNoServiceOrDirectionTakesAllRows(t *testing.T) {
	f := newFixture(t, MinSize)
	flood := func(format string, n int) {
		for i := range n {
			f.Add(failed(f.span(1, 1, 0, fmt.Sprintf(format, i), 0, 1)), true, false)
		}
	}
	flood("gitea >SELECT table%d", 2000)
	flood("gitea GET /%d", 300)
	flood("scanned GET /%d", 1000)
	flood("late GET /%d", ownRoutes)
	flood("late >GET /%d", ownRoutes+1)

	got := map[string]int{}
	for _, s := range f.Overview(0, false).Services {
		for _, r := range s.Routes {
			if key := s.Name + map[bool]string{true: " calls"}[r.Outgoing]; r.Name == other {
				got[key+" other"] = int(r.Errors)
			} else {
				got[key]++
			}
		}
	}
	equal(t, "rows", got, map[string]int{
		"gitea calls": 512, "gitea calls other": 1488, "gitea": 300, "scanned": 212, "scanned other": 788,
		"late": ownRoutes, "late calls": ownRoutes, "late calls other": 1,
	})
	equal(t, "the fault", f.Overflowed(), uint64(1488+788+1))

	f.Add(f.span(1, 1, 0, "late GET /", 2_000_000, 2_000_000), true, false)
	f.Add(f.span(1, 1, 0, "late GET /", 3_000_000, 3_000_000), true, false)
	equal(t, "rows once the others are idle", []int{f.counts.byDirection[false], f.counts.byDirection[true], len(f.counts.bySide)}, []int{1, 0, 1})
}
