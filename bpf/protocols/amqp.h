// AMQP 0-9-1. Each frame is a message, whose key is its channel and whose detail is its class and method, or
// 0 for the header of some content. The decoder gets the arguments of a few methods, and the start of such a
// header.
#ifndef AMQP_H
#define AMQP_H

#include "protocols/framer.h"

#define AMQP_HEAD 7
#define AMQP_END 0xce
#define AMQP_ARGUMENTS_KEPT 800
#define AMQP_HEADER_KEPT 2048

enum amqp_frame {
	AMQP_METHOD = 1,
	AMQP_HEADER,
	AMQP_BODY,
	AMQP_HEARTBEAT = 8,
};

enum amqp_method {
	AMQP_CONNECTION_CLOSE = 10 << 16 | 50,
	AMQP_CHANNEL_OPEN = 20 << 16 | 10,
	AMQP_CHANNEL_CLOSE = 20 << 16 | 40,
	AMQP_CHANNEL_CLOSED = 20 << 16 | 41,
	AMQP_PUBLISH = 60 << 16 | 40,
	AMQP_RETURN = 60 << 16 | 50,
	AMQP_DELIVER = 60 << 16 | 60,
	AMQP_GET = 60 << 16 | 70,
	AMQP_GOT = 60 << 16 | 71,
	AMQP_ACK = 60 << 16 | 80,
	AMQP_NACK = 60 << 16 | 120,
	AMQP_CONFIRM = 85 << 16 | 10,
};

enum amqp_phase {
	AMQP_START,
	AMQP_FRAME,
	AMQP_NUMBER,
	AMQP_FRAME_END,
	AMQP_VERSION,
};

struct amqp_stream {
	u32 size;
	// How many messages have been announced by a method, and have yet to show their header.
	u32 announced;
	enum ending ending;
};

INLINE enum recognition amqp_recognise(const struct opening *o)
{
	const u8 *bytes = o->bytes;
	u32 method = big_endian32(bytes + AMQP_HEAD), size = big_endian32(bytes + 3);

	if (bytes[0] != 'A' && bytes[0] != AMQP_METHOD && bytes[0] != AMQP_HEARTBEAT)
		return OPENS_NOT;
	if (o->len < (bytes[0] == AMQP_METHOD ? AMQP_HEAD + 4 : 8))
		return OPENS_PERHAPS;
	if (STARTS_WITH(bytes, "AMQP\0\0\x09\x01") || STARTS_WITH(bytes, "\x08\0\0\0\0\0\0\xce"))
		return OPENS;
	return bytes[0] == AMQP_METHOD && size >= 8 && size < 1024 &&
			       (o->greeting
					? method == AMQP_DELIVER
					: method == AMQP_PUBLISH || method == AMQP_ACK || method == AMQP_GET)
		       ? OPENS
		       : OPENS_NOT;
}

// Returns whether the decoder needs a method.
INLINE bool amqp_method(struct amqp_stream *s, u32 method, bool reply)
{
	if (reply ? method == AMQP_DELIVER || method == AMQP_GOT : method == AMQP_PUBLISH) {
		s->announced++;
		return true;
	}
	if (!reply)
		return method == AMQP_CHANNEL_OPEN || method == AMQP_CONFIRM;
	return method == AMQP_ACK || method == AMQP_NACK || method == AMQP_RETURN ||
	       method == AMQP_CHANNEL_CLOSE || method == AMQP_CHANNEL_CLOSED ||
	       method == AMQP_CONNECTION_CLOSE;
}

INLINE enum framed amqp_frame(struct conn *conn, struct framing *f, bool reply)
{
	struct amqp_stream *s = STREAM_STATE(struct amqp_stream, f);
	const u8 *bytes = f->gathered;

	switch (f->phase) {
	case AMQP_START:
		request_conn(conn)->sharing.buffered = true;
		prove_position(conn);
		return gather(f, AMQP_FRAME, AMQP_HEAD);
	case AMQP_NUMBER: {
		f->detail = big_endian32(bytes);

		bool wanted = amqp_method(s, f->detail, reply);

		s->ending = wanted ? MESSAGE_REPORTS : MESSAGE_PASSES;
		pass(f, s->size - 4, wanted ? AMQP_ARGUMENTS_KEPT : 0);
		return gather(f, AMQP_FRAME_END, 1);
	}
	case AMQP_FRAME_END:
		if (bytes[0] != AMQP_END)
			return FRAMING_LOST;
		__attribute__((fallthrough));
	case AMQP_VERSION:
		end_message(f, s->ending);
		return gather(f, AMQP_FRAME, AMQP_HEAD);
	}
	s->size = big_endian32(bytes + 3);
	s->ending = MESSAGE_PASSES;
	f->key = big_endian16(bytes + 1);
	f->type = reply;
	f->detail = 0;
	if (STARTS_WITH(bytes, "AMQP\0\0\x09"))
		return gather(f, AMQP_VERSION, 1);
	if (bytes[0] == AMQP_METHOD)
		return s->size < 4 ? FRAMING_LOST : gather(f, AMQP_NUMBER, 4);
	if (bytes[0] != AMQP_HEADER && bytes[0] != AMQP_BODY && bytes[0] != AMQP_HEARTBEAT)
		return FRAMING_LOST;
	if (bytes[0] == AMQP_HEADER && s->announced) {
		s->announced--;
		s->ending = reply ? MESSAGE_DELIVERS : MESSAGE_CALLS;
	}
	pass(f, s->size, s->ending == MESSAGE_PASSES ? 0 : AMQP_HEADER_KEPT);
	return gather(f, AMQP_FRAME_END, 1);
}

INLINE enum framed amqp_request(struct conn *conn, struct framing *f)
{
	return amqp_frame(conn, f, false);
}

INLINE enum framed amqp_reply(struct conn *conn, struct framing *f)
{
	return amqp_frame(conn, f, true);
}

#endif

REGISTER_FRAMER(9, amqp, CLIENTS | SERVER_GREETS)
