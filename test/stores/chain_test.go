package stores

import (
	"encoding/json"
	"testing"

	h "github.com/underspan/underspan/test/internal/harness"
	"github.com/underspan/underspan/test/stores/internal/plan"
)

// testChain follows requests from HTTP through gRPC to Redis and PostgreSQL, and finds them in the metrics.
func (w *world) testChain(t *testing.T) {
	cached := command("", "EXISTS", 1)
	stored := query("", 0, "SELECT items", "SELECT name FROM items WHERE name > $1")
	broken := query("simple", 0, "SELECT nowhere", "SELECT @ FROM nowhere").failing("42P01")
	plans, err := json.Marshal([]plan.Plan{
		{Pool: plan.Pool{Driver: "go-redis", Address: w.redisURL(""), Size: 4}, Steps: []plan.Step{cached.Step}},
		{Pool: plan.Pool{Driver: "pgx", Address: w.postgresURL("sslmode=disable"), Size: 4}, Steps: []plan.Step{stored.Step, broken.Step}},
	})
	h.Check(t, err)
	back := w.startGo(t, "back", "SERVE=grpc", "PLAN="+string(plans))
	front := w.fence.Relay(t, "go", "front", h.HTTP, h.Target{Scheme: h.GRPC, Addr: back.Addr})
	w.agent.Attached(t, "back", "go")
	w.agent.Attached(t, "front", "go")

	n := requests()
	calls := front.Load(t, concurrency, n, func(i int) h.Request { return h.Traced("/relay/%d", i) })
	var served []*h.Span
	for _, call := range calls {
		top := w.agent.Expect(t, call.Caller, h.Server("front", call.Path, 200).Over(
			h.RPCClient("front", h.Unary, 0).Over(h.RPCServer("back", h.Unary, 0).From("header|tcp_option|same_node"))))
		served = append(served, top.Children[0].Children[0])
	}
	_, children := w.collect(t, back, nil)
	for _, server := range served {
		got := children[server.Context]
		if len(got) != 3 || !cached.want[0].fits(got[0]) || !stored.want[0].fits(got[1]) || !broken.want[0].fits(got[2]) {
			t.Fatalf("%v has the calls:%s\nthose with no parent:%s", server, describe(got), describe(children[h.Context{}]))
		}
	}
	if len(children) != n {
		t.Errorf("the calls of %d requests have %d parents", n, len(children))
	}

	for _, labels := range [][]string{
		{`db_system_name="redis"`, `db_operation_name="EXISTS"`, `db_namespace="3"`, `server_port="` + w.redis.Port() + `"`},
		{`db_system_name="postgresql"`, `db_query_summary="SELECT items"`, `db_collection_name="items"`, `db_namespace="shop"`},
		{`db_operation_name="SELECT"`, `db_response_status_code="42P01"`, `error_type="42P01"`},
	} {
		labels = append(labels, `"back"`)
		w.agent.AwaitMetric(t, n, durations+"_count", labels...)
		w.agent.AwaitMetric(t, n, durations+"_bucket", append(labels, `le="+Inf"`)...)
	}
}
