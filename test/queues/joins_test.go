package queues

import (
	"fmt"
	"os"
	"regexp"
	"slices"
	"strconv"
	"strings"
	"syscall"
	"testing"

	h "github.com/underspan/underspan/test/internal/harness"
	"github.com/underspan/underspan/test/queues/internal/app"
)

// The programs in golang, java and node are given SYSTEM, BROKER, TOPIC and ROLE. A producer answers GET /publish/ID once it
// has sent the message "ID BODY". A consumer runs SELECT 1 AS mark_ID for each message, and then prints it. So a query shows
// which request it goes back to. In the role batches, a consumer works on several messages at once.

const (
	body = app.Secret + " is the rest of a message, and is long enough to be compressed, and to be compressed again"
	// warmMessages have passed before an agent starts.
	warmMessages = 40
	ageKey       = "underspan.message.age_us"
)

// pipeline is a producer and its consumer.
type pipeline struct {
	system, from, to, role string
	producer, consumer     *h.Process
	// sent is the number of messages so far, and so the next ID.
	sent int
}

func (p *pipeline) topic() string { return strings.Join([]string{p.system, p.from, p.to, p.role}, "-") }

type queueRig struct {
	brokers  map[string]*h.Process
	postgres *h.Store
	programs map[string][]string
}

func newQueueRig(t *testing.T) *queueRig {
	r := &queueRig{
		brokers:  map[string]*h.Process{"kafka": startKafka(t), "rabbitmq": startRabbitMQ(t, h.Outside), "nats": startNATS(t, h.Outside)},
		postgres: h.Outside.Postgres(t),
	}
	if _, err := os.Stat("node/node_modules"); err != nil {
		h.Missing(t, "node/node_modules, which `scripts/deps test-extra` installs")
	}
	r.programs = map[string][]string{
		"go": {build(t, "golang")}, "node": {h.Tool(t, "node"), "node/queues.cjs"}, "java": append(java(t, compile(t, "Queues")), "Queues"),
	}
	r.postgres.Await(t)
	for _, broker := range r.brokers {
		broker.Listening(t, broker.Addr)
	}
	return r
}

// start has all of the programs running, and warm.
func (r *queueRig) start(t *testing.T, producers, consumers h.Place, pipelines []*pipeline) {
	for _, p := range pipelines {
		broker := r.brokers[p.system].Addr
		if p.system == "kafka" {
			createTopic(t, broker, p.topic())
		}
		start := func(place h.Place, language, role string) *h.Process {
			return place.Start(t, h.Command{Name: p.topic() + "/" + role, Args: r.programs[language], Env: []string{
				"SYSTEM=" + p.system, "BROKER=" + broker, "TOPIC=" + p.topic(), "ROLE=" + role, "BODY=" + body,
				"DATABASE_URL=" + r.postgres.URL + "?sslmode=disable",
				fmt.Sprintf("JDBC_URL=jdbc:postgresql://%s/shop?user=app&password=%s&sslmode=disable", r.postgres.Addr, h.StorePassword),
			}})
		}
		p.producer, p.consumer = start(producers, p.from, "producer"), start(consumers, p.to, p.role)
	}
	for _, p := range pipelines {
		p.producer.Ready(t)
		p.consumer.Ready(t)
		p.send(t, warmMessages)
	}
}

// send publishes so many more messages, and waits until each has arrived once, byte for byte.
func (p *pipeline) send(t *testing.T, n int) {
	first := p.sent
	p.sent += n
	p.producer.Load(t, 32, n, func(i int) h.Request { return h.Traced("/publish/%d", first+i) })
	p.consumer.Signal(t, syscall.SIGCONT) // A test may have frozen it.
	p.await(t)
}

func (p *pipeline) await(t *testing.T) {
	h.Eventually(t, func() error {
		if got := strings.Count(p.consumer.Stdout.String(), "\n"); got < p.sent {
			return fmt.Errorf("%d of %d messages have arrived", got, p.sent)
		}
		return nil
	})
	got, want := slices.Sorted(strings.Lines(p.consumer.Stdout.String())), make([]string, p.sent)
	for id := range want {
		want[id] = fmt.Sprintln(id, body)
	}
	if slices.Sort(want); !slices.Equal(got, want) {
		t.Fatalf("the %d messages that have arrived are not the %d that were sent", len(got), len(want))
	}
}

