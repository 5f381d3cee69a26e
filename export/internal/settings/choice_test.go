package settings

import (
	"fmt"
	"maps"
	"math"
	"strings"
	"testing"
	"time"

	"github.com/underspan/underspan/internal/conf"
)

func describe(s Settings) string {
	var parts []string
	for _, signal := range [][]*Destination{s.Traces, s.Metrics} {
		var names []string
		for _, d := range signal {
			names = append(names, strings.TrimSuffix(d.Name+"@"+strings.TrimPrefix(d.Endpoint, "http://"), "@"))
		}
		parts = append(parts, strings.Join(names, " "))
	}
	return strings.TrimSpace(strings.Join(parts, " | "))
}

func readWith(t *testing.T, file conf.Export, vars string) Settings {
	t.Helper()
	s, err := Read(env(strings.Split(vars, ";")...), file)
	if err != nil {
		t.Fatalf("%q: %v", vars, err)
	}
	return s
}

func TestChoiceByVariables(t *testing.T) {
	for vars, want := range map[string]string{
		"":                                 "console |",
		"ENDPOINT= ;OTEL_TRACES_EXPORTER=": "console |",
		"PROTOCOL=unread":                  "console |",
		"ENDPOINT=http://c":                "otlp@c/v1/traces | otlp@c/v1/metrics",
		"TRACES_ENDPOINT=http://c/t":       "otlp@c/t |",
		"METRICS_ENDPOINT=http://c/m":      "console | otlp@c/m",
		"OTEL_TRACES_EXPORTER=OTLP,otlp":   "otlp@localhost:4318/v1/traces |",
		"OTEL_METRICS_EXPORTER=otlp":       "console | otlp@localhost:4318/v1/metrics",
		"OTEL_METRICS_EXPORTER=console":    "console | stdout",
		"UNDERSPAN_EXPORT_FILE=/a//b":      "file@/a/b |",

		"OTEL_TRACES_EXPORTER=console, zipkin,otlp/stdout":                "zipkin@localhost:9411/api/v2/spans stdout console |",
		"ENDPOINT=http://c;OTEL_METRICS_EXPORTER=prometheus":              "otlp@c/v1/traces |",
		"ENDPOINT=http://c;OTEL_TRACES_EXPORTER=console":                  "console | otlp@c/v1/metrics",
		"ENDPOINT=x;OTEL_TRACES_EXPORTER=none;OTEL_METRICS_EXPORTER=none": "|",
		"ENDPOINT=x;OTEL_SDK_DISABLED=True":                               "|",
	} {
		if got := describe(readWith(t, conf.Export{}, vars)); got != want {
			t.Errorf("%q: got %q, want %q", vars, got, want)
		}
	}
}

var several = conf.Export{Destinations: []conf.Destination{
	{Type: "console"},
	{Type: "otlp", Name: "tempo", Endpoint: "http://t", Signals: []string{"traces"}, Headers: map[string]string{"X-Tenant": "a%b"}},
	{Type: "OTLP", Endpoint: "http://c", MetricsEndpoint: "http://c/m", Compression: "gzip", Timeout: new(time.Second)},
	{Type: "file", Name: "archive", Path: "/f", MaxFiles: new(0)},
}}

func TestChoiceByFile(t *testing.T) {
	for vars, want := range map[string]string{
		"":                  "tempo@t/v1/traces otlp@c/v1/traces archive@/f console | otlp@c/m",
		"ENDPOINT=http://v": "tempo@t/v1/traces otlp@v/v1/traces archive@/f console | otlp@v/v1/metrics",
		"OTEL_TRACES_EXPORTER=otlp;OTEL_METRICS_EXPORTER=none": "tempo@t/v1/traces otlp@c/v1/traces |",
		"OTEL_TRACES_EXPORTER=zipkin,file":                     "archive@/f zipkin@localhost:9411/api/v2/spans | otlp@c/m",
	} {
		if got := describe(readWith(t, several, vars)); got != want {
			t.Errorf("%q: got %q, want %q", vars, got, want)
		}
	}
}

func TestVariablesReachOnlyTheDestinationNamedForThem(t *testing.T) {
	s := readWith(t, several, "HEADERS=token=1;METRICS_HEADERS=token=2;METRICS_PROTOCOL=http/json;METRICS_TIMEOUT=5;TRACES_COMPRESSION=none")
	tempo, traces, file, metrics := s.Traces[0], s.Traces[1], s.Traces[2], s.Metrics[0]
	if !maps.Equal(tempo.Headers, map[string]string{"x-tenant": "a%b"}) || traces.Headers["token"] != "1" || metrics.Headers["token"] != "2" {
		t.Errorf("headers: %v, %v and %v", tempo.Headers, traces.Headers, metrics.Headers)
	}
	if traces.Gzip || traces.Protocol != HTTP || traces.Timeout != time.Second || !metrics.Gzip || metrics.Protocol != JSON || metrics.Timeout != 5*time.Millisecond {
		t.Errorf("traces %+v, metrics %+v", *traces, *metrics)
	}
	if file.Files != 0 || file.FileBytes != 100<<20 || file.BatchSize != 512 {
		t.Errorf("file: %+v", *file)
	}
	only := conf.Export{Destinations: several.Destinations[1:2]}
	if got := readWith(t, only, "HEADERS=token=1").Warnings; len(got) != 1 || !strings.Contains(got[0], "no destination is named otlp") {
		t.Errorf("warnings: %q", got)
	}
}

