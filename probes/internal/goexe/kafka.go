package goexe

import (
	"debug/elf"
	"reflect"
)

const (
	kgo             = "github.com/twmb/franz-go/pkg/kgo"
	funcNewKafka    = kgo + ".NewClient"
	funcProduce     = kgo + ".(*Client).produce"
	funcFinish      = kgo + ".(*Client).finishRecordPromise"
	funcPollRecords = kgo + ".(*Client).PollRecords"
)

var kafkaNames = []string{funcNewKafka, funcProduce, funcFinish, funcPollRecords}

// Kafka describes franz-go. The sites of a half that is not linked in are 0.
type Kafka struct {
	// Produce is hit for each record, with a context and the *Record behind the receiver. Produced is hit once that has
	// its offset or has failed, with it and the error in the fifth and sixth argument registers.
	Produce, Produced uint64
	// Poll is at the start of a poll, and Polled are its returns, with the Fetches in the first two registers.
	Poll   uint64
	Polled []uint64
	// These are the offsets of the slices that lead from a Fetch to its records, and the sizes of what holds each.
	Topics, Partitions, Records         uint32
	FetchSize, TopicSize, PartitionSize uint32
	// These are offsets in a Record.
	Topic, Partition, Offset, Timestamp, Headers uint32
}

func (p *program) kafka() *Kafka {
	k := &Kafka{}
	_, consumer := p.allocated(funcNewKafka, kgo, "Client", "producer", "consumer").inner("consumer")
	var fetch, topic, partition, record record
	_, k.FetchSize, fetch = consumer.elements("fakeReadyForDraining")
	k.Topics, k.TopicSize, topic = fetch.elements("Topics")
	k.Partitions, k.PartitionSize, partition = topic.elements("Partitions")
	k.Records, _, record = partition.elements("Records")
	k.Topic, k.Partition = record.offset("Topic", reflect.String), record.offset("Partition", reflect.Int32)
	k.Offset, k.Timestamp = record.offset("Offset", reflect.Int64), record.offset("Timestamp", reflect.Struct)
	k.Headers = record.offset("Headers", reflect.Slice)

	if p.linked(funcProduce) {
		// Later releases have a flag behind the error.
		words := min(max(p.function(funcFinish).argSize/8, 7), 8)
		k.Produce, k.Produced = p.startSite(funcProduce, 6), p.startSite(funcFinish, words)
	}
	if p.linked(funcPollRecords) {
		k.Poll = p.startSite(funcPollRecords, 4)
		poll := p.function(funcPollRecords)
		for _, s := range p.machine.steps(p.table.code(poll)) {
			if s.kind == ret {
				k.Polled = append(k.Polled, p.m.offset(poll.start+s.at, 1, elf.PF_X))
			}
		}
	}
	return k
}
