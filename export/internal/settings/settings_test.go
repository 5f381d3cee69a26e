package settings

import (
	"fmt"
	"maps"
	"math/rand/v2"
	"net/url"
	"strings"
	"testing"
	"time"

	"golang.org/x/net/http/httpguts"

	"github.com/underspan/underspan/internal/conf"
	"github.com/underspan/underspan/internal/span/spantest"
)

// env makes variables of NAME=value pairs, where a NAME without OTEL_ is one of the OTLP exporter's.
func env(pairs ...string) func(string) string {
	e := spantest.Env{}
	for _, pair := range pairs {
		name, value, _ := strings.Cut(pair, "=")
		e[fullName(name)] = value
	}
	return e.Get
}

func fullName(name string) string {
	if strings.HasPrefix(name, "OTEL_") || strings.HasPrefix(name, "UNDERSPAN_") {
		return name
	}
	return "OTEL_EXPORTER_OTLP_" + name
}

func read(t *testing.T, pairs ...string) Settings {
	t.Helper()
	traces, err := Read(env(pairs...), conf.Export{})
	if err != nil {
		t.Fatalf("%q: %v", pairs, err)
	}
	return traces
}

const otlpOn = "OTEL_TRACES_EXPORTER=otlp"

func TestEndpoints(t *testing.T) {
	for _, c := range []struct {
		vars, to, shown string
		tls             bool
	}{
		{otlpOn, "http://localhost:4318/v1/traces", "", false},
		{"ENDPOINT=http://c:4318", "http://c:4318/v1/traces", "", false},
		{"ENDPOINT=HTTPS://c/base/ INSECURE=true", "https://c/base/v1/traces", "", true},
		{"ENDPOINT=http://[::1]:9/a%2Fb", "http://[::1]:9/a%2Fb/v1/traces", "", false},
		{"ENDPOINT=http://other TRACES_ENDPOINT=http://c:4318", "http://c:4318/", "", false},
		{"TRACES_ENDPOINT=http://c/in/", "http://c/in/", "", false},
		{"ENDPOINT=https://me:pw@c?key=k", "https://me:pw@c/v1/traces?key=k", "https://c/v1/traces", true},
		{"OTEL_TRACES_EXPORTER=zipkin", "http://localhost:9411/api/v2/spans", "", false},
		{"OTEL_EXPORTER_ZIPKIN_ENDPOINT=https://z/", "https://z/api/v2/spans", "", true},
		{"OTEL_EXPORTER_ZIPKIN_ENDPOINT=http://z/in/api/v2/spans/ CERTIFICATE=unread", "http://z/in/api/v2/spans", "", false},
		{"PROTOCOL=grpc " + otlpOn, "dns:///localhost:4317", "http://localhost:4317", false},
		{"PROTOCOL=grpc ENDPOINT=http://c/ INSECURE=false", "dns:///c:80", "http://c:80", false},
		{"PROTOCOL=grpc ENDPOINT=https://c INSECURE=true", "dns:///c:443", "https://c:443", true},
		{"PROTOCOL=grpc ENDPOINT=c:4317", "dns:///c:4317", "c:4317", true},
		{"PROTOCOL=grpc ENDPOINT=10.0.0.1:4317 TRACES_INSECURE=TRUE", "dns:///10.0.0.1:4317", "10.0.0.1:4317", false},
		{"PROTOCOL=grpc ENDPOINT=dns:///c:4317", "dns:///c:4317", "", true},
		{"PROTOCOL=http/protobuf TRACES_PROTOCOL=grpc TRACES_ENDPOINT=unix:///run/o.sock INSECURE=true", "unix:///run/o.sock", "", false},
	} {
		o := read(t, strings.Fields(c.vars)...).Traces[0]
		to := o.Target
		if o.Protocol != GRPC {
			to = o.URL.String()
		}
		if c.shown == "" {
			c.shown = c.to
		}
		if to != c.to || o.Endpoint != c.shown || (o.TLS != nil) != c.tls {
			t.Errorf("%s: sends to %s, shows %s, TLS %v; want %+v", c.vars, to, o.Endpoint, o.TLS != nil, c)
		}
	}
}

