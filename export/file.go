package export

import (
	"github.com/underspan/underspan/export/internal/otlp"
	"github.com/underspan/underspan/export/internal/otlpjson"
	"github.com/underspan/underspan/internal/span"
	"github.com/underspan/underspan/internal/traces"
	"github.com/underspan/underspan/internal/traces/file"
	"github.com/underspan/underspan/internal/traces/memory"
)

// OpenFiles reads trace files for the viewer. What could not be read is in the Overview's warnings. It is an error if
// there is no span at all.
func OpenFiles(version string, paths ...string) (traces.Source, error) {
	return file.Open(download(version), paths...)
}

// download encodes a trace as the file exporter would, with no limits.
func download(version string) memory.Encoder {
	return func(spans []*span.Span) ([]byte, error) {
		return otlpjson.AppendTraces(nil, otlp.Request(spans, version))
	}
}
