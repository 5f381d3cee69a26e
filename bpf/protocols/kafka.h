// Kafka. The key is the correlation ID, the type is a request's kind and version, and the detail is the
// number of records.
//
// A Produce request and a Fetch response are followed down to their records, whose keys and values are passed
// over unless they are compressed. The decoder gets what is found as a series of items. It gets a response to
// Produce or Metadata as it is, from after the correlation ID, and the body of a Fetch request as one item.
#ifndef KAFKA_H
#define KAFKA_H

#include "protocols/framer.h"

// API key, version, correlation ID and the length of the client's ID.
#define KAFKA_HEADER 10
#define KAFKA_KEYS 128
#define KAFKA_VERSIONS 32
#define KAFKA_LONGEST_NAME 255
#define KAFKA_UUID 16
// The header of a batch, and its start up to the format's number, which older formats have in the same place.
#define KAFKA_BATCH_HEADER 61
#define KAFKA_MAGIC_AT 16
// Of one message: how many records are looked into, and the size from which no more is kept of any.
#define KAFKA_RECORDS_READ 128
#define KAFKA_RECORDS_KEPT 32768
// Of one record.
#define KAFKA_HEADERS_KEPT 2048
// Of a Fetch request, so that it fits into a message.
#define KAFKA_FETCH_KEPT (MAX_KEPT - 512)
// Stands for a length where a varint is to be gathered.
#define KAFKA_VARINT 0xff

enum kafka_api {
	KAFKA_API_PRODUCE = 0,
	KAFKA_API_FETCH = 1,
	KAFKA_API_METADATA = 3,
	KAFKA_API_SASL_HANDSHAKE = 17,
	KAFKA_API_VERSIONS = 18,
};

// The bits of a type above the version.
#define KAFKA_PRODUCE 0x20
#define KAFKA_FETCH 0x40
#define KAFKA_METADATA 0x60
#define KAFKA_KIND 0x60
#define KAFKA_MALFORMED 0x80

// An item has 8 bytes: its kind in 2, a code in 2, and a value in 4. Some have that many bytes more.
enum kafka_item {
	// These three have more bytes.
	KAFKA_ITEM_CLIENT = 1,
	KAFKA_ITEM_TOPIC,
	KAFKA_ITEM_TOPIC_ID,
	// The code is an error, and the value the partition.
	KAFKA_ITEM_PARTITION,
	// It comes for the first batch of a partition, for each that is looked into, and for all of a
	// partition with aborted transactions. The code is the batch's attributes. A struct kafka_batch
	// follows, and then more.
	KAFKA_ITEM_BATCH,
	// A record's headers, with more bytes.
	KAFKA_ITEM_HEADERS,
	// Messages in an old format, which are not counted.
	KAFKA_ITEM_LEGACY,
	// The code is that of a Produce's acks, or of an error for a whole Fetch.
	KAFKA_ITEM_CODE,
	KAFKA_ITEM_END,
	// The body of a Fetch request, with more bytes.
	KAFKA_ITEM_FETCH,
	// An aborted transaction, with more bytes.
	KAFKA_ITEM_ABORTED,
	// In a response it comes before a record's headers. The value is the record's place in its batch.
	KAFKA_ITEM_RECORD,
};

// All is big-endian.
struct kafka_batch {
	u64 offset, producer;
	u32 last_delta, count;
};

// Each is named for what has been gathered. Nothing has been for those that are named for what is next.
enum kafka_phase {
	KAFKA_START,
	KAFKA_LENGTH,
	KAFKA_HEAD,
	KAFKA_NEXT_FETCH,
	KAFKA_NEXT_BODY,
	KAFKA_TRANSACTION,
	KAFKA_ACKS,
	KAFKA_SESSION,
	KAFKA_TOPIC_COUNT,
	KAFKA_NEXT_TOPIC,
	KAFKA_NAME_LENGTH,
	KAFKA_PARTITION_COUNT,
	KAFKA_NEXT_PARTITION,
	KAFKA_PARTITION,
	KAFKA_ABORTED_COUNT,
	KAFKA_NEXT_ABORTED,
	KAFKA_TAG_COUNT,
	KAFKA_NEXT_TAG,
	KAFKA_TAG,
	KAFKA_TAG_LENGTH,
	KAFKA_RECORDS_LENGTH,
	KAFKA_NEXT_BATCH,
	KAFKA_BATCH,
	KAFKA_NEXT_RECORD,
	KAFKA_RECORD_LENGTH,
	KAFKA_TIMESTAMP,
	KAFKA_OFFSET,
	KAFKA_KEY_LENGTH,
	KAFKA_VALUE_LENGTH,
	KAFKA_NEXT_HEADERS,
	KAFKA_DONE,
};