func TestNumbers(t *testing.T) {
	type numbers struct {
		timeout, export, delay time.Duration
		queue, batch           int
	}
	for vars, want := range map[string]numbers{
		"": {10 * time.Second, 30 * time.Second, time.Second, 65536, 2048},
		"TIMEOUT=1 TRACES_TIMEOUT=250 OTEL_BSP_EXPORT_TIMEOUT=0 OTEL_BSP_SCHEDULE_DELAY=0": {250 * time.Millisecond, unlimited, 0, 65536, 2048},
		"TIMEOUT=0 OTEL_BSP_MAX_QUEUE_SIZE=2048":                                           {unlimited, 30 * time.Second, time.Second, 2048, 512},
		"OTEL_BSP_MAX_QUEUE_SIZE=1":                                                        {10 * time.Second, 30 * time.Second, time.Second, 1, 1},
		"OTEL_BSP_MAX_QUEUE_SIZE=7 OTEL_BSP_MAX_EXPORT_BATCH_SIZE=7":                       {10 * time.Second, 30 * time.Second, time.Second, 7, 7},
	} {
		o := read(t, strings.Fields(vars+" "+otlpOn)...).Traces[0]
		if got := (numbers{o.Timeout, o.ExportTimeout, o.Delay, o.QueueSize, o.BatchSize}); got != want {
			t.Errorf("%q: got %v, want %v", vars, got, want)
		}
	}
}

func TestErrorsNameTheVariableAndKeepSecrets(t *testing.T) {
	// The first variable of each is the bad one.
	for vars, want := range map[string]string{
		"OTEL_TRACES_EXPORTER=jaeger":               "use otlp, zipkin, file, otlp/stdout, console or none",
		"OTEL_METRICS_EXPORTER=zipkin":              "use otlp, otlp/stdout, console, prometheus or none",
		"OTEL_SPAN_LINK_COUNT_LIMIT=-1":             "from 0",
		"OTEL_ATTRIBUTE_COUNT_LIMIT=many":           "attributes",
		"OTEL_SPAN_EVENT_COUNT_LIMIT=x":             "from 0",
		"OTEL_TRACES_EXPORTER=otlp,none":            "none cannot stand in a list",
		"PROTOCOL=http":                             "use grpc, http/protobuf or http/json",
		"TRACES_COMPRESSION=zstd":                   "use gzip or none",
		"INSECURE=1":                                "use true or false",
		"TIMEOUT=10s":                               "milliseconds",
		"OTEL_BSP_SCHEDULE_DELAY=-1":                "milliseconds",
		"OTEL_BSP_MAX_QUEUE_SIZE=0":                 "from 1",
		"OTEL_BSP_MAX_QUEUE_SIZE=99999999999":       "to 2147483647",
		"OTEL_BSP_MAX_EXPORT_BATCH_SIZE=70000":      "raise OTEL_BSP_MAX_QUEUE_SIZE",
		"ENDPOINT=c:4318":                           "must start with http://",
		"ENDPOINT=http":                             "must start with http://",
		"ENDPOINT=http://me:SECRET@c:x":             "not a valid URL",
		"TRACES_ENDPOINT=http://c:70000":            "not a valid URL",
		"ENDPOINT=https://":                         "not a valid URL",
		"ENDPOINT=http://me:SECRET@c;PROTOCOL=grpc": "no user name",
		"ENDPOINT=me:SECRET@c:4317;PROTOCOL=grpc":   "not a gRPC endpoint",
		"ENDPOINT=grpc://c:4317;PROTOCOL=grpc":      "not a gRPC endpoint",
		"HEADERS=a=b,Bearer SECRET":                 "entry 2 has no",
		"HEADERS=Authorization: Basic SECRET==":     "entry 1 needs a name",
		"HEADERS=a=SECRET%":                         "percent-encoding",
		"TRACES_HEADERS=a=SECRET%0D%0Ab: c":         "printable ASCII",
		"HEADERS=Content-Type=SECRET":               "belongs to the transport",

		"OTEL_EXPORTER_ZIPKIN_ENDPOINT=z:9411;OTEL_TRACES_EXPORTER=zipkin":                   "must start with http://",
		"UNDERSPAN_EXPORT_FILE=;OTEL_TRACES_EXPORTER=file":                                   "must name the file",
		"UNDERSPAN_DISK_QUEUE_MAX_SIZE=1MiB;UNDERSPAN_DISK_QUEUE=/q":                         "at least 8MiB",
		"UNDERSPAN_DISK_QUEUE_MAX_SIZE=big;UNDERSPAN_DISK_QUEUE=/q":                          "is not a size",
		"OTEL_METRIC_EXPORT_INTERVAL=0;ENDPOINT=http://c":                                    "from 1",
		"METRICS_TEMPORALITY_PREFERENCE=x;ENDPOINT=http://c":                                 "use cumulative, delta or lowmemory",
		"CERTIFICATE=/no/such/file;ENDPOINT=https://c":                                       "no such file",
		"CERTIFICATE=settings.go;ENDPOINT=https://c":                                         "no PEM certificate",
		"CLIENT_KEY=settings.go;ENDPOINT=https://c":                                          "OTEL_EXPORTER_OTLP_CLIENT_CERTIFICATE",
		"CLIENT_CERTIFICATE=settings.go;ENDPOINT=https://c":                                  "OTEL_EXPORTER_OTLP_CLIENT_KEY",
		"CLIENT_CERTIFICATE=settings.go;CLIENT_KEY=settings.go;ENDPOINT=https://c":           "cannot be used with",
		"CLIENT_KEY=-----BEGIN KEY SECRET;CLIENT_CERTIFICATE=settings.go;ENDPOINT=https://c": "not its contents",
	} {
		name, _, _ := strings.Cut(vars, "=")
		_, err := Read(env(strings.Split(otlpOn+";"+vars, ";")...), conf.Export{})
		got := fmt.Sprint(err)
		if !strings.HasPrefix(got, fullName(name)+": ") || !strings.Contains(got, want) ||
			strings.Contains(strings.ToUpper(got), "SECRET") || strings.Contains(got, "\n") {
			t.Errorf("%s: got %q, want one line with %q", vars, got, want)
		}
	}
}

