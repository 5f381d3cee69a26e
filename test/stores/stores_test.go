// Package stores runs the agent against real PostgreSQL, MariaDB and Redis servers, and real drivers. It needs root.
package stores

import (
	"fmt"
	"log"
	"os"
	"strings"
	"testing"

	h "github.com/underspan/underspan/test/internal/harness"
	"github.com/underspan/underspan/test/stores/internal/caller"
	"github.com/underspan/underspan/test/stores/internal/plan"
)

// serveVariable makes the test binary the Go service.
const serveVariable = "STORES_TEST_SERVE"

func TestMain(m *testing.M) {
	if os.Getenv(serveVariable) != "" {
		log.Fatal(caller.Serve())
	}
	os.Exit(h.Main(m))
}

// world is what the subtests share, as servers and agents are slow to start.
type world struct {
	fence                    h.Place
	agent                    *h.Agent
	postgres, mariadb, redis *server
	// The services.
	golang, threads, asyncio, uvloop *h.Process
}

func (w *world) startGo(t *testing.T, name string, env ...string) *h.Process {
	self, err := os.Executable()
	h.Check(t, err)
	return w.fence.Start(t, h.Command{Name: name, Args: []string{self}, Env: append(env, serveVariable+"=1")}).Ready(t)
}

func newWorld(t *testing.T) *world {
	for _, module := range []string{"psycopg2", "pymysql", "redis", "asyncpg", "aiohttp", "uvloop"} {
		if _, err := os.Stat("/usr/lib/python3/dist-packages/" + module); err != nil {
			h.Missing(t, "python3-"+module)
		}
	}
	w := &world{fence: h.NewFence(t)}
	// Redis is traced too, and must get no span for its own side of a call.
	w.postgres, w.mariadb, w.redis = &server{h.Outside.Postgres(t)}, &server{h.Outside.MariaDB(t)}, &server{w.fence.Redis(t)}
	python := func(name, script string) *h.Process {
		return w.fence.Start(t, h.Command{Name: name, Args: []string{h.Tool(t, h.Python), "testdata/" + script, name}}).Ready(t)
	}
	w.golang, w.threads = w.startGo(t, "go"), python("threads", "threads.py")
	w.asyncio, w.uvloop = python("asyncio", "tasks.py"), python("uvloop", "tasks.py")
	w.await(t)
	return w
}

// requests is how many a load has.
func requests() int {
	if h.Slow {
		return 1000
	}
	return 3 * concurrency
}

func TestStores(t *testing.T) {
	h.Long(t)
	w := newWorld(t)
	t.Run("midway", w.testMidway)
	old := w.openOldConnections(t)
	w.agent = w.fence.Agent(t)
	w.agent.Tolerate("statement_unknown")

	t.Run("older than the agent", func(t *testing.T) { w.checkAll(t, old) })
	t.Run("pooled", func(t *testing.T) { w.checkAll(t, w.pooledLoads()) })
	t.Run("multiplexed", w.testMultiplexed)
	t.Run("logins", w.testLogins)
	t.Run("waits", w.testWaits)
	t.Run("chain", w.testChain)
	t.Run("large results", w.testLargeResults)
	t.Run("false lengths", w.testFalseLengths)
	t.Run("random bytes", w.testRandomBytes)
	t.Run("pgbench", w.testPgbench)
	t.Run("redis-benchmark", w.testRedisBenchmark)

	outputs := map[string]string{"/metrics": w.agent.Page(t, "/metrics"), "/status": w.agent.Page(t, "/status")}
	w.agent.Finish(t)
	outputs["exports"], outputs["log"] = w.agent.Exports(), w.agent.Stdout.String()+w.agent.Stderr.String()
	for name, text := range outputs {
		if at := strings.Index(strings.ToLower(text), secret); at >= 0 {
			t.Errorf("the secret is in the agent's %s: %q", name, text[max(0, at-100):at+len(secret)])
		}
	}
}

type namedLoad struct {
	name string
	load
}