struct kafka_stream {
	// The bytes to come in the message. Each end is what that will be there.
	u32 left, records_end;
	union {
		u32 batch_end;
		u32 aborted;
	};
	union {
		u32 record_end;
		u32 tags;
	};
	u16 topics, partitions;
	// The phase that follows the tagged fields.
	u8 after_tags;
	// How many more records may be looked into.
	u8 allowance;
	// The partition has had a batch item, and it has aborted transactions.
	bool listed : 1, has_aborted : 1;
	bool unanswered;
};

// The type of each pending request is in conn.pending, by its correlation ID.
struct kafka_conn {
	u32 latest;
	// After the first version of the SASL handshake, tokens pass with a length and no header.
	bool tokens;
};

// Pass over skip bytes, keeping some, and then gather want for a phase.
struct kafka_move {
	u32 skip, keep;
	u8 phase, want;
};

#define KAFKA_MOVE(skip, phase, want) ((struct kafka_move){ skip, 0, phase, want })
#define KAFKA_KEEP(skip, keep, phase, want) ((struct kafka_move){ skip, keep, phase, want })
// No message is that long.
#define KAFKA_NONSENSE KAFKA_MOVE(~0U, KAFKA_DONE, 0)

INLINE bool kafka_is_header(const u8 *header, u32 len)
{
	s32 client = (__s16)big_endian16(header + 8);

	return big_endian16(header) < KAFKA_KEYS && big_endian16(header + 2) < KAFKA_VERSIONS &&
	       client >= -1 && KAFKA_HEADER + (client < 0 ? 0 : client) <= len;
}

INLINE enum recognition kafka_recognise(const struct opening *o)
{
	const u8 *header = o->bytes + 4;
	u32 len = big_endian32(o->bytes), client = big_endian16(header + 8);

	if (len >> 28 || big_endian16(header) >= KAFKA_KEYS)
		return OPENS_NOT;
	if (o->len < 4 + KAFKA_HEADER)
		return OPENS_PERHAPS;
	if (!kafka_is_header(header, len) || header[4] >> 7)
		return OPENS_NOT;
	// With no name to go by, any small numbers could pass for a header.
	if (!client)
		return header[1] == KAFKA_API_VERSIONS && len < 256 ? OPENS : OPENS_NOT;
	if (client == 0xffff)
		return header[1] <= KAFKA_API_VERSIONS ? OPENS : OPENS_NOT;
	if (o->len < 4 + KAFKA_HEADER + min(client, 8))
		return OPENS_PERHAPS;
	return client <= KAFKA_LONGEST_NAME && is_text(word_at(header + KAFKA_HEADER), client) ? OPENS
											       : OPENS_NOT;
}

INLINE u8 kafka_version(const struct framing *f)
{
	return f->type & (KAFKA_VERSIONS - 1);
}

// Whether lengths are varints, and structures end with tagged fields.
INLINE bool kafka_is_flexible(const struct framing *f, bool reply)
{
	return kafka_version(f) >= (reply ? 12 : 9);
}

// Returns what to gather for a length that has this size unless it is flexible.
INLINE u8 kafka_length(const struct framing *f, bool reply, u8 size)
{
	return kafka_is_flexible(f, reply) ? KAFKA_VARINT : size;
}

// Returns that length, or 0 for null.
INLINE u32 kafka_gathered_length(const struct framing *f, bool reply, u8 size)
{
	s32 len = kafka_is_flexible(f, reply) ? gathered_varint(f) - 1
		  : size == 2		      ? (__s16)big_endian16(f->gathered)
					      : big_endian32(f->gathered);

	return len == -1 ? 0 : len;
}

INLINE void kafka_item(struct framing *f, enum kafka_item kind, u16 code, u32 value)
{
	*(u64 *)f->gathered = kind | (u64)code << 16 | (u64)value << 32;
	keep_written(f, 8);
}

