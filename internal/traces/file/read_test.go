package file

import (
	"bytes"
	"reflect"
	"strings"
	"testing"

	"github.com/underspan/underspan/internal/span"
)

const fromAnSDK = `{
"resourceSpans": [{"scopeSpans": [{"spans": [
  {"traceId": "5B8EFFF798038103D269B633813FC60C", "spanId": "EEE19B7EC3C1B174", "kind": "SPAN_KIND_INTERNAL", "startTimeUnixNano": 1000,
   "attributes": [{"key": "ok", "value": {"boolValue": true}}, {"key": "share", "value": {"doubleValue": 0.5}}],
   "status": {"code": 2, "message": "broken"},
   "events": [{"name": "retry", "timeUnixNano": "3000", "attributes": [{"key": "n", "value": {"intValue": 2}}]}]},
  {"traceId": "5B8E", "spanId": "EEE19B7EC3C1B174", "startTimeUnixNano": 1000}
]}]}]}`

func TestAnSDKsSpanKeepsItsValuesAndEvents(t *testing.T) {
	var got []*span.Span
	warnings, err := Read(strings.NewReader(fromAnSDK), func(s *span.Span) { got = append(got, s) })
	if err != nil {
		t.Fatal(err)
	}
	want := []span.Attr{
		span.Bool("ok", true), span.Float("share", 0.5), span.String("otel.status_description", "broken"),
	}
	if len(got) != 1 || got[0].ID.String() != "eee19b7ec3c1b174" || !got[0].Failed || !reflect.DeepEqual(got[0].Attrs, want) {
		t.Errorf("got %+v", got)
	}
	events := []span.Event{{Name: "retry", Time: 3000, Attrs: []span.Attr{span.Int("n", 2)}}}
	if got[0].Kind != span.Internal || !reflect.DeepEqual(got[0].Events, events) {
		t.Errorf("got %+v", got[0])
	}
	if len(warnings) != 1 || !strings.HasSuffix(warnings[0], "valid ID or time: 1") {
		t.Errorf("warned %q", warnings)
	}
}

func FuzzRead(f *testing.F) {
	f.Add([]byte(fromAnSDK))
	f.Add([]byte("\x00\x00\x00\x02\x0a\x00"))
	f.Fuzz(func(t *testing.T, file []byte) {
		_, _ = Read(bytes.NewReader(file), func(s *span.Span) {
			if s.TraceID == (span.TraceID{}) || s.ID == (span.ID{}) || s.Start <= 0 || s.End < s.Start || s.Resource == nil {
				t.Errorf("got %+v", s)
			}
		})
	})
}
