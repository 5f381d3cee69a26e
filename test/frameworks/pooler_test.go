package frameworks

import (
	"fmt"
	"net"
	"testing"

	h "github.com/underspan/underspan/test/internal/harness"
)

const pgbouncerConfig = `[databases]
shop = host=127.0.0.1 port=%s user=app password=%s
[pgbouncer]
listen_addr = 127.0.0.1
listen_port = $PORT
unix_socket_dir = $PWD
auth_type = any
pool_mode = transaction
default_pool_size = 2
server_tls_sslmode = disable
`

// The pooler has fewer connections than its clients, so their queries wait for each other.
func TestPgBouncersQueriesAreUnderTheirClientsCalls(t *testing.T) {
	h.Long(t)
	s := newStage(t)
	script := fmt.Sprintf("cat >ini <<END\n"+pgbouncerConfig+"END\nexec %s --quiet ini", s.postgres.Port(), h.StorePassword, h.Tool(t, "pgbouncer"))
	pooler := s.Store(t, script, map[string]string{})
	pooler.Await(t)
	_, port, _ := net.SplitHostPort(pooler.Addr)
	runs := map[string]*run{}
	for service, url := range map[string]string{"tcp": "postgres://app@" + pooler.Addr + "/shop", "unix": "postgres://app@/shop?port=" + port + "&host=" + pooler.Dir} {
		c := nodeCommand(t, "index.cjs")
		c.Name, c.Env = service, []string{"DATABASE_URL=" + url}
		runs[service] = &run{load: s.start(t, c).Load}
		runs[service].warmUp(t)
	}
	agent := s.Agent(t)
	agent.IgnoreSpans()

	const n = 320
	queries := func(service string) map[h.Context]*h.Span {
		found := map[h.Context]*h.Span{}
		h.Eventually(t, func() error {
			for call := agent.TakeAny(service, "client"); call != nil; call = agent.TakeAny(service, "client") {
				if k, _, ok := markOf(call); ok && k == sqlCall {
					found[call.Context] = call
				}
			}
			if len(found) < n {
				return fmt.Errorf("%s has %d queries of %d", service, len(found), n)
			}
			return nil
		})
		return found
	}
	for service, r := range runs {
		r.request(t, 16, n, func(i int) string { return fmt.Sprint("/users/ann/orders/", i) })
		calls := queries(service)
		for _, query := range queries("pgbouncer") {
			parent := h.Context{Trace: query.Trace, Span: query.Parent}
			if call := calls[parent]; call == nil || call.Attrs["db.query.text"] != query.Attrs["db.query.text"] || query.Start.Before(call.Start) {
				t.Fatalf("%v, %q, is under %v", query, query.Attrs["db.query.text"], call)
			}
			delete(calls, parent)
		}
	}
}
