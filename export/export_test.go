package export_test

import (
	"bytes"
	"fmt"
	"io"
	"log/slog"
	"maps"
	"net"
	"net/http"
	"net/http/httptest"
	"os"
	"path/filepath"
	"strings"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"github.com/prometheus/client_golang/prometheus"
	"google.golang.org/grpc"

	"github.com/underspan/underspan/export"
	"github.com/underspan/underspan/internal/conf"
	"github.com/underspan/underspan/internal/span"
	"github.com/underspan/underspan/internal/span/spantest"
)

const otlp = "OTEL_EXPORTER_OTLP_"

type losses = map[string]uint64

// pipeline keeps what it prints and logs, which may be read after finish.
type pipeline struct {
	*export.Pipeline
	registry     *prometheus.Registry
	console, log bytes.Buffer
}

func start(t testing.TB, env spantest.Env) *pipeline {
	t.Helper()
	p := &pipeline{registry: prometheus.NewRegistry()}
	var err error
	p.Pipeline, err = export.New(export.Options{
		Getenv: env.Get, Console: &p.console, Registry: p.registry, Version: "v1.2.3",
		Log: slog.New(slog.NewTextHandler(&p.log, nil)),
	})
	if err != nil {
		t.Fatal(err)
	}
	return p
}

func (p *pipeline) finish(t testing.TB, exported int, lost losses) {
	t.Helper()
	if err := p.Shutdown(t.Context()); err != nil {
		t.Fatal(err)
	}
	if got := spantest.Nonzero(p.Losses().Requests); p.Exported() != uint64(exported) || !maps.Equal(got, lost) {
		t.Errorf("exported %d and lost %v, want %d and %v; log:\n%s", p.Exported(), got, exported, lost, &p.log)
	}
}

func (p *pipeline) requestsMeasured() (n uint64) {
	for family := range p.Families {
		if family.GetName() != "http_server_request_duration_seconds" {
			continue
		}
		for _, m := range family.GetMetric() {
			n += m.GetHistogram().GetSampleCount()
		}
	}
	return n
}

func eachProtocol(t *testing.T, test func(*testing.T, *receiver, spantest.Env)) {
	for _, protocol := range []string{"grpc", "http/protobuf"} {
		t.Run(protocol, func(t *testing.T) { test(t, newReceiver(t), spantest.Env{otlp + "PROTOCOL": protocol}) })
	}
}

func TestABurstArrivesWhole(t *testing.T) {
	const writers, each = 4, 15_000
	eachProtocol(t, func(t *testing.T, r *receiver, env spantest.Env) {
		r.Start()
		// No attempt times out, however slow the machine: a repeated one could deliver a span twice.
		env[otlp+"ENDPOINT"], env[otlp+"TIMEOUT"], env["OTEL_BSP_EXPORT_TIMEOUT"] = r.URL, "0", "0"
		p := start(t, env)
		var group sync.WaitGroup
		for w := range writers {
			group.Go(func() {
				s := spantest.Server(1)
				for i := range each {
					s.ID = spantest.ID(w*each + i + 1)
					p.Export(s)
				}
			})
		}
		group.Wait()
		p.finish(t, writers*each, nil)
		r.expect(t, writers*each)
		if n := p.requestsMeasured(); n != writers*each || p.console.Len() > 0 {
			t.Errorf("measured %d requests and printed %d bytes", n, p.console.Len())
		}
	})
}

func TestABatchOverAGRPCServersLimitArrivesInParts(t *testing.T) {
	r := newReceiver(t, grpc.MaxRecvMsgSize(10_000))
	r.Start()
	p := start(t, spantest.Env{otlp + "PROTOCOL": "grpc", otlp + "ENDPOINT": r.URL})
	for i := range 200 {
		p.Export(spantest.Server(i + 1))
	}
	p.finish(t, 200, nil)
	r.expect(t, 200)
}

func TestHeadersAndCompression(t *testing.T) {
	eachProtocol(t, func(t *testing.T, r *receiver, env spantest.Env) {
		r.Start()
		env[otlp+"ENDPOINT"], env[otlp+"COMPRESSION"], env[otlp+"HEADERS"] = r.URL, "gzip", "Authorization=Bearer%20abc,host=gateway"
		p := start(t, env)
		p.Export(spantest.Server(1))
		p.finish(t, 1, nil)
		r.expect(t, 1)
		if h := r.header; h.Get("Authorization") != "Bearer abc" || h.Get("Content-Encoding")+h.Get("Grpc-Encoding") != "gzip" ||
			!strings.HasPrefix(h.Get("User-Agent"), "underspan/v1.2.3") || r.host != "gateway" {
			t.Errorf("got host %s and headers %v", r.host, h)
		}
		if want := env[otlp+"PROTOCOL"]; !strings.HasPrefix(p.Destination(), r.URL) || !strings.Contains(p.Destination(), want) {
			t.Errorf("the destination is %s", p.Destination())
		}
	})
}

