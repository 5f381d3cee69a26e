package caller

import (
	"context"
	"database/sql"
	"net"
	"strings"
	"sync"
	"time"

	_ "github.com/go-sql-driver/mysql" // It registers itself.
	"github.com/jackc/pgx/v5"
	"github.com/jackc/pgx/v5/pgxpool"

	"github.com/underspan/underspan/test/stores/internal/plan"
)

// stallingConn is now and then slow to return from a write, as on a busy machine. pgx then starts a goroutine that
// reads this reply and the next.
type stallingConn struct {
	net.Conn
	writes int
}

func (c *stallingConn) Write(data []byte) (int, error) {
	if c.writes++; c.writes%16 == 0 {
		defer time.Sleep(30 * time.Millisecond)
	}
	return c.Conn.Write(data)
}

// openPgx has the ways simple, unnamed, pipeline and copy. Its usual one keeps prepared statements.
func openPgx(p plan.Pool) (runner, error) {
	config, err := pgxpool.ParseConfig(p.Address)
	if err != nil {
		return nil, err
	}
	// A ping would be a call that depends on timing.
	config.MaxConns, config.ShouldPing = int32(p.Size), func(context.Context, pgxpool.ShouldPingParams) bool { return false }
	if p.Driver == "pgx-stalling" {
		config.ConnConfig.DialFunc = func(ctx context.Context, network, address string) (net.Conn, error) {
			conn, err := new(net.Dialer).DialContext(ctx, network, address)
			return &stallingConn{Conn: conn}, err
		}
	}
	pool, err := pgxpool.NewWithConfig(context.Background(), config)
	return func(ctx context.Context, step plan.Step) (n int, err error) {
		text, args := step.Calls[0][0], anys(step.Calls[0][1:])
		switch step.Way {
		case "pipeline":
			var batch pgx.Batch
			for _, call := range step.Calls {
				batch.Queue(call[0], anys(call[1:])...)
			}
			return 0, pool.SendBatch(ctx, &batch).Close()
		case "copy":
			return 0, pool.AcquireFunc(ctx, func(c *pgxpool.Conn) error {
				_, err := c.Conn().PgConn().CopyFrom(ctx, strings.NewReader(step.Calls[0][1]), text)
				return err
			})
		case "simple":
			args = append([]any{pgx.QueryExecModeSimpleProtocol}, args...)
		case "unnamed":
			args = append([]any{pgx.QueryExecModeExec}, args...)
		}
		rows, _ := pool.Query(ctx, text, args...) // The rows have the error too.
		for rows.Next() {
			n += len(rows.RawValues()[0])
		}
		return n, rows.Err()
	}, err
}

// openMySQL has the way kept, which prepares a statement once. Usually one with arguments is prepared each time.
func openMySQL(p plan.Pool) (runner, error) {
	db, err := sql.Open("mysql", p.Address)
	if err != nil {
		return nil, err
	}
	db.SetMaxOpenConns(p.Size)
	db.SetMaxIdleConns(p.Size)
	var kept sync.Map
	query := func(ctx context.Context, way, text string, args []any) (*sql.Rows, error) {
		if way != "kept" {
			return db.QueryContext(ctx, text, args...)
		}
		prepare, _ := kept.LoadOrStore(text, sync.OnceValues(func() (*sql.Stmt, error) { return db.PrepareContext(ctx, text) }))
		statement, err := prepare.(func() (*sql.Stmt, error))()
		if err != nil {
			return nil, err
		}
		return statement.QueryContext(ctx, args...)
	}
	return func(ctx context.Context, step plan.Step) (n int, err error) {
		rows, err := query(ctx, step.Way, step.Calls[0][0], anys(step.Calls[0][1:]))
		if err != nil {
			return 0, err
		}
		defer rows.Close()
		for more := true; more; more = rows.NextResultSet() {
			for rows.Next() {
				var value sql.RawBytes
				if err := rows.Scan(&value); err != nil {
					return n, err
				}
				n += len(value)
			}
		}
		return n, rows.Err()
	}, nil
}
