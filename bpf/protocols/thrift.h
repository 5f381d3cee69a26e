// Thrift's binary and compact protocols: in frames, in THeader frames or bare. The key is the sequence ID.
//
// The decoder gets a message from its first byte to the end of its header, and enough more of a reply to tell
// how the call went. A bare message does not say how long it is, so its values are counted off one by one.
#ifndef THRIFT_H
#define THRIFT_H

#include "protocols/framer.h"

#define THRIFT_BINARY 0x8001
#define THRIFT_COMPACT 0x82
#define THRIFT_THEADER 0x0fff
#define THRIFT_LONGEST_NAME 255
#define THRIFT_LONGEST_KEY 48
// A result's first field says whether it is an exception. An application exception's type follows its text.
#define THRIFT_RESULT_KEPT 4
#define THRIFT_EXCEPTION_KEPT 4096
// Enough to inflate a header from.
#define THRIFT_TRANSFORMED_KEPT 1024
// How many lists, sets and maps can lie within each other in a bare message.
#define THRIFT_DEPTH 8
// Stands for a length where a varint is to be gathered.
#define THRIFT_VARINT 0xff

enum thrift_type {
	// THeader has compressed the message, so its type is unknown.
	THRIFT_TRANSFORMED,
	THRIFT_CALL,
	THRIFT_REPLY,
	THRIFT_EXCEPTION,
	THRIFT_ONEWAY,
};

// Each is named for what has been gathered.
enum thrift_phase {
	THRIFT_START,
	THRIFT_MARKER,
	THRIFT_LENGTH,
	THRIFT_FRAME,
	THRIFT_INFO_TYPE,
	THRIFT_PAIR_COUNT,
	THRIFT_BEFORE_PAIR,
	THRIFT_KEY_LENGTH,
	THRIFT_KEY,
	THRIFT_VALUE_LENGTH,
	THRIFT_PAYLOAD,
	THRIFT_TYPE,
	THRIFT_SEQUENCE,
	THRIFT_NAME_LENGTH,
	THRIFT_BODY,
	// The rest are for bare messages.
	THRIFT_FIELD,
	THRIFT_FIELD_ID,
	THRIFT_STRING,
	THRIFT_LIST,
	THRIFT_MAP,
	THRIFT_COUNT,
	THRIFT_AFTER_VALUE,
	// The message is over, or makes no sense.
	THRIFT_DONE,
	THRIFT_NONSENSE,
};

// How to get past a value. Up to 16, a shape is a size.
enum thrift_shape {
	THRIFT_IS_VARINT = 17,
	THRIFT_IS_STRING,
	THRIFT_IS_STRUCT,
	THRIFT_IS_LIST,
	THRIFT_IS_MAP,
};

// By a type's code, in the binary protocol and from 32 on in the compact one. No type has the shape 0.
// clang-format off
static const u8 thrift_shapes[64] = {
	[2] = 1, 1, 8, [6] = 2, [8] = 4, [10] = 8,
	THRIFT_IS_STRING, THRIFT_IS_STRUCT, THRIFT_IS_MAP, THRIFT_IS_LIST, THRIFT_IS_LIST, 16,
	[32 + 1] = 1, 1, 1, THRIFT_IS_VARINT, THRIFT_IS_VARINT, THRIFT_IS_VARINT, 8,
	THRIFT_IS_STRING, THRIFT_IS_LIST, THRIFT_IS_LIST, THRIFT_IS_MAP, THRIFT_IS_STRUCT, 16,
};
// clang-format on

// A container, or the message itself.
struct thrift_level {
	// The elements to come, whose shapes alternate. In a THeader, the pairs to come.
	u32 count;
	u8 shapes[2];
	// How many structs are open in the current element.
	u16 structs;
};

struct thrift_stream {
	// The bytes to come in the frame, and what that will be at the end of a THeader.
	u32 left, payload;
	struct thrift_level level;
	// How many of the next bytes go to the decoder.
	u16 wanted;
	// The levels around this one are in conn.pending.
	u8 depth;
	union {
		u8 key_len;
		// Of the field or the list whose header is passing. A compact map's comes after its count.
		u8 shape;
	};
	bool framed, compact;
};

struct thrift_conn {
	// The sequence ID of the latest request, and whether the one before had another.
	u32 latest;
	bool distinct;
	// A reply has overtaken another.
	bool unordered;
	// The last reply that left requests unanswered, and how many.
	u32 overtaker, overtaken;
};

