package settings

import (
	"cmp"
	"crypto/tls"
	"math"
	"net/url"
	"path/filepath"
	"slices"
	"strings"
	"time"

	"github.com/underspan/underspan/internal/conf"
)

// The queue and the batch are larger than an SDK's, and the delay shorter, because one agent exports for
// a whole node.
const (
	defaultQueueSize = 65536
	defaultBatchSize = 2048
	// A span takes about three times the room as JSON.
	defaultJSONBatchSize = 512
	defaultDelay         = time.Second
	defaultTimeout       = 10 * time.Second
	defaultExportTimeout = 30 * time.Second
	defaultCountLimit    = 128

	defaultFileSize  = 100 << 20
	defaultFiles     = 10
	defaultDiskQueue = 1 << 30
	minDiskQueue     = conf.Size(8 << 20)
)

// The values of OTEL_EXPORTER_OTLP_PROTOCOL.
const (
	GRPC = "grpc"
	HTTP = "http/protobuf"
	JSON = "http/json"
)

const otlpPrefix = "OTEL_EXPORTER_OTLP_"

// Destination is where one signal goes, and how.
type Destination struct {
	// Type is one of conf's.
	Name, Type, Signal string
	// Protocol is set for OTLP alone.
	Protocol string
	// URL is where HTTP posts to. It may hold credentials.
	URL *url.URL
	// Target is what gRPC dials.
	Target string
	// Endpoint is the URL or the target without anything secret, or the path of the file.
	Endpoint string
	// TLS is nil for plaintext. TLSHint, if set, is what to tell a user whose receiver does not speak it.
	TLS     *tls.Config
	TLSHint string
	// Headers have lower-case names. Their values are secret.
	Headers map[string]string
	Gzip    bool
	// Timeout bounds one attempt, and ExportTimeout all the attempts for one batch or one export of metrics.
	Timeout, ExportTimeout time.Duration

	// Delay is how long a batch that is not full waits for more spans.
	Delay                time.Duration
	QueueSize, BatchSize int
	Limits               Limits
	// QueueFile is the disk queue, if there is one, and QueueBytes its cap.
	QueueFile  string
	QueueBytes int64
	// FileBytes is the size at which a file is rotated, and Files the number of rotated ones to keep.
	FileBytes int64
	Files     int

	// Interval is the time between exports of metrics, and Delta their temporality.
	Interval time.Duration
	Delta    bool
}

// Limits bounds one span. ValueLength counts characters.
type Limits struct{ Attributes, ValueLength, Links, Events, EventAttributes int }

// String says where d is, for people to read. It holds no credentials.
func (d *Destination) String() string {
	if d.Endpoint == "" {
		return d.Type
	}
	return d.Endpoint + " (" + cmp.Or(d.Protocol, d.Type) + ")"
}

// source is what describes one signal's destination: an entry of the file, variables, or both.
type source struct {
	conf.Destination
	signal string
	inFile bool
}

// usual reports whether the variables of s's type apply to it. They apply to no other, so that credentials meant
// for one receiver reach that one alone.
func (s source) usual() bool { return s.Label() == conf.Destination{Type: s.Type}.Label() }

func (s source) key(name string) string { return "export.destinations[" + s.Label() + "]." + name }

// option returns the variable for s's signal if that is set, or else the general one, or else the file's value.
func (r *reader) option(s source, option, inFile string) variable {
	var all []variable
	switch {
	case !s.usual():
	case s.Type == conf.OTLP && option != "PATH":
		all = append(all, r.get(otlpPrefix+strings.ToUpper(s.signal)+"_"+option), r.get(otlpPrefix+option))
	case s.Type == conf.Zipkin && (option == "ENDPOINT" || option == "TIMEOUT"):
		all = append(all, r.get("OTEL_EXPORTER_ZIPKIN_"+option))
	case s.Type == conf.File && option == "PATH":
		all = append(all, r.get("UNDERSPAN_EXPORT_FILE"))
	}
	if s.inFile || len(all) == 0 {
		all = append(all, variable{s.key(strings.ToLower(option)), strings.TrimSpace(inFile)})
	}
	return first(all...)
}

// destination reads what both signals have.
func (r *reader) destination(s source) *Destination {
	d := &Destination{Name: s.Label(), Type: s.Type, Signal: s.signal, Timeout: unlimited}
	if s.Type == conf.OTLP {
		d.Protocol = cmp.Or(r.choice(r.option(s, "PROTOCOL", s.Protocol), GRPC, HTTP, JSON), HTTP)
	} else if s.Type != conf.Zipkin {
		return d
	}
	d.Headers = r.headers(s)
	d.Gzip = r.choice(r.option(s, "COMPRESSION", s.Compression), "gzip", none) == "gzip"
	d.Timeout = r.timeout(r.option(s, "TIMEOUT", ""), or(s.Timeout, defaultTimeout))
	r.endpoint(d, s)
	return d
}