// Passes over skip bytes and then any tagged fields.
INLINE struct kafka_move kafka_tags(struct framing *f, struct kafka_stream *s, bool reply, u32 skip, u8 after)
{
	s->after_tags = after;
	return kafka_is_flexible(f, reply) ? KAFKA_MOVE(skip, KAFKA_TAG_COUNT, KAFKA_VARINT)
					   : KAFKA_MOVE(skip, after, 0);
}

INLINE struct kafka_move kafka_request_head(struct conn *conn, struct framing *f, struct kafka_stream *s)
{
	struct kafka_conn *c = CONN_STATE(struct kafka_conn, conn);
	u16 api = big_endian16(f->gathered), version = big_endian16(f->gathered + 2);
	u16 client = f->gathered[8] >> 7 ? 0 : big_endian16(f->gathered + 8),
	    kept = min(client, KAFKA_LONGEST_NAME);

	prove_position(conn);
	f->key = c->latest = big_endian32(f->gathered + 4);
	c->tokens = api == KAFKA_API_SASL_HANDSHAKE && !version;
	// Metadata matters for the IDs of topics, which it has from version 10 on.
	f->type = api == KAFKA_API_PRODUCE		       ? KAFKA_PRODUCE | version
		  : api == KAFKA_API_FETCH		       ? KAFKA_FETCH | version
		  : api == KAFKA_API_METADATA && version >= 10 ? KAFKA_METADATA | version
							       : 0;
	*pending_request(conn, f->key) = f->type;
	if (api > KAFKA_API_FETCH)
		return KAFKA_MOVE(s->left, KAFKA_DONE, 0);
	kafka_item(f, KAFKA_ITEM_CLIENT, 0, kept);

	struct kafka_move move = api == KAFKA_API_FETCH ? KAFKA_MOVE(client, KAFKA_NEXT_FETCH, 0)
							: kafka_tags(f, s, false, client, KAFKA_NEXT_BODY);

	move.keep = kept;
	return move;
}

INLINE struct kafka_move kafka_reply_head(struct conn *conn, struct framing *f, struct kafka_stream *s)
{
	f->key = big_endian32(f->gathered);
	f->type = *pending_request(conn, f->key);
	if ((f->type & KAFKA_KIND) != KAFKA_FETCH)
		return KAFKA_KEEP(s->left, f->type ? MAX_KEPT : 0, KAFKA_DONE, 0);
	// Links are of no use to a span that is not sampled.
	if (conn->asked - conn->answered == 1 && !(request_conn(conn)->context.flags & FLAG_SAMPLED))
		s->allowance = 0;
	return kafka_tags(f, s, true, 0, KAFKA_NEXT_BODY);
}

// Follows what comes before the topics.
INLINE struct kafka_move kafka_preamble(struct framing *f, struct kafka_stream *s, bool reply)
{
	u8 version = kafka_version(f), count = kafka_length(f, reply, 4);

	if (f->phase == KAFKA_NEXT_FETCH) {
		kafka_item(f, KAFKA_ITEM_FETCH, 0, min(s->left, KAFKA_FETCH_KEPT));
		return KAFKA_KEEP(s->left, KAFKA_FETCH_KEPT, KAFKA_DONE, 0);
	}
	if (f->phase == KAFKA_ACKS || f->phase == KAFKA_SESSION) {
		u16 code = big_endian16(f->gathered);

		s->unanswered = !reply && !code;
		kafka_item(f, KAFKA_ITEM_CODE, code, 0);
		// The timeout, or the session's ID.
		return KAFKA_MOVE(4, KAFKA_TOPIC_COUNT, count);
	}
	// The throttling time.
	if (reply)
		return version >= 7 ? KAFKA_MOVE(4, KAFKA_SESSION, 2)
				    : KAFKA_MOVE(version ? 4 : 0, KAFKA_TOPIC_COUNT, count);
	if (f->phase == KAFKA_TRANSACTION)
		return KAFKA_MOVE(kafka_gathered_length(f, reply, 2), KAFKA_ACKS, 2);
	return version >= 3 ? KAFKA_MOVE(0, KAFKA_TRANSACTION, kafka_length(f, reply, 2))
			    : KAFKA_MOVE(0, KAFKA_ACKS, 2);
}

