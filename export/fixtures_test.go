package export_test

import (
	"bytes"
	"compress/gzip"
	"io"
	"net/http"
	"net/http/httptest"
	"os"
	"path/filepath"
	"strings"
	"testing"
	"time"

	"github.com/underspan/underspan/export"
	"github.com/underspan/underspan/internal/span"
	"github.com/underspan/underspan/internal/span/spantest"
	"github.com/underspan/underspan/internal/traces"
)

// Users have files like these two, so they must never change. A new format gets new files beside them.
// Each holds what the first version wrote for keptBatches.
const (
	keptQueue = "testdata/version1.queue.gz"
	keptFile  = "testdata/version1.jsonl"
)

// Commit 99b14b9, the first release, wrote these for keptBatches, a call 30 seconds after the response, and a consumer.
const (
	releasedQueue = "testdata/released.queue.gz"
	releasedFile  = "testdata/released.jsonl"
)

// keptBatches is one trace that has every field and every kind of value.
func keptBatches() [][]*span.Span {
	trace := span.TraceID([]byte("\x5b\x8a\xa5\xa2\xd2\xc8\x72\xe8\x32\x1c\xf3\x73\x08\xd6\x9d\xf2"))
	spans := make([]*span.Span, 4)
	for i := range spans {
		s := spantest.Server(i + 1)
		s.TraceID, s.Parent = trace, spantest.ID(i)
		s.Start, s.End = 1_800_000_000e9+int64(i)*1e6, 1_800_000_000e9+int64(10-i)*1e6
		spans[i] = s
	}
	root, call, served, sent := spans[0], spans[1], spans[2], spans[3]
	root.Name, root.TraceState = "GET /cart", "vendor=value"
	root.Attrs = append(root.Attrs, span.Attr{Key: "http.request.header.x-tenant", Str: "a\n\"é\"", IsList: true})
	call.Kind, call.Attrs = span.Client, []span.Attr{span.String("url.full", "http://stock/cart")}
	served.Resource, served.RemoteParent = &span.Resource{Service: "stock"}, true
	sent.Resource, sent.Kind, sent.Name, sent.Failed = served.Resource, span.Producer, "send orders", true
	sent.Attrs, sent.Links = []span.Attr{span.String("error.type", "ECONNRESET")}, []span.Link{{TraceID: span.TraceID{1}, ID: span.ID{2}, Sampled: true}}
	return [][]*span.Span{{sent, served, call}, {root}}
}

// exportKept exports each of keptBatches in a run of its own.
func exportKept(t *testing.T, env spantest.Env) {
	for _, batch := range keptBatches() {
		p := start(t, env)
		for _, s := range batch {
			p.Export(s)
		}
		if err := p.Shutdown(t.Context()); err != nil {
			t.Fatal(err)
		}
	}
}

func TestAKeptTraceFileIsContinuedInItsFormat(t *testing.T) {
	kept, path := must(os.ReadFile(keptFile)), filepath.Join(t.TempDir(), "spans.jsonl")
	must(0, os.WriteFile(path, kept, 0o600))
	exportKept(t, spantest.Env{"UNDERSPAN_EXPORT_FILE": path})
	if got := must(os.ReadFile(path)); !bytes.Equal(got, bytes.Repeat(kept, 2)) {
		t.Errorf("the file has\n%s\nwant this twice:\n%s", got, kept)
	}
}

func TestAKeptDiskQueueIsDelivered(t *testing.T) {
	checkDelivery(t, keptQueue, keptFile, 4)
	checkDelivery(t, releasedQueue, releasedFile, 6)
}

// checkDelivery expects a packed queue to be sent as the lines of a file.
func checkDelivery(t *testing.T, packed, file string, spans int) {
	t.Helper()
	dir, lines := t.TempDir(), must(os.ReadFile(file))
	queue := must(io.ReadAll(must(gzip.NewReader(bytes.NewReader(must(os.ReadFile(packed)))))))
	must(0, os.WriteFile(filepath.Join(dir, "otlp.queue"), queue, 0o600))
	requests := make(chan string, 16)
	receiver := httptest.NewServer(http.HandlerFunc(func(_ http.ResponseWriter, r *http.Request) {
		requests <- string(must(io.ReadAll(r.Body))) + "\n"
	}))
	defer receiver.Close()

	start(t, spantest.Env{otlp + "TRACES_ENDPOINT": receiver.URL, otlp + "PROTOCOL": "http/json", "UNDERSPAN_DISK_QUEUE": dir}).finish(t, spans, nil)
	left := string(lines)
	for len(requests) > 0 {
		request := <-requests
		if !strings.Contains(left, request) {
			t.Errorf("this was not queued: %s", request)
		}
		left = strings.Replace(left, request, "", 1)
	}
	if left != "" {
		t.Errorf("this did not arrive: %s", left)
	}
}

func TestAKeptTraceFileOpensAndDownloads(t *testing.T) {
	source := must(export.OpenFiles("v1", releasedFile))
	if o := source.Overview(0, false); o.Store.Spans != 6 || o.Warnings != nil {
		t.Errorf("%d spans, and %q", o.Store.Spans, o.Warnings)
	}
	if trace := source.Trace(keptBatches()[0][0].TraceID); trace.SpanCount != 5 || trace.Late != 1 || trace.Duration != 10*time.Millisecond {
		t.Errorf("got %+v", trace.Summary)
	}
	expectParts(t, "the download", string(must(source.Download(keptBatches()[0][0].TraceID, traces.OTLP))),
		`{"resourceSpans":[{"resource":`, `"stringValue":"shop"`, `"parentSpanId":"0000000000000001"`,
		`"endTimeUnixNano":"1800000000007000000"`, `"status":{"code":2}`, `"version":"v1"`)
}