func (r *reader) traces(s source, earlier []*Destination) *Destination {
	d := r.destination(s)
	switch s.Type {
	case conf.Console:
		return d
	case conf.File:
		path := r.option(s, "PATH", s.Path)
		d.Endpoint, d.FileBytes, d.Files = filepath.Clean(path.value), cmp.Or(int64(s.MaxSize), defaultFileSize), or(s.MaxFiles, defaultFiles)
		if path.value == "" {
			r.fail(path, "must name the file that spans are written to")
		} else if slices.ContainsFunc(earlier, func(e *Destination) bool { return e.Endpoint == d.Endpoint }) {
			r.fail(path, "another destination writes to %q", path.value)
		}
	}
	r.batches(d)
	r.limits(&d.Limits)
	if s.Type == conf.OTLP || s.Type == conf.Zipkin {
		r.diskQueue(d)
	}
	return d
}

func (r *reader) batches(d *Destination) {
	file := r.file.Batch
	d.ExportTimeout = r.timeout(r.get("OTEL_BSP_EXPORT_TIMEOUT"), or(file.Timeout, defaultExportTimeout))
	d.Delay = r.duration(r.get("OTEL_BSP_SCHEDULE_DELAY"), 0, or(file.Delay, defaultDelay))
	d.QueueSize = r.number(r.get("OTEL_BSP_MAX_QUEUE_SIZE"), "spans", 1, cmp.Or(file.MaxQueueSize, defaultQueueSize))

	usual := defaultJSONBatchSize
	if d.Protocol == GRPC || d.Protocol == HTTP {
		usual = defaultBatchSize
	}
	// A small queue gets small batches, so that it has room while a full one waits for its sender.
	batch := r.get("OTEL_BSP_MAX_EXPORT_BATCH_SIZE")
	d.BatchSize = r.number(batch, "spans", 1, cmp.Or(file.MaxSize, min(usual, (d.QueueSize+3)/4)))
	if d.BatchSize > d.QueueSize {
		r.fail(first(batch, variable{name: "export.batch.max_size"}),
			"%d is more than the queue holds; raise OTEL_BSP_MAX_QUEUE_SIZE or export.batch.max_queue_size from %d", d.BatchSize, d.QueueSize)
	}
}

func (r *reader) limits(l *Limits) {
	file := r.file.Limits
	limit := func(name, unit string, fallback int) int {
		return r.number(first(r.get("OTEL_SPAN_"+name), r.get("OTEL_"+name)), unit, 0, fallback)
	}
	l.Attributes = limit("ATTRIBUTE_COUNT_LIMIT", "attributes", or(file.AttributeCount, defaultCountLimit))
	l.ValueLength = limit("ATTRIBUTE_VALUE_LENGTH_LIMIT", "characters", or(file.AttributeValueLength, math.MaxInt32))
	l.Links = r.number(r.get("OTEL_SPAN_LINK_COUNT_LIMIT"), "links", 0, or(file.LinkCount, defaultCountLimit))
	l.Events = r.number(r.get("OTEL_SPAN_EVENT_COUNT_LIMIT"), "events", 0, defaultCountLimit)
	l.EventAttributes = r.number(first(r.get("OTEL_EVENT_ATTRIBUTE_COUNT_LIMIT"), r.get("OTEL_ATTRIBUTE_COUNT_LIMIT")), "attributes", 0, defaultCountLimit)
	r.number(r.get("OTEL_LINK_ATTRIBUTE_COUNT_LIMIT"), "attributes", 0, 0) // Links have none, so any limit holds.
}

func (r *reader) queueDirectory() variable {
	return first(r.get("UNDERSPAN_DISK_QUEUE"), variable{"export.disk_queue.directory", r.file.DiskQueue.Directory})
}

func (r *reader) diskQueue(d *Destination) {
	directory := r.queueDirectory().value
	if directory == "" {
		return
	}
	size, v := cmp.Or(r.file.DiskQueue.MaxSize, defaultDiskQueue), r.get("UNDERSPAN_DISK_QUEUE_MAX_SIZE")
	if v.value == "" {
		v.name = "export.disk_queue.max_size"
	} else if err := size.UnmarshalText([]byte(v.value)); err != nil {
		r.fail(v, "%q %w", v.value, err)
	}
	if size < minDiskQueue {
		r.fail(v, "%s is too small; it must be at least %s", size, minDiskQueue)
	}
	d.QueueFile, d.QueueBytes, d.ExportTimeout = filepath.Join(directory, d.Name+".queue"), int64(size), math.MaxInt64
}

func (r *reader) metrics(s source) *Destination {
	d, file := r.destination(s), r.file.Metrics
	d.Interval = r.duration(r.get("OTEL_METRIC_EXPORT_INTERVAL"), 1, cmp.Or(file.Interval, defaultInterval))
	d.ExportTimeout = r.timeout(r.get("OTEL_METRIC_EXPORT_TIMEOUT"), or(file.Timeout, defaultExportTimeout))

	// All counters and histograms here are synchronous, so lowmemory is the same as delta.
	temporality := first(r.get(otlpPrefix+"METRICS_TEMPORALITY_PREFERENCE"), variable{"export.metrics.temporality", file.Temporality})
	d.Delta = cmp.Or(r.choice(temporality, "cumulative", "delta", "lowmemory"), "cumulative") != "cumulative"

	const exponential = "base2_exponential_bucket_histogram"
	if v := r.get(otlpPrefix + "METRICS_DEFAULT_HISTOGRAM_AGGREGATION"); r.choice(v, "explicit_bucket_histogram", exponential) == exponential {
		r.warn(v, "is ignored; the histograms have explicit buckets")
	}
	return d
}
