package harness

import (
	"bytes"
	"cmp"
	"encoding/hex"
	"fmt"
	"io"
	"maps"
	"net/http"
	"regexp"
	"slices"
	"strconv"
	"strings"
	"sync"
	"testing"
	"time"

	commonpb "go.opentelemetry.io/proto/otlp/common/v1"
	tracepb "go.opentelemetry.io/proto/otlp/trace/v1"

	"github.com/underspan/underspan/internal/otlptest"
)

// Span is an exported span.
type Span struct {
	Context
	Key
	Name, Parent, TraceState string
	Failed                   bool
	Start, End               time.Time
	// Attrs holds the resource's attributes too. Integers are in decimal, and a list's values have \n between them.
	Attrs map[string]string
	Links []Context
	// Children are those that Expect was asked for.
	Children []*Span
}

// Key is how a test finds a span.
type Key struct {
	Service string
	// Kind is "server" or "client".
	Kind string
	// Path is that of the URL, up to any semicolon, or the gRPC method. A tunnel and a failed connection go by the
	// span's name.
	Path string
}

func (k Key) String() string { return fmt.Sprintf("%s %s %q", k.Service, k.Kind, k.Path) }

func (s *Span) String() string {
	return fmt.Sprintf("%v: name=%q trace=%s span=%s parent=%s source=%s status=%s error=%s pid=%s took=%v",
		s.Key, s.Name, s.Trace, s.Span, s.Parent, s.Attrs[sourceKey], s.Attrs[statusKey]+s.Attrs[rpcStatusKey], s.Attrs[errorKey],
		s.Attrs["process.pid"], s.End.Sub(s.Start))
}

// receiver holds each span of one agent until a test claims it.
type receiver struct {
	url string

	mu        sync.Mutex
	unclaimed map[Key][]*Span
	ids       map[string]bool
	raw       bytes.Buffer
	problems  []string
	// ignored are the starts of names.
	ignored []string
	// arrived gets a value when spans have been added.
	arrived chan struct{}
}

func (p Place) newReceiver(t *testing.T) *receiver {
	r := &receiver{unclaimed: map[Key][]*Span{}, ids: map[string]bool{}, arrived: make(chan struct{}, 1)}
	otlp := otlptest.Receiver(t, r.receive)
	r.url = otlptest.Serve(t, p.listen(t), http.HandlerFunc(func(w http.ResponseWriter, request *http.Request) {
		body, err := io.ReadAll(request.Body)
		if err != nil {
			return // The agent was killed.
		}
		r.mu.Lock()
		r.raw.Write(body)
		r.mu.Unlock()
		request.Body = io.NopCloser(bytes.NewReader(body))
		otlp.ServeHTTP(w, request)
	}))
	return r
}

func (r *receiver) receive(spans []otlptest.Span) error {
	r.mu.Lock()
	defer r.mu.Unlock()
	for _, span := range spans {
		r.add(convert(span))
	}
	select {
	case r.arrived <- struct{}{}:
	default:
	}
	return nil
}

func (r *receiver) add(s *Span) {
	if r.ids[s.Span] || strings.Trim(s.Span, "0") == "" || strings.Trim(s.Trace, "0") == "" || s.End.Before(s.Start) {
		r.problems = append(r.problems, fmt.Sprint("a span has a repeated or empty ID, or ends before it starts: ", s))
	}
	r.ids[s.Span] = true
	r.unclaimed[s.Key] = append(r.unclaimed[s.Key], s)
}

var urlPath = regexp.MustCompile(`^(?:\w+://[^/]*)?([^?;]*)`)

