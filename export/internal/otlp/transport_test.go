package otlp

import (
	"context"
	"io"
	"net"
	"net/http"
	"net/http/httptest"
	"slices"
	"strconv"
	"strings"
	"testing"
	"time"

	collectorpb "go.opentelemetry.io/proto/otlp/collector/trace/v1"
	"google.golang.org/genproto/googleapis/rpc/errdetails"
	"google.golang.org/grpc"
	"google.golang.org/grpc/codes"
	"google.golang.org/grpc/status"
	"google.golang.org/protobuf/proto"
	"google.golang.org/protobuf/types/known/durationpb"

	"github.com/underspan/underspan/export/internal/settings"
	"github.com/underspan/underspan/export/internal/tally"
	"github.com/underspan/underspan/internal/span/spantest"
)

func dial(t *testing.T, protocol, endpoint string) transport {
	t.Helper()
	client := must(newTransport(otlpTo(spantest.Env{"OTEL_EXPORTER_OTLP_PROTOCOL": protocol, "OTEL_EXPORTER_OTLP_ENDPOINT": endpoint}), "test", nil))
	t.Cleanup(client.close)
	return client
}

// post makes one attempt against handler.
func post(t *testing.T, handler http.HandlerFunc) (receipt, *failure) {
	t.Helper()
	server := httptest.NewServer(handler)
	defer server.Close()
	return dial(t, settings.HTTP, server.URL+"?key=SECRET").send(t.Context(), []byte("spans"))
}

func TestHTTPStatuses(t *testing.T) {
	problem, _ := proto.Marshal(status.New(codes.Unknown, "the reason").Proto())
	for _, code := range []int{302, 400, 401, 403, 404, 405, 407, 408, 413, 429, 500, 501, 502, 503, 504} {
		_, got := post(t, func(w http.ResponseWriter, _ *http.Request) {
			w.Header().Set("Content-Type", protobufType)
			w.Header().Set("Retry-After", "3")
			w.WriteHeader(code)
			_, _ = w.Write(problem)
		})
		want := failure{
			cause: got.cause, reason: tally.Rejected,
			unserved: slices.Contains([]int{404, 405, 501}, code), denied: slices.Contains([]int{302, 401, 403, 407}, code),
		}
		if code == 413 {
			want.reason = tally.TooLarge
		} else if slices.Contains([]int{429, 502, 503, 504}, code) {
			want.reason, want.retry, want.throttle = tally.Failed, true, 3*time.Second
		}
		if *got != want || !strings.Contains(got.cause, strconv.Itoa(code)) || !strings.HasSuffix(got.cause, ": the reason") {
			t.Errorf("%d: got %+v, want %+v", code, *got, want)
		}
	}
}

func TestHTTPSuccesses(t *testing.T) {
	for mediaType, want := range map[string]int64{protobufType + "; v=1": 2, "application/json": 0, "text/html": -1} {
		response, f := post(t, func(w http.ResponseWriter, _ *http.Request) {
			w.Header().Set("Content-Type", mediaType)
			_, _ = w.Write(partial(2, ""))
		})
		got := response.rejected
		if f != nil {
			got = -1
		}
		if got != want {
			t.Errorf("%s: %d rejected, want %d (-1 is all); %+v", mediaType, got, want, f)
		}
	}
}

func TestJSONAnswers(t *testing.T) {
	for body, want := range map[string]receipt{
		`{"partialSuccess":{"rejectedSpans":"2","errorMessage":"old"}}`: {2, "old"},
		`{"partialSuccess":{"rejectedDataPoints":3},"other":[]}`:        {3, ""},
		`{"partialSuccess":{"rejectedSpans":"2"`:                        {},
		`{}`:                                                            {},
	} {
		got, f := post(t, func(w http.ResponseWriter, _ *http.Request) {
			w.Header().Set("Content-Type", jsonType)
			_, _ = io.WriteString(w, body)
		})
		if got != want || f != nil {
			t.Errorf("%s: got %+v and %+v", body, got, f)
		}
	}
	if got := statusMessage(jsonType, []byte(`{"code":3,"message":"the reason"}`)); got != "the reason" {
		t.Errorf("got %q", got)
	}
}

