package kafka

import (
	"bytes"
	"slices"

	"github.com/underspan/underspan/correlate/internal/dialog"
	"github.com/underspan/underspan/correlate/internal/inflate"
	"github.com/underspan/underspan/correlate/internal/messaging"
	"github.com/underspan/underspan/internal/span"
)

// maxInflated bounds what is decompressed of one message's batches.
const maxInflated = 256 << 10

// links collects the contexts in the records of one message at a time.
type links struct {
	found []span.Link
	// room is what is left of maxInflated.
	room int
	inflate.Inflater
}

func (l *links) reset() { l.found, l.room = l.found[:0], maxInflated }

// take returns the links in memory of their own.
func (l *links) take() []span.Link {
	if len(l.found) == 0 {
		return nil
	}
	return slices.Clone(l.found)
}

// addBatch takes the compressed records of a batch, which may stop anywhere. Those before the place from are left out.
func (l *links) addBatch(c inflate.Codec, data []byte, from int64) {
	if len(data) == 0 || l.room <= 0 || len(l.found) >= messaging.MaxLinks {
		return
	}
	batch := dialog.Reader{Data: l.Inflate(c, data, l.room)}
	// To start a decompressor takes about as long as to get this much from it.
	l.room -= max(len(batch.Data), 2<<10)
	for len(batch.Data) > 0 && len(l.found) < messaging.MaxLinks {
		record := dialog.Reader{Data: batch.Bytes(int(batch.Varint()))}
		record.Byte()
		record.Varint() // The timestamp.
		if record.Varint() < from {
			continue
		}
		nullable(&record)
		nullable(&record)
		l.addHeaders(record.Data)
	}
}

func nullable(r *dialog.Reader) []byte { return r.Bytes(int(max(r.Varint(), 0))) }

// addHeaders takes those of one record. If it has several traceparents the last counts, as it does for consumers.
func (l *links) addHeaders(data []byte) {
	var last []byte
	r := dialog.Reader{Data: data}
	for n := r.Varint(); n > 0 && !r.Short; n-- {
		if key, value := nullable(&r), nullable(&r); bytes.EqualFold(key, []byte("traceparent")) {
			last = value
		}
	}
	if link, ok := messaging.ParseTraceparent(last); ok && len(l.found) < messaging.MaxLinks && !slices.Contains(l.found, link) {
		l.found = append(l.found, link)
	}
}
