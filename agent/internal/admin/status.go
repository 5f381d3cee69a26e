package admin

import (
	"cmp"
	"fmt"
	"io"
	"maps"
	"slices"
	"strconv"
	"strings"

	"github.com/underspan/underspan/agent/internal/discovery"
	"github.com/underspan/underspan/agent/internal/discovery/kube"
	"github.com/underspan/underspan/agent/internal/display"
	"github.com/underspan/underspan/agent/internal/sampling"
	"github.com/underspan/underspan/internal/report"
)

// Status is the body of GET /status.
type Status struct {
	Version       string              `json:"version"`
	Hooks         string              `json:"hooks"`
	Destination   string              `json:"destination"`
	Features      []report.Feature    `json:"features"`
	Processes     []discovery.Process `json:"processes"`
	SpansExported uint64              `json:"spans_exported"`
	Losses        report.Losses       `json:"losses"`
	Parents       report.Parents      `json:"parents"`
	Samplers      []sampling.Status   `json:"samplers"`
	Config        Config              `json:"config"`
	// ExportProblems has a line for each destination whose latest attempt failed.
	ExportProblems []string `json:"export_problems,omitempty"`
	// Kubernetes is nil if it is off.
	Kubernetes *kube.Status `json:"kubernetes,omitempty"`
}

// Config is the state of the settings.
type Config struct {
	// File is "" if there is none.
	File      string `json:"file"`
	Tracing   bool   `json:"tracing"`
	Injection bool   `json:"injection"`
	// Reloads counts those that were applied, and Refused the others.
	Reloads uint64 `json:"reloads"`
	Refused uint64 `json:"refused"`
	// Error says why the latest was refused, if it was.
	Error string `json:"error,omitempty"`
	// RestartNeeded lists the keys whose changes wait for one.
	RestartNeeded []string `json:"restart_needed,omitempty"`
}

func (c Config) addRows(page *display.Page) {
	state := map[bool]string{true: "on", false: "OFF"}
	page.Row("Tracing", state[c.Tracing])
	page.Row("Injection", state[c.Injection])
	if c.File != "" {
		page.Row("Configuration", fmt.Sprintf("%s (reloads: %d, refused: %d)", c.File, c.Reloads, c.Refused))
	}
	if c.Error != "" {
		page.Row("", "REFUSED, so the old settings stay in force: "+c.Error)
	}
	if len(c.RestartNeeded) > 0 {
		page.Row("Restart needed for", strings.Join(c.RestartNeeded, ", "))
	}
}

// Print writes the status as tables.
func (s *Status) Print(w io.Writer) error {
	var page display.Page
	page.Table("Version", s.Version)
	page.Row("Hooks", s.Hooks)
	page.Row("Destination", s.Destination)
	for _, problem := range s.ExportProblems {
		page.Row("", "FAILING at "+problem)
	}
	s.Config.addRows(&page)
	if k := s.Kubernetes; k != nil {
		page.Row("Kubernetes", fmt.Sprintf("node %s, API server %s", k.Node, k.Server))
		for _, watch := range k.Watches {
			page.Row("", watch.String())
		}
	}
	page.Row("Spans exported", strconv.FormatUint(s.SpansExported, 10))
	page.Row("Calls linked", s.Parents.String())
	page.Row("Requests lost", Summary(s.Losses.Requests))
	page.Row("Faults", Summary(s.Losses.Faults))

	if len(s.Processes) == 0 {
		page.Table("No process is traced: nothing that runs matches the agent's selectors.")
	} else {
		page.Table("PID", "SERVICE", "RUNTIME", "LINKED", "CARRIER", "WHY")
	}
	for i := range s.Processes {
		addProcess(&page, &s.Processes[i])
	}
	if len(s.Samplers) > 0 {
		page.Table("SERVICE", "SAMPLER", "IN FORCE")
	}
	for _, sampler := range s.Samplers {
		page.Row(sampler.Service, sampler.Sampler, sampler.Detail())
		if sampler.Note != "" {
			page.Row("", "", "note: "+sampler.Note)
		}
	}
	page.Features(s.Features)
	return page.Print(w)
}

func addProcess(page *display.Page, p *discovery.Process) {
	// An agent of the first release has no recent counts. Until there are calls, the carrier is the one to be expected.
	linked, carrier := cmp.Or(p.Recent.Parents, p.Parents), cmp.Or(p.Recent.Carriers.String(), p.Carrier)
	why := p.Why
	if p.Carrier == "header" && p.Recent.Carriers.Header < p.Recent.Carriers.Calls() {
		why = "it can get headers, but not every call has"
	}
	page.Row(strconv.FormatUint(uint64(p.PID), 10), p.Service, p.Runtime, linked.String(), carrier, why)
	add := func(label, text string) {
		if text != "" {
			page.Row("", "", "", "", "", label+": "+text)
		}
	}
	add("pod", p.Pod)
	add("note", p.Note)
	add("remedy", p.Remedy)
	if p.SDK {
		add("note", "exports through its own SDK, so its requests feed only the metrics")
	}
	for _, limit := range p.Limits {
		add("limit", limit.What)
		add("remedy", limit.Remedy)
	}
}

// None is the Summary of counts that are all zero.
const None = "none"

// Summary lists the counts that are not zero, as in "3 export_failed, 1 ring_full".
func Summary(counts map[string]uint64) string {
	var parts []string
	for _, reason := range slices.Sorted(maps.Keys(counts)) {
		if n := counts[reason]; n > 0 {
			parts = append(parts, fmt.Sprint(n, " ", reason))
		}
	}
	if len(parts) == 0 {
		return None
	}
	return strings.Join(parts, ", ")
}