// Follows the topics and their partitions, up to the records.
INLINE struct kafka_move kafka_topics(struct framing *f, struct kafka_stream *s, bool reply)
{
	u32 len = kafka_gathered_length(f, reply, f->phase == KAFKA_NAME_LENGTH ? 2 : 4);
	u8 version = kafka_version(f), count = kafka_length(f, reply, 4);

	switch (f->phase) {
	case KAFKA_TOPIC_COUNT:
		s->topics = len;
		return len >> 16 ? KAFKA_NONSENSE : KAFKA_MOVE(0, KAFKA_NEXT_TOPIC, 0);
	case KAFKA_NEXT_TOPIC:
		if (!s->topics--) {
			kafka_item(f, KAFKA_ITEM_END, 0, 0);
			return KAFKA_MOVE(s->left, KAFKA_DONE, 0);
		}
		if (version < 13)
			return KAFKA_MOVE(0, KAFKA_NAME_LENGTH, kafka_length(f, reply, 2));
		kafka_item(f, KAFKA_ITEM_TOPIC_ID, 0, KAFKA_UUID);
		return KAFKA_KEEP(KAFKA_UUID, KAFKA_UUID, KAFKA_PARTITION_COUNT, count);
	case KAFKA_NAME_LENGTH:
		kafka_item(f, KAFKA_ITEM_TOPIC, 0, min(len, KAFKA_LONGEST_NAME));
		return KAFKA_KEEP(len, KAFKA_LONGEST_NAME, KAFKA_PARTITION_COUNT, count);
	case KAFKA_PARTITION_COUNT:
		s->partitions = len;
		return len >> 16 ? KAFKA_NONSENSE : KAFKA_MOVE(0, KAFKA_NEXT_PARTITION, 0);
	case KAFKA_NEXT_PARTITION:
		return s->partitions-- ? KAFKA_MOVE(0, KAFKA_PARTITION, reply ? 6 : 4)
				       : kafka_tags(f, s, reply, 0, KAFKA_NEXT_TOPIC);
	case KAFKA_PARTITION:
		s->listed = s->has_aborted = false;
		kafka_item(f, KAFKA_ITEM_PARTITION, reply ? big_endian16(f->gathered + 4) : 0,
			   big_endian32(f->gathered));
		// In a response the high watermark follows, then the last stable offset, then the log's
		// start.
		if (!reply || version < 4)
			return KAFKA_MOVE(reply ? 8 : 0, KAFKA_RECORDS_LENGTH, count);
		return KAFKA_MOVE(version < 5 ? 16 : 24, KAFKA_ABORTED_COUNT, count);
	case KAFKA_ABORTED_COUNT:
		s->aborted = len;
		s->has_aborted = len;
	}
	// After the aborted transactions comes the preferred replica.
	if (!s->aborted--)
		return KAFKA_MOVE(version < 11 ? 0 : 4, KAFKA_RECORDS_LENGTH, count);

	// Each is a producer and an offset.
	struct kafka_move move = kafka_tags(f, s, reply, 16, KAFKA_NEXT_ABORTED);

	move.keep = 16;
	kafka_item(f, KAFKA_ITEM_ABORTED, 0, move.keep);
	return move;
}

INLINE struct kafka_move kafka_tagged_fields(struct framing *f, struct kafka_stream *s)
{
	u32 number = gathered_varint(f);

	if (f->phase == KAFKA_TAG)
		return KAFKA_MOVE(0, KAFKA_TAG_LENGTH, KAFKA_VARINT);
	if (f->phase == KAFKA_TAG_LENGTH)
		return KAFKA_MOVE(number, KAFKA_NEXT_TAG, 0);
	if (f->phase == KAFKA_TAG_COUNT)
		s->tags = number;
	return s->tags-- ? KAFKA_MOVE(0, KAFKA_TAG, KAFKA_VARINT) : KAFKA_MOVE(0, s->after_tags, 0);
}

// Returns how many more bytes of records may be kept.
INLINE u32 kafka_room(const struct framing *f, const struct kafka_stream *s)
{
	return s->allowance ? KAFKA_RECORDS_KEPT - min(f->kept, KAFKA_RECORDS_KEPT) : 0;
}