func TestMutualTLS(t *testing.T) {
	eachProtocol(t, func(t *testing.T, r *receiver, env spantest.Env) {
		cert, key := r.startMutualTLS(t)
		env[otlp+"ENDPOINT"] = r.URL
		attempt := func(exported int, lost losses) {
			t.Helper()
			p := start(t, env)
			p.Export(spantest.Server(1))
			p.finish(t, exported, lost)
		}
		env["OTEL_BSP_EXPORT_TIMEOUT"] = "300"
		env[otlp+"CERTIFICATE"] = cert
		attempt(0, losses{"export_failed": 1})
		env[otlp+"CERTIFICATE"], env[otlp+"CLIENT_CERTIFICATE"], env[otlp+"CLIENT_KEY"] = "", cert, key
		attempt(0, losses{"export_failed": 1})
		r.expect(t, 0)

		env[otlp+"TRACES_CERTIFICATE"], env["OTEL_BSP_EXPORT_TIMEOUT"] = cert, ""
		attempt(1, nil)
		r.expect(t, 1)
	})
}

func TestGRPCEndpointsWithoutAScheme(t *testing.T) {
	for _, network := range []string{"tcp", "unix"} {
		r := newReceiver(t)
		endpoint := r.Listener.Addr().String()
		if network == "unix" {
			r.Listener.Close()
			r.Listener = must(net.Listen("unix", filepath.Join(t.TempDir(), "s")))
			endpoint = "unix:" + r.Listener.Addr().String()
		}
		r.Start()
		p := start(t, spantest.Env{otlp + "PROTOCOL": "grpc", otlp + "ENDPOINT": endpoint, otlp + "INSECURE": "true"})
		p.Export(spantest.Server(1))
		p.finish(t, 1, nil)
		r.expect(t, 1)
	}
}

// faltering drops its first connections.
type faltering struct {
	net.Listener
	drops atomic.Int32
}

func (l *faltering) Accept() (net.Conn, error) {
	conn, err := l.Listener.Accept()
	for ; err == nil && l.drops.Add(-1) >= 0; conn, err = l.Listener.Accept() {
		conn.Close()
	}
	return conn, err
}

func TestAnOutageCostsNothing(t *testing.T) {
	eachProtocol(t, func(t *testing.T, r *receiver, env spantest.Env) {
		listener := &faltering{Listener: r.Listener}
		listener.drops.Store(2)
		r.Listener = listener
		r.Start()
		env[otlp+"ENDPOINT"] = r.URL
		p := start(t, env)
		p.Export(spantest.Server(1))
		p.finish(t, 1, nil)
		r.expect(t, 1)
		if !strings.Contains(p.log.String(), "retrying") {
			t.Errorf("log: %s", &p.log)
		}
	})
}

func TestCredentialsStayOutOfLogsEvenWhenTheReceiverQuotesThem(t *testing.T) {
	eachProtocol(t, func(t *testing.T, r *receiver, env spantest.Env) {
		r.refusal = "unknown token MARKER-1 in Bearer MARKER-1"
		r.Start()
		env[otlp+"ENDPOINT"], env[otlp+"HEADERS"] = r.URL, "authorization=Bearer MARKER-1"
		if env[otlp+"PROTOCOL"] != "grpc" {
			r.refusal += " for MARKER-2:MARKER-3 and MARKER-4"
			env[otlp+"ENDPOINT"] = "http://MARKER-2:MARKER-3@" + r.Listener.Addr().String() + "?key=MARKER-4"
		}
		p := start(t, env)
		p.Export(spantest.Server(1))
		p.finish(t, 0, losses{"export_rejected": 1})
		if said := p.log.String() + p.Destination(); strings.Contains(said, "MARKER") || !strings.Contains(said, "unknown token REDACTED") {
			t.Errorf("said: %s", said)
		}
	})
}