// row describes a load on a pool that is smaller than the number of requests in flight.
func row(name string, service *h.Process, driver, address string, steps func(int) []step, common want) namedLoad {
	return namedLoad{name, load{service: service, pool: plan.Pool{Driver: driver, Address: address, Size: 4}, steps: steps, common: common}}
}

func (w *world) checkAll(t *testing.T, loads []namedLoad) {
	for _, l := range loads {
		t.Run(l.name, func(t *testing.T) {
			w.warmUp(t, l.load)
			w.check(t, l.load, requests())
		})
	}
}

// at returns what each call to a server has.
func at(s *server, system, database string) want {
	return want{"db.system.name": system, "db.namespace": database, "server.address": "127.0.0.1", "server.port": s.Port()}
}

// pooledLoads come after the old connections, whose use has had the probes for TLS attached.
func (w *world) pooledLoads() []namedLoad {
	postgres, mariadb, redis := at(w.postgres, "postgresql", "shop"), at(w.mariadb, "mariadb", "shop"), at(w.redis, "redis", "3")
	local := func(common want, path string) want {
		return common.with(want{"server.address": path, "server.port": "", "network.transport": "unix"})
	}
	plain, encrypted := w.postgresURL("sslmode=disable"), w.postgresURL("sslmode=require")
	return []namedLoad{
		row("pgx", w.golang, "pgx", plain, pgxSteps, postgres),
		row("pgx, TLS", w.golang, "pgx", encrypted, pgxSteps, postgres),
		row("pgx, Unix", w.golang, "pgx", w.postgresURL("host="+w.postgres.Dir+"&port="+w.postgres.Port()), pgxSteps,
			local(postgres, w.postgres.Dir+"/.s.PGSQL."+w.postgres.Port())),
		row("pgx, slow writes", w.golang, "pgx-stalling", plain, func(mark int) []step { return pgxSteps(mark)[:5] }, postgres),
		row("psycopg2", w.threads, "psycopg2", plain, textSteps("42P01"), postgres),
		row("psycopg2, TLS", w.threads, "psycopg2", encrypted, textSteps("42P01"), postgres),
		row("asyncpg", w.asyncio, "asyncpg", plain, asyncpgSteps, postgres),
		row("asyncpg, uvloop", w.uvloop, "asyncpg", plain, asyncpgSteps, postgres),
		row("asyncpg, TLS", w.asyncio, "asyncpg", encrypted, asyncpgSteps, postgres),

		row("go-sql-driver", w.golang, "mysql", w.mysqlDSN("multiStatements=true"), mysqlSteps, mariadb),
		row("go-sql-driver, TLS", w.golang, "mysql", w.mysqlDSN("multiStatements=true&tls=skip-verify"), mysqlSteps, mariadb),
		row("PyMySQL", w.threads, "pymysql", w.pymysqlArguments(""), textSteps("1146"), mariadb),
		row("PyMySQL, TLS", w.threads, "pymysql", w.pymysqlArguments(`, "ssl": {"check_hostname": false}`), textSteps("1146"), mariadb),
		row("PyMySQL, Unix", w.threads, "pymysql", w.pymysqlArguments(fmt.Sprintf(`, "unix_socket": "%s/socket"`, w.mariadb.Dir)),
			textSteps("1146"), local(mariadb, w.mariadb.Dir+"/socket")),

		row("go-redis, RESP2", w.golang, "go-redis", w.redisURL("protocol=2"), redisSteps, redis),
		row("go-redis, RESP3", w.golang, "go-redis", w.redisURL("protocol=3"), redisSteps, redis),
		row("go-redis, TLS", w.golang, "go-redis", "rediss://:"+secret+"@"+w.redis.TLSAddr+"/3", redisSteps,
			redis.with(want{"server.port": port(w.redis.TLSAddr)})),
		row("go-redis, RESP2, messages", w.golang, "go-redis", w.redisURL("protocol=2"), subscription, redis),
		row("go-redis, RESP3, messages", w.golang, "go-redis", w.redisURL("protocol=3"), subscription, redis),
		row("redis-py", w.threads, "redis", w.redisURL(""), redisSteps, redis),
		row("redis-py, asyncio", w.asyncio, "redis", w.redisURL(""), func(mark int) []step { return redisSteps(mark)[:2] }, redis),
	}
}