// Takes the header of a batch, or what the partition has of one.
INLINE struct kafka_move kafka_batch(struct framing *f, struct kafka_stream *s)
{
	const u8 *header = f->gathered;
	u32 rest = s->left - s->records_end, count = big_endian32(header + 57);
	u32 len = big_endian32(header + 8) + 12 - KAFKA_BATCH_HEADER;
	u8 attributes = header[22], codec = attributes & 7;

	if (header[KAFKA_MAGIC_AT] < 2) {
		kafka_item(f, KAFKA_ITEM_LEGACY, 0, 0);
		return KAFKA_MOVE(rest, KAFKA_NEXT_BATCH, 0);
	}
	if (header[KAFKA_MAGIC_AT] > 2)
		return KAFKA_NONSENSE;
	// A broker cuts the last batch where it likes, and the client asks for that one again.
	if (f->have < KAFKA_BATCH_HEADER || len > rest)
		return KAFKA_MOVE(rest, KAFKA_NEXT_BATCH, 0);
	// Compaction may have emptied it. A control batch marks the end of a transaction.
	bool empty = !count || (attributes & 0x20);

	if (empty && !s->has_aborted)
		return KAFKA_MOVE(len, KAFKA_NEXT_BATCH, 0);
	if (empty)
		count = 0;
	if ((count | (f->detail + count)) >> 31)
		return KAFKA_NONSENSE;
	f->detail += count;
	s->batch_end = s->left - len;

	u32 room = empty ? 0 : kafka_room(f, s), keep = codec ? min(len, room) : 0;

	if (room || !s->listed || s->has_aborted) {
		*(struct kafka_batch *)(f->gathered + 8) =
			(struct kafka_batch){ word_at(header), word_at(header + 43),
					      *(const u32 *)(header + 23), bpf_htonl(count) };
		kafka_item(f, KAFKA_ITEM_BATCH, attributes, keep);
		keep_written(f, 8 + sizeof(struct kafka_batch));
		s->listed = true;
	}
	if (room && !codec)
		return KAFKA_MOVE(0, KAFKA_NEXT_RECORD, 0);
	s->allowance -= min(s->allowance, count);
	return KAFKA_KEEP(len, keep, KAFKA_NEXT_BATCH, 0);
}

// Follows a partition's records. A length that runs over its end makes a later distance wrap around.
INLINE struct kafka_move kafka_records(struct framing *f, struct kafka_stream *s, bool reply)
{
	// Lengths in a record have their sign in the lowest bit, and are negative for null.
	u32 number = gathered_varint(f), len = number & 1 ? 0 : number >> 1;

	switch (f->phase) {
	case KAFKA_RECORDS_LENGTH:
		s->records_end = s->left - kafka_gathered_length(f, reply, 4);
		__attribute__((fallthrough));
	case KAFKA_NEXT_BATCH:
		if (s->records_end > s->left)
			return KAFKA_NONSENSE;
		len = s->left - s->records_end;
		return len > KAFKA_MAGIC_AT ? KAFKA_MOVE(0, KAFKA_BATCH, min(len, KAFKA_BATCH_HEADER))
					    : kafka_tags(f, s, reply, len, KAFKA_NEXT_PARTITION);
	case KAFKA_BATCH:
		return kafka_batch(f, s);
	case KAFKA_NEXT_RECORD:
		if (s->left <= s->batch_end || !kafka_room(f, s))
			return KAFKA_MOVE(s->left - s->batch_end, KAFKA_NEXT_BATCH, 0);
		s->allowance--;
		return KAFKA_MOVE(0, KAFKA_RECORD_LENGTH, KAFKA_VARINT);
	case KAFKA_RECORD_LENGTH:
		s->record_end = s->left - len;
		return KAFKA_MOVE(1, KAFKA_TIMESTAMP, KAFKA_VARINT);
	case KAFKA_OFFSET:
		if (reply)
			kafka_item(f, KAFKA_ITEM_RECORD, 0, len);
		__attribute__((fallthrough));
	case KAFKA_TIMESTAMP:
		return KAFKA_MOVE(0, f->phase + 1, KAFKA_VARINT);
	case KAFKA_KEY_LENGTH:
		return KAFKA_MOVE(len, KAFKA_VALUE_LENGTH, KAFKA_VARINT);
	case KAFKA_VALUE_LENGTH:
		return KAFKA_MOVE(len, KAFKA_NEXT_HEADERS, 0);
	}
	len = s->left - s->record_end;
	if (len <= 1)
		return KAFKA_MOVE(len, KAFKA_NEXT_RECORD, 0);
	kafka_item(f, KAFKA_ITEM_HEADERS, 0, min(len, KAFKA_HEADERS_KEPT));
	return KAFKA_KEEP(len, KAFKA_HEADERS_KEPT, KAFKA_NEXT_RECORD, 0);
}

