package queues

import (
	"fmt"
	"maps"
	"slices"
	"strconv"
	"strings"
	"testing"

	"github.com/twmb/franz-go/pkg/kerr"
	"github.com/twmb/franz-go/pkg/kfake"
	"github.com/twmb/franz-go/pkg/kgo"
	"github.com/twmb/franz-go/pkg/kmsg"

	"github.com/underspan/underspan/test/internal/harness"
	"github.com/underspan/underspan/test/queues/internal/app"
)

const (
	countKey     = "messaging.batch.message_count"
	offsetKey    = "messaging.kafka.offset"
	partitionKey = "messaging.destination.partition.id"
)

// clients are queries that choose one, by the topic that it uses. Release 2.4 has no flexible Produce or Fetch,
// 3.0 has no IDs for topics, and the latest has nothing else.
var clients = map[string]string{
	"latest": "", "flexible": "release=3.0", "fixed": "release=2.4", "early": "release=0.11.0",
	"gzip": "codec=gzip", "snappy": "codec=snappy", "lz4": "codec=lz4", "zstd": "codec=zstd",
	"unacknowledged": "acks=0", "grouped": "group=1",
}

// newBroker runs in the test, outside any fence.
func newBroker(t *testing.T, options ...kfake.Opt) *kfake.Cluster {
	t.Helper()
	topics := append(slices.Collect(maps.Keys(clients)), "old", "direct", "failing", "huge", "long", "kcat", "skipped")
	broker, err := kfake.NewCluster(append(options, kfake.NumBrokers(1), kfake.SeedTopics(3, topics...),
		kfake.BrokerConfigs(map[string]string{"message.max.bytes": "200000000"}))...)
	harness.Check(t, err)
	t.Cleanup(broker.Close)
	return broker
}

func messaging(service, kind, operation, topic string) harness.Want {
	return harness.Other(service, kind, strings.TrimSpace(operation+" "+topic)).With("messaging.system.name", "kafka").
		With("messaging.operation.name", operation).With("messaging.destination.name", topic)
}

func send(service, topic string) harness.Want {
	return messaging(service, "producer", "send", topic).With("messaging.operation.type", "send")
}

func poll(service, topic string) harness.Want {
	return messaging(service, "client", "poll", topic).With("messaging.operation.type", "receive")
}

// kafkaRig is a traced front with its broker.
type kafkaRig struct {
	*harness.Agent
	front *harness.Process
	asked int
}

// ask makes a request under which no call is expected: franz-go writes in the background, for all of its callers.
func (k *kafkaRig) ask(t *testing.T, answer, verb, topic, query string) {
	t.Helper()
	k.asked++
	call := ask(t, k.front, answer, "/%s/%s/%d?%s", verb, topic, k.asked, query)
	k.Expect(t, call.Caller, served(call))
}

func (k *kafkaRig) expect(t *testing.T, want harness.Want, links ...harness.Context) {
	t.Helper()
	if s := k.Expect(t, harness.Context{}, want); !slices.Equal(s.Links, links) {
		t.Errorf("%v has the links %v, want %v", s, s.Links, links)
	}
}

func contexts(n int) (each []harness.Context, query string) {
	for i := range n {
		each = append(each, harness.NewCaller())
		each[i].Unsampled = i == 1
		query += "&traceparent=" + each[i].Traceparent()
	}
	return each, query
}

func value(size int) []byte { return []byte(strings.Repeat(app.Secret, size/len(app.Secret))) }

// roundTrip sends a batch and then a single record, and has each consumed.
func (k *kafkaRig) roundTrip(t *testing.T, topic, client string) {
	t.Helper()
	links, query := contexts(3)
	linked, plain := app.Summary(value(200), 2), app.Summary(value(200), 1)
	k.ask(t, "sent", "produce", topic, client+"&partition=2&traceparent="+query)
	k.expect(t, send("front", topic).With(partitionKey, "2").With(countKey, "4").With(offsetKey, "").With("messaging.client.id", "producer"), links...)
	k.ask(t, strings.Join([]string{plain, linked, linked, linked}, " "), "consume", topic, client+"&n=4")
	k.expect(t, poll("front", topic).With(partitionKey, "2").With(countKey, "4").With("messaging.client.id", "consumer"), links...)

	k.ask(t, "sent", "produce", topic, client+"&partition=2&traceparent=")
	k.expect(t, send("front", topic).With(countKey, "1").With(offsetKey, map[bool]string{true: "4"}[topic != "unacknowledged"]))
	k.ask(t, plain, "consume", topic, client)
	k.expect(t, poll("front", topic).With(countKey, "1").With(offsetKey, "4").With("kafka.offset", "4"))

	label := fmt.Sprintf("messaging_destination_name=%q", topic)
	k.AwaitMetric(t, 5, "messaging_client_sent_messages_total", label)
	k.AwaitMetric(t, 5, "messaging_client_consumed_messages_total", label)
	k.AwaitMetric(t, 4, "messaging_client_operation_duration_seconds_count", label)
}