// openOldConnections opens pools of one connection and prepares a statement on some, before there is an agent.
func (w *world) openOldConnections(t *testing.T) []namedLoad {
	postgres, mysql, redis := at(w.postgres, "postgresql", ""), at(w.mariadb, "mysql", ""), at(w.redis, "redis", "")
	// The first step's statement is the one that is prepared early.
	early := func(s step, later func(int) []step) func(int) []step {
		return func(mark int) []step { return append([]step{s}, later(mark)...) }
	}
	found := one("", want{"name": "SELECT", "db.query.text": "SELECT $1::text"}, "SELECT $1::text", secret)
	pgx := early(found, pgxSteps)
	goMySQL := early(one("kept", want{"name": "mysql", "db.query.text": "", "underspan.unknown": "statement"}, "SELECT ?", secret), mysqlSteps)
	loads := []namedLoad{
		row("pgx", w.golang, "pgx", w.postgresURL("sslmode=disable"), pgx, postgres),
		row("pgx, TLS", w.golang, "pgx", w.postgresURL("sslmode=require"), pgx, postgres),
		row("psycopg2, TLS", w.threads, "psycopg2", w.postgresURL("sslmode=require"), textSteps("42P01"), postgres),
		row("asyncpg", w.asyncio, "asyncpg", w.postgresURL("sslmode=disable"), early(found, asyncpgSteps), postgres),
		row("go-sql-driver", w.golang, "mysql", w.mysqlDSN("multiStatements=true"), goMySQL, mysql),
		row("PyMySQL", w.threads, "pymysql", w.pymysqlArguments(""), textSteps("1146"), mysql),
		row("go-redis", w.golang, "go-redis", w.redisURL(""), redisSteps, redis),
		row("redis-py", w.threads, "redis", w.redisURL(""), redisSteps, redis),
	}
	for i := range loads {
		loads[i].pool.Size = 1
		first := loads[i].load
		// go-redis has another pool for pipelines.
		if first.pool.Driver != "go-redis" {
			first.steps = func(mark int) []step { return loads[i].steps(mark)[:1] }
		}
		first.send(t, 1, 1)
	}
	return loads
}

// testMultiplexed has many requests use one connection at once.
func (w *world) testMultiplexed(t *testing.T) {
	for _, l := range []namedLoad{
		row("go-redis", w.golang, "go-redis", w.redisURL(""), exists("automatic"), nil),
		row("any goroutine flushes", w.golang, "combining", w.redis.Addr, exists(""), nil),
		row("asyncio", w.asyncio, "shared", w.redis.Addr, exists(""), nil),
		row("uvloop", w.uvloop, "shared", w.redis.Addr, exists(""), nil),
	} {
		t.Run(l.name, func(t *testing.T) {
			// Two calls show who reads a connection. The first is a login, which the simple clients lack.
			l.rightOrNone = true
			login := l.load
			login.steps = only(step{Step: command("", "AUTH", 1).Step})
			w.check(t, login, 1)
			w.check(t, l.load, 1)
			w.check(t, l.load, 4*requests())
		})
	}
}

func (w *world) testLogins(t *testing.T) {
	refused := func(code string) func(int) []step {
		return func(int) []step { return []step{one("", want{"name": "CONNECT"}, "SELECT 1").failing(code)} }
	}
	wrong := func(address string) string { return strings.Replace(address, secret, secret+"x", 1) }
	for _, l := range []namedLoad{
		row("PostgreSQL", w.threads, "psycopg2", wrong(w.postgresURL("sslmode=require")), refused("28P01"), at(w.postgres, "postgresql", "shop")),
		row("MariaDB", w.golang, "mysql", wrong(w.mysqlDSN("")), refused("1045"), at(w.mariadb, "mariadb", "shop")),
	} {
		t.Run(l.name, func(t *testing.T) { w.check(t, l.load, 2) })
	}
}
