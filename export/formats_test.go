package export_test

import (
	"encoding/json"
	"io"
	"net/http"
	"net/http/httptest"
	"os"
	"path/filepath"
	"strings"
	"testing"

	"github.com/underspan/underspan/export"
	"github.com/underspan/underspan/internal/conf"
	"github.com/underspan/underspan/internal/span/spantest"
	"github.com/underspan/underspan/internal/traces"
)

func expectParts(t *testing.T, what, got string, parts ...string) {
	t.Helper()
	for _, part := range parts {
		if !strings.Contains(got, part) {
			t.Errorf("%s lacks %s:\n%s", what, part, got)
		}
	}
}

func TestEveryFormatHasEventsKindsAndValues(t *testing.T) {
	requests := make(chan string, 16)
	receiver := httptest.NewServer(http.HandlerFunc(func(_ http.ResponseWriter, r *http.Request) {
		requests <- string(must(io.ReadAll(r.Body)))
	}))
	defer receiver.Close()
	dir, rich := t.TempDir(), spantest.Rich(2)
	file := filepath.Join(dir, "spans.jsonl")
	p := start(t, spantest.Env{
		"OTEL_TRACES_EXPORTER": "otlp,file,console", "UNDERSPAN_EXPORT_FILE": file, "UNDERSPAN_DISK_QUEUE": dir,
		otlp + "TRACES_ENDPOINT": receiver.URL, otlp + "PROTOCOL": "http/json",
	})
	p.Export(rich)
	p.Export(spantest.Server(1))
	p.finish(t, 2, nil)

	source := must(export.OpenFiles("v1", file))
	for what, got := range map[string]string{
		"the disk queue's request": <-requests, "the file": string(must(os.ReadFile(file))),
		"the download": string(must(source.Download(rich.TraceID, traces.OTLP))),
	} {
		expectParts(t, what, got, `"name":"price","kind":1`, `{"key":"share","value":{"doubleValue":0.25}}`, `{"doubleValue":"Infinity"}`,
			`{"key":"stale","value":{"boolValue":false}}`, `"events":[{"timeUnixNano":"`, `"name":"exception","attributes":[{"key":"exception.type"`)
	}
	expectParts(t, "Jaeger's form", string(must(source.Download(rich.TraceID, traces.Jaeger))),
		`{"key":"share","type":"float64","value":0.25}`, `{"key":"cached","type":"bool","value":true}`, `"type":"string","value":"internal"`,
		`{"key":"limit","type":"string","value":"+Inf"}`, `"fields":[{"key":"event","type":"string","value":"exception"},{"key":"exception.type"`)
	expectParts(t, "the API", string(must(json.Marshal(source.Trace(rich.TraceID)))),
		`"kind":"internal"`, `"attributes":{"cached":true,"limit":"+Inf","share":0.25,"stale":false}`,
		`{"name":"exception","offset_ns":2000000,"attributes":{"exception.type":"TypeError","fatal":false,"n":2,"wait":1.5}}`)
	expectParts(t, "the console", p.console.String(), "└ price", "◆ retry ", "◆ exception exception.type=TypeError n=2 wait=1.5 fatal=false")
	for text, want := range map[string]int{"share=0.25": 1, "cached=true": 1, "retry": 1, "type=typeerror": 1, "fatal=true": 0} {
		if got := len(source.Search(traces.Query{Text: text}).Traces); got != want {
			t.Errorf("a search for %s finds %d", text, got)
		}
	}
	if routes := source.Overview(0, false).Services[0].Routes; len(routes) != 1 || p.requestsMeasured() != 1 {
		t.Errorf("an internal span counts as a request: %+v", routes)
	}
}

func TestAValueThatAMetricCannotTakeIsAFault(t *testing.T) {
	p := start(t, spantest.Env{"OTEL_TRACES_EXPORTER": "none"})
	must(0, p.DefineMetrics([]conf.Family{{Name: "limit", Attribute: "limit", Measure: conf.Value}}))
	p.Export(spantest.Rich(2))
	if p.finish(t, 0, nil); p.Losses().Faults["metrics_bad_value"] != 1 {
		t.Errorf("faults: %v", p.Losses().Faults)
	}
}