func TestHTTPDisconnectIsRetried(t *testing.T) {
	_, f := post(t, func(http.ResponseWriter, *http.Request) { panic(http.ErrAbortHandler) })
	if f == nil || !f.retry || f.reason != tally.Failed || strings.Contains(f.cause, "SECRET") {
		t.Errorf("got %+v", f)
	}
}

func TestHTTPRedirects(t *testing.T) {
	elsewhere := httptest.NewServer(http.HandlerFunc(func(http.ResponseWriter, *http.Request) {
		t.Error("followed a redirect to another server")
	}))
	defer elsewhere.Close()
	for _, c := range []struct {
		code     int
		to       string
		followed bool
	}{{308, "/new", true}, {302, "/new", false}, {307, elsewhere.URL, false}, {307, "/v1/traces", false}} {
		_, f := post(t, func(w http.ResponseWriter, r *http.Request) {
			if body, _ := io.ReadAll(r.Body); string(body) != "spans" {
				t.Errorf("%+v: %s got %q", c, r.URL, body)
			}
			if r.URL.Path != "/new" {
				http.Redirect(w, r, c.to, c.code)
			}
		})
		if c.followed != (f == nil) || f != nil && f.retry {
			t.Errorf("%+v: got %+v", c, f)
		}
	}
}

func TestRetryAfter(t *testing.T) {
	for value, want := range map[string]time.Duration{
		"120": 2 * time.Minute, "": 0, "-1": 0, "soon": 0, "Fri, 31 Dec 1999 23:59:59 GMT": 0,
		time.Now().Add(time.Hour).UTC().Format(http.TimeFormat): time.Hour,
	} {
		if got := retryAfter(value).Round(time.Minute); got != want {
			t.Errorf("%q: got %v, want %v", value, got, want)
		}
	}
}

func TestABodyIsUnreadableOnceItsLoanEnds(t *testing.T) {
	l := &loan{data: []byte("spans")}
	body := l.reader()
	if n, err := body.Read(make([]byte, 2)); n != 2 || err != nil {
		t.Fatalf("read %d bytes: %v", n, err)
	}
	l.end()
	if rest, err := io.ReadAll(body); len(rest) > 0 || err == nil {
		t.Errorf("read %q with error %v", rest, err)
	}
}

type scriptedService struct {
	collectorpb.UnimplementedTraceServiceServer
	errs chan error
}

func (s scriptedService) Export(context.Context, *collectorpb.ExportTraceServiceRequest) (*collectorpb.ExportTraceServiceResponse, error) {
	return &collectorpb.ExportTraceServiceResponse{PartialSuccess: &collectorpb.ExportTracePartialSuccess{RejectedSpans: 2}}, <-s.errs
}

func TestGRPCCodes(t *testing.T) {
	listener, err := net.Listen("tcp", "127.0.0.1:0")
	if err != nil {
		t.Fatal(err)
	}
	server, service := grpc.NewServer(), scriptedService{errs: make(chan error, 1)}
	collectorpb.RegisterTraceServiceServer(server, service)
	go func() { _ = server.Serve(listener) }()
	defer server.Stop()
	client := dial(t, settings.GRPC, "http://"+listener.Addr().String())

	service.errs <- nil
	response, f := client.send(t.Context(), nil)
	if rejected := response.rejected; f != nil || rejected != 2 {
		t.Fatalf("%d rejected; %+v", rejected, f)
	}

	transient := []codes.Code{codes.Canceled, codes.DeadlineExceeded, codes.Aborted, codes.OutOfRange, codes.Unavailable, codes.DataLoss}
	for code := codes.Canceled; code <= codes.Unauthenticated; code++ {
		for _, pause := range []time.Duration{0, time.Minute} {
			s := status.New(code, "the reason")
			if pause > 0 {
				s, _ = s.WithDetails(&errdetails.RetryInfo{RetryDelay: durationpb.New(pause)})
			}
			service.errs <- s.Err()
			want := failure{
				cause: "gRPC " + code.String() + ": the reason", reason: tally.Rejected, throttle: pause,
				unserved: code == codes.Unimplemented || code == codes.NotFound, denied: code == codes.Unauthenticated || code == codes.PermissionDenied,
			}
			if slices.Contains(transient, code) || code == codes.ResourceExhausted && pause > 0 {
				want.reason, want.retry = tally.Failed, true
			}
			if _, got := client.send(t.Context(), nil); got == nil || *got != want {
				t.Errorf("got %+v, want %+v", got, want)
			}
		}
	}
}