// journeys are the spans of a pipeline.
type journeys struct {
	// requests has the ID of the message by the span of its request, and then by the span that made it.
	requests, makers map[string]int
	creates          []*h.Span
	works            map[string]*h.Span
	// more has the links in the children of a batch.
	more    map[string][]h.Context
	queries map[int]*h.Span
}

var mark = regexp.MustCompile(`mark_(\d+)`)

func drain(agent *h.Agent, service, kind string, take func(*h.Span)) {
	for _, s := range agent.TakeAll(service, kind) {
		take(s)
	}
}

// collect takes the spans that have arrived, and says whether those of n messages are complete.
func (j *journeys) collect(p *pipeline, producers, consumers *h.Agent, n int) error {
	drain(producers, p.producer.Name, "server", func(s *h.Span) { j.requests[s.Span], _ = strconv.Atoi(strings.TrimPrefix(s.Path, "/publish/")) })
	drain(producers, p.producer.Name, "producer", func(s *h.Span) {
		if s.Name == "create "+p.topic() {
			j.creates = append(j.creates, s)
		}
	})
	drain(consumers, p.consumer.Name, "consumer", func(s *h.Span) {
		if !strings.HasPrefix(s.Name, "receive ") {
			j.works[s.Span] = s
		}
	})
	drain(consumers, p.consumer.Name, "internal", func(s *h.Span) { j.more[s.Parent] = append(j.more[s.Parent], s.Links...) })
	drain(consumers, p.consumer.Name, "client", func(s *h.Span) {
		if match := mark.FindStringSubmatch(s.Attrs["db.query.text"]); match != nil {
			id, _ := strconv.Atoi(match[1])
			j.queries[id] = s
		}
	})
	if len(j.requests) < n || len(j.creates) < n || len(j.queries) < n {
		return fmt.Errorf("of %d messages there are %d requests, %d makings and %d queries", n, len(j.requests), len(j.creates), len(j.queries))
	}
	for _, query := range j.queries {
		work := j.works[query.Parent]
		if query.Parent != "" && work == nil {
			return fmt.Errorf("the parent of %v has not come", query)
		}
		if work == nil {
			continue
		}
		if count, _ := strconv.Atoi(work.Attrs[countKey]); len(work.Links) == 128 && len(j.more[work.Span]) < count-128 {
			return fmt.Errorf("%v lacks links", work)
		}
	}
	return nil
}

// check sends n messages, and follows each from its query back to its request. It returns the spans.
func (p *pipeline) check(t *testing.T, producers, consumers *h.Agent, n int, byHeader bool) *journeys {
	p.send(t, n)
	j := &journeys{map[string]int{}, map[string]int{}, nil, map[string]*h.Span{}, map[string][]h.Context{}, map[int]*h.Span{}}
	h.Eventually(t, func() error { return j.collect(p, producers, consumers, n) })
	for _, made := range j.creates {
		if id, ok := j.requests[made.Parent]; ok {
			j.makers[made.Span] = id
		}
	}
	worked := map[string][]int{}
	for id, query := range j.queries {
		worked[query.Parent] = append(worked[query.Parent], id)
	}
	joined, oneTrace, largest := 0, 0, 0
	for span, work := range j.works {
		named := slices.Concat(work.Links, j.more[span])
		if work.Parent != "" {
			named = append(named, h.Context{Trace: work.Trace, Span: work.Parent})
			oneTrace += len(worked[span])
		}
		for _, producer := range named {
			switch id, known := j.makers[producer.Span]; {
			// Java's client tells of each record of a batch as that is copied.
			case !known, len(worked[span]) == 0 && p.role == "batches":
			case slices.Contains(worked[span], id):
				joined++
			default:
				t.Fatalf("%v, with the queries %v, is joined to the request for %d", work, worked[span], id)
			}
		}
		if largest = max(largest, len(worked[span])); len(worked[span]) > 1 && work.Attrs[countKey] != strconv.Itoa(len(worked[span])) {
			t.Fatalf("%v has the queries %v", work, worked[span])
		}
		if work.Name != "process "+p.topic() || work.Attrs["messaging.system.name"] != p.system || p.system == "kafka" && work.Attrs[ageKey] == "" {
			t.Fatalf("the work on a message is %v, with %v", work, work.Attrs)
		}
	}
	t.Logf("%d of %d messages are joined, %d in one trace; the largest batch has %d", joined, n, oneTrace, largest)
	// A thread that was waiting as the helper came takes its first message unseen.
	if n-joined > max(n/1000, 1) || joined > n || byHeader && p.role == "consumer" && p.to != "go" && oneTrace != joined {
		t.Fail()
	}
	return j
}