// Pass over skip bytes, and then gather want for a phase.
struct thrift_move {
	u64 skip;
	u8 phase, want;
};

#define THRIFT_MOVE(skip, phase, want) ((struct thrift_move){ skip, phase, want })

// Looks at the request that starts at bytes, of which there are len.
INLINE enum recognition thrift_recognise_message(const u8 *bytes, u32 len)
{
	u32 name_at = 8, name_len = big_endian32(bytes + 4);
	u8 type = bytes[3];

	if (bytes[0] == THRIFT_COMPACT) {
		if (len > 1 && (bytes[1] & 0x1f) != 1)
			return OPENS_NOT;
		type = bytes[1] >> 5;
		name_at = 4 + index_in_word(word_at(bytes + 2) & ONES << 7, 0);
		name_len = bytes[BOUND(name_at - 1, 15)];
		if (name_at > 8)
			return OPENS_NOT;
		name_at += name_len >> 7;
	} else if (len && (bytes[0] != THRIFT_BINARY >> 8 || (len > 1 && bytes[1] != 1) || bytes[2])) {
		return OPENS_NOT;
	}
	if (name_len > THRIFT_LONGEST_NAME)
		return OPENS_NOT;
	if (len < name_at + min(name_len, 8))
		return OPENS_PERHAPS;
	return (type == THRIFT_CALL || type == THRIFT_ONEWAY) && name_len &&
			       is_text(word_at(bytes + BOUND(name_at, 15)), name_len)
		       ? OPENS
		       : OPENS_NOT;
}

INLINE enum recognition thrift_recognise(const struct opening *o)
{
	const u8 *bytes = o->bytes;
	u32 len = big_endian32(bytes), start = len >> 28 ? 0 : 4;

	if (start && o->len < 6)
		return OPENS_PERHAPS;
	if (!start || big_endian16(bytes + 4) != THRIFT_THEADER)
		return thrift_recognise_message(bytes + start, o->len - start);
	if (o->len < 16)
		return OPENS_PERHAPS;

	u32 header = 4 * big_endian16(bytes + 12);

	return header && 10 + header < len && (bytes[14] | 2) == 2 && bytes[15] < 3 ? OPENS : OPENS_NOT;
}

// Follows a THeader, from after its magic number.
INLINE struct thrift_move thrift_theader(struct framing *f, struct thrift_stream *s, bool reply)
{
	u32 number = gathered_varint(f);

	switch (f->phase) {
	case THRIFT_FRAME:
		// Flags, sequence ID, the header's length in words, the protocol, and the number of
		// transforms.
		f->key = big_endian32(f->gathered + 2);
		f->type = f->gathered[9] ? THRIFT_TRANSFORMED : THRIFT_CALL;
		s->payload = s->left + 2 - 4 * big_endian16(f->gathered + 6);
		if (s->payload > s->left)
			return THRIFT_MOVE(0, THRIFT_NONSENSE, 0);
		if (reply || s->left - s->payload <= f->gathered[9])
			break;
		return THRIFT_MOVE(f->gathered[9], THRIFT_INFO_TYPE, 1);
	case THRIFT_INFO_TYPE:
		if (f->gathered[0] != 1)
			break;
		return THRIFT_MOVE(0, THRIFT_PAIR_COUNT, THRIFT_VARINT);
	case THRIFT_PAIR_COUNT:
		s->level.count = number;
		__attribute__((fallthrough));
	case THRIFT_BEFORE_PAIR:
		if (!s->level.count-- || s->left <= s->payload)
			break;
		return THRIFT_MOVE(0, THRIFT_KEY_LENGTH, THRIFT_VARINT);
	case THRIFT_KEY_LENGTH:
		s->key_len = number;
		return number > THRIFT_LONGEST_KEY ? THRIFT_MOVE(number, THRIFT_VALUE_LENGTH, THRIFT_VARINT)
						   : THRIFT_MOVE(0, THRIFT_KEY, number + 1);
	case THRIFT_VALUE_LENGTH:
		return THRIFT_MOVE(number, THRIFT_BEFORE_PAIR, 0);
	}
	return THRIFT_MOVE(s->left - s->payload, THRIFT_PAYLOAD, 0);
}