func TestAVariableBeatsTheFileWhichBeatsTheDefault(t *testing.T) {
	usual := conf.Export{Destinations: []conf.Destination{{Type: "otlp"}}}
	file := usual
	file.Batch = conf.Batch{MaxQueueSize: 10, MaxSize: 5, Delay: new(time.Duration(0))}
	file.Limits = conf.SpanLimits{AttributeCount: new(0), AttributeValueLength: new(7), LinkCount: new(2)}
	file.Metrics = conf.MetricExport{Interval: time.Hour, Timeout: new(time.Second), Temporality: "delta"}
	file.DiskQueue = conf.DiskQueue{Directory: "/file", MaxSize: 9 << 20}
	for _, c := range []struct {
		file       conf.Export
		vars, want string
	}{
		{usual, "", fmt.Sprintf("65536 2048 1s {128 %d 128 128 128} 1m0s 30s false  0", math.MaxInt32)},
		{file, "", "10 5 0s {0 7 2 128 128} 1h0m0s 1s true /file/otlp.queue 9"},
		{file, "OTEL_BSP_MAX_QUEUE_SIZE=20;OTEL_BSP_MAX_EXPORT_BATCH_SIZE=6;OTEL_BSP_SCHEDULE_DELAY=3;" +
			"OTEL_ATTRIBUTE_COUNT_LIMIT=9;OTEL_SPAN_ATTRIBUTE_COUNT_LIMIT=8;OTEL_ATTRIBUTE_VALUE_LENGTH_LIMIT=0;OTEL_SPAN_LINK_COUNT_LIMIT=1;" +
			"OTEL_SPAN_EVENT_COUNT_LIMIT=3;OTEL_METRIC_EXPORT_INTERVAL=40;OTEL_METRIC_EXPORT_TIMEOUT=50;METRICS_TEMPORALITY_PREFERENCE=Cumulative;" +
			"UNDERSPAN_DISK_QUEUE=/var;UNDERSPAN_DISK_QUEUE_MAX_SIZE=10MiB", "20 6 3ms {8 0 1 3 9} 40ms 50ms false /var/otlp.queue 10"},
	} {
		s := readWith(t, c.file, c.vars)
		d, m := s.Traces[0], s.Metrics[0]
		got := fmt.Sprintln(d.QueueSize, d.BatchSize, d.Delay, d.Limits, m.Interval, m.ExportTimeout, m.Delta, d.QueueFile, d.QueueBytes>>20)
		if got != c.want+"\n" {
			t.Errorf("%q: got %q, want %q", c.vars, got, c.want)
		}
	}
}

func TestErrorsNameTheKey(t *testing.T) {
	for want, list := range map[string][]conf.Destination{
		`type is "jaeger"`:                             {{Type: "jaeger"}},
		"two destinations are named otlp":              {{Type: "otlp"}, {Type: "OTLP"}},
		`name is "../x"`:                               {{Type: "otlp", Name: "../x"}},
		"belongs to another type":                      {{Type: "otlp", Name: "zipkin"}},
		"path does not apply":                          {{Type: "zipkin", Path: "/f"}},
		"only traces and metrics":                      {{Type: "otlp", Signals: []string{"logs"}}},
		"timeout is -1ns":                              {{Type: "otlp", Timeout: new(time.Duration(-1))}},
		"destinations[a].endpoint: must start with":    {{Type: "otlp", Name: "a", Endpoint: "me:SECRET@c"}},
		"destinations[otlp].traces_endpoint: not a va": {{Type: "otlp", TracesEndpoint: "http://"}},
		"destinations[otlp].protocol: ":                {{Type: "otlp", Protocol: "udp"}},
		"destinations[zipkin].headers: entry 1":        {{Type: "zipkin", Headers: map[string]string{"Bearer SECRET": ""}}},
		"destinations[file].path: must name":           {{Type: "file"}},
		"destinations[b].path: another destination":    {{Type: "file", Path: "/f"}, {Type: "file", Name: "b", Path: "//f"}},
	} {
		_, err := Read(env(), conf.Export{Destinations: list})
		if got := fmt.Sprint(err); !strings.Contains(got, want) || strings.Contains(strings.ToUpper(got), "SECRET") {
			t.Errorf("got %q, want %q", got, want)
		}
	}
}
