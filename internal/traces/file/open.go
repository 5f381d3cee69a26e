package file

import (
	"cmp"
	"fmt"
	"os"
	"slices"
	"strings"
	"time"

	"github.com/underspan/underspan/internal/span"
	"github.com/underspan/underspan/internal/traces"
	"github.com/underspan/underspan/internal/traces/memory"
)

const (
	maxFileSpans = 500_000
	fileStore    = 1 << 30
)

// files is a store that knows where its spans came from.
type files struct {
	*memory.Store
	names    string
	warnings []string
}

func (f files) Overview(window time.Duration, charts bool) traces.Overview {
	o := f.Store.Overview(window, charts)
	o.File, o.Warnings = f.names, f.warnings
	return o
}

// Open reads trace files for the viewer. What could not be read is in the Overview's warnings. It is an error if
// there is no span at all.
func Open(otlp memory.Encoder, paths ...string) (traces.Source, error) {
	f := files{names: strings.Join(paths, ", ")}
	var spans []*span.Span
	total := 0
	keep := func(s *span.Span) {
		if total < maxFileSpans {
			spans = append(spans, s)
		}
		spans[total%maxFileSpans] = s
		total++
	}
	for _, path := range paths {
		warnings, err := readFile(path, keep)
		if err != nil {
			return nil, fmt.Errorf("cannot read traces: %w", err)
		}
		for _, warning := range warnings {
			f.warnings = append(f.warnings, path+": "+warning)
		}
	}
	if total == 0 {
		why := cmp.Or(strings.Join(f.warnings[:min(len(f.warnings), 1)], ""), f.names+" holds no spans")
		return nil, fmt.Errorf("%s; give a file of OTLP traces, as the file exporter or the Collector's writes", why)
	}
	if total > maxFileSpans {
		f.warnings = append(f.warnings, fmt.Sprintf("only the last %d of %d spans are shown", maxFileSpans, total))
	}

	slices.SortStableFunc(spans, func(a, b *span.Span) int { return cmp.Compare(a.End, b.End) })
	first, last := time.Unix(0, spans[0].End), time.Unix(0, spans[len(spans)-1].End)
	step := (last.Sub(first) / (memory.Steps - 2)).Truncate(time.Second) + time.Second
	var err error
	f.Store, err = memory.New(memory.Options{Size: fileStore, OTLP: otlp, Now: func() time.Time { return last }, Since: first, Step: step})
	if err != nil {
		return nil, err
	}
	for _, s := range spans {
		f.Add(s, true, true)
	}
	if cut := f.Cut(); cut > 0 {
		f.warnings = append(f.warnings, fmt.Sprintf("spans whose attributes were shortened to fit: %d", cut))
	}
	return f, nil
}

func readFile(path string, found func(*span.Span)) ([]string, error) {
	file, err := os.Open(path)
	if err != nil {
		return nil, err
	}
	defer file.Close()
	return Read(file, found)
}