func TestWarnings(t *testing.T) {
	for vars, want := range map[string]string{
		"ENDPOINT=http://c:4317":               "OTEL_EXPORTER_OTLP_PROTOCOL is http/protobuf",
		"ENDPOINT=http://c:4318 PROTOCOL=grpc": "OTEL_EXPORTER_OTLP_PROTOCOL is grpc",
		"ENDPOINT=http://c/v1/traces":          "has such an ending already",
		"TRACES_ENDPOINT=http://c/v1/traces/":  "trailing slash",
		"METRICS_ENDPOINT=http://c/":           "most receivers want /v1/metrics",
		"UNDERSPAN_DISK_QUEUE=/q":              "no spans go to an OTLP or Zipkin receiver",
		"OTEL_SDK_DISABLED=1":                  "taken as false",
		"ENDPOINT=http://c CERTIFICATE=ca.pem": "OTEL_EXPORTER_OTLP_CERTIFICATE is ignored",
	} {
		if got := read(t, strings.Fields(vars)...).Warnings; len(got) != 1 || !strings.Contains(got[0], want) {
			t.Errorf("%s: got %q, want %q", vars, got, want)
		}
	}
}

func TestHeaders(t *testing.T) {
	got := read(t, otlpOn, "HEADERS=general=1", "TRACES_HEADERS= Authorization = Basic a+b== ,,x-empty=,k=%2C%25,").Traces[0].Headers
	if want := map[string]string{"authorization": "Basic a+b==", "x-empty": "", "k": ",%"}; !maps.Equal(got, want) {
		t.Errorf("got %q, want %q", got, want)
	}
}

func TestEncodedHeadersComeBack(t *testing.T) {
	random := rand.New(rand.NewPCG(1, 2))
	for range 500 {
		want := map[string]string{}
		var entries []string
		for i := range random.IntN(5) {
			value := make([]byte, random.IntN(20))
			for j := range value {
				value[j] = byte(' ' + random.IntN(95))
			}
			name := fmt.Sprint("x-", i)
			want[name] = strings.TrimSpace(string(value))
			entries = append(entries, name+"="+url.PathEscape(string(value)))
		}
		if got := read(t, otlpOn, "HEADERS="+strings.Join(entries, ",")).Traces[0].Headers; !maps.Equal(got, want) {
			t.Fatalf("%q: got %q, want %q", entries, got, want)
		}
	}
}

func FuzzRead(f *testing.F) {
	f.Add("http://me:pw@c:4318/base?k=v", "a=b,c=%20d", false)
	f.Add("unix:///run/o.sock", "a", true)
	f.Add("[::1]:4317", "", true)
	f.Fuzz(func(t *testing.T, endpoint, headers string, grpc bool) {
		protocol := HTTP
		if grpc {
			protocol = GRPC
		}
		traces, err := Read(env(otlpOn, "ENDPOINT="+endpoint, "HEADERS="+headers, "PROTOCOL="+protocol), conf.Export{})
		if err != nil {
			if !strings.HasPrefix(err.Error(), "OTEL_EXPORTER_OTLP_") {
				t.Fatalf("%q names no variable", err)
			}
			return
		}
		if o := traces.Traces[0]; o.Endpoint == "" || grpc != (o.Target != "") || grpc != (o.URL == nil) {
			t.Fatalf("nowhere to send to: %+v", o)
		}
		for name, value := range traces.Traces[0].Headers {
			if !httpguts.ValidHeaderFieldName(name) || !httpguts.ValidHeaderFieldValue(value) {
				t.Fatalf("accepted the header %q: %q", name, value)
			}
		}
	})
}
