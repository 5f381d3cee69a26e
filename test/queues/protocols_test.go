package queues

import (
	"fmt"
	"maps"
	"os"
	"path/filepath"
	"slices"
	"strconv"
	"strings"
	"testing"

	h "github.com/underspan/underspan/test/internal/harness"
	"github.com/underspan/underspan/test/queues/internal/app"
)

// operation is what a program does for a request. Its spans are given by name, and then by what was asked, counted or failed.
// A # stands for the request's number.
type operation struct {
	program, name string
	// children are those of the request. others are none, as they are deliveries or a library writes them for all of its
	// callers. One that has the request's number may be.
	children, others []string
}

var operations = []operation{
	{"python", "mongodb", []string{"insert python", "insert python 11000", "find python", "find python 2"}, nil},
	{"python", "compressed", []string{"insert zlib", "insert zlib 11000", "find zlib", "find zlib 2"}, nil},
	{"python", "memcached", []string{"set", "get", "incr CLIENT_ERROR"}, nil},
	{"python", "meta", []string{"ms", "mg", "mg", "mn", "ma CLIENT_ERROR"}, nil},
	// The channel was asked to confirm before the agent started, so nothing says which message an answer is for.
	{"python", "amqp", []string{"send python", "send nowhere status"}, []string{"receive python"}},
	{"python", "channel", []string{"send python", "send nowhere NO_ROUTE"}, []string{"receive python"}},
	{"python", "mqtt", nil, []string{"send python/0", "send python/1", "send python/2", "receive python/1"}},
	{"python", "dns", []string{"DNS ok.test A", "DNS ok.test AAAA", "DNS big.test A", "DNS big.test A", "DNS missing.test A NXDOMAIN"}, nil},
	{"python", "timeout", []string{"DNS slow.test A cancelled"}, nil},
	{"node", "mongodb", []string{"insert node", "insert node 11000", "find node", "getMore node"}, nil},
	{"node", "mqtt", nil, []string{"send node/#/0", "send node/#/1", "send node/#/2", "receive node/#/1"}},
	{"node", "nats", []string{"create node.told", "create node.asked"}, []string{"send node.told", "send node.asked no_responders"}},
	{"node", "amqp", []string{"create node"}, []string{"send node"}},
	{"node", "jetstream", []string{"create stored"}, []string{"send stored", "receive stored", "process stored", "count node for a message"}},
	{"node", "binary", []string{"set", "get", "incr 6"}, nil},
	{"node", "dns", []string{"DNS #x.missing.test A NXDOMAIN", "DNS #x.ok.test A"}, []string{"DNS ok.test A"}},
	// The worker is in the process that serves, and its call is no request's.
	{"node", "jobs", nil, []string{"distinct node"}},
	{"go", "dns", []string{"DNS #.ok.test A", "DNS #.ok.test AAAA", "DNS missing.test TXT NXDOMAIN"}, nil},
	{"java", "dns", []string{"DNS #x.missing.test A NXDOMAIN", "DNS #x.missing.test AAAA NXDOMAIN", "DNS #x.ok.test A", "DNS #x.ok.test AAAA"}, nil},
}

// startDNS has port 53, so the network must be the test's own.
func startDNS(t *testing.T, network h.Place) {
	var hosts []byte
	for i := range 32 { // Too many for a datagram.
		hosts = fmt.Appendf(hosts, "127.0.1.%d big.test\n", i)
	}
	path := filepath.Join(t.TempDir(), "hosts")
	h.Check(t, os.WriteFile(path, hosts, 0o600))
	network.Start(t, h.Command{Args: []string{
		h.Tool(t, "/usr/sbin/dnsmasq"), "--no-daemon", "--conf-file=/dev/null", "--no-resolv", "--no-hosts", "--addn-hosts=" + path,
		"--listen-address=127.0.0.1", "--bind-interfaces", "--address=/ok.test/127.0.0.1", "--address=/ok.test/::1",
		"--address=/missing.test/", "--server=/slow.test/127.0.0.1#9",
	}}).Listening(t, "127.0.0.1:53")
}

