// Package shop is what the applications do behind their routers.
package shop

import (
	"context"
	"database/sql"
	"errors"
	"fmt"
	"io"
	"log"
	"net/http"
	"os"
	"slices"
	"strconv"
	"time"

	"github.com/jackc/pgx/v5/pgxpool"
	_ "github.com/jackc/pgx/v5/stdlib" // It registers the driver.
	"github.com/redis/go-redis/v9"
)

// Shop has the clients.
type Shop struct {
	query func(ctx context.Context, text string, id int) error
	cache *redis.Client
}

func must[T any](value T, err error) T {
	if err != nil {
		log.Fatal(err)
	}
	return value
}

func poolSize() int { return must(strconv.Atoi(os.Getenv("POOL_SIZE"))) }

func open(query func(context.Context, string, int) error) *Shop {
	options := must(redis.ParseURL(os.Getenv("REDIS_URL")))
	options.PoolSize = poolSize()
	return &Shop{query, redis.NewClient(options)}
}

// WithSQL uses database/sql.
func WithSQL() *Shop {
	db := must(sql.Open("pgx", os.Getenv("DATABASE_URL")))
	db.SetMaxOpenConns(poolSize())
	return open(func(ctx context.Context, text string, id int) error {
		return db.QueryRowContext(ctx, text, id).Scan(new(int))
	})
}

// WithPgx uses pgx's own pool.
func WithPgx() *Shop {
	pool := must(pgxpool.New(context.Background(), fmt.Sprint(os.Getenv("DATABASE_URL"), "&pool_max_conns=", poolSize())))
	return open(func(ctx context.Context, text string, id int) error {
		return pool.QueryRow(ctx, text, id).Scan(new(int))
	})
}

// Order makes the calls for one, and returns the status of the answer.
func (s *Shop) Order(ctx context.Context, order string) int {
	id, err := strconv.Atoi(order)
	if err != nil {
		return http.StatusBadRequest
	}
	mark := id % 16
	if err := errors.Join(
		stock(ctx, id), s.query(ctx, fmt.Sprint("SELECT price($1) AS mark_", mark), id),
		s.cache.Exists(ctx, slices.Repeat([]string{"order:" + order}, mark+1)...).Err(),
	); err != nil {
		log.Print(err)
		return http.StatusBadGateway
	}
	return http.StatusOK
}

// Receipt makes the same calls after the answer.
func (s *Shop) Receipt(ctx context.Context, order string) int {
	ctx = context.WithoutCancel(ctx)
	go func() {
		time.Sleep(20 * time.Millisecond)
		s.Order(ctx, order)
	}()
	return http.StatusOK
}

func stock(ctx context.Context, id int) error {
	request, err := http.NewRequestWithContext(ctx, http.MethodGet, fmt.Sprintf("http://%s/stock/%d", os.Getenv("BACKEND"), id), nil)
	if err != nil {
		return err
	}
	response, err := http.DefaultClient.Do(request)
	if err != nil {
		return err
	}
	defer response.Body.Close()
	_, err = io.Copy(io.Discard, response.Body)
	return err
}

type userKey struct{}

// Authenticate is middleware that hands on a copy of the request, as most does.
func Authenticate(next http.Handler) http.Handler {
	return http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		next.ServeHTTP(w, r.WithContext(context.WithValue(r.Context(), userKey{}, r.Header.Get("Authorization"))))
	})
}

// Serve never returns.
func Serve(handler http.Handler) { log.Fatal(http.ListenAndServe(os.Getenv("LISTEN"), handler)) }