func TestWithoutAReceiver(t *testing.T) {
	for exporter, c := range map[string]struct {
		destination string
		printed     int
	}{"": {"console", 1}, "none": {"none", 0}} {
		p := start(t, spantest.Env{"OTEL_TRACES_EXPORTER": exporter})
		s := spantest.Server(1)
		p.Export(s)
		s.Sampled, s.Attrs[1].Str = false, "/unsampled"
		p.Export(s)
		p.finish(t, c.printed, nil)
		if out := p.console.String(); strings.Count(out, "shop  GET /cart  200") != c.printed || strings.Contains(out, "unsampled") {
			t.Errorf("%q printed:\n%s", exporter, out)
		}
		if p.Destination() != c.destination || p.requestsMeasured() != 2 || len(p.Losses().Requests) != 6 {
			t.Errorf("%q: destination %s, %d measured, losses %v", exporter, p.Destination(), p.requestsMeasured(), p.Losses())
		}
	}
}

func TestTheLossesOfASecondDestinationAreFaults(t *testing.T) {
	r := newReceiver(t)
	r.Start()
	reader, closed := io.Pipe()
	reader.Close()
	env := spantest.Env{"OTEL_TRACES_EXPORTER": "console,otlp", otlp + "ENDPOINT": r.URL}
	p := &pipeline{Pipeline: must(export.New(export.Options{Getenv: env.Get, Console: closed}))}
	p.Export(spantest.Server(1))
	p.finish(t, 1, nil)
	if got := spantest.Nonzero(p.Losses().Faults); !maps.Equal(got, losses{"console_export_failed": 1}) {
		t.Errorf("faults: %v", got)
	}
	p.Export(spantest.Server(2))
	p.finish(t, 1, losses{"export_shutdown": 1})
}

func TestAStuckDestinationHoldsUpNoOther(t *testing.T) {
	const spans = 3000
	r, release := newReceiver(t), make(chan struct{})
	r.Start()
	stuck := httptest.NewServer(http.HandlerFunc(func(http.ResponseWriter, *http.Request) { <-release }))
	defer stuck.Close()
	path := filepath.Join(t.TempDir(), "spans.jsonl")
	p := must(export.New(export.Options{Getenv: spantest.Env{}.Get, Config: conf.Export{
		Batch: conf.Batch{MaxSize: 100, Timeout: new(time.Duration(0))},
		Destinations: []conf.Destination{
			{Type: "otlp", Endpoint: r.URL, Timeout: new(time.Duration(0))}, {Type: "zipkin", Endpoint: stuck.URL}, {Type: "file", Path: path},
		},
	}}))
	for i := range spans {
		p.Export(spantest.Server(i + 1))
	}
	written := func() int { return bytes.Count(must(os.ReadFile(path)), []byte(`"spanId"`)) }
	for deadline := time.Now().Add(time.Minute); (p.Exported() < spans || written() < spans) && time.Now().Before(deadline); {
		time.Sleep(10 * time.Millisecond)
	}
	if r.expect(t, spans); written() != spans {
		t.Errorf("the file has %d spans", written())
	}
	close(release)
	(&pipeline{Pipeline: p}).finish(t, spans, nil)
	if faults := spantest.Nonzero(p.Losses().Faults); len(faults) > 0 {
		t.Errorf("faults: %v", faults)
	}
}

// Users keep these files, so the line below must stay as it is.
func TestTheFormatOfAFile(t *testing.T) {
	const want = `{"resourceSpans":[{"resource":{"attributes":[{"key":"service.name","value":{"stringValue":"shop"}}]},` +
		`"scopeSpans":[{"scope":{"name":"github.com/underspan/underspan","version":"v1.2.3"},"spans":[{` +
		`"traceId":"000000000000000000000000000000ab","spanId":"00000000000000ab","parentSpanId":"0000000000000001","name":"GET",` +
		`"kind":2,"startTimeUnixNano":"1","endTimeUnixNano":"2","attributes":[{"key":"server.port","value":{"intValue":"80"}}],` +
		`"status":{"code":2},"flags":257}]}]}]}` + "\n"
	path := filepath.Join(t.TempDir(), "spans.jsonl")
	p := start(t, spantest.Env{"OTEL_TRACES_EXPORTER": "file,otlp/stdout", "UNDERSPAN_EXPORT_FILE": path})
	s := spantest.Server(0xab)
	s.Parent, s.Start, s.End, s.Failed = spantest.ID(1), 1, 2, true
	s.Resource, s.Attrs = &span.Resource{Service: "shop"}, []span.Attr{span.Int("server.port", 80)}
	p.Export(s)
	p.finish(t, 1, nil)
	if got := string(must(os.ReadFile(path))); got != want || p.console.String() != want {
		t.Errorf("the file has %s and the console %s", got, &p.console)
	}
}

