package conf

import (
	"cmp"
	"errors"
	"fmt"
	"math"
	"slices"
	"strings"
	"time"
)

// Export says where spans and metrics go.
type Export struct {
	Destinations []Destination `yaml:"destinations" env:"OTEL_TRACES_EXPORTER" default:"the console" doc:"Where spans go, each with a queue of its own."`
	Batch        Batch         `yaml:"batch" doc:"The batches and the memory queue of each destination."`
	DiskQueue    DiskQueue     `yaml:"disk_queue" doc:"Keeps spans for OTLP and Zipkin over an outage and a restart."`
	Limits       SpanLimits    `yaml:"limits" doc:"Bounds on what one exported span holds."`
	Metrics      MetricExport  `yaml:"metrics" doc:"How the request metrics are sent by OTLP."`
}

// The types of destination.
const (
	OTLP    = "otlp"
	Zipkin  = "zipkin"
	File    = "file"
	Stdout  = "otlp/stdout"
	Console = "console"
)

// Destination is one place that spans go to.
type Destination struct {
	Type string `yaml:"type" doc:"One of otlp, zipkin, file, otlp/stdout and console."`
	Name string `yaml:"name" default:"the type" doc:"Tells destinations of one type apart; the OTEL_EXPORTER_* variables apply to those named otlp and zipkin."`

	Endpoint          string            `yaml:"endpoint" env:"OTEL_EXPORTER_OTLP_ENDPOINT" default:"localhost, at the protocol's usual port" doc:"The receiver's base URL, or its gRPC target."`
	TracesEndpoint    string            `yaml:"traces_endpoint" env:"OTEL_EXPORTER_OTLP_TRACES_ENDPOINT" doc:"The whole URL for spans, in place of endpoint (otlp)."`
	MetricsEndpoint   string            `yaml:"metrics_endpoint" env:"OTEL_EXPORTER_OTLP_METRICS_ENDPOINT" doc:"The whole URL for metrics, in place of endpoint (otlp)."`
	Signals           []string          `yaml:"signals" default:"each that has an endpoint" doc:"What is sent: traces, metrics or both (otlp)."`
	Protocol          string            `yaml:"protocol" env:"OTEL_EXPORTER_OTLP_PROTOCOL" default:"http/protobuf" doc:"One of grpc, http/protobuf and http/json (otlp)."`
	Headers           map[string]string `yaml:"headers" env:"OTEL_EXPORTER_OTLP_HEADERS" doc:"Headers for every request, which are never logged."`
	Compression       string            `yaml:"compression" env:"OTEL_EXPORTER_OTLP_COMPRESSION" default:"none" doc:"Either gzip or none."`
	Timeout           *time.Duration    `yaml:"timeout" env:"OTEL_EXPORTER_OTLP_TIMEOUT" default:"10s" doc:"The time for one attempt; 0 is no limit."`
	Insecure          bool              `yaml:"insecure" env:"OTEL_EXPORTER_OTLP_INSECURE" doc:"Turns TLS off for a gRPC endpoint that has no http:// or https:// (otlp)."`
	Certificate       string            `yaml:"certificate" env:"OTEL_EXPORTER_OTLP_CERTIFICATE" default:"the system's" doc:"A PEM file of the authorities to trust."`
	ClientCertificate string            `yaml:"client_certificate" env:"OTEL_EXPORTER_OTLP_CLIENT_CERTIFICATE" doc:"A PEM file of the certificate for mutual TLS."`
	ClientKey         string            `yaml:"client_key" env:"OTEL_EXPORTER_OTLP_CLIENT_KEY" doc:"A PEM file of that certificate's key."`

	Path     string `yaml:"path" env:"UNDERSPAN_EXPORT_FILE" doc:"The file to append to (file)."`
	MaxSize  Size   `yaml:"max_size" default:"100MiB" doc:"The size at which the file is rotated (file)."`
	MaxFiles *int   `yaml:"max_files" default:"10" doc:"Rotated files to keep beside the current one (file)."`
}

// Batch says how spans wait and are grouped.
type Batch struct {
	MaxQueueSize int            `yaml:"max_queue_size" env:"OTEL_BSP_MAX_QUEUE_SIZE" default:"65536" doc:"Spans that can wait in memory; further ones are dropped."`
	MaxSize      int            `yaml:"max_size" env:"OTEL_BSP_MAX_EXPORT_BATCH_SIZE" default:"2048, or 512 as JSON" doc:"Most spans in one request."`
	Delay        *time.Duration `yaml:"delay" env:"OTEL_BSP_SCHEDULE_DELAY" default:"1s" doc:"How long a batch waits to fill up."`
	Timeout      *time.Duration `yaml:"timeout" env:"OTEL_BSP_EXPORT_TIMEOUT" default:"30s" doc:"The time for all attempts at one batch; 0, or a disk queue, retries without end."`
}

// DiskQueue says where batches wait on disk.
type DiskQueue struct {
	Directory string `yaml:"directory" env:"UNDERSPAN_DISK_QUEUE" default:"no disk queue" doc:"The directory that holds a file for each destination."`
	MaxSize   Size   `yaml:"max_size" env:"UNDERSPAN_DISK_QUEUE_MAX_SIZE" default:"1GiB" doc:"The most that each file grows to; at least 8MiB."`
}