// finish stops the consumers first, which are waiting for more.
func (k *kafkaRig) finish(t *testing.T) {
	t.Helper()
	k.front.Kill()
	checkSecret(t, k.Agent)
}

func TestKafka(t *testing.T) {
	fence, broker := harness.NewFence(t), newBroker(t)
	front := start(t, fence, "front", broker.ListenAddrs()[0])
	ask(t, front, "sent", "/produce/old/0?release=3.0&traceparent=")
	ask(t, front, app.Summary(value(200), 1), "/consume/old/0?release=3.0")
	ask(t, front, "0", "/direct/direct/old")
	k := &kafkaRig{Agent: fence.Agent(t), front: front}
	k.IgnoreNames("create ", "process ") // TestJoins is about these.
	defer k.finish(t)

	t.Run("connections older than the agent", func(t *testing.T) {
		// The poll that was waiting as the agent started cannot have a span.
		polls := make(chan struct{}, 1000)
		broker.ControlKey(kmsg.Fetch.Int16(), func(kmsg.Request) (kmsg.Response, error, bool) {
			if polls <- struct{}{}; len(polls) == 3 {
				broker.DropControl()
			}
			return nil, nil, false
		})
		harness.Eventually(t, func() error {
			return map[bool]error{true: fmt.Errorf("%d polls have come", len(polls))}[len(polls) < 3]
		})

		links, query := contexts(1)
		k.ask(t, "sent", "produce", "old", "release=3.0"+query)
		k.expect(t, send("front", "old").With(offsetKey, "1"), links...)
		k.ask(t, app.Summary(value(200), 2), "consume", "old", "release=3.0")
		k.expect(t, poll("front", "old").With(offsetKey, "1"), links...)
		// A handler's batch has ended although it polls no more.
		k.expect(t, messaging("front", "consumer", "process", "old").With(offsetKey, "1").With("error.type", ""), links...)
	})

	for topic, client := range clients {
		t.Run(topic, func(t *testing.T) { k.roundTrip(t, topic, client) })
	}

	t.Run("sends by the handler itself", func(t *testing.T) {
		for _, call := range front.Load(t, 16, 200, func(i int) harness.Request { return harness.Traced("/direct/direct/%d", i) }) {
			k.Expect(t, call.Caller, served(call).Over(send("front", "direct").From("goroutine").With(offsetKey, string(call.Answer))))
		}
	})

	t.Run("an error", func(t *testing.T) {
		broker.ControlKey(kmsg.Produce.Int16(), refuse)
		k.ask(t, "error: INVALID_RECORD", "produce", "failing", "traceparent=")
		k.expect(t, send("front", "failing").Failing("INVALID_RECORD").With(offsetKey, ""))
		k.AwaitMetric(t, 1, "messaging_client_operation_duration_seconds_count", `error_type="INVALID_RECORD"`)
	})

	t.Run("compressed batches that are longer than what is read of them", func(t *testing.T) {
		for _, codec := range []string{"gzip", "snappy", "lz4"} {
			links, query := contexts(100)
			k.ask(t, "sent", "produce", "long", "size=40000&codec="+codec+query)
			s := k.Expect(t, harness.Context{}, send("front", "long").With(countKey, "100"))
			if n := len(s.Links); n == 0 || !slices.Equal(s.Links, links[:n]) {
				t.Errorf("with %s the links are %v", codec, s.Links)
			}
		}
	})

	t.Run("a huge record", func(t *testing.T) {
		checkMemory(t, k.Agent, func() {
			links, query := contexts(1)
			k.ask(t, "sent", "produce", "huge", "size="+strconv.Itoa(hugeSize)+query)
			k.expect(t, send("front", "huge").With(countKey, "1"), links...)
			k.ask(t, app.Summary(value(hugeSize), 2), "consume", "huge", "")
			k.expect(t, poll("front", "huge").With(countKey, "1"), links...)
		})
	})

	t.Run("librdkafka", func(t *testing.T) {
		link := harness.NewCaller()
		kcat := func(args ...string) *harness.Process {
			args = append([]string{harness.Tool(t, "kcat"), "-b", broker.ListenAddrs()[0], "-t", "kcat", "-p", "1"}, args...)
			return fence.Start(t, harness.Command{Name: "kcat", Args: args})
		}
		producer := kcat("-P", "-H", "traceparent="+link.Traceparent())
		fmt.Fprintln(producer.Stdin, app.Secret)
		producer.Stdin.Close()
		producer.Wait(t)
		k.expect(t, send("kcat", "kcat").With(partitionKey, "1").With(offsetKey, "0"), link)
		consumer := kcat("-C", "-c", "1", "-o", "0")
		if consumer.Wait(t); consumer.Stdout.String() != app.Secret+"\n" {
			t.Errorf("the consumer got %q", consumer.Stdout.String())
		}
		k.expect(t, poll("kcat", "kcat").With(partitionKey, "1").With(offsetKey, "0"), link)
	})

	t.Run("records that the consumer skips", func(t *testing.T) {
		links := writeTransactions(t, broker, "skipped")
		consumer := fence.Start(t, harness.Command{Name: "kcat", Args: []string{
			harness.Tool(t, "kcat"), "-b", broker.ListenAddrs()[0], "-t", "skipped", "-p", "0", "-C", "-c", "4", "-o", "2", "-f", "%o ",
		}})
		if consumer.Wait(t); consumer.Stdout.String() != "2 8 9 10 " {
			t.Fatalf("the consumer got the offsets %q", consumer.Stdout.String())
		}
		k.expect(t, poll("kcat", "skipped").With(countKey, "4"), slices.Concat(links[2:3], links[6:])...)
		k.AwaitMetric(t, 4, "messaging_client_consumed_messages_total", `messaging_destination_name="skipped"`)
	})

	t.Run("SASL", func(t *testing.T) {
		guarded := newBroker(t, kfake.EnableSASL(), kfake.Superuser("PLAIN", "user", app.Secret))
		other := &kafkaRig{Agent: k.Agent, front: start(t, fence, "front", guarded.ListenAddrs()[0])}
		other.ask(t, "sent", "produce", "latest", "sasl=1&traceparent=")
		other.expect(t, send("front", "latest").With(offsetKey, "0"))
	})
}

