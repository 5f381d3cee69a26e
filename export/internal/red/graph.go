package red

import (
	"cmp"
	"encoding/binary"
	"net"
	"net/netip"
	"strconv"
	"strings"

	"go.opentelemetry.io/otel/attribute"
	semconv "go.opentelemetry.io/otel/semconv/v1.45.0"

	"github.com/underspan/underspan/internal/conf"
	"github.com/underspan/underspan/internal/span"
)

// The values of connection_type, and the nodes that stand for a caller and a server of which nothing is known.
const (
	direct          = ""
	virtualNode     = "virtual_node"
	database        = "database"
	messagingSystem = "messaging_system"

	userNode    = "user"
	unknownNode = "unknown"
)

// maxAddresses is the number of servers whose nodes are remembered.
const maxAddresses = 4096

// The instruments of edgeFamily.
const (
	edgeRequests = iota
	edgeFailures
	edgeClientTime
	edgeServerTime
	edgeUnpaired
	edgeDropped
)

// edgeBounds are those of the Collector's connector.
var edgeBounds = []float64{0.002, 0.004, 0.006, 0.008, 0.01, 0.05, 0.1, 0.2, 0.4, 0.8, 1, 1.4, 2, 5, 10, 15}

var edgeAttrs = []attribute.Key{"client", "client_service_namespace", "server", "server_service_namespace", "connection_type"}

var edgeFamily = family{attrs: edgeAttrs, instruments: []instrument{
	edgeRequests:   {name: "traces_service_graph_request_total", help: "Requests between two nodes."},
	edgeFailures:   {name: "traces_service_graph_request_failed_total", help: "Requests between two nodes that failed at either end."},
	edgeClientTime: {name: "traces_service_graph_request_client_seconds", help: "Duration of requests between two nodes, at the client.", unit: seconds, bounds: edgeBounds},
	edgeServerTime: {name: "traces_service_graph_request_server_seconds", help: "Duration of requests between two nodes, at the server.", unit: seconds, bounds: edgeBounds},
	edgeUnpaired:   {name: "traces_service_graph_unpaired_spans_total", help: "Spans whose other end did not come in time."},
	edgeDropped:    {name: "traces_service_graph_dropped_spans_total", help: "Spans that stopped waiting for their other end, for lack of room."},
}}

// half is one end of a call. It refers to none of its span's text, which could be large.
type half struct {
	call    callID
	service *target
	// peer is the node that a client's call goes to if no server span comes.
	peer             string
	isServer, failed bool
	nanos            int64
	origin           origin
	since            tick
}

// graph pairs client spans with server spans. An edge belongs to the agent that saw its client: a server span that
// has a parent never makes an edge alone, since the agent on the caller's node counts that call.
type graph struct {
	edges      *table
	wait       tick
	maxPending int
	peers      map[string]string

	pending pending
	// nodes has the node for each host and port.
	nodes map[string]string
	key   []byte
}

func newGraph(c conf.ServiceGraph, limit int) *graph {
	return &graph{
		edges: newTable(&edgeFamily, limit), wait: ticks(cmp.Or(c.Wait, defaultWait)),
		maxPending: cmp.Or(c.MaxPending, defaultMaxPending), peers: c.Peers,
		pending: newPending(), nodes: map[string]string{},
	}
}

func (g *graph) observe(s *span.Span, role role, source *target, from *origin, now tick) {
	service := traced(source)
	var h half
	h.service, h.failed, h.origin, h.since = source, s.Failed, *from, now
	h.nanos, _ = duration(s)
	switch role {
	case httpServer, rpcServer:
		if s.Parent == (span.ID{}) {
			g.fromUser(source, now).count(nil, &h)
			return
		}
		h.call, h.isServer = g.pending.identify(s.TraceID, s.Parent), true
		g.pair(&h, now)
	case httpClient, rpcClient:
		h.call, h.peer = g.pending.identify(s.TraceID, s.ID), cmp.Or(g.node(s), unknownNode)
		g.pair(&h, now)
	case failedConnect:
		g.edge(service, end{name: cmp.Or(g.node(s), unknownNode)}, virtualNode, now).count(&h, &h)
	case databaseClient:
		// Tempo and the connector give a database the client's time too, and Grafana's graph reads that one.
		node := end{name: cmp.Or(g.node(s), clean(find(s.Attrs, semconv.DBSystemNameKey).Str), unknownNode)}
		g.edge(service, node, database, now).count(&h, &h)
	case messagingClient:
		// One node for all brokers, or a producer and its consumer would not meet.
		node := end{name: cmp.Or(clean(find(s.Attrs, semconv.MessagingSystemNameKey).Str), unknownNode)}
		if receives(s) {
			g.edge(node, service, messagingSystem, now).count(nil, &h)
		} else {
			g.edge(service, node, messagingSystem, now).count(&h, nil)
		}
	}
}