// Whether the gathered header can be Kafka's. A reply is for one of the last million requests.
INLINE bool kafka_is_head(const struct kafka_conn *c, const struct framing *f, u32 len, bool reply)
{
	return reply ? !((c->latest - big_endian32(f->gathered)) << 1 >> 21)
		     : kafka_is_header(f->gathered, len);
}

// Takes len bytes that are not a message.
INLINE enum framed kafka_token(const struct kafka_conn *c, struct framing *f, u32 len)
{
	pass(f, len, 0);
	end_message(f, MESSAGE_PASSES);
	return c->tokens ? gather(f, KAFKA_LENGTH, 4) : FRAMING_LOST;
}

INLINE enum ending kafka_ending(const struct framing *f, const struct kafka_stream *s, bool reply)
{
	u8 kind = f->type & KAFKA_KIND;

	if (reply)
		return MESSAGE_RESPONSE;
	if (kind != KAFKA_PRODUCE && kind != KAFKA_FETCH)
		return MESSAGE_ASKS;
	return s->unanswered ? MESSAGE_CALLS : MESSAGE_REQUEST;
}

INLINE enum framed kafka_frame(struct conn *conn, struct framing *f, bool reply)
{
	struct kafka_stream *s = STREAM_STATE(struct kafka_stream, f);
	struct kafka_conn *c = CONN_STATE(struct kafka_conn, conn);
	const u8 head = reply ? 4 : KAFKA_HEADER;

	if (f->phase == KAFKA_START)
		return gather(f, KAFKA_LENGTH, 4);
	if (f->phase == KAFKA_LENGTH) {
		*s = (struct kafka_stream){ .left = big_endian32(f->gathered),
					    .allowance = KAFKA_RECORDS_READ };
		f->detail = 0;
		if (s->left >> 31)
			return FRAMING_LOST;
		return s->left < head ? kafka_token(c, f, s->left) : gather(f, KAFKA_HEAD, head);
	}
	if (f->phase == KAFKA_HEAD && !kafka_is_head(c, f, s->left, reply))
		return kafka_token(c, f, s->left - head);
	if (f->have > s->left)
		return FRAMING_LOST;
	s->left -= f->have;

	struct kafka_move move;

	if (f->phase >= KAFKA_RECORDS_LENGTH)
		move = kafka_records(f, s, reply);
	else if (f->phase >= KAFKA_TAG_COUNT)
		move = kafka_tagged_fields(f, s);
	else if (f->phase >= KAFKA_TOPIC_COUNT)
		move = kafka_topics(f, s, reply);
	else if (f->phase >= KAFKA_NEXT_FETCH)
		move = kafka_preamble(f, s, reply);
	else
		move = reply ? kafka_reply_head(conn, f, s) : kafka_request_head(conn, f, s);

	// Whatever a message holds, its length says where the next one starts.
	if ((u64)move.skip + (move.want == KAFKA_VARINT ? 1 : move.want) > s->left) {
		f->type |= KAFKA_MALFORMED;
		move = KAFKA_MOVE(s->left, KAFKA_DONE, 0);
	}
	pass(f, move.skip, move.keep);
	s->left -= move.skip;
	if (move.phase == KAFKA_DONE) {
		end_message(f, kafka_ending(f, s, reply));
		return gather(f, KAFKA_LENGTH, 4);
	}
	return move.want == KAFKA_VARINT ? gather_varint(f, move.phase) : gather(f, move.phase, move.want);
}

INLINE enum framed kafka_request(struct conn *conn, struct framing *f)
{
	return kafka_frame(conn, f, false);
}

INLINE enum framed kafka_reply(struct conn *conn, struct framing *f)
{
	return kafka_frame(conn, f, true);
}

#endif

REGISTER_FRAMER(5, kafka, CLIENTS)
