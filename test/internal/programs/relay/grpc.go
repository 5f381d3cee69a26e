package main

import (
	"context"
	"errors"
	"io"
	"log"
	"net"
	"sync"

	"google.golang.org/grpc"
	"google.golang.org/grpc/codes"
	"google.golang.org/grpc/credentials"
	"google.golang.org/grpc/credentials/insecure"
	"google.golang.org/grpc/encoding"
	"google.golang.org/grpc/metadata"
	"google.golang.org/grpc/status"
)

func init() {
	encoding.RegisterCodec(plainBytes{})
	protocols["grpc"] = protocol{
		func(l net.Listener) error { return serveGRPC(l) },
		func(addr string) caller { return dialGRPC(addr, insecure.NewCredentials()) },
	}
	protocols["grpcs"] = protocol{
		func(l net.Listener) error { return serveGRPC(l, grpc.Creds(credentials.NewTLS(identity("h2")))) },
		func(addr string) caller { return dialGRPC(addr, credentials.NewTLS(trusting)) },
	}
}

// plainBytes takes the place of the default codec, so that no peer needs protobuf.
type plainBytes struct{}

func (plainBytes) Name() string                  { return "proto" }
func (plainBytes) Marshal(v any) ([]byte, error) { return v.([]byte), nil }

func (plainBytes) Unmarshal(data []byte, v any) error {
	*v.(*[]byte) = append([]byte(nil), data...)
	return nil
}

var streaming = grpc.StreamDesc{StreamName: "Stream", Handler: serveStream, ClientStreams: true, ServerStreams: true}

func serveGRPC(l net.Listener, options ...grpc.ServerOption) error {
	server := grpc.NewServer(options...)
	server.RegisterService(&grpc.ServiceDesc{
		ServiceName: "test.Relay",
		Methods:     []grpc.MethodDesc{{MethodName: "Call", Handler: serveUnary}},
		Streams:     []grpc.StreamDesc{streaming},
	}, nil)
	return server.Serve(l)
}

func serveUnary(_ any, ctx context.Context, receive func(any) error, _ grpc.UnaryServerInterceptor) (any, error) {
	var path []byte
	if err := receive(&path); err != nil {
		return nil, err
	}
	incoming, _ := metadata.FromIncomingContext(ctx)
	body, err := answer(ctx, request{path: string(path), traceparents: incoming["traceparent"]})
	var s statusError
	switch {
	case errors.As(err, &s) && s.grpc:
		return body, status.Error(codes.Code(s.code), "as asked")
	case errors.As(err, &s) && s.code == 200:
		return body, nil
	}
	return body, err
}

// serveStream answers each message as if it were a call, until one fails.
func serveStream(_ any, stream grpc.ServerStream) error {
	for {
		body, err := serveUnary(nil, stream.Context(), stream.RecvMsg, nil)
		if err == nil {
			err = stream.SendMsg(body)
		}
		if errors.Is(err, io.EOF) {
			return nil
		} else if err != nil {
			return err
		}
	}
}

func dialGRPC(addr string, security credentials.TransportCredentials) caller {
	var once sync.Once
	var channel *grpc.ClientConn
	return func(ctx context.Context, r request) (body []byte, err error) {
		// Dial connects at once, and a test must be able to choose between a new connection and an old one.
		once.Do(func() {
			channel, err = grpc.Dial(addr, grpc.WithTransportCredentials(security)) //nolint:staticcheck // The old release has no NewClient.
			if err != nil {
				log.Fatal(err)
			}
		})
		if r.traceparents != nil {
			ctx = metadata.NewOutgoingContext(ctx, metadata.MD{"traceparent": r.traceparents})
		}
		if r.chatter > 0 {
			return callStream(ctx, channel, r)
		}
		err = channel.Invoke(ctx, "/test.Relay/Call", []byte(r.path), &body)
		return body, err
	}
}

// callStream returns the answer to the last message.
func callStream(ctx context.Context, channel *grpc.ClientConn, r request) (body []byte, err error) {
	stream, err := channel.NewStream(ctx, &streaming, "/test.Relay/Stream")
	for i := 0; i <= r.chatter && err == nil; i++ {
		path := "/echo/"
		if i == r.chatter {
			path = r.path
		}
		if err = stream.SendMsg([]byte(path)); err == nil {
			err = stream.RecvMsg(&body)
		}
	}
	if err == nil {
		err = stream.CloseSend()
	}
	if err == nil {
		if err = stream.RecvMsg(new([]byte)); errors.Is(err, io.EOF) {
			return body, nil
		}
	}
	return nil, err
}
