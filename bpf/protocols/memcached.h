// Memcached: its text, meta and binary protocols. Replies come in the order of their commands, so the key is
// the number of the answer that ends a call. That of a quiet command is the next one.
//
// In text the decoder gets the first word of a command and of its reply. In binary it gets the 24 bytes of
// the header, which has neither key nor value.
#ifndef MEMCACHED_H
#define MEMCACHED_H

#include "protocols/words.h"

#define MEMCACHED_HEADER 24
#define MEMCACHED_REQUEST 0x80
#define MEMCACHED_RESPONSE 0x81
#define MEMCACHED_STAT 0x10
#define MEMCACHED_OPCODES 0x25
// A bit for each opcode that has a reply only if something is to be said.
#define MEMCACHED_QUIET_OPCODES 0x1047fe2200ULL

enum memcached_phase {
	MEMCACHED_START,
	MEMCACHED_FIRST_BYTE,
	MEMCACHED_HEAD,
	MEMCACHED_FIRST_PIECE,
	MEMCACHED_PIECE,
};

// Bits of the type.
#define MEMCACHED_BINARY 0x01
// The command has no answer of its own; it has none at all.
#define MEMCACHED_QUIET 0x02
#define MEMCACHED_NO_REPLY 0x04

// Bits of the detail, for the line at hand. It is of the meta protocol; it is that one's mn or MN; more lines
// of its reply follow.
#define MEMCACHED_META 0x01
#define MEMCACHED_NO_OP 0x02
#define MEMCACHED_GOES_ON 0x04

struct memcached_conn {
	// There have been quiet meta commands since the last mn, whose replies cannot be told from others.
	bool quiet;
};

INLINE bool memcached_stores(const u8 *text)
{
	return STARTS_WITH(text, "set ") || STARTS_WITH(text, "add ") || STARTS_WITH(text, "cas ") ||
	       STARTS_WITH(text, "replace ") || STARTS_WITH(text, "append ") || STARTS_WITH(text, "prepend ");
}

INLINE enum recognition memcached_recognise(const struct opening *o)
{
	const u8 *text = o->bytes;

	if (text[0] == MEMCACHED_REQUEST) {
		if (text[1] >= MEMCACHED_OPCODES || text[2] || text[4] > 24 || text[5] || text[8])
			return OPENS_NOT;
		return o->len < MEMCACHED_HEADER		     ? OPENS_PERHAPS
		       : text[3] + text[4] <= big_endian32(text + 8) ? OPENS
								     : OPENS_NOT;
	}
	if (text[0] < 'a' || !is_text(word_at(text), o->len))
		return OPENS_NOT;
	// beanstalkd deletes a number.
	if (memcached_stores(text) || (STARTS_WITH(text, "get ") && text[4] && text[4] != '/') ||
	    STARTS_WITH(text, "gets ") || STARTS_WITH(text, "incr ") || STARTS_WITH(text, "decr ") ||
	    (STARTS_WITH(text, "delete ") && text[7] > '9') || STARTS_WITH(text, "version\r") ||
	    STARTS_WITH(text, "mg ") || STARTS_WITH(text, "ms ") || STARTS_WITH(text, "md ") ||
	    STARTS_WITH(text, "ma "))
		return OPENS;
	return o->len < 8 ? OPENS_PERHAPS : OPENS_NOT;
}

INLINE enum framed memcached_binary(struct conn *conn, struct framing *f, bool reply)
{
	const u8 *header = f->gathered;
	u8 opcode = header[1];
	bool quiet = opcode < 64 && MEMCACHED_QUIET_OPCODES >> opcode & 1;

	f->type = MEMCACHED_BINARY | (quiet ? MEMCACHED_QUIET : 0);
	f->key = reply ? conn->answered : conn->asked;
	if (reply && opcode == MEMCACHED_STAT && big_endian16(header + 2)) {
		end_message(f, MESSAGE_PASSES);
	} else {
		keep_gathered(f);
		end_message(f, reply   ? quiet ? MESSAGE_REPORTS : MESSAGE_RESPONSE
			       : quiet ? MESSAGE_CALLS
				       : MESSAGE_REQUEST);
	}
	pass(f, big_endian32(header + 8), 0);
	return gather(f, MEMCACHED_FIRST_BYTE, 1);
}