// The key has to stay at hand, so the length of its value is gathered behind it.
INLINE enum framed thrift_pair(struct framing *f, struct thrift_stream *s)
{
	u64 word = word_at(f->gathered + BOUND(s->key_len, GATHERED - 1));
	u32 digits = f->have - s->key_len, len = varint_in(word);

	if (index_in_word(word & ONES << 7, 0) >= digits)
		return digits < 5 ? gather_more(f, THRIFT_KEY, f->have + 1) : FRAMING_LOST;
	if ((u64)f->have + len > s->left)
		return FRAMING_LOST;
	s->left -= f->have + len;
	pass_header(f, s->key_len, len, 0);
	return gather(f, THRIFT_BEFORE_PAIR, 0);
}

// Follows a message up to its body.
INLINE struct thrift_move thrift_header(struct framing *f, struct thrift_stream *s, bool reply)
{
	u32 number = s->compact ? gathered_varint(f) : big_endian32(f->gathered);

	switch (f->phase) {
	case THRIFT_PAYLOAD:
		if (f->type != THRIFT_TRANSFORMED)
			return THRIFT_MOVE(0, THRIFT_MARKER, 2);
		s->wanted = THRIFT_TRANSFORMED_KEPT;
		return THRIFT_MOVE(s->left, THRIFT_DONE, 0);
	case THRIFT_MARKER:
		if (s->framed && big_endian16(f->gathered) == THRIFT_THEADER)
			return THRIFT_MOVE(0, THRIFT_FRAME, 10);
		keep_gathered(f);
		s->wanted = 2 * THRIFT_LONGEST_NAME;
		s->compact = f->gathered[0] == THRIFT_COMPACT && (f->gathered[1] & 0x1f) == 1;
		f->type = f->gathered[1] >> 5;
		if (s->compact)
			return THRIFT_MOVE(0, THRIFT_SEQUENCE, THRIFT_VARINT);
		return THRIFT_MOVE(
			0, big_endian16(f->gathered) == THRIFT_BINARY ? THRIFT_TYPE : THRIFT_NONSENSE, 2);
	case THRIFT_TYPE:
		f->type = f->gathered[1];
		return THRIFT_MOVE(0, THRIFT_NAME_LENGTH, 4);
	case THRIFT_SEQUENCE:
		f->key = number;
		return s->compact ? THRIFT_MOVE(0, THRIFT_NAME_LENGTH, THRIFT_VARINT)
				  : THRIFT_MOVE(0, THRIFT_BODY, 0);
	case THRIFT_NAME_LENGTH:
		if (number > THRIFT_LONGEST_NAME)
			break;
		return s->compact ? THRIFT_MOVE(number, THRIFT_BODY, 0)
				  : THRIFT_MOVE(number, THRIFT_SEQUENCE, 4);
	case THRIFT_BODY:
		if (reply ? f->type != THRIFT_REPLY && f->type != THRIFT_EXCEPTION
			  : f->type != THRIFT_CALL && f->type != THRIFT_ONEWAY)
			break;
		s->wanted = !reply ? 0 : f->type == THRIFT_REPLY ? THRIFT_RESULT_KEPT : THRIFT_EXCEPTION_KEPT;
		s->level = (struct thrift_level){ .structs = 1 };
		return s->framed ? THRIFT_MOVE(s->left, THRIFT_DONE, 0) : THRIFT_MOVE(0, THRIFT_FIELD, 1);
	}
	return THRIFT_MOVE(0, THRIFT_NONSENSE, 0);
}

INLINE u8 thrift_shape(const struct thrift_stream *s, u8 type)
{
	return thrift_shapes[BOUND(s->compact << 5 | min(type, 31), 63)];
}

INLINE struct thrift_level *thrift_outer(struct conn *conn, const struct thrift_stream *s, bool reply)
{
	_Static_assert(2 * THRIFT_DEPTH * sizeof(struct thrift_level) <= MAX_PENDING, "too much state");
	return (struct thrift_level *)conn->pending + reply * THRIFT_DEPTH +
	       BOUND(s->depth, THRIFT_DEPTH - 1);
}