func startClients(t *testing.T, fence h.Place) map[string]*h.Process {
	network, none := fence.Unfenced(), map[string]string{}
	mongodb := network.Start(t, h.Command{Args: []string{cached(t, "mongodb-8/bin/mongod"), "--dbpath", t.TempDir(), "--nounixsocket", "--quiet"}})
	mongodb.Addr = "127.0.0.1:27017"
	servers := map[string]*h.Process{
		"MONGODB": mongodb, "RABBITMQ": startRabbitMQ(t, network), "NATS": startNATS(t, network),
		"MEMCACHED": network.Store(t, "exec "+h.Tool(t, "memcached")+" -p $PORT", none).Process,
		"REDIS":     network.Store(t, "exec "+h.Tool(t, "redis-server")+" --bind 127.0.0.1 --port $PORT", none).Process,
		"MQTT":      network.Store(t, "exec "+h.Tool(t, "/usr/sbin/mosquitto")+" -p $PORT", none).Process,
	}
	startDNS(t, network)
	resolver := filepath.Join(t.TempDir(), "resolv.conf")
	h.Check(t, os.WriteFile(resolver, []byte("nameserver 127.0.0.1\nsearch missing.test ok.test\noptions timeout:1 attempts:1\n"), 0o600))
	commands := map[string][]string{
		"python": {h.Python, "testdata/clients.py"}, "node": {h.Tool(t, "node"), "node/clients.cjs"},
		"go": {build(t, "lookup")}, "java": append(java(t, compile(t, "Lookup")), "Lookup"),
	}
	env := []string{"SECRET=" + app.Secret}
	for name, server := range servers {
		env = append(env, name+"="+server.Listening(t, server.Addr).Addr)
	}
	programs := map[string]*h.Process{}
	for name, args := range commands {
		mounted := []string{h.Tool(t, "unshare"), "--mount", "/bin/sh", "-ec", `mount --bind "$0" /etc/resolv.conf; exec "$@"`, resolver}
		programs[name] = fence.Start(t, h.Command{Name: name, Args: append(mounted, args...), Env: env})
	}
	return programs
}

func (o operation) load(t *testing.T, program *h.Process, first, n int) []h.Call {
	calls := program.Ready(t).Load(t, 4, n, func(i int) h.Request { return h.Traced("/%s/%d", o.name, first+i) })
	if i := slices.IndexFunc(calls, func(c h.Call) bool { return c.Status != 200 }); i >= 0 {
		t.Fatalf("%s was answered with %d: %s", calls[i].Path, calls[i].Status, calls[i].Answer)
	}
	return calls
}

// check compares all of the program's spans with those that its requests are to give.
func (o operation) check(t *testing.T, agent *h.Agent, calls []h.Call) {
	want, got, parents := map[string]int{}, map[string]int{}, map[string]string{}
	for _, call := range calls {
		number := call.Path[strings.LastIndex(call.Path, "/")+1:]
		parents[agent.Await(t, h.Key{Service: o.program, Kind: "server", Path: call.Path}).Span] = number
		for _, name := range o.children {
			want[strings.ReplaceAll(name, "#", number)+" beneath "+number]++
		}
		for _, name := range o.others {
			want[strings.ReplaceAll(name, "#", number)]++
		}
	}
	h.Eventually(t, func() error {
		for _, kind := range []string{"client", "producer", "consumer"} {
			drain(agent, o.program, kind, func(s *h.Span) {
				if s.Attrs["db.system.name"] == "redis" { // BullMQ's are many.
					return
				}
				name := s.Name
				for _, key := range []string{"dns.question.type", "gen_ai.usage.input_tokens", "gen_ai.usage.output_tokens", "error.type"} {
					name = strings.TrimSpace(name + " " + s.Attrs[key])
				}
				if s.Name == "send nowhere" {
					name = strings.TrimSpace(name + " " + s.Attrs["underspan.unknown"])
				}
				if number, ok := parents[s.Parent]; ok && (want[name] == 0 || !strings.Contains(name, "/"+number+"/")) {
					name += " beneath " + number
				} else if !ok && s.Parent != "" {
					name += " for a message"
				}
				got[name]++
			})
		}
		var wrong []string
		for _, name := range slices.Compact(slices.Sorted(slices.Values(slices.AppendSeq(slices.Collect(maps.Keys(want)), maps.Keys(got))))) {
			if got[name] != want[name] {
				wrong = append(wrong, name+": "+strconv.Itoa(got[name])+", not "+strconv.Itoa(want[name]))
			}
		}
		if len(wrong) > 0 {
			return fmt.Errorf("%d counts are wrong:\n%s", len(wrong), strings.Join(wrong[:min(len(wrong), 30)], "\n"))
		}
		return nil
	})
}

func TestProtocols(t *testing.T) {
	h.Long(t)
	const warm = 8
	fence, _ := h.TwoHosts(t)
	fence.Host = "127.0.0.1"
	programs := startClients(t, fence)
	for _, o := range operations {
		o.load(t, programs[o.program], 0, warm)
	}
	agent := fence.Agent(t)
	agent.IgnoreSpans()                                   // BullMQ's worker goes on waiting for a job.
	agent.Tolerate("status_unknown", "store_routes_full") // Each request has a topic of its own.
	for _, o := range operations {
		t.Run(o.program+" "+o.name, func(t *testing.T) {
			n := 100
			if o.name == "timeout" {
				n = 4
			}
			o.check(t, agent, o.load(t, programs[o.program], warm, n))
		})
	}
	checkSecret(t, agent)
}