// pair makes an edge of h and its other end, or lets it wait for that.
func (g *graph) pair(h *half, now tick) {
	switch other := g.pending.take(&h.call); {
	case other == nil:
		if g.pending.len() >= g.maxPending {
			g.settle(g.pending.take(&g.pending.oldest().call), edgeDropped, now)
		}
	case other.isServer == h.isServer:
		// Something has sent one context twice.
		g.settle(other, edgeUnpaired, now)
	case h.isServer:
		g.edge(traced(other.service), traced(h.service), direct, now).count(other, h)
		return
	default:
		g.edge(traced(h.service), traced(other.service), direct, now).count(h, other)
		return
	}
	g.pending.add(h)
}

// settleBefore gives up on the halves that came before a time.
func (g *graph) settleBefore(when, now tick) {
	for g.pending.len() > 0 && g.pending.oldest().since < when {
		g.settle(g.pending.take(&g.pending.oldest().call), edgeUnpaired, now)
	}
}

// settle accounts for a half that stays alone, in the instrument that says why.
func (g *graph) settle(h *half, why int, now tick) {
	if h.isServer {
		g.edge(end{}, traced(h.service), direct, now).add(why, 1)
		return
	}
	// Grafana divides the server's seconds by all requests, so a call without any would pass for one that took no time.
	e := g.edge(traced(h.service), end{name: h.peer}, virtualNode, now)
	e.count(h, h)
	e.add(why, 1)
}

// edge is a series of edgeFamily.
type edge struct{ *series }

// end is a node of the graph. Only a traced service has a job.
type end struct{ name, namespace, job string }

func traced(t *target) end { return end{t.service, t.namespace, t.job} }

func (g *graph) edge(client, server end, connection string, now tick) edge {
	owner := cmp.Or(client.job, server.job)
	if s := g.edges.get(g.edgeKey(client, server, connection), nil, owner, now); s != nil {
		return edge{s}
	}
	// An overflow edge keeps its traced ends, or else the first of them, or else neither.
	return edge{g.edges.overflow(func(at grain) ([]byte, string) {
		from, to := client, server
		if at == byNode {
			return g.edgeKey(end{}, end{}, connection), ""
		}
		if client.job == "" {
			from = end{}
		}
		if server.job == "" || at == byService && client.job != "" {
			to = end{}
		}
		return g.edgeKey(from, to, connection), owner
	}, nil, now)}
}

func (g *graph) edgeKey(client, server end, connection string) []byte {
	g.key = appendValue(appendValue(g.key[:0], client.name), client.namespace)
	g.key = appendValue(appendValue(appendValue(g.key, server.name), server.namespace), connection)
	return g.key
}

// fromUser returns the edge of the requests that start their traces at a target.
func (g *graph) fromUser(to *target, now tick) edge {
	if to.fromUser == nil || to.fromUser.removed || to.fromUser.overflow {
		to.fromUser = g.edge(end{name: userNode}, traced(to), virtualNode, now).series
	}
	return edge{to.fromUser.use(nil, now)}
}

// count adds a request. An end that is nil has no duration.
func (e edge) count(client, server *half) {
	var failures float64
	if client != nil && client.failed || server != nil && server.failed {
		failures = 1
	}
	e.add(edgeRequests, 1)
	e.add(edgeFailures, failures) // even 0, or rate() would miss the first failure
	if client != nil {
		e.record(edgeClientTime, float64(client.nanos), &client.origin)
	}
	if server != nil {
		e.record(edgeServerTime, float64(server.nanos), &server.origin)
	}
}

// node names the server that a client span called, or returns "".
func (g *graph) node(s *span.Span) string {
	host, port := find(s.Attrs, semconv.ServerAddressKey).Str, find(s.Attrs, semconv.ServerPortKey).Int
	if host == "" {
		host, port = find(s.Attrs, semconv.NetworkPeerAddressKey).Str, find(s.Attrs, semconv.NetworkPeerPortKey).Int
	}
	service := find(s.Attrs, "peer.service").Str
	if len(host) > maxLabel || len(service) > maxLabel {
		host, service = clean(host), clean(service)
	}
	g.key = binary.LittleEndian.AppendUint64(append(appendValue(g.key[:0], service), host...), uint64(port))
	node, ok := g.nodes[string(g.key)]
	if !ok {
		if len(g.nodes) >= maxAddresses {
			clear(g.nodes)
		}
		node = strings.Clone(g.name(clean(service), clean(host), port))
		g.nodes[string(g.key)] = node
	}
	return node
}

// name leaves the port off a host's name, which is often that of its service, so that the graphs of two nodes join.
func (g *graph) name(service, host string, port int64) string {
	address := host
	if port != 0 {
		address = net.JoinHostPort(host, strconv.FormatInt(port, 10))
	}
	if name := cmp.Or(g.peers[address], g.peers[host], service); name != "" {
		return clean(name)
	}
	if _, err := netip.ParseAddr(host); err == nil || host == "localhost" {
		return address
	}
	return host
}