// Starts on a value, skip bytes from here.
INLINE struct thrift_move thrift_value(struct thrift_stream *s, u32 skip, u8 shape)
{
	switch (shape) {
	case 0:
		return THRIFT_MOVE(0, THRIFT_NONSENSE, 0);
	case THRIFT_IS_VARINT:
		return THRIFT_MOVE(skip, THRIFT_AFTER_VALUE, THRIFT_VARINT);
	case THRIFT_IS_STRING:
		return THRIFT_MOVE(skip, THRIFT_STRING, s->compact ? THRIFT_VARINT : 4);
	case THRIFT_IS_STRUCT:
		return THRIFT_MOVE(skip, ++s->level.structs ? THRIFT_FIELD : THRIFT_NONSENSE, 1);
	case THRIFT_IS_LIST:
		return THRIFT_MOVE(skip, THRIFT_LIST, 1);
	case THRIFT_IS_MAP:
		s->shape = 0;
		return s->compact ? THRIFT_MOVE(skip, THRIFT_COUNT, THRIFT_VARINT)
				  : THRIFT_MOVE(skip, THRIFT_MAP, 6);
	}
	return THRIFT_MOVE(skip + shape, THRIFT_AFTER_VALUE, 0);
}

// Enters a container of count pairs, or of count single elements.
INLINE struct thrift_move thrift_enter(struct conn *conn, struct thrift_stream *s, bool reply,
				       struct thrift_level inner, bool pairs)
{
	if (!inner.count)
		return THRIFT_MOVE(0, THRIFT_AFTER_VALUE, 0);
	if (inner.count >> 31 || !inner.shapes[0] || !inner.shapes[1])
		return THRIFT_MOVE(0, THRIFT_NONSENSE, 0);
	if (inner.shapes[0] < THRIFT_IS_VARINT && inner.shapes[1] < THRIFT_IS_VARINT)
		return THRIFT_MOVE((u64)inner.count * (inner.shapes[0] + pairs * inner.shapes[1]),
				   THRIFT_AFTER_VALUE, 0);
	if (s->depth == THRIFT_DEPTH)
		return THRIFT_MOVE(0, THRIFT_NONSENSE, 0);
	*thrift_outer(conn, s, reply) = s->level;
	s->depth++;
	s->level = inner;
	s->level.count <<= pairs;
	return THRIFT_MOVE(0, THRIFT_AFTER_VALUE, 0);
}

// Follows the header of a list, a set or a map.
INLINE struct thrift_move thrift_container(struct conn *conn, struct framing *f, struct thrift_stream *s,
					   bool reply)
{
	struct thrift_level inner = { .count = s->compact ? gathered_varint(f) : big_endian32(f->gathered) };
	u8 first = f->gathered[0];

	if (f->phase == THRIFT_MAP) {
		inner.count = s->compact ? f->detail : big_endian32(f->gathered + 2);
		inner.shapes[0] = thrift_shape(s, s->compact ? first >> 4 : first);
		inner.shapes[1] = thrift_shape(s, s->compact ? first & 15 : f->gathered[1]);
	} else {
		if (f->phase == THRIFT_LIST) {
			s->shape = thrift_shape(s, s->compact ? first & 15 : first);
			inner.count = first >> 4;
			if (!s->compact || inner.count == 15)
				return THRIFT_MOVE(0, s->shape ? THRIFT_COUNT : THRIFT_NONSENSE,
						   s->compact ? THRIFT_VARINT : 4);
		} else if (!s->shape && inner.count) {
			f->detail = inner.count;
			return THRIFT_MOVE(0, THRIFT_MAP, 1);
		}
		inner.shapes[0] = inner.shapes[1] = s->shape;
	}
	return thrift_enter(conn, s, reply, inner, f->phase == THRIFT_MAP);
}

// Follows the body of a bare message.
INLINE struct thrift_move thrift_body(struct conn *conn, struct framing *f, struct thrift_stream *s,
				      bool reply)
{
	u8 first = f->gathered[0], shape = s->shape;
	u32 skip = 0;

	switch (f->phase) {
	case THRIFT_STRING:
		return THRIFT_MOVE(s->compact ? gathered_varint(f) : big_endian32(f->gathered),
				   THRIFT_AFTER_VALUE, 0);
	case THRIFT_LIST ... THRIFT_COUNT:
		return thrift_container(conn, f, s, reply);
	case THRIFT_FIELD:
		if (!first) {
			s->level.structs--;
			return THRIFT_MOVE(0, THRIFT_AFTER_VALUE, 0);
		}
		shape = s->shape = thrift_shape(s, s->compact ? first & 15 : first);
		skip = s->compact ? 0 : 2;
		// A compact field's first byte holds a Boolean's value, and the ID unless that is far from
		// the last.
		if (s->compact && ((first & 15) == 1 || (first & 15) == 2))
			return THRIFT_MOVE(0, THRIFT_AFTER_VALUE, first >> 4 ? 0 : THRIFT_VARINT);
		if (s->compact && !(first >> 4))
			return THRIFT_MOVE(0, THRIFT_FIELD_ID, THRIFT_VARINT);
		break;
	case THRIFT_AFTER_VALUE:
		if (s->level.structs)
			return THRIFT_MOVE(0, THRIFT_FIELD, 1);
		if (!s->level.count && !s->depth)
			return THRIFT_MOVE(0, THRIFT_DONE, 0);
		if (!s->level.count) {
			s->depth--;
			s->level = *thrift_outer(conn, s, reply);
			return THRIFT_MOVE(0, THRIFT_AFTER_VALUE, 0);
		}
		shape = s->level.shapes[BOUND(s->level.count--, 1)];
	}
	return thrift_value(s, skip, shape);
}

