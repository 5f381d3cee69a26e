package red

import (
	"fmt"
	"maps"
	"math/rand/v2"
	"strings"
	"testing"
	"testing/synctest"
	"time"

	"github.com/underspan/underspan/internal/conf"
	"github.com/underspan/underspan/internal/span"
	"github.com/underspan/underspan/internal/span/spantest"
)

// ends returns the spans of the n-th call from one service to another, which took 9 and 3 ms.
func ends(n int, from, to string) (client, server *span.Span) {
	client = spanOf(span.HTTP, span.Client, "server.address=10.0.0.7", "server.port=80")
	client.ID, client.End, client.Resource = spantest.ID(n), client.Start+int64(9*time.Millisecond), &span.Resource{Service: from}
	server = spanOf(span.HTTP, span.Server)
	server.ID, server.Parent, server.Resource = spantest.ID(-n), client.ID, &span.Resource{Service: to}
	return client, server
}

// counts is a counter of the graph, by "CLIENT>SERVER CONNECTION_TYPE".
type counts map[string]int

func expectCounts(t *testing.T, m *Metrics, name string, want counts) {
	t.Helper()
	got := counts{}
	for _, f := range gather(m) {
		for _, metric := range f.Metric {
			labels := map[string]string{}
			for _, l := range metric.Label {
				labels[l.GetName()] = l.GetValue()
			}
			if f.GetName() == "traces_service_graph_"+name+"_total" {
				got[strings.TrimSpace(labels["client"]+">"+labels["server"]+" "+labels["connection_type"])] = int(metric.Counter.GetValue())
			}
		}
	}
	if !maps.Equal(got, want) {
		t.Errorf("%s is %v, want %v", name, got, want)
	}
}

func TestEitherEndMayComeFirst(t *testing.T) {
	m := New(conf.Metrics{})
	for i := range 4 {
		client, server := ends(i+1, "shop", "stock")
		client.Sampled, server.Sampled, client.Failed, server.Failed = false, false, i == 0, i == 1
		if i%2 == 0 {
			client, server = server, client
		}
		m.Observe(client)
		m.Observe(server)
	}
	m.Flush()
	expectCounts(t, m, "request", counts{"shop>stock": 4})
	expectCounts(t, m, "request_failed", counts{"shop>stock": 2})
	expectCounts(t, m, "unpaired_spans", nil)
	expectLines(t, scrape(t, m),
		`traces_service_graph_request_client_seconds_sum{client="shop",server="stock"} 0.036`,
		`traces_service_graph_request_server_seconds_sum{client="shop",server="stock"} 0.012`)
}

func TestACallBetweenNodesIsCountedByItsCallersAgent(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		here, there := New(conf.Metrics{}), New(conf.Metrics{})
		go here.Expire(t.Context())
		go there.Expire(t.Context())
		client, server := ends(1, "shop", "stock")
		here.Observe(client)
		there.Observe(server)
		time.Sleep(defaultWait - time.Millisecond)
		expectCounts(t, here, "request", nil)

		time.Sleep(time.Second)
		expectCounts(t, here, "request", counts{"shop>10.0.0.7:80 virtual_node": 1})
		expectCounts(t, here, "request_failed", counts{"shop>10.0.0.7:80 virtual_node": 0})
		expectLines(t, scrape(t, here), `request_server_seconds_sum{client="shop",connection_type="virtual_node",server="10.0.0.7:80"} 0.009`)
		expectNone(t, scrape(t, there), "server_seconds")
		expectCounts(t, there, "request", nil)
		expectCounts(t, there, "unpaired_spans", counts{">stock": 1})
	})
}

func TestEdgesHaveNamespaces(t *testing.T) {
	m := New(conf.Metrics{})
	for i, namespace := range []string{"prod", "staging"} {
		client, server := ends(i+1, "web", "api")
		client.Resource.Attrs, server.Resource.Attrs = attrsOf("service.namespace=edge"), attrsOf("service.namespace="+namespace)
		server.Failed = i == 1
		m.Observe(client)
		m.Observe(server)
	}
	const edge = `failed_total{client="web",client_service_namespace="edge",server="api",server_service_namespace=`
	expectLines(t, scrape(t, m), edge+`"prod"} 0`, edge+`"staging"} 1`)
}

