package app

import (
	"context"
	"encoding/binary"
	"fmt"
	"hash/crc32"
	"io"
	"net"
	"net/http"
	"strings"
	"time"

	"github.com/twmb/franz-go/pkg/kgo"
	"github.com/twmb/franz-go/pkg/kmsg"
	"github.com/twmb/franz-go/pkg/kversion"
	"github.com/twmb/franz-go/pkg/sasl/plain"
)

// kafkaFront produces and consumes for HTTP requests. Their queries choose the client, and each client is kept.
type kafkaFront struct {
	broker  string
	clients pool[*kgo.Client]
	conns   pool[net.Conn]
}

// client returns one for a request, and a function that gives it back.
func (f *kafkaFront) client(r *http.Request, role string, more ...kgo.Opt) (*kgo.Client, func(), error) {
	options := append(more, kgo.SeedBrokers(f.broker), kgo.ClientID(role), kgo.DisableClientMetrics(),
		kgo.ProducerBatchMaxBytes(200<<20), kgo.BrokerMaxWriteBytes(1<<29), kgo.BrokerMaxReadBytes(1<<29),
		kgo.RecordPartitioner(kgo.ManualPartitioner()), kgo.ProducerBatchCompression(map[string]kgo.CompressionCodec{
			"gzip": kgo.GzipCompression(), "snappy": kgo.SnappyCompression(), "lz4": kgo.Lz4Compression(), "zstd": kgo.ZstdCompression(),
		}[r.FormValue("codec")]))
	if release := r.FormValue("release"); release != "" {
		options = append(options, kgo.MaxVersions(kversion.FromString(release)))
	}
	if r.FormValue("acks") == "0" {
		options = append(options, kgo.RequiredAcks(kgo.NoAck()), kgo.DisableIdempotentWrite())
	}
	if r.FormValue("sasl") != "" {
		options = append(options, kgo.SASL(plain.Auth{User: "user", Pass: Secret}.AsMechanism()))
	}
	kind := fmt.Sprint(role, "|", r.PathValue("topic"), "|", r.FormValue("codec"), "|", r.FormValue("release"), "|", r.FormValue("acks"))
	client, err := f.clients.get(kind, func() (*kgo.Client, error) { return kgo.NewClient(options...) })
	return client, func() { f.clients.put(kind, client) }, err
}

// batched tells a record's sender when the record is in a batch. A client that is new to a topic holds records back
// until it knows the partitions, and if it is flushing by then, it sends the first while it still adds the others.
type batched struct{}

func (batched) OnProduceRecordPartitioned(record *kgo.Record, _ int32) {
	record.Context.Value(batched{}).(chan struct{}) <- struct{}{}
}

// produce sends one batch, with a record for each traceparent in the query.
func (f *kafkaFront) produce(r *http.Request) (string, error) {
	client, release, err := f.client(r, "producer", kgo.ManualFlushing(), kgo.WithHooks(batched{}))
	if err != nil {
		return "", err
	}
	defer release()
	value := []byte(strings.Repeat(Secret, number(r, "size", 200)/len(Secret)))
	outcome := kgo.AbortingFirstErrPromise(client)
	added := make(chan struct{}, len(r.Form["traceparent"]))
	ctx := context.WithValue(r.Context(), batched{}, added)
	for _, traceparent := range r.Form["traceparent"] {
		record := &kgo.Record{Topic: r.PathValue("topic"), Partition: int32(number(r, "partition", 0)), Key: []byte(Secret), Value: value}
		if record.Headers = []kgo.RecordHeader{{Key: "token", Value: []byte(Secret)}}; traceparent != "" {
			record.Headers = append(record.Headers, kgo.RecordHeader{Key: "traceparent", Value: []byte(traceparent)})
		}
		client.Produce(ctx, record, outcome.Promise())
	}
	for range cap(added) {
		select {
		case <-added:
		case <-ctx.Done():
			return "", ctx.Err()
		}
	}
	if err := client.Flush(r.Context()); err != nil {
		return "", err
	}
	return "sent", outcome.Err()
}

// consume waits for n records, and answers with a checksum of each value and the number of its headers.
func (f *kafkaFront) consume(r *http.Request) (string, error) {
	options := []kgo.Opt{kgo.ConsumeTopics(r.PathValue("topic")), kgo.FetchMaxWait(50 * time.Millisecond)}
	if r.FormValue("group") != "" {
		options = append(options, kgo.ConsumerGroup("readers"))
	}
	client, release, err := f.client(r, "consumer", options...)
	if err != nil {
		return "", err
	}
	defer release()
	var seen []string
	for len(seen) < number(r, "n", 1) {
		fetches := client.PollFetches(r.Context())
		if err := fetches.Err(); err != nil {
			return "", err
		}
		for _, record := range fetches.Records() {
			seen = append(seen, Summary(record.Value, len(record.Headers)))
		}
	}
	return strings.Join(seen, " "), nil
}

// Summary is how a consumer describes a record.
func Summary(value []byte, headers int) string {
	return fmt.Sprintf("%x/%d", crc32.ChecksumIEEE(value), headers)
}

// produceDirectly writes from the handler's own goroutine, as clients with no writer in the background do.
func (f *kafkaFront) produceDirectly(r *http.Request) (string, error) {
	conn, err := f.conns.get("", func() (net.Conn, error) { return net.Dial("tcp", f.broker) })
	if err != nil {
		return "", err
	}
	defer f.conns.put("", conn)

	record := kmsg.Record{Value: []byte(Secret)}
	record.Length = int32(len(record.AppendTo(nil)) - 1)
	batch := kmsg.RecordBatch{Magic: 2, PartitionLeaderEpoch: -1, ProducerID: -1, ProducerEpoch: -1, FirstSequence: -1, NumRecords: 1, Records: record.AppendTo(nil)}
	data := batch.AppendTo(nil)
	binary.BigEndian.PutUint32(data[8:], uint32(len(data)-12))
	binary.BigEndian.PutUint32(data[17:], crc32.Checksum(data[21:], crc32.MakeTable(crc32.Castagnoli)))

	request := &kmsg.ProduceRequest{Version: 9, Acks: -1, TimeoutMillis: 10000, Topics: []kmsg.ProduceRequestTopic{
		{Topic: r.PathValue("topic"), Partitions: []kmsg.ProduceRequestTopicPartition{{Records: data}}},
	}}
	if _, err := conn.Write(kmsg.NewRequestFormatter(kmsg.FormatterClientID("direct")).AppendRequest(nil, request, 1)); err != nil {
		return "", err
	}
	var size uint32
	if err := binary.Read(conn, binary.BigEndian, &size); err != nil {
		return "", err
	}
	data = make([]byte, size)
	if _, err := io.ReadFull(conn, data); err != nil {
		return "", err
	}
	response := kmsg.ProduceResponse{Version: request.Version}
	if err := response.ReadFrom(data[5:]); err != nil {
		return "", err
	}
	return fmt.Sprint(response.Topics[0].Partitions[0].BaseOffset), nil
}
