package kafka

import "github.com/underspan/underspan/correlate/internal/dialog"

// Bits of a batch's attributes.
const (
	codecBits     = 0x07
	transactional = 0x10
	control       = 0x20
)

// positions holds the offset that a connection has last asked for in each partition. Within a fetch session a
// request lists only those that have changed.
type positions struct {
	offsets map[partitionKey]int64
	size    int
}

// partitionKey has a topic's name or ID.
type partitionKey struct {
	topic     string
	partition int32
}

// of returns 0 for a partition that has not been asked for. That has waited at the end of its log, where the next
// batch starts.
func (p *positions) of(at place) int64 {
	return p.offsets[partitionKey{string(at.topic), at.partition}]
}

// learn reads a Fetch request, from after the client's ID.
func (p *positions) learn(body []byte, version int) {
	const entrySize = 64
	r := reader{dialog.Reader{Data: body}, version >= 12}
	since := func(first, size int) {
		if version >= first {
			r.Bytes(size)
		}
	}
	if r.skipTags(); version < 15 {
		r.Int32() // The replica.
	}
	r.Bytes(8)  // The longest wait, and the least size.
	since(3, 4) // The greatest size.
	since(4, 1) // The isolation level.
	since(7, 8) // The session.
	r.each(func() {
		topic := string(r.topic(version))
		r.each(func() {
			key := partitionKey{topic, r.Int32()}
			since(9, 4) // The leader's epoch.
			if offset := r.Int64(); !r.Short && len(topic) <= maxName {
				if p.offsets == nil {
					p.offsets = map[partitionKey]int64{}
				}
				before := len(p.offsets)
				p.offsets[key] = offset
				p.size += (len(p.offsets) - before) * entrySize
			}
			since(12, 4) // The last epoch.
			since(5, 8)  // The log's start.
			r.Int32()    // The greatest size.
		})
	})
}

// batchHeader is the framer's struct kafka_batch. The count of a control batch is 0.
type batchHeader struct {
	offset, producer, lastDelta, count int64
	attributes                         int16
}

func readBatch(r *dialog.Reader, attributes int16) batchHeader {
	return batchHeader{r.Int64(), r.Int64(), int64(r.Int32()), int64(r.Int32()), attributes}
}

// delivery says which records of a partition a consumer hands to its application. A broker sends whole batches, so
// the first may start before the offset that was asked for, and it leaves aborted transactions to the consumer.
type delivery struct {
	from int64
	// aborted has the first offsets of each producer's aborted transactions, up to their markers.
	aborted map[int64][]int64
	// firstDelta is the place in the batch at hand from which records count.
	firstDelta int64
	// skipping says that the record at hand does not.
	skipping bool
}

func (d *delivery) abort(producer, first int64) {
	if d.aborted == nil {
		d.aborted = map[int64][]int64{}
	}
	d.aborted[producer] = append(d.aborted[producer], first)
}

// take returns how many records of the next batch are delivered, and the offset of the first. Either is -1 if
// compaction has left gaps, whose places are unknown.
func (d *delivery) take(b batchHeader) (count, offset int64) {
	end := b.offset + b.lastDelta + 1
	// A producer has one transaction at a time, and they are listed in order.
	firsts := d.aborted[b.producer]
	aborted := b.attributes&transactional != 0 && len(firsts) > 0 && firsts[0] < end
	if aborted && b.attributes&control != 0 {
		d.aborted[b.producer] = firsts[1:]
	}
	d.firstDelta, d.skipping = d.from-b.offset, false
	dense := b.count == b.lastDelta+1
	switch {
	case aborted || b.count == 0 || d.from >= end:
		d.firstDelta, d.skipping = b.lastDelta+1, true
		return 0, -1
	case dense:
		offset = max(b.offset, d.from)
		return end - offset, offset
	case d.from > b.offset:
		return -1, -1
	}
	return b.count, -1
}

// record takes the place of the next record in its batch.
func (d *delivery) record(delta int64) { d.skipping = delta < d.firstDelta }
