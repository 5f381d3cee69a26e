package frameworks

import (
	"fmt"
	"math/rand/v2"
	"net/http"
	"net/http/httptest"
	"strings"
	"testing"
	"time"

	h "github.com/underspan/underspan/test/internal/harness"
)

const poolSize = 4

// stage is the fence and the servers that all rows share. The servers are not traced.
type stage struct {
	h.Place
	postgres, redis *h.Store
	// backend is HOST:PORT, and secureBackend a URL.
	backend, secureBackend string
}

func newStage(t *testing.T) *stage {
	s := &stage{Place: h.NewFence(t), postgres: h.Outside.Postgres(t), redis: h.Outside.Redis(t)}
	// Its pauses shuffle the requests.
	stock := http.HandlerFunc(func(w http.ResponseWriter, _ *http.Request) {
		time.Sleep(rand.N(10 * time.Millisecond))
		w.Header().Set("Content-Type", "application/json")
		fmt.Fprintln(w, `{"count": 1}`)
	})
	backend, secure := httptest.NewServer(stock), httptest.NewTLSServer(stock)
	t.Cleanup(backend.Close)
	t.Cleanup(secure.Close)
	s.backend, s.secureBackend = strings.TrimPrefix(backend.URL, "http://"), secure.URL
	s.redis.Await(t)
	s.postgres.Await(t)
	h.Outside.Run(t, h.PostgresBin+"psql", "-c", fmt.Sprintf(`CREATE FUNCTION price(id bigint) RETURNS int LANGUAGE sql
		AS 'SELECT 1 FROM pg_sleep(CASE WHEN id >= %d THEN 0.05 ELSE 0 END)'`, firstSlowID), s.postgres.URL)
	return s
}

// start runs an application in the fence, and waits until it takes connections. $LISTEN and $PORT in an argument stand
// for its address. The command has a Name only if the row is about OTEL_SERVICE_NAME.
func (s *stage) start(t *testing.T, c h.Command) *h.Process {
	t.Helper()
	addr := s.FreeAddr(t)
	args := make([]string, len(c.Args))
	for i, arg := range c.Args {
		args[i] = strings.NewReplacer("$LISTEN", addr, "$PORT", addr[strings.IndexByte(addr, ':')+1:]).Replace(arg)
	}
	c.Args, c.Env = args, append([]string{
		"LISTEN=" + addr, "BACKEND=" + s.backend, "DATABASE_URL=" + s.postgres.URL + "?sslmode=disable", "REDIS_URL=" + s.redis.URL,
		fmt.Sprint("POOL_SIZE=", poolSize),
	}, c.Env...)
	return s.Start(t, c).Listening(t, addr)
}
