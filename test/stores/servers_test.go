package stores

import (
	"fmt"
	"strings"
	"testing"

	h "github.com/underspan/underspan/test/internal/harness"
)

const (
	postgresBin = h.PostgresBin
	// secret is the password of each server, and is in each value, key and error.
	secret = h.StorePassword
)

type server struct{ *h.Store }

func port(addr string) string { return addr[strings.LastIndex(addr, ":")+1:] }

// await waits until the servers take queries.
func (w *world) await(t *testing.T) {
	t.Helper()
	for _, s := range []*server{w.redis, w.postgres, w.mariadb} {
		s.Await(t)
	}
}

func (w *world) postgresURL(options string) string {
	return w.postgres.URL + "?" + options
}

func (w *world) mysqlDSN(options string) string {
	return fmt.Sprintf("app:%s@tcp(%s)/shop?%s", secret, w.mariadb.Addr, options)
}

// pymysqlArguments takes further members of a JSON object, each after a comma.
func (w *world) pymysqlArguments(more string) string {
	return fmt.Sprintf(`{"host": "127.0.0.1", "port": %s, "user": "app", "password": %q, "database": "shop"%s}`, w.mariadb.Port(), secret, more)
}

func (w *world) redisURL(options string) string {
	return w.redis.URL + "/3?" + options
}
