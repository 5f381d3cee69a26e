// MongoDB. The key is the ID of the request.
//
// Of an OP_MSG the decoder gets a few elements of the body, as they are in BSON but with their values cut:
// the command, its database and the collection of a cursor; or the outcome. Documents are passed over. Of an
// OP_COMPRESSED, whose type is 1, it gets the start from the original opcode on.
#ifndef MONGODB_H
#define MONGODB_H

#include "protocols/framer.h"

#define MONGO_HEADER 16
#define MONGO_MAX_MESSAGE 48000000
#define MONGO_MORE_TO_COME 0x02
#define MONGO_NAME_KEPT 256
// It has the index and the code of the first error, and its text comes after those.
#define MONGO_ERRORS_KEPT 28
#define MONGO_COMPRESSED_REQUEST_KEPT 32768
#define MONGO_COMPRESSED_REPLY_KEPT 1024

enum mongo_opcode {
	MONGO_OP_REPLY = 1,
	MONGO_OP_QUERY = 2004,
	MONGO_OP_COMPRESSED = 2012,
	MONGO_OP_MSG,
};

enum mongo_phase {
	MONGO_START,
	MONGO_HEAD,
	MONGO_FLAGS,
	MONGO_SECTION,
	MONGO_TYPE,
	MONGO_NAME,
	MONGO_SIZE,
};

#define BSON_STRING 0x02
#define BSON_BINARY 0x05
// Stand for the size of a value: one that has a length first, and one that is not followed.
#define BSON_SIZED 0xfe
#define BSON_ODD 0xff

struct mongo_stream {
	u32 left;
	// Of the element at hand.
	u16 keep;
	u8 type;
	bool named;
	enum ending ending;
};

INLINE enum recognition mongodb_recognise(const struct opening *o)
{
	const u32 *head = (const u32 *)o->bytes;

	if (head[0] > MONGO_MAX_MESSAGE || head[2])
		return OPENS_NOT;
	if (o->len < MONGO_HEADER)
		return OPENS_PERHAPS;
	return head[0] > MONGO_HEADER + 8 && (head[3] == MONGO_OP_MSG || head[3] == MONGO_OP_COMPRESSED ||
					      head[3] == MONGO_OP_QUERY)
		       ? OPENS
		       : OPENS_NOT;
}

INLINE u8 bson_size(u8 type)
{
	static const u8 sizes[32] = {
		BSON_ODD, 8,	      BSON_SIZED, BSON_SIZED, BSON_SIZED, BSON_SIZED, 0,
		12,	  1,	      8,	  0,	      BSON_ODD,	  BSON_ODD,   BSON_ODD,
		BSON_ODD, BSON_SIZED, 4,	  8,	      8,	  16,	      [20 ... 31] = BSON_ODD,
	};

	return type < 32 ? sizes[BOUND(type, 31)] : BSON_ODD;
}

// Returns how much of the value of the gathered element the decoder needs, or -1 for none of the element.
INLINE int mongo_wanted(const struct framing *f, struct mongo_stream *s, bool reply)
{
	const u8 *name = f->gathered + 1;

	if (reply)
		return STARTS_WITH(name, "ok\0") || STARTS_WITH(name, "code\0") ? 8
		       : STARTS_WITH(name, "writeErrors\0") || STARTS_WITH(name, "writeConcernError\0")
			       ? MONGO_ERRORS_KEPT
			       : -1;
	// A driver watches each server with these, and an answer may take as long as nothing changes.
	if (!s->named && (STARTS_WITH(name, "hello\0") || STARTS_WITH_FOLDED(name, "ismaster\0")))
		s->ending = MESSAGE_ASKS;
	if (s->ending == MESSAGE_ASKS ||
	    (s->named && !STARTS_WITH(name, "$db\0") && !STARTS_WITH(name, "collection\0")))
		return -1;
	return s->type == BSON_STRING ? MONGO_NAME_KEPT : 0;
}

INLINE enum framed mongo_end(struct framing *f, struct mongo_stream *s, u32 keep)
{
	pass(f, s->left, keep);
	end_message(f, s->ending);
	return gather(f, MONGO_HEAD, MONGO_HEADER);
}