func TestAPlaintextReceiverBehindAnEndpointWithoutASchemeIsExplained(t *testing.T) {
	listener, server := must(net.Listen("tcp", "127.0.0.1:0")), grpc.NewServer()
	go func() { _ = server.Serve(listener) }()
	defer server.Stop()
	p := start(t, spantest.Env{otlp + "PROTOCOL": "grpc", otlp + "TRACES_ENDPOINT": listener.Addr().String(), "OTEL_BSP_EXPORT_TIMEOUT": "1000"})
	p.Export(spantest.Server(1))
	if p.finish(t, 0, losses{"export_failed": 1}); !strings.Contains(p.log.String(), "start it with http://") {
		t.Errorf("log: %s", &p.log)
	}
}

func TestDisabled(t *testing.T) {
	p := start(t, spantest.Env{"OTEL_SDK_DISABLED": "TRUE"})
	p.Export(spantest.Server(1))
	p.finish(t, 0, nil)
	if p.requestsMeasured() > 0 || p.console.Len() > 0 || !strings.Contains(p.log.String(), "OTEL_SDK_DISABLED") {
		t.Errorf("measured %d, printed %q and logged %q", p.requestsMeasured(), &p.console, &p.log)
	}
}

func TestCheckWritesNothing(t *testing.T) {
	dir := t.TempDir()
	env := spantest.Env{"OTEL_TRACES_EXPORTER": "file,otlp", "UNDERSPAN_EXPORT_FILE": dir + "/f", "UNDERSPAN_DISK_QUEUE": dir}
	if err := export.Check(export.Options{Getenv: env.Get}); err != nil || len(must(os.ReadDir(dir))) > 0 {
		t.Errorf("got %v, and the files %v", err, must(os.ReadDir(dir)))
	}
	if err := export.Check(export.Options{Getenv: env.Get, Config: conf.Export{Batch: conf.Batch{MaxSize: 1 << 20}}}); err == nil {
		t.Error("a batch larger than its queue passed")
	}
}

func TestNewFails(t *testing.T) {
	queued := spantest.Env{"OTEL_TRACES_EXPORTER": "otlp", "UNDERSPAN_DISK_QUEUE": t.TempDir()}
	taken := start(t, queued)
	defer taken.finish(t, 0, nil)
	for want, o := range map[string]export.Options{
		"OTEL_TRACES_EXPORTER":    {Getenv: spantest.Env{"OTEL_TRACES_EXPORTER": "jaeger"}.Get},
		"in use by another agent": {Getenv: queued.Get},
		"register":                {Getenv: spantest.Env{"OTEL_TRACES_EXPORTER": "otlp", "UNDERSPAN_DISK_QUEUE": t.TempDir()}.Get, Registry: taken.registry},
	} {
		if _, err := export.New(o); !strings.Contains(fmt.Sprint(err), want) {
			t.Errorf("got %v, want an error with %q", err, want)
		}
	}
}

// BenchmarkPipeline is the metrics and one destination, with a receiver that only reads. Run it with -cpu 1 to
// get the work of every goroutine, the receiver's too, in ns/op.
func BenchmarkPipeline(b *testing.B) {
	sink := httptest.NewServer(http.HandlerFunc(func(_ http.ResponseWriter, r *http.Request) { _, _ = io.Copy(io.Discard, r.Body) }))
	defer sink.Close()
	for name, env := range map[string]spantest.Env{
		"protobuf": {otlp + "ENDPOINT": sink.URL},
		"gzip":     {otlp + "ENDPOINT": sink.URL, otlp + "COMPRESSION": "gzip"},
		"json":     {otlp + "ENDPOINT": sink.URL, otlp + "PROTOCOL": "http/json"},
		"disk":     {otlp + "ENDPOINT": sink.URL, "UNDERSPAN_DISK_QUEUE": b.TempDir()},
		"zipkin":   {"OTEL_EXPORTER_ZIPKIN_ENDPOINT": sink.URL},
		"file":     {"UNDERSPAN_EXPORT_FILE": filepath.Join(b.TempDir(), "spans.jsonl")},
	} {
		b.Run(name, func(b *testing.B) {
			p, s := start(b, env), spantest.Server(1)
			b.ReportAllocs()
			for i := range b.N {
				// Real IDs do not compress.
				s.ID = spantest.ID(i * 0x2545f4914f6cdd1d)
				copy(s.TraceID[:], s.ID[:])
				p.Export(s)
				for i%1024 == 0 && uint64(i)-p.Exported() > 8192 {
					time.Sleep(time.Microsecond)
				}
			}
			p.finish(b, b.N, nil)
		})
	}
}