// SpanLimits bounds one span.
type SpanLimits struct {
	AttributeCount       *int `yaml:"attribute_count" env:"OTEL_SPAN_ATTRIBUTE_COUNT_LIMIT" default:"128" doc:"Attributes past this many are dropped."`
	AttributeValueLength *int `yaml:"attribute_value_length" env:"OTEL_SPAN_ATTRIBUTE_VALUE_LENGTH_LIMIT" default:"no limit" doc:"Strings are cut at this many characters."`
	LinkCount            *int `yaml:"link_count" env:"OTEL_SPAN_LINK_COUNT_LIMIT" default:"128" doc:"Links past this many are dropped."`
}

// MetricExport says when and in what form metrics are sent.
type MetricExport struct {
	Interval    time.Duration  `yaml:"interval" env:"OTEL_METRIC_EXPORT_INTERVAL" default:"1m" doc:"The time from the start of one export to that of the next."`
	Timeout     *time.Duration `yaml:"timeout" env:"OTEL_METRIC_EXPORT_TIMEOUT" default:"30s" doc:"The time for all attempts at one export; 0 is no limit."`
	Temporality string         `yaml:"temporality" env:"OTEL_EXPORTER_OTLP_METRICS_TEMPORALITY_PREFERENCE" default:"cumulative" doc:"One of cumulative, delta and lowmemory."`
}

// Label is the destination's name, or else one made of its type.
func (d Destination) Label() string {
	if d.Name != "" {
		return d.Name
	}
	return strings.TrimPrefix(strings.ToLower(d.Type), "otlp/")
}

// Validate reports two destinations with one name.
func (e Export) Validate() error {
	for i, d := range e.Destinations {
		if slices.ContainsFunc(e.Destinations[:i], func(other Destination) bool { return other.Label() == d.Label() }) {
			return fmt.Errorf("two destinations are named %s; give each a name of its own", d.Label())
		}
	}
	return nil
}

// Validate reports a bad type, name, signal or number, and a key that belongs to another type. Other values can be
// replaced by variables, so export.Check validates those.
func (d Destination) Validate() error {
	const maxName = 32
	kind := strings.ToLower(d.Type)
	if !slices.Contains([]string{OTLP, Zipkin, File, Stdout, Console}, kind) {
		return fmt.Errorf("type is %q; use otlp, zipkin, file, otlp/stdout or console", d.Type)
	}
	if len(d.Name) > maxName || strings.Trim(d.Name, "abcdefghijklmnopqrstuvwxyz0123456789_") != "" {
		return fmt.Errorf("name is %q; use up to %d small letters, digits and underscores", d.Name, maxName)
	}
	if label := (Destination{Type: kind}).Label(); d.Name != label && slices.Contains([]string{OTLP, Zipkin, File, "stdout", Console}, d.Name) {
		return fmt.Errorf("name is %s, which belongs to another type of destination", d.Name)
	}
	otlp, remote, file := kind == OTLP, kind == OTLP || kind == Zipkin, kind == File
	for _, key := range []struct {
		name      string
		set, fits bool
	}{
		{"endpoint", d.Endpoint != "", remote}, {"traces_endpoint", d.TracesEndpoint != "", otlp},
		{"metrics_endpoint", d.MetricsEndpoint != "", otlp}, {"signals", len(d.Signals) > 0, otlp},
		{"protocol", d.Protocol != "", otlp}, {"insecure", d.Insecure, otlp}, {"headers", len(d.Headers) > 0, remote},
		{"compression", d.Compression != "", remote}, {"timeout", d.Timeout != nil, remote},
		{"certificate", d.Certificate != "", remote}, {"client_certificate", d.ClientCertificate != "", remote},
		{"client_key", d.ClientKey != "", remote},
		{"path", d.Path != "", file}, {"max_size", d.MaxSize != 0, file}, {"max_files", d.MaxFiles != nil, file},
	} {
		if key.set && !key.fits {
			return fmt.Errorf("%s does not apply to a destination of type %s", key.name, kind)
		}
	}
	if slices.ContainsFunc(d.Signals, func(s string) bool { return s != "traces" && s != "metrics" }) {
		return errors.New("signals can hold only traces and metrics")
	}
	return cmp.Or(notNegative("timeout", d.Timeout), inRange("max_files", d.MaxFiles))
}

// Validate reports a value out of range.
func (b Batch) Validate() error {
	return cmp.Or(inRange("max_queue_size", &b.MaxQueueSize), inRange("max_size", &b.MaxSize),
		notNegative("delay", b.Delay), notNegative("timeout", b.Timeout))
}

// Validate reports a value out of range.
func (l SpanLimits) Validate() error {
	return cmp.Or(inRange("attribute_count", l.AttributeCount), inRange("attribute_value_length", l.AttributeValueLength),
		inRange("link_count", l.LinkCount))
}

// Validate reports a value out of range.
func (m MetricExport) Validate() error {
	if m.Interval != 0 && m.Interval < time.Millisecond {
		return fmt.Errorf("interval is %s; it must be at least 1ms", m.Interval)
	}
	return notNegative("timeout", m.Timeout)
}

func inRange(key string, n *int) error {
	if n != nil && (*n < 0 || *n > math.MaxInt32) {
		return fmt.Errorf("%s is %d; it must be from 0 to %d", key, *n, math.MaxInt32)
	}
	return nil
}

func notNegative(key string, d *time.Duration) error {
	if d != nil && *d < 0 {
		return fmt.Errorf("%s is %s; it cannot be negative", key, *d)
	}
	return nil
}