// Passes over len bytes and gathers want, unless the message is too short for that.
INLINE enum framed mongo_go_on(struct framing *f, struct mongo_stream *s, u64 len, u8 phase, u8 want)
{
	if (len + want > s->left)
		return mongo_end(f, s, 0);
	pass(f, len, s->keep);
	s->left -= len + want;
	s->keep = 0;
	return gather(f, phase, want);
}

INLINE enum framed mongo_head(struct conn *conn, struct framing *f, struct mongo_stream *s, bool reply)
{
	const u32 *head = (const u32 *)f->gathered;

	if (head[0] - MONGO_HEADER > MONGO_MAX_MESSAGE)
		return FRAMING_LOST;
	prove_position(conn);
	*s = (struct mongo_stream){ head[0] - MONGO_HEADER,
				    .ending = reply ? MESSAGE_RESPONSE : MESSAGE_REQUEST };
	f->key = head[reply ? 2 : 1];
	f->type = head[3] == MONGO_OP_COMPRESSED;
	if (f->type)
		return mongo_end(f, s, reply ? MONGO_COMPRESSED_REPLY_KEPT : MONGO_COMPRESSED_REQUEST_KEPT);
	if (head[3] == MONGO_OP_MSG)
		return mongo_go_on(f, s, 0, MONGO_FLAGS, 4);
	if (head[3] != (reply ? MONGO_OP_REPLY : MONGO_OP_QUERY))
		return FRAMING_LOST;
	// That is for the first hello alone.
	s->ending &= MESSAGE_ASKS | MESSAGE_ANSWERS;
	return mongo_end(f, s, 0);
}

INLINE enum framed mongo_frame(struct conn *conn, struct framing *f, bool reply)
{
	struct mongo_stream *s = STREAM_STATE(struct mongo_stream, f);
	const u8 *bytes = f->gathered;

	switch (f->phase) {
	case MONGO_START:
		return gather(f, MONGO_HEAD, MONGO_HEADER);
	case MONGO_HEAD:
		return mongo_head(conn, f, s, reply);
	case MONGO_FLAGS:
		if ((bytes[0] & MONGO_MORE_TO_COME) && !reply)
			s->ending = MESSAGE_CALLS;
		f->detail = bytes[0];
		return mongo_go_on(f, s, 0, MONGO_SECTION, 5);
	case MONGO_SECTION:
		// One that is not the body is a sequence of documents.
		return bytes[0] ? mongo_go_on(f, s, *(const u32 *)(bytes + 1) - 4, MONGO_SECTION, 5)
				: mongo_go_on(f, s, 0, MONGO_TYPE, 1);
	case MONGO_TYPE:
		s->type = bytes[0];
		if (bson_size(s->type) == BSON_ODD || !s->left)
			return mongo_end(f, s, 0);
		f->stop_mask = NUL;
		return gather_more(f, MONGO_NAME, min(s->left + 1, GATHERED));
	case MONGO_NAME: {
		s->left -= f->have - 1;
		if (bytes[BOUND(f->have - 1, GATHERED - 1)])
			return mongo_end(f, s, 0);

		int wanted = mongo_wanted(f, s, reply);
		u8 size = bson_size(s->type);

		s->named = true;
		if (wanted >= 0)
			keep_gathered(f);
		if (size == BSON_SIZED) {
			enum framed framed = mongo_go_on(f, s, 0, MONGO_SIZE, 4);

			// One more, so that 0 stands for none of the element.
			s->keep = wanted + 1;
			return framed;
		}
		s->keep = wanted >= 0 ? size : 0;
		return mongo_go_on(f, s, size, MONGO_TYPE, 1);
	}
	default: {
		u32 len = *(const u32 *)bytes;

		if (s->keep) {
			s->keep--;
			keep_gathered(f);
		}
		return mongo_go_on(f, s,
				   s->type == BSON_STRING   ? len
				   : s->type == BSON_BINARY ? len + 1ULL
							    : len - 4,
				   MONGO_TYPE, 1);
	}
	}
}

INLINE enum framed mongodb_request(struct conn *conn, struct framing *f)
{
	return mongo_frame(conn, f, false);
}

INLINE enum framed mongodb_reply(struct conn *conn, struct framing *f)
{
	return mongo_frame(conn, f, true);
}

#endif

REGISTER_FRAMER(10, mongodb, CLIENTS)