// Go's library sends a one-way call as an ordinary one. It would look pending for ever, and no later request
// could be a parent. So a reply to the latest request settles all, unless replies are seen to overtake.
INLINE void thrift_settle(struct conn *conn, struct thrift_conn *c, u32 sequence)
{
	u32 pending = conn->asked - conn->answered;

	if (c->unordered)
		return;
	if (c->overtaken && (s32)(sequence - c->overtaker) < 0) {
		c->unordered = true;
		request_conn(conn)->serving = false;
		conn->answered -= c->overtaken;
	} else if (pending > 1 && sequence == c->latest && c->distinct) {
		c->overtaker = sequence;
		c->overtaken = pending - 1;
		conn->answered += pending - 1;
	}
}

INLINE void thrift_end(struct conn *conn, struct framing *f, bool reply)
{
	struct thrift_conn *c = CONN_STATE(struct thrift_conn, conn);

	if (reply) {
		thrift_settle(conn, c, f->key);
		end_message(f, MESSAGE_RESPONSE);
		return;
	}
	c->distinct = c->latest != f->key;
	// Some clients give all calls the same ID, which is 0 or 1. The others count.
	if (f->key > 1 && c->distinct)
		prove_position(conn);
	c->latest = f->key;
	end_message(f, f->type == THRIFT_ONEWAY ? MESSAGE_CALLS : MESSAGE_REQUEST);
}

INLINE enum framed thrift_next_message(struct framing *f, struct thrift_stream *s)
{
	*s = (struct thrift_stream){ .left = ~0U >> 1 };
	return gather(f, THRIFT_MARKER, 2);
}

INLINE enum framed thrift_frame(struct conn *conn, struct framing *f, bool reply)
{
	struct thrift_stream *s = STREAM_STATE(struct thrift_stream, f);

	if (f->phase == THRIFT_START)
		return thrift_next_message(f, s);
	if (f->phase == THRIFT_MARKER && !s->framed && f->gathered[0] < 0x80)
		return gather_more(f, THRIFT_LENGTH, 4);
	if (f->phase == THRIFT_LENGTH) {
		s->framed = true;
		s->left = big_endian32(f->gathered);
		return s->left < 5 ? FRAMING_LOST : gather(f, THRIFT_MARKER, 2);
	}
	if (f->phase == THRIFT_KEY && !reply)
		return thrift_pair(f, s);
	if (f->have > s->left)
		return FRAMING_LOST;
	s->left -= f->have;
	if (s->wanted)
		keep_gathered(f);
	s->wanted -= min(s->wanted, f->have);

	struct thrift_move move;

	if (f->phase >= THRIFT_FIELD)
		move = thrift_body(conn, f, s, reply);
	else if (f->phase >= THRIFT_PAYLOAD || f->phase == THRIFT_MARKER)
		move = thrift_header(f, s, reply);
	else
		move = thrift_theader(f, s, reply);
	if (move.phase == THRIFT_NONSENSE || move.skip > s->left)
		return FRAMING_LOST;
	pass(f, move.skip, s->wanted);
	s->left -= move.skip;
	s->wanted -= f->keep;
	if (move.phase == THRIFT_DONE) {
		thrift_end(conn, f, reply);
		return thrift_next_message(f, s);
	}
	return move.want == THRIFT_VARINT ? gather_varint(f, move.phase) : gather(f, move.phase, move.want);
}

INLINE enum framed thrift_request(struct conn *conn, struct framing *f)
{
	return thrift_frame(conn, f, false);
}

INLINE enum framed thrift_reply(struct conn *conn, struct framing *f)
{
	return thrift_frame(conn, f, true);
}

#endif

REGISTER_FRAMER(6, thrift, CLIENTS | SERVERS)