func TestVirtualNodes(t *testing.T) {
	c := conf.Metrics{ServiceGraph: conf.ServiceGraph{Peers: map[string]string{"10.0.0.1": "any", "10.0.0.1:81": "one"}}}
	const port = "server.port=80"
	for want, s := range map[string]*span.Span{
		"user>shop virtual_node":         spanOf(span.GRPC, span.Server),
		"shop>stock virtual_node":        spanOf(span.HTTP, span.Client, "server.address=stock", port),
		"shop>localhost:80 virtual_node": spanOf(span.RPC, span.Client, "server.address=localhost", port),
		"shop>[::1]:9 virtual_node":      spanOf(span.GRPC, span.Client, "network.peer.address=::1", "network.peer.port=9"),
		"shop>cart virtual_node":         spanOf(span.HTTP, span.Client, "server.address=10.96.0.2", port, "peer.service=cart"),
		"shop>unknown virtual_node":      spanOf(span.HTTP, span.Client),
		"shop>any virtual_node":          spanOf(span.TCP, span.Client, "server.address=10.0.0.1", port, "peer.service=cart"),
		"shop>one database":              spanOf(span.Database, span.Client, "server.address=10.0.0.1", "server.port=81"),
		"shop>redis database":            spanOf(span.Database, span.Client, "db.system.name=redis"),
		"shop>kafka messaging_system":    spanOf(span.Messaging, span.Producer, "messaging.system.name=kafka", "server.address=a"),
		"kafka>shop messaging_system":    spanOf(span.Messaging, span.Consumer, "messaging.system.name=kafka", "server.address=b"),
	} {
		m := New(c)
		m.Observe(s)
		m.Flush()
		expectCounts(t, m, "request", counts{want: 1})
	}
}

func TestTheOldestStopsWaitingWhenThereIsNoRoom(t *testing.T) {
	m := New(conf.Metrics{ServiceGraph: conf.ServiceGraph{MaxPending: 2}})
	var servers []*span.Span
	for i, from := range []string{"a", "b", "c"} {
		client, server := ends(i+1, from, "stock")
		m.Observe(client)
		servers = append(servers, server)
	}
	for _, i := range []int{1, 2, 0} {
		m.Observe(servers[i])
	}
	m.Flush()
	expectCounts(t, m, "request", counts{"a>10.0.0.7:80 virtual_node": 1, "b>stock": 1, "c>stock": 1})
	expectCounts(t, m, "dropped_spans", counts{"a>10.0.0.7:80 virtual_node": 1})
	expectCounts(t, m, "unpaired_spans", counts{">stock": 1})
}

func TestEveryCallIsOneRequestInAnyOrder(t *testing.T) {
	for seed := range uint64(50) {
		random := rand.New(rand.NewPCG(seed, 0))
		m := New(conf.Metrics{ServiceGraph: conf.ServiceGraph{MaxPending: 1 + random.IntN(200), Wait: time.Second}})
		var spans []*span.Span
		const calls = 200
		for range calls {
			// Some contexts are sent twice, and some calls are served twice or not at all.
			n := 1 + random.IntN(2*calls)
			client, server := ends(n, fmt.Sprint("from", n%5), fmt.Sprint("to", n%5))
			spans = append(append(spans, client), []*span.Span{server, server}[:random.IntN(3)]...)
		}
		random.Shuffle(len(spans), func(i, j int) { spans[i], spans[j] = spans[j], spans[i] })
		for _, s := range spans {
			if m.Observe(s); random.IntN(40) == 0 {
				m.advance()
			}
		}
		m.Flush()

		sum := func(name string) int { n, _ := total(t, m, "traces_service_graph_"+name); return n }
		paired, alone := sumOf(m, "traces_service_graph_request_server_seconds", "connection_type="), sum("unpaired_spans_total")+sum("dropped_spans_total")
		if sum("request_total") != calls || 2*paired+alone != len(spans) {
			t.Errorf("seed %d: %d requests; of %d spans, %d pairs and %d alone", seed, sum("request_total"), len(spans), paired, alone)
		}
		page := scrape(t, m)
		for i := range 5 {
			expectNone(t, page, fmt.Sprintf(`client="from%d",server="to%d"`, i, (i+1)%5))
		}
	}
}
