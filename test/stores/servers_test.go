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

func startMariaDB(t *testing.T, place h.Place) *server {
	h.Tool(t, "/usr/sbin/mariadbd")
	return &server{place.Store(t, `
		small='--innodb=OFF --default-storage-engine=Aria --default-tmp-storage-engine=Aria --aria-pagecache-buffer-size=8M'
		mariadb-install-db --no-defaults --datadir=$PWD/data --skip-test-db --skip-name-resolve $small >&2
		exec /usr/sbin/mariadbd --no-defaults --datadir=$PWD/data $small --bind-address=127.0.0.1 --port=$PORT --skip-name-resolve \
			--socket=$PWD/socket --init-file=$PWD/init.sql --ssl-cert=$PWD/identity.pem --ssl-key=$PWD/identity.pem --max-allowed-packet=128M`,
		map[string]string{"init.sql": fmt.Sprintf(`
			CREATE DATABASE shop;
			CREATE TABLE shop.items (name text);
			CREATE USER app IDENTIFIED BY '%s';
			GRANT ALL ON shop.* TO app;
			CREATE DEFINER = app PROCEDURE shop.twice(word text) BEGIN SELECT word; SELECT word; END;
		`, secret)})}
}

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
