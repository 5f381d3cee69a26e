package memory

import (
	"encoding/json"
	"fmt"
	"strconv"

	"github.com/underspan/underspan/internal/span"
	"github.com/underspan/underspan/internal/traces"
)

// Download implements traces.Source.
func (s *Store) Download(id span.TraceID, format traces.Format) ([]byte, error) {
	s.asking.Lock()
	defer s.asking.Unlock()
	t := s.load(id)
	if t == nil {
		return nil, nil
	}
	spans := make([]*span.Span, len(t.nodes))
	for i, n := range t.nodes {
		spans[i] = n.whole
	}
	if format == traces.Jaeger {
		return jaegerJSON(spans)
	}
	return s.otlp(spans)
}

// What follows is the form in which Jaeger's query service answers, and which its page opens. Times are in microseconds.
type (
	jaegerTrace struct {
		TraceID   string                   `json:"traceID"`
		Spans     []jaegerSpan             `json:"spans"`
		Processes map[string]jaegerProcess `json:"processes"`
	}
	jaegerSpan struct {
		TraceID    string            `json:"traceID"`
		SpanID     string            `json:"spanID"`
		Name       string            `json:"operationName"`
		References []jaegerReference `json:"references"`
		Start      int64             `json:"startTime"`
		Duration   int64             `json:"duration"`
		Tags       []jaegerTag       `json:"tags"`
		Logs       []jaegerLog       `json:"logs"`
		ProcessID  string            `json:"processID"`
	}
	jaegerLog struct {
		Time   int64       `json:"timestamp"`
		Fields []jaegerTag `json:"fields"`
	}
	jaegerReference struct {
		Type    string `json:"refType"`
		TraceID string `json:"traceID"`
		SpanID  string `json:"spanID"`
	}
	jaegerProcess struct {
		Service string      `json:"serviceName"`
		Tags    []jaegerTag `json:"tags"`
	}
	jaegerTag struct {
		Key   string `json:"key"`
		Type  string `json:"type"`
		Value any    `json:"value"`
	}
)

func jaegerJSON(spans []*span.Span) ([]byte, error) {
	trace := jaegerTrace{TraceID: spans[0].TraceID.String(), Processes: map[string]jaegerProcess{}}
	processes := map[*span.Resource]string{}
	for _, s := range spans {
		if processes[s.Resource] == "" {
			id := "p" + strconv.Itoa(len(processes)+1)
			processes[s.Resource], trace.Processes[id] = id, jaegerProcess{s.Resource.Service, jaegerTags(s.Resource.Attrs)}
		}
		out := jaegerSpan{
			TraceID: trace.TraceID, SpanID: s.ID.String(), Name: s.Name, References: []jaegerReference{}, Logs: []jaegerLog{},
			Start: s.Start / 1000, Duration: (s.End - s.Start) / 1000, ProcessID: processes[s.Resource],
			Tags: append(jaegerTags(s.Attrs), jaegerTag{"span.kind", "string", s.Kind.Name()}),
		}
		if s.Failed {
			out.Tags = append(out.Tags, jaegerTag{"otel.status_code", "string", "ERROR"}, jaegerTag{"error", "bool", true})
		}
		if s.TraceState != "" {
			out.Tags = append(out.Tags, jaegerTag{"w3c.tracestate", "string", s.TraceState})
		}
		if s.Parent != (span.ID{}) {
			out.References = append(out.References, jaegerReference{"CHILD_OF", trace.TraceID, s.Parent.String()})
		}
		for _, l := range s.Links {
			out.References = append(out.References, jaegerReference{"FOLLOWS_FROM", l.TraceID.String(), l.ID.String()})
		}
		for _, e := range s.Events {
			out.Logs = append(out.Logs, jaegerLog{e.Time / 1000, append([]jaegerTag{{"event", "string", e.Name}}, jaegerTags(e.Attrs)...)})
		}
		trace.Spans = append(trace.Spans, out)
	}
	return json.Marshal(map[string][]jaegerTrace{"data": {trace}})
}

func jaegerTags(attrs []span.Attr) []jaegerTag {
	tags := make([]jaegerTag, len(attrs))
	for i, a := range attrs {
		switch value := a.JSONValue().(type) {
		case int64, float64, bool: // Jaeger has Go's names for these.
			tags[i] = jaegerTag{a.Key, fmt.Sprintf("%T", value), value}
		case []string:
			list, _ := json.Marshal(value) // Strings always encode.
			tags[i] = jaegerTag{a.Key, "string", string(list)}
		default:
			tags[i] = jaegerTag{a.Key, "string", value}
		}
	}
	return tags
}