// Takes the start of a line, and returns the index of the word that gives the length of some data, or 0.
INLINE u8 memcached_begin_line(struct framing *f, bool reply)
{
	const u8 *text = f->gathered;

	f->type = 0;
	if (!reply) {
		f->detail = text[0] == 'm' && text[2] <= ' '
				    ? MEMCACHED_META | (text[1] == 'n' ? MEMCACHED_NO_OP : 0)
				    : 0;
		return memcached_stores(text) ? 4 : STARTS_WITH(text, "ms ") ? 2 : 0;
	}

	bool value = STARTS_WITH(text, "VALUE ");

	f->detail = value || STARTS_WITH(text, "STAT ") || STARTS_WITH(text, "ITEM ") ? MEMCACHED_GOES_ON
		    : STARTS_WITH(text, "MN\r")					      ? MEMCACHED_NO_OP
										      : 0;
	return value ? 3 : STARTS_WITH(text, "VA ") ? 1 : 0;
}

// Returns how a line ends its message, or 0 if replies can no longer be paired.
INLINE enum ending memcached_command(struct conn *conn, struct framing *f)
{
	struct memcached_conn *c = CONN_STATE(struct memcached_conn, conn);
	const struct words *s = words_of(f);

	f->key = conn->asked;
	if (s->recent == 0x206e6f7265706c79 && s->index > 1) { // noreply, after a blank
		f->type = MEMCACHED_NO_REPLY;
		return MESSAGE_CALLS;
	}
	if ((f->detail & MEMCACHED_META) && s->has_q) {
		f->type = MEMCACHED_QUIET;
		c->quiet = true;
		return MESSAGE_CALLS;
	}
	if (c->quiet && !(f->detail & MEMCACHED_NO_OP))
		return 0;
	if (conn->asked - conn->answered < MAX_PENDING)
		*pending_request(conn, conn->asked) = f->detail & MEMCACHED_NO_OP;
	else if (c->quiet)
		return 0;
	c->quiet = false;
	return MESSAGE_REQUEST;
}

INLINE enum ending memcached_answer(struct conn *conn, struct framing *f)
{
	u8 *due = pending_request(conn, conn->answered);
	bool for_quiet = conn->asked == conn->answered ? CONN_STATE(struct memcached_conn, conn)->quiet
						       : *due && !(f->detail & MEMCACHED_NO_OP);

	f->key = conn->answered;
	if (f->detail & MEMCACHED_GOES_ON)
		return MESSAGE_PASSES;
	if (for_quiet) {
		f->type = MEMCACHED_QUIET;
		return MESSAGE_REPORTS;
	}
	*due = 0;
	return MESSAGE_RESPONSE;
}

INLINE enum framed memcached_frame(struct conn *conn, struct framing *f, bool reply)
{
	const struct words *s = words_of(f);
	const u8 *text = f->gathered;

	switch (f->phase) {
	case MEMCACHED_START:
		return gather(f, MEMCACHED_FIRST_BYTE, 1);
	case MEMCACHED_FIRST_BYTE:
		if (text[0] == (reply ? MEMCACHED_RESPONSE : MEMCACHED_REQUEST))
			return gather_more(f, MEMCACHED_HEAD, MEMCACHED_HEADER);
		if (text[0] < '0' || text[0] > (reply ? 'Z' : 'z'))
			return FRAMING_LOST;
		f->stop_mask = LINE_FEED;
		return gather_more(f, MEMCACHED_FIRST_PIECE, GATHERED);
	case MEMCACHED_HEAD:
		return memcached_binary(conn, f, reply);
	case MEMCACHED_FIRST_PIECE:
		begin_words(f, memcached_begin_line(f, reply));
		// The answer to incr is the value.
		if (text[0] > '9' && !(f->detail & MEMCACHED_GOES_ON)) {
			u32 first = index_in_word(word_at(text), ' ');

			keep_written(f, min(first < 8 ? first : 8 + index_in_word(word_at(text + 8), ' '),
					    f->have));
		}
	}
	if (!read_words(f))
		return gather_piece(f, MEMCACHED_PIECE, LINE_FEED);

	enum ending ending = reply ? memcached_answer(conn, f) : memcached_command(conn, f);

	if (!ending || (s->pick && s->picked == NO_NUMBER))
		return FRAMING_LOST;
	pass(f, s->pick ? s->picked + 2ULL : 0, 0);
	end_message(f, ending);
	return gather(f, MEMCACHED_FIRST_BYTE, 1);
}

INLINE enum framed memcached_request(struct conn *conn, struct framing *f)
{
	return memcached_frame(conn, f, false);
}

INLINE enum framed memcached_reply(struct conn *conn, struct framing *f)
{
	return memcached_frame(conn, f, true);
}

#endif

REGISTER_FRAMER(11, memcached, CLIENTS)
