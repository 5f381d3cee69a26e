package otlp

import (
	"math"

	"github.com/underspan/underspan/export/internal/settings"
	"github.com/underspan/underspan/internal/span"
)

// Request encodes spans, whole, as one ExportTraceServiceRequest.
func Request(spans []*span.Span, version string) []byte {
	const none = math.MaxInt
	e := encoder{limits: settings.Limits{Attributes: none, ValueLength: none, Links: none, Events: none, EventAttributes: none}}
	var b batch
	var encoded []byte
	groups := map[*span.Resource]int{}
	for _, s := range spans {
		group, ok := groups[s.Resource]
		if !ok {
			group = b.addGroup(appendResource(nil, s.Resource))
			groups[s.Resource] = group
		}
		encoded = e.appendSpan(encoded[:0], s)
		b.addSpan(group, encoded)
	}
	return b.appendRequest(nil, encodeScope(version))
}
