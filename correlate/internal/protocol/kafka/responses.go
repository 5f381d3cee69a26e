package kafka

import (
	"strconv"

	"github.com/underspan/underspan/correlate/internal/dialog"
)

const idSize = 16

// reader reads a response in one of Kafka's two encodings.
type reader struct {
	dialog.Reader
	flexible bool
}

// count reads the length of an array, which is 0 for null.
func (r *reader) count() int {
	if r.flexible {
		return max(int(int32(r.Uvarint()))-1, 0)
	}
	return max(int(r.Int32()), 0)
}

func (r *reader) string() []byte {
	if r.flexible {
		return r.Bytes(r.count())
	}
	return r.Bytes(max(int(r.Int16()), 0))
}

// topic reads a name or, from version 13 of Produce and Fetch, an ID.
func (r *reader) topic(version int) []byte {
	if version >= 13 {
		return r.Bytes(idSize)
	}
	return r.string()
}

// each calls read for each element of an array of structures.
func (r *reader) each(read func()) {
	for n := r.count(); n > 0 && !r.Short; n-- {
		read()
		r.skipTags()
	}
}

func (r *reader) skipTags() {
	if !r.flexible {
		return
	}
	for n := r.Uvarint(); n > 0 && !r.Short; n-- {
		r.Uvarint()
		r.Bytes(int(r.Uvarint()))
	}
}

// readAcks returns the first error in the response to a Produce, and the offset in its last partition, or -1.
func readAcks(data []byte, version int) (code int16, offset int64) {
	r := reader{dialog.Reader{Data: data}, version >= 9}
	r.skipTags()
	offset = -1
	r.each(func() {
		r.topic(version)
		r.each(func() {
			r.Int32()
			if failure := r.Int16(); code == 0 {
				code = failure
			}
			if offset = r.Int64(); r.Short {
				offset = -1
			}
			if version >= 2 {
				r.Int64() // The time of the append.
			}
			if version >= 5 {
				r.Int64() // The log's start.
			}
			if version >= 8 {
				r.each(func() { r.Int32(); r.string() }) // The records at fault.
				r.string()
			}
		})
	})
	return code, offset
}

// learn takes the names of topics from a response to Metadata, of version 10 or later.
func (t *topics) learn(data []byte) {
	r := reader{dialog.Reader{Data: data}, true}
	r.skipTags()
	r.Int32()                                                       // The throttling time.
	r.each(func() { r.Int32(); r.string(); r.Int32(); r.string() }) // The brokers.
	r.string()                                                      // The cluster.
	r.Int32()                                                       // The controller.
	r.each(func() {
		r.Int16()
		if name, id := r.string(), r.Bytes(idSize); id != nil {
			t.identify([idSize]byte(id), name)
		}
		r.Byte()
		r.each(func() {
			r.Bytes(14) // A partition's error, number, leader and epoch, and then three lists of replicas.
			for range 3 {
				r.Bytes(4 * r.count())
			}
		})
		r.Int32()
	})
}

// errorNames has the errors that a Produce or a Fetch can end with.
var errorNames = map[int16]string{
	-1: "UNKNOWN_SERVER_ERROR", 1: "OFFSET_OUT_OF_RANGE", 2: "CORRUPT_MESSAGE", 3: "UNKNOWN_TOPIC_OR_PARTITION",
	4: "INVALID_FETCH_SIZE", 5: "LEADER_NOT_AVAILABLE", 6: "NOT_LEADER_OR_FOLLOWER", 7: "REQUEST_TIMED_OUT",
	8: "BROKER_NOT_AVAILABLE", 9: "REPLICA_NOT_AVAILABLE", 10: "MESSAGE_TOO_LARGE", 13: "NETWORK_EXCEPTION",
	17: "INVALID_TOPIC_EXCEPTION", 18: "RECORD_LIST_TOO_LARGE", 19: "NOT_ENOUGH_REPLICAS",
	20: "NOT_ENOUGH_REPLICAS_AFTER_APPEND", 21: "INVALID_REQUIRED_ACKS", 29: "TOPIC_AUTHORIZATION_FAILED",
	31: "CLUSTER_AUTHORIZATION_FAILED", 32: "INVALID_TIMESTAMP", 35: "UNSUPPORTED_VERSION", 42: "INVALID_REQUEST",
	43: "UNSUPPORTED_FOR_MESSAGE_FORMAT", 44: "POLICY_VIOLATION", 45: "OUT_OF_ORDER_SEQUENCE_NUMBER",
	46: "DUPLICATE_SEQUENCE_NUMBER", 47: "INVALID_PRODUCER_EPOCH", 48: "INVALID_TXN_STATE", 49: "INVALID_PRODUCER_ID_MAPPING",
	51: "CONCURRENT_TRANSACTIONS", 53: "TRANSACTIONAL_ID_AUTHORIZATION_FAILED", 56: "KAFKA_STORAGE_ERROR",
	59: "UNKNOWN_PRODUCER_ID", 70: "FETCH_SESSION_ID_NOT_FOUND", 71: "INVALID_FETCH_SESSION_EPOCH", 74: "FENCED_LEADER_EPOCH",
	75: "UNKNOWN_LEADER_EPOCH", 76: "UNSUPPORTED_COMPRESSION_TYPE", 78: "OFFSET_NOT_AVAILABLE", 87: "INVALID_RECORD",
	89: "THROTTLING_QUOTA_EXCEEDED", 90: "PRODUCER_FENCED", 100: "UNKNOWN_TOPIC_ID", 103: "INCONSISTENT_TOPIC_ID",
	106: "FETCH_SESSION_TOPIC_ID_ERROR", 109: "OFFSET_MOVED_TO_TIERED_STORAGE", 120: "TRANSACTION_ABORTABLE",
}

// errorName returns the error.type for a code, which is nothing for 0.
func errorName(code int16) string {
	if name, known := errorNames[code]; known || code == 0 {
		return name
	}
	return strconv.Itoa(int(code))
}
