// NATS, with JetStream. The decoder gets the line of each message that is published or delivered, and the
// start of its headers. Subjects that start with $ are those of acknowledgements and of APIs, and are passed
// over.
#ifndef NATS_H
#define NATS_H

#include "protocols/words.h"

#define NATS_LINE_KEPT 1024
#define NATS_HEADERS_KEPT 2048
#define NATS_CLIENT_HELLO 0x16

enum nats_phase {
	NATS_START,
	NATS_FIRST_PIECE,
	NATS_PIECE,
};

// Bits of the type.
#define NATS_MESSAGE 0x01
#define NATS_HEADERS 0x02
#define NATS_KEPT 0x04
// It comes to an inbox, and so answers a request.
#define NATS_REPLY 0x08
#define NATS_DELIVERY 0x10

INLINE enum recognition nats_recognise(const struct opening *o)
{
	const u8 *text = o->bytes, *verb = text + (text[0] == 'H');

	if (o->greeting ? STARTS_WITH(text, "INFO {") || STARTS_WITH(verb, "MSG ")
			: STARTS_WITH(text, "CONNECT {") || STARTS_WITH(verb, "PUB "))
		return o->len < 9 ? OPENS_PERHAPS : is_text(word_at(text), 8) ? OPENS : OPENS_NOT;
	return o->len < 9 && is_text(word_at(text), o->len) && text[0] >= 'C' && text[0] <= 'P'
		       ? OPENS_PERHAPS
		       : OPENS_NOT;
}

INLINE u8 nats_type(const u8 *text, bool reply)
{
	bool headers = (text[0] | 0x20) == 'h';
	const u8 *verb = text + headers;

	if (reply ? !STARTS_WITH_FOLDED(verb, "msg ") : !STARTS_WITH_FOLDED(verb, "pub "))
		return 0;
	return NATS_MESSAGE | (headers ? NATS_HEADERS : 0) | (verb[4] == '$' ? 0 : NATS_KEPT) |
	       (!reply				   ? 0
		: STARTS_WITH(verb + 4, "_INBOX.") ? NATS_REPLY
						   : NATS_DELIVERY);
}

INLINE enum framed nats_frame(struct conn *conn, struct framing *f, bool reply)
{
	const struct words *s = words_of(f);
	const u8 *text = f->gathered;

	if (f->phase == NATS_START) {
		// A client's buffer holds the messages of many, and any of them may flush it.
		request_conn(conn)->sharing.overlapped = request_conn(conn)->sharing.buffered = true;
		prove_position(conn);
		return gather_piece(f, NATS_FIRST_PIECE, LINE_FEED);
	}
	if (f->phase == NATS_FIRST_PIECE) {
		if (text[0] == NATS_CLIENT_HELLO)
			return FRAMING_ENCRYPTS;
		if ((u8)((text[0] | 0x20) - 'a') >= 26 && text[0] != '+' && text[0] != '-')
			return FRAMING_LOST;
		f->type = nats_type(text, reply);
		begin_words(f, 0);
	}
	if ((f->type & NATS_KEPT) && f->kept < NATS_LINE_KEPT)
		keep_gathered(f);
	if (!read_words(f))
		return gather_piece(f, NATS_PIECE, LINE_FEED);
	if (f->type) {
		u32 headers = f->type & NATS_HEADERS ? s->previous : 0;

		if (s->last == NO_NUMBER || headers > s->last)
			return FRAMING_LOST;
		pass(f, s->last + 2ULL, f->type & NATS_KEPT ? min(headers, NATS_HEADERS_KEPT) : 0);
	}
	end_message(f, !(f->type & NATS_KEPT) ? MESSAGE_PASSES
		       : !reply		      ? MESSAGE_CALLS
		       : f->type & NATS_REPLY ? MESSAGE_REPORTS
					      : MESSAGE_DELIVERS);
	return gather_piece(f, NATS_FIRST_PIECE, LINE_FEED);
}

INLINE enum framed nats_request(struct conn *conn, struct framing *f)
{
	return nats_frame(conn, f, false);
}

INLINE enum framed nats_reply(struct conn *conn, struct framing *f)
{
	return nats_frame(conn, f, true);
}

#endif

REGISTER_FRAMER(8, nats, CLIENTS | SERVER_GREETS)
