package sdks

import (
	"encoding/hex"
	"encoding/json"
	"fmt"
	"net/http"
	"slices"
	"strings"
	"sync"
	"testing"

	"github.com/openzipkin/zipkin-go/model"

	"github.com/underspan/underspan/internal/otlptest"
	h "github.com/underspan/underspan/test/internal/harness"
)

type record struct {
	id, parent string
	// label is the service, the kind, and who made the span.
	label string
}

// collector is a backend for all: it takes OTLP over HTTP and gRPC, and Zipkin, on one port.
type collector struct {
	addr string

	mu     sync.Mutex
	traces map[string][]record
}

func newCollector(t *testing.T) *collector {
	listener, mux := h.Outside.Listen(t), http.NewServeMux()
	c := &collector{addr: listener.Addr().String(), traces: map[string][]record{}}
	mux.Handle("/", otlptest.Receiver(t, c.otlp))
	mux.HandleFunc("/api/v2/spans", c.zipkin)
	otlptest.Serve(t, listener, mux)
	return c
}

func (c *collector) otlp(spans []otlptest.Span) error {
	for _, s := range spans {
		attrs := map[string]string{"telemetry.distro.name": "otel"}
		for _, attr := range s.Resource.GetAttributes() {
			attrs[attr.Key] = attr.Value.GetStringValue()
		}
		c.add(hex.EncodeToString(s.TraceId), hex.EncodeToString(s.SpanId), hex.EncodeToString(s.ParentSpanId),
			attrs["service.name"], strings.TrimPrefix(s.Kind.String(), "SPAN_KIND_"), attrs["telemetry.distro.name"])
	}
	return nil
}

func (c *collector) zipkin(w http.ResponseWriter, r *http.Request) {
	var spans []model.SpanModel
	if err := json.NewDecoder(r.Body).Decode(&spans); err != nil {
		http.Error(w, err.Error(), http.StatusBadRequest)
		return
	}
	// A Zipkin server's span shares the ID of its caller's, and its children name that ID. Each batch may come
	// before the other, so tree sorts that out.
	for _, s := range spans {
		id, parent := s.ID.String(), ""
		if s.Shared {
			id, parent = id+shared, id
		} else if s.ParentID != nil {
			parent = s.ParentID.String()
		}
		c.add(fmt.Sprintf("%016x%016x", s.TraceID.High, s.TraceID.Low), id, parent, s.LocalEndpoint.ServiceName, string(s.Kind), "zipkin")
	}
}

const shared = " shared"

func (c *collector) add(trace, id, parent, service, kind, maker string) {
	c.mu.Lock()
	defer c.mu.Unlock()
	c.traces[trace] = append(c.traces[trace], record{id, parent, fmt.Sprintf("%s %s by %s", service, strings.ToLower(kind), maker)})
}

// shapes counts the traces of each shape. A shape has a line for each span without a parent, with its descendants.
// One whose parent is missing is an orphan.
func (c *collector) shapes() map[string]int {
	c.mu.Lock()
	defer c.mu.Unlock()
	counts := map[string]int{}
	for _, spans := range c.traces {
		has := func(id string) bool { return slices.ContainsFunc(spans, func(r record) bool { return r.id == id }) }
		children := map[string][]record{}
		var roots []string
		for _, s := range spans {
			if has(s.parent+shared) && s.id != s.parent+shared {
				s.parent += shared
			} else if s.parent != "" && !has(s.parent) {
				s.parent, s.label = "", "orphan "+s.label
			}
			children[s.parent] = append(children[s.parent], s)
		}
		for _, root := range children[""] {
			roots = append(roots, tree(root, children))
		}
		slices.Sort(roots)
		counts[strings.Join(roots, "\n")]++
	}
	return counts
}

func tree(s record, children map[string][]record) string {
	var below []string
	for _, child := range children[s.id] {
		below = append(below, tree(child, children))
	}
	slices.Sort(below)
	switch len(below) {
	case 0:
		return s.label
	case 1:
		return s.label + " > " + below[0]
	}
	return s.label + " > (" + strings.Join(below, ", ") + ")"
}

// await waits until the traces are exactly these, and forgets them. One that comes too late shows in the next call.
func (c *collector) await(t *testing.T, want map[string]int) {
	t.Helper()
	h.Eventually(t, func() error {
		if got := c.shapes(); fmt.Sprint(got) != fmt.Sprint(want) {
			return fmt.Errorf("got the traces\n%v\nwant\n%v", got, want)
		}
		return nil
	})
	c.mu.Lock()
	defer c.mu.Unlock()
	clear(c.traces)
}