// messages is how many go through each pipeline.
func messages() int {
	if h.Slow {
		return 10_000
	}
	return 600
}

func startAgent(t *testing.T, fence h.Place, flags ...string) *h.Agent {
	agent := fence.Agent(t, flags...)
	agent.IgnoreSpans()
	// A consumer may send its next fetch in the middle of the answer to one from before the agent.
	agent.Tolerate("framing_lost")
	return agent
}

func TestJoins(t *testing.T) {
	h.Long(t)
	r := newQueueRig(t)

	t.Run("by the place of a record", func(t *testing.T) {
		fence, pipelines := h.NewFence(t), []*pipeline{
			{system: "kafka", from: "java", to: "java", role: "consumer"}, {system: "kafka", from: "node", to: "node", role: "consumer"},
			{system: "kafka", from: "go", to: "go", role: "consumer"},
			{system: "kafka", from: "go", to: "java", role: "batches"}, {system: "kafka", from: "go", to: "node", role: "batches"},
		}
		r.start(t, fence, fence, pipelines)
		agent := startAgent(t, fence)
		for _, p := range pipelines {
			t.Run(p.topic(), func(t *testing.T) { p.check(t, agent, agent, messages(), false) })
		}
		t.Run("a batch with many links", func(t *testing.T) {
			p := pipelines[2]
			p.consumer.Freeze(t)
			p.check(t, agent, agent, 1000, false)
		})
		checkSecret(t, agent)
	})

	t.Run("by a header", func(t *testing.T) {
		here, there := h.NewFence(t), h.NewFence(t)
		pipelines := []*pipeline{{system: "kafka", from: "node", to: "go", role: "consumer"}}
		for _, system := range []string{"kafka", "rabbitmq", "nats"} {
			pipelines = append(pipelines,
				&pipeline{system: system, from: "java", to: "node", role: "consumer"}, &pipeline{system: system, from: "node", to: "java", role: "consumer"})
		}
		r.start(t, here, there, pipelines)
		producers, consumers := startAgent(t, here, "--message-headers"), startAgent(t, there)
		for _, p := range pipelines {
			t.Run(p.topic(), func(t *testing.T) {
				if j := p.check(t, producers, consumers, messages(), true); p.system == "kafka" && p.to != "go" {
					r.checkSDK(t, p, j, consumers)
				}
			})
		}
		checkSecret(t, producers)
		checkSecret(t, consumers)

		t.Run("the agent is killed midway", func(t *testing.T) {
			for i, p := range pipelines[1:] {
				first := p.sent
				p.sent += 200
				p.producer.Load(t, 32, 200, func(n int) h.Request {
					if i == 0 && n == 100 {
						producers.Kill()
					}
					return h.Traced("/publish/%d", first+n)
				})
				p.await(t)
			}
		})
	})
}

// checkSDK has OpenTelemetry's SDK consume one of a pipeline's records, and produce another.
func (r *queueRig) checkSDK(t *testing.T, p *pipeline, j *journeys, consumers *h.Agent) {
	program, last := build(t, "otel"), p.sent-1
	run := func(verb, value string) []string {
		return strings.Fields(h.Outside.Run(t, program, verb, r.brokers["kafka"].Addr, p.topic(), value))
	}
	theirs := run("consume", fmt.Sprint(last, " "))
	if id, ok := j.makers[theirs[2]]; !ok || id != last || theirs[0] != j.queries[last].Trace {
		t.Errorf("the SDK's trace, span and parent are %v, for %v", theirs, j.queries[last])
	}

	theirs = run("produce", fmt.Sprint(p.sent, " ", body))
	p.sent++
	p.await(t)
	work := consumers.Await(t, h.Key{Service: p.consumer.Name, Kind: "consumer", Path: "process " + p.topic()})
	if work.Trace != theirs[0] || work.Parent != theirs[1] {
		t.Errorf("%v is not beneath %v", work, theirs)
	}
}