func convert(span otlptest.Span) *Span {
	s := &Span{
		Context: Context{Trace: hex.EncodeToString(span.TraceId), Span: hex.EncodeToString(span.SpanId)},
		Name:    span.Name, Parent: hex.EncodeToString(span.ParentSpanId),
		Failed: span.GetStatus().GetCode() == tracepb.Status_STATUS_CODE_ERROR,
		Start:  time.Unix(0, int64(span.StartTimeUnixNano)), End: time.Unix(0, int64(span.EndTimeUnixNano)),
		Attrs: map[string]string{}, TraceState: span.TraceState,
	}
	for _, attr := range slices.Concat(span.Resource.GetAttributes(), span.Attributes) {
		s.Attrs[attr.Key] = attr.Value.GetStringValue()
		if n, ok := attr.Value.GetValue().(*commonpb.AnyValue_IntValue); ok {
			s.Attrs[attr.Key] = strconv.FormatInt(n.IntValue, 10)
		}
		if list := attr.Value.GetArrayValue(); list != nil {
			var values []string
			for _, value := range list.Values {
				values = append(values, value.GetStringValue())
			}
			s.Attrs[attr.Key] = strings.Join(values, "\n")
		}
	}
	for _, link := range span.Links {
		s.Links = append(s.Links, Context{hex.EncodeToString(link.TraceId), hex.EncodeToString(link.SpanId), link.Flags&1 == 0})
	}
	s.Service = s.Attrs["service.name"]
	s.Kind = strings.ToLower(strings.TrimPrefix(span.Kind.String(), "SPAN_KIND_"))
	s.Path = urlPath.FindStringSubmatch(cmp.Or(s.Attrs["url.path"], s.Attrs["url.full"], s.Attrs[rpcMethodKey]))[1]
	if s.Name == "connect" || s.Name == http.MethodConnect || s.Attrs["messaging.system.name"] != "" {
		s.Path = s.Name
	}
	return s
}

// Take claims the earliest span with this key, or returns nil if none has arrived.
func (r *receiver) Take(key Key) *Span { return r.take(key, anySpan) }

func anySpan(*Span) bool { return true }

func (r *receiver) take(key Key, fits func(*Span) bool) *Span {
	r.mu.Lock()
	defer r.mu.Unlock()
	spans := r.unclaimed[key]
	i := slices.IndexFunc(spans, fits)
	if i < 0 {
		return nil
	}
	found := spans[i]
	copy(spans[1:], spans[:i])
	if r.unclaimed[key] = spans[1:]; len(spans) == 1 {
		delete(r.unclaimed, key)
	}
	return found
}

// TakeAny claims some span of this service and kind, whatever its path, or returns nil if none has arrived.
func (r *receiver) TakeAny(service, kind string) *Span {
	r.mu.Lock()
	keys := slices.Collect(maps.Keys(r.unclaimed))
	r.mu.Unlock()
	if i := slices.IndexFunc(keys, func(k Key) bool { return k.Service == service && k.Kind == kind }); i >= 0 {
		return r.Take(keys[i])
	}
	return nil
}

// TakeAll claims all spans of this service and kind that have arrived.
func (r *receiver) TakeAll(service, kind string) (all []*Span) {
	r.mu.Lock()
	defer r.mu.Unlock()
	for key, spans := range r.unclaimed {
		if key.Service == service && key.Kind == kind {
			all = append(all, spans...)
			delete(r.unclaimed, key)
		}
	}
	return all
}

// Received returns how many spans have arrived.
func (r *receiver) Received() int {
	r.mu.Lock()
	defer r.mu.Unlock()
	return len(r.ids)
}

// Exports returns every byte that has arrived.
func (r *receiver) Exports() string {
	r.mu.Lock()
	defer r.mu.Unlock()
	return r.raw.String()
}

// IgnoreNames lets the spans go unclaimed whose names start in one of these ways.
func (r *receiver) IgnoreNames(starts ...string) {
	r.mu.Lock()
	defer r.mu.Unlock()
	r.ignored = starts
}

// leftovers describes the unclaimed spans, or returns "".
func (r *receiver) leftovers() string {
	const shown = 20
	r.mu.Lock()
	defer r.mu.Unlock()
	var spans []*Span
	for _, some := range r.unclaimed {
		spans = append(spans, some...)
	}
	spans = slices.DeleteFunc(spans, func(s *Span) bool {
		return slices.ContainsFunc(r.ignored, func(start string) bool { return strings.HasPrefix(s.Name, start) })
	})
	if len(spans) == 0 {
		return ""
	}
	slices.SortFunc(spans, func(a, b *Span) int { return a.Start.Compare(b.Start) })
	text := fmt.Sprintf("%d of the %d spans that arrived are unclaimed:", len(spans), len(r.ids))
	for _, s := range spans[:min(shown, len(spans))] {
		text += fmt.Sprint("\n  ", s)
	}
	return text
}
