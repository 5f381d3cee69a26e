package main

import (
	"cmp"
	"fmt"
	"io"
	"maps"
	"runtime"
	"slices"
	"strings"
	"text/tabwriter"
	"time"

	"github.com/prometheus/procfs"
	"golang.org/x/sys/unix"
)

func (s sample) microsPerRequest(cpu time.Duration) float64 {
	return float64(cpu) / float64(time.Microsecond) / float64(s.requests)
}

func (s sample) cost() float64 { return s.microsPerRequest(s.serviceCPU + s.agentCPU) }

// machine describes what the figures are measured on.
func machine() string {
	var system unix.Utsname
	_ = unix.Uname(&system) // It fails only on a bad pointer.
	model := runtime.GOARCH
	if proc, err := procfs.NewDefaultFS(); err == nil {
		if cpus, err := proc.CPUInfo(); err == nil && len(cpus) > 0 {
			model = cmp.Or(cpus[0].ModelName, model)
		}
	}
	return fmt.Sprintf("Linux %s, %d cores of %s, %s.",
		unix.ByteSliceToString(system.Release[:]), runtime.NumCPU(), model, runtime.Version())
}

// quartileRounds is the number of rounds from which the outer quarters are left out of a spread.
const quartileRounds = 8

// spread formats the median and the spread of a figure over the rounds.
func (r *result) spread(decimals int, figure func(round int, s sample) float64) (median, withRange string) {
	var values []float64
	for round, s := range r.samples {
		values = append(values, figure(round, s))
	}
	slices.Sort(values)
	n := len(values)
	if values[n-1] == 0 {
		return "-", "-"
	}
	median = fmt.Sprintf("%.*f", decimals, (values[(n-1)/2]+values[n/2])/2)
	if n >= quartileRounds {
		values = values[n/4 : n-n/4]
	}
	return median, fmt.Sprintf("%s [%.*f-%.*f]", median, decimals, values[0], decimals, values[len(values)-1])
}

func (s sample) uprobeHits() (perRequest float64) {
	for name, stats := range s.programs {
		if uprobePrograms.MatchString(name) {
			perRequest += float64(stats.RunCount) / float64(s.profiled)
		}
	}
	return perRequest
}

// printReport takes the untraced side first. A ratio is that of two runs in the same round.
func printReport(out io.Writer, name string, results []*result, programs bool) error {
	base := results[0].samples
	table := tabwriter.NewWriter(out, 0, 0, 2, ' ', 0)
	fmt.Fprintf(table, "\n%s\tCPU µs/request\tin agent\tCPU ratio\trequests/s\tratio\tp99 ms\tuprobes\tRSS MB\tmaps MB\tready s\n", name)
	for _, r := range results {
		median := func(decimals int, figure func(sample) float64) string {
			text, _ := r.spread(decimals, func(_ int, s sample) float64 { return figure(s) })
			return text
		}
		ranged := func(decimals int, figure func(int, sample) float64) string {
			_, text := r.spread(decimals, figure)
			return text
		}
		fmt.Fprintln(table, strings.Join([]string{
			r.name,
			ranged(1, func(_ int, s sample) float64 { return s.cost() }),
			median(2, func(s sample) float64 { return s.microsPerRequest(s.agentCPU) }),
			ranged(2, func(i int, s sample) float64 { return s.cost() / base[i].cost() }),
			median(0, func(s sample) float64 { return s.perSecond }),
			ranged(2, func(i int, s sample) float64 { return s.perSecond / base[i].perSecond }),
			ranged(1, func(_ int, s sample) float64 { return 1e3 * s.p99.Seconds() }),
			median(1, sample.uprobeHits),
			median(1, func(s sample) float64 { return float64(s.agentRSS) / 1e6 }),
			median(1, func(s sample) float64 { return float64(s.mapBytes) / 1e6 }),
			median(2, func(s sample) float64 { return s.ready.Seconds() }),
		}, "\t"))
	}
	for _, r := range results {
		if r.traces() {
			fmt.Fprintln(table, r.describeSpans())
		}
		last := r.samples[len(r.samples)-1]
		for _, program := range slices.Sorted(maps.Keys(last.programs)) {
			if stats := last.programs[program]; programs && 100*stats.RunCount >= last.profiled {
				fmt.Fprintf(table, "  %s\t%.2f runs\t%d ns a request\n", program,
					float64(stats.RunCount)/float64(last.profiled), stats.Runtime/time.Duration(last.profiled))
			}
		}
	}
	return table.Flush()
}

func (r *result) describeSpans() string {
	var due, received, counted uint64
	lost := map[string]uint64{}
	for _, s := range r.samples {
		due, received, counted = due+s.due, received+s.received, counted+s.counted
		for reason, n := range s.status.Losses.Requests {
			lost[reason] += n
		}
	}
	text := fmt.Sprintf("%s: %d spans received, of %d before sampling", r.name, received, due)
	if r.tracer == underspan {
		text += fmt.Sprintf("; %d in the metrics; lost: %s; hooks: %s", counted, describeLosses(lost), r.samples[0].status.Hooks)
	}
	return text
}

func describeLosses(lost map[string]uint64) string {
	var parts []string
	for _, reason := range slices.Sorted(maps.Keys(lost)) {
		if lost[reason] > 0 {
			parts = append(parts, fmt.Sprintf("%d %s", lost[reason], reason))
		}
	}
	if parts == nil {
		return "none"
	}
	return strings.Join(parts, ", ")
}
