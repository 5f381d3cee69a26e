// Package otlptest is the tests' OTLP receiver. It decodes with the generated types, and so shares no code with the agent.
package otlptest

import (
	"compress/gzip"
	"context"
	"errors"
	"io"
	"log"
	"net"
	"net/http"
	"net/http/httptest"
	"slices"
	"strings"
	"sync"
	"testing"

	collectorpb "go.opentelemetry.io/proto/otlp/collector/trace/v1"
	resourcepb "go.opentelemetry.io/proto/otlp/resource/v1"
	tracepb "go.opentelemetry.io/proto/otlp/trace/v1"
	"google.golang.org/grpc"
	_ "google.golang.org/grpc/encoding/gzip" // Senders may compress.
	"google.golang.org/protobuf/proto"
)

const protobuf = "application/x-protobuf"

// Span is a span with the resource that it came under.
type Span struct {
	*tracepb.Span
	Resource *resourcepb.Resource
}

type receiver struct {
	collectorpb.UnimplementedTraceServiceServer
	t    testing.TB
	take func([]Span) error
	grpc *grpc.Server
}

// Receiver returns a handler for OTLP over gRPC and as HTTP/protobuf. It passes the spans of each request to take,
// perhaps from several goroutines at once, and answers with the error if there is one. Over HTTP it discards metrics,
// and fails the test for spans that cannot be decoded.
func Receiver(t testing.TB, take func([]Span) error, options ...grpc.ServerOption) http.Handler {
	r := &receiver{t: t, take: take, grpc: grpc.NewServer(options...)}
	collectorpb.RegisterTraceServiceServer(r.grpc, r)
	return r
}

func (r *receiver) ServeHTTP(w http.ResponseWriter, request *http.Request) {
	if strings.HasPrefix(request.Header.Get("Content-Type"), "application/grpc") {
		r.grpc.ServeHTTP(w, request)
		return
	}
	w.Header().Set("Content-Type", protobuf)
	if err := r.post(request); err != nil {
		http.Error(w, err.Error(), http.StatusBadRequest)
	}
}

func (r *receiver) post(request *http.Request) error {
	body, err := readBody(request)
	switch {
	case err != nil: // The sender may have been killed.
		return err
	case request.Method == http.MethodPost && request.URL.Path == "/v1/metrics":
		return nil
	case request.Method != http.MethodPost || request.URL.Path != "/v1/traces" || request.Header.Get("Content-Type") != protobuf:
		return errors.New("not an OTLP request")
	}
	var export collectorpb.ExportTraceServiceRequest
	if err := proto.Unmarshal(body, &export); err != nil {
		r.t.Error("a batch cannot be decoded: ", err)
		return err
	}
	_, err = r.Export(request.Context(), &export)
	return err
}

func readBody(request *http.Request) ([]byte, error) {
	if request.Header.Get("Content-Encoding") != "gzip" {
		return io.ReadAll(request.Body)
	}
	body, err := gzip.NewReader(request.Body)
	if err != nil {
		return nil, err
	}
	return io.ReadAll(body)
}

func (r *receiver) Export(_ context.Context, export *collectorpb.ExportTraceServiceRequest) (*collectorpb.ExportTraceServiceResponse, error) {
	var spans []Span
	for _, resource := range export.GetResourceSpans() {
		for _, scope := range resource.GetScopeSpans() {
			for _, span := range scope.GetSpans() {
				spans = append(spans, Span{span, resource.GetResource()})
			}
		}
	}
	return &collectorpb.ExportTraceServiceResponse{}, r.take(spans)
}

// NewServer returns a server of HTTP/1 and HTTP/2 that is yet to be started, and ends with the test. A nil listener
// stands for a new port on loopback.
func NewServer(t testing.TB, listener net.Listener, handler http.Handler) *httptest.Server {
	server := httptest.NewUnstartedServer(handler)
	if listener != nil {
		server.Listener.Close()
		server.Listener = listener
	}
	server.EnableHTTP2 = true
	server.Config.ErrorLog = log.New(io.Discard, "", 0)
	server.Config.Protocols = new(http.Protocols)
	server.Config.Protocols.SetHTTP1(true)
	server.Config.Protocols.SetHTTP2(true)
	server.Config.Protocols.SetUnencryptedHTTP2(true)
	t.Cleanup(func() {
		server.Config.Close() // The other Close would wait for senders that are still running.
		server.Close()
	})
	return server
}

// Serve starts a NewServer, and returns its URL.
func Serve(t testing.TB, listener net.Listener, handler http.Handler) string {
	server := NewServer(t, listener, handler)
	server.Start()
	return server.URL
}

// Store keeps every span. It is safe for concurrent use.
type Store struct {
	mu    sync.Mutex
	spans []Span
}

// Take is an argument for Receiver.
func (s *Store) Take(spans []Span) error {
	s.mu.Lock()
	defer s.mu.Unlock()
	s.spans = append(s.spans, spans...)
	return nil
}

// Spans returns those that have arrived, in order.
func (s *Store) Spans() []Span {
	s.mu.Lock()
	defer s.mu.Unlock()
	return slices.Clone(s.spans)
}
