// Command relay is the Go service that serves one protocol and calls in another. Go 1.19 must be able to build it,
// against the old grpc-go that testdata/old.mod names.
package main

import (
	"context"
	"crypto/tls"
	"encoding/json"
	"fmt"
	"log"
	"net"
	"os"
	"strconv"
	"strings"
	"time"
)

// request is the same in every protocol. In gRPC its path is the message.
type request struct {
	path         string
	traceparents []string
	// chatter is how many messages go before it in a gRPC stream. With none the call is unary.
	chatter int
}

// statusError is an answer other than 200 or OK.
type statusError struct {
	grpc bool
	code int
}

func (e statusError) Error() string { return fmt.Sprint("status ", e.code) }

type caller func(context.Context, request) ([]byte, error)

// protocol is what a scheme stands for.
type protocol struct {
	serve func(net.Listener) error
	dial  func(addr string) caller
}

var (
	protocols = map[string]protocol{}
	backend   caller
	jobs      = make(chan func())
	// trusting accepts the certificates that the tests make up.
	trusting = &tls.Config{InsecureSkipVerify: true}
)

func identity(alpn string) *tls.Config {
	cert, err := tls.LoadX509KeyPair(os.Getenv("CERT"), os.Getenv("CERT"))
	if err != nil {
		log.Fatal(err)
	}
	return &tls.Config{Certificates: []tls.Certificate{cert}, NextProtos: []string{alpn}}
}

// cut divides /first/rest into first and /rest.
func cut(path string) (first, rest string) {
	first, rest, _ = strings.Cut(strings.TrimPrefix(path, "/"), "/")
	return first, "/" + rest
}

// elsewhere makes a call on the goroutine that start finds for it.
func elsewhere(ctx context.Context, r request, start func(func())) (body []byte, err error) {
	done := make(chan struct{})
	start(func() {
		defer close(done)
		body, err = backend(ctx, r)
	})
	<-done
	return body, err
}

func inPool(job func()) { jobs <- job }

func answer(ctx context.Context, in request) ([]byte, error) {
	route, rest := cut(in.path)
	word, afterWord := cut(rest)
	number, _ := strconv.Atoi(word)
	out, none := request{path: rest}, context.Background()
	switch route {
	case "echo":
		return json.Marshal(struct{ Traceparents []string }{in.traceparents})
	case "status":
		return nil, statusError{grpc: number < 100, code: number}
	case "sleep":
		time.Sleep(time.Duration(number) * time.Millisecond)
		return nil, nil
	case "hang":
		<-ctx.Done()
		return nil, ctx.Err()
	case "relay":
		return backend(ctx, out)
	case "forward":
		return backend(none, request{path: rest, traceparents: in.traceparents})
	case "stream":
		return backend(ctx, request{path: afterWord, chatter: number})
	case "inline":
		return backend(none, out)
	case "goroutine":
		return elsewhere(none, out, func(job func()) { go job() })
	case "pool":
		return elsewhere(ctx, out, inPool)
	case "pool-without-context":
		return elsewhere(none, out, inPool)
	case "impatient":
		ctx, cancel := context.WithTimeout(ctx, time.Second)
		defer cancel()
		return backend(ctx, out)
	case "cancel":
		ctx, cancel := context.WithCancel(ctx)
		time.AfterFunc(time.Second, cancel)
		return backend(ctx, out)
	}
	return nil, fmt.Errorf("no such route: %q", in.path)
}

func protocolOf(scheme string) protocol {
	p, ok := protocols[scheme]
	if !ok {
		log.Fatalf("this build does not speak %q", scheme)
	}
	return p
}

func main() {
	if scheme, addr, ok := strings.Cut(os.Getenv("BACKEND"), "://"); ok {
		backend = protocolOf(scheme).dial(addr)
	}
	for i := 0; i < 4; i++ {
		go func() {
			for job := range jobs {
				job()
			}
		}()
	}
	listener, err := net.Listen("tcp", os.Getenv("LISTEN"))
	if err != nil {
		log.Fatal(err)
	}
	serve := protocolOf(os.Getenv("SERVE")).serve
	log.Printf("ready listen=%s", listener.Addr())
	log.Fatal(serve(listener))
}
