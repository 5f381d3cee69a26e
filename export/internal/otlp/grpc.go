package otlp

import (
	"compress/gzip"
	"context"
	"strings"

	"google.golang.org/genproto/googleapis/rpc/errdetails"
	"google.golang.org/grpc"
	"google.golang.org/grpc/backoff"
	"google.golang.org/grpc/codes"
	"google.golang.org/grpc/credentials"
	"google.golang.org/grpc/credentials/insecure"
	grpcgzip "google.golang.org/grpc/encoding/gzip"
	"google.golang.org/grpc/mem"
	"google.golang.org/grpc/metadata"
	"google.golang.org/grpc/status"

	"github.com/underspan/underspan/export/internal/settings"
	"github.com/underspan/underspan/export/internal/tally"
)

var exportMethods = map[string]string{
	settings.Traces:  "/opentelemetry.proto.collector.trace.v1.TraceService/Export",
	settings.Metrics: "/opentelemetry.proto.collector.metrics.v1.MetricsService/Export",
}

// gRPC has one level for the whole process, and allows setting it only during initialisation.
func init() { _ = grpcgzip.SetLevel(gzip.BestSpeed) }

type grpcTransport struct {
	conn            *grpc.ClientConn
	headers         metadata.MD
	method, tlsHint string
}

func newGRPC(o *settings.Destination, userAgent string) (transport, error) {
	security := insecure.NewCredentials()
	if o.TLS != nil {
		security = credentials.NewTLS(o.TLS)
	}
	call := []grpc.CallOption{grpc.ForceCodecV2(rawCodec{})}
	if o.Gzip {
		call = append(call, grpc.UseCompressor(grpcgzip.Name))
	}
	// By default gRPC would wait up to two minutes to reconnect after an outage.
	reconnect := backoff.DefaultConfig
	reconnect.BaseDelay, reconnect.MaxDelay = firstBackoff, maxBackoff

	options := []grpc.DialOption{
		grpc.WithTransportCredentials(security), grpc.WithDefaultCallOptions(call...), grpc.WithDisableServiceConfig(),
		grpc.WithConnectParams(grpc.ConnectParams{Backoff: reconnect, MinConnectTimeout: o.Timeout}),
	}
	// gRPC drops these two from metadata.
	headers := metadata.New(o.Headers)
	if custom, ok := o.Headers["user-agent"]; ok {
		userAgent = custom
	}
	if host, ok := o.Headers["host"]; ok {
		options = append(options, grpc.WithAuthority(host))
		headers.Delete("host")
	}
	conn, err := grpc.NewClient(o.Target, append(options, grpc.WithUserAgent(userAgent))...)
	if err != nil {
		return nil, err
	}
	return &grpcTransport{conn: conn, headers: headers, method: exportMethods[o.Signal], tlsHint: o.TLSHint}, nil
}

func (t *grpcTransport) close() { _ = t.conn.Close() }

func (t *grpcTransport) send(ctx context.Context, request []byte) (receipt, *failure) {
	var response []byte
	err := t.conn.Invoke(metadata.NewOutgoingContext(ctx, t.headers), t.method, request, &response)
	if err == nil {
		return readReceipt(response), nil
	}

	s := status.Convert(err)
	f := &failure{cause: "gRPC " + s.Code().String() + ": " + s.Message(), reason: tally.Rejected}
	var recoverable bool
	for _, detail := range s.Details() {
		if info, ok := detail.(*errdetails.RetryInfo); ok {
			recoverable, f.throttle = true, info.GetRetryDelay().AsDuration()
		}
	}
	switch s.Code() {
	case codes.Canceled, codes.DeadlineExceeded, codes.Aborted, codes.OutOfRange, codes.Unavailable, codes.DataLoss:
		f.retry = true
	case codes.ResourceExhausted:
		if f.retry = recoverable; !recoverable && saysTooLarge(s.Message()) {
			f.reason = tally.TooLarge
		}
	case codes.Unimplemented, codes.NotFound:
		f.unserved = true
	case codes.Unauthenticated, codes.PermissionDenied:
		f.denied = true
	}
	if t.tlsHint != "" && strings.Contains(s.Message(), "does not look like a TLS handshake") {
		f.cause += "; " + t.tlsHint
	}
	if f.retry {
		f.reason = tally.Failed
	}
	return receipt{}, f
}

// rawCodec passes on messages that are encoded already: a []byte out and a *[]byte in.
type rawCodec struct{}

func (rawCodec) Name() string { return "proto" }

// Marshal copies, because gRPC may still hold the message when a cancelled call returns.
func (rawCodec) Marshal(v any) (mem.BufferSlice, error) {
	return mem.BufferSlice{mem.Copy(v.([]byte), mem.DefaultBufferPool())}, nil
}

func (rawCodec) Unmarshal(data mem.BufferSlice, v any) error {
	*v.(*[]byte) = data.Materialize()
	return nil
}
