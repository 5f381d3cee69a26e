package kafka

import (
	"cmp"
	"encoding/binary"

	"github.com/underspan/underspan/correlate/internal/dialog"
	"github.com/underspan/underspan/correlate/internal/inflate"
)

// The kinds of item, as in the framer's enum kafka_item.
const (
	itemClient = iota + 1
	itemTopic
	itemTopicID
	itemPartition
	itemBatch
	itemHeaders
	itemLegacy
	itemCode
	itemEnd
	itemFetch
	itemAborted
	itemRecord
)

// contents are what the framer has found in a request, or in the response to a Fetch.
type contents struct {
	client []byte
	// fetch is the body of such a request.
	fetch []byte
	// code is a Produce's acks, or the error of a whole Fetch. failure is the first error of a partition.
	code, failure int16
	hasCode       bool
	// topic and partition are nil and -1 unless one holds all records and errors.
	topic     *topic
	partition int32
	// count is that of the records for the application, or -1 if it is unknown. offset is that of the first, or -1.
	count, offset int64
}

// place is a partition. Its topic is a name or an ID.
type place struct {
	topic     []byte
	isID      bool
	partition int32
}

// spread collects the places that matter.
type spread struct {
	first                      place
	any, manyTopics, manyParts bool
}

func (s *spread) add(p place) {
	if !s.any {
		s.first, s.any = p, true
	}
	s.manyTopics = s.manyTopics || string(p.topic) != string(s.first.topic)
	s.manyParts = s.manyParts || s.manyTopics || p.partition != s.first.partition
}

// read also collects the records' contexts in d.links.
func (d *decoder) read(m *dialog.Message) contents {
	c := contents{partition: -1, count: int64(m.Detail), offset: -1}
	d.links.reset()
	var (
		at             place
		places         spread
		whole, unknown bool
		taken          delivery
	)
	for r := (dialog.Reader{Data: m.Data}); len(r.Data) >= 8; {
		item := binary.LittleEndian.Uint64(r.Bytes(8))
		code, value := int16(item>>16), int(item>>32)
		switch uint16(item) {
		case itemClient:
			c.client = r.Bytes(value)
		case itemTopic, itemTopicID:
			at.topic, at.isID = r.Bytes(value), uint16(item) == itemTopicID
		case itemPartition:
			at.partition = int32(value)
			if taken = (delivery{}); kind(m.Type).api() == fetch {
				taken.from = d.positions.of(at)
			}
			if code != 0 {
				c.failure = cmp.Or(c.failure, code)
				places.add(at)
			}
		case itemBatch:
			b := readBatch(&r, code)
			count, offset := taken.take(b)
			if unknown = unknown || count < 0; count != 0 {
				places.add(at)
			}
			if c.count -= b.count - count; c.offset < 0 && count == 1 {
				c.offset = offset
			}
			if records := r.Bytes(value); count != 0 {
				d.links.addBatch(inflate.Codec(code&codecBits), records, taken.from-b.offset)
			}
		case itemAborted:
			taken.abort(r.Int64(), r.Int64())
		case itemRecord:
			taken.record(int64(value))
		case itemHeaders:
			if headers := r.Bytes(value); !taken.skipping {
				d.links.addHeaders(headers)
			}
		case itemLegacy:
			unknown = true
			places.add(at)
		case itemFetch:
			c.fetch = r.Bytes(value)
		case itemCode:
			c.code, c.hasCode = code, true
		case itemEnd:
			whole = true
		}
	}
	// What did not reach the decoder may have been records that the consumer skips.
	if unknown || !whole && c.count > 0 && kind(m.Type).api() == fetch {
		c.count = -1
	}
	if whole && places.any && !places.manyTopics {
		c.topic = d.topics.find(places.first)
	}
	if whole && places.any && !places.manyParts {
		c.partition = places.first.partition
	}
	return c
}