// writeTransactions writes three of three records each, and aborts the second. It returns the records' contexts.
func writeTransactions(t *testing.T, broker *kfake.Cluster, topic string) []harness.Context {
	client, err := kgo.NewClient(kgo.SeedBrokers(broker.ListenAddrs()...), kgo.TransactionalID(topic),
		kgo.RecordPartitioner(kgo.ManualPartitioner()), kgo.ManualFlushing())
	harness.Check(t, err)
	defer client.Close()
	links, _ := contexts(9)
	for i, end := range []kgo.TransactionEndTry{kgo.TryCommit, kgo.TryAbort, kgo.TryCommit} {
		harness.Check(t, client.BeginTransaction())
		for _, link := range links[3*i:][:3] {
			client.Produce(t.Context(), &kgo.Record{Topic: topic, Headers: []kgo.RecordHeader{{Key: "traceparent", Value: []byte(link.Traceparent())}}}, nil)
		}
		harness.Check(t, client.Flush(t.Context()))
		harness.Check(t, client.EndTransaction(t.Context(), end))
	}
	return links
}

// refuse answers a Produce with an error that quotes the record.
func refuse(r kmsg.Request) (kmsg.Response, error, bool) {
	request := r.(*kmsg.ProduceRequest)
	response, topic := request.ResponseKind().(*kmsg.ProduceResponse), request.Topics[0]
	response.Topics = []kmsg.ProduceResponseTopic{{Topic: topic.Topic, TopicID: topic.TopicID, Partitions: []kmsg.ProduceResponseTopicPartition{
		{ErrorCode: kerr.InvalidRecord.Code, BaseOffset: -1, ErrorMessage: kmsg.StringPtr(app.Secret)},
	}}}
	return response, nil, true
}
