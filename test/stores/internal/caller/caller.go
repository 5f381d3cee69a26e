// Package caller is the Go service that calls the stores. It holds no tracing code.
//
// It carries out a plan.Plan that is posted to any path or, with SERVE=grpc, those in PLAN for each call.
package caller

import (
	"context"
	"encoding/json"
	"log"
	"math/rand/v2"
	"net"
	"net/http"
	"os"
	"sync"
	"time"

	"google.golang.org/grpc"
	"google.golang.org/protobuf/types/known/emptypb"

	"github.com/underspan/underspan/test/stores/internal/plan"
)

// runner carries out a step, and returns the size of its results.
type runner func(context.Context, plan.Step) (int, error)

var (
	drivers = map[string]func(plan.Pool) (runner, error){
		"pgx": openPgx, "pgx-stalling": openPgx, "mysql": openMySQL,
		"go-redis": openRedis, "combining": openCombining, "raw": openRaw,
	}
	// pools holds the function that returns each one's runner.
	pools sync.Map
)

func carryOut(ctx context.Context, p plan.Plan) (o plan.Outcome) {
	open, _ := pools.LoadOrStore(p.Pool, sync.OnceValues(func() (runner, error) { return drivers[p.Driver](p.Pool) }))
	run, err := open.(func() (runner, error))()
	if err != nil {
		return plan.Outcome{Errors: []string{err.Error()}}
	}
	for _, step := range p.Steps {
		pause()
		n, err := run(ctx, step)
		if o.Bytes += n; err != nil {
			o.Errors = append(o.Errors, err.Error())
		}
	}
	return o
}

func pause() { time.Sleep(rand.N(2 * time.Millisecond)) }

func anys(words []string) (values []any) {
	for _, word := range words {
		values = append(values, word)
	}
	return values
}

func serveHTTP(w http.ResponseWriter, r *http.Request) {
	var p plan.Plan
	if err := json.NewDecoder(r.Body).Decode(&p); err != nil {
		http.Error(w, err.Error(), http.StatusBadRequest)
		return
	}
	_ = json.NewEncoder(w).Encode(carryOut(r.Context(), p)) // The test notices a broken answer.
}

// serveGRPC does not look at the message.
func serveGRPC(_ any, ctx context.Context, _ func(any) error, _ grpc.UnaryServerInterceptor) (any, error) {
	var plans []plan.Plan
	err := json.Unmarshal([]byte(os.Getenv("PLAN")), &plans)
	for _, p := range plans {
		carryOut(ctx, p)
	}
	return &emptypb.Empty{}, err
}

// Serve listens on LISTEN, and returns only with an error.
func Serve() error {
	listener, err := net.Listen("tcp", os.Getenv("LISTEN"))
	if err != nil {
		return err
	}
	log.Printf("ready listen=%s", listener.Addr())
	if os.Getenv("SERVE") != "grpc" {
		return http.Serve(listener, http.HandlerFunc(serveHTTP))
	}
	server := grpc.NewServer()
	server.RegisterService(&grpc.ServiceDesc{ServiceName: "test.Relay", Methods: []grpc.MethodDesc{{MethodName: "Call", Handler: serveGRPC}}}, nil)
	return server.Serve(listener)
}
