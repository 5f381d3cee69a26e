// PostgreSQL, version 3 of its protocol.
//
// What the client sends up to a Sync or a Query is a group, which the server ends with ReadyForQuery. The key
// is the group's number, and in its low half the number of Executes before this one in the group.
//
// The decoder gets the Parse, Bind and Close messages that lead up to a call together with it, each with its
// header. Of the replies it gets those that end a call, with the number of Parses that succeeded in detail.
//
// Whatever the client waits for is a call: also a Sync or a Flush that runs no statement. The detail of such
// a one is the type of the message that it is for, or 0.
#ifndef POSTGRES_H
#define POSTGRES_H

#include "protocols/framer.h"

#define POSTGRES_HEADER 5
#define POSTGRES_SSL_REQUEST 80877103
#define POSTGRES_GSS_REQUEST 80877104
#define POSTGRES_MAX_STARTUP 10000
#define POSTGRES_STARTUP_KEPT 4096
// The decoder knows these two. The first reaches the tables behind an ORM's list of columns, and with a Bind
// it stays below half of MAX_KEPT. The second is enough for two names.
#define POSTGRES_TEXT_KEPT 32000
#define POSTGRES_NAMES_KEPT 128
// An error's code follows its severity.
#define POSTGRES_ERROR_KEPT 64
// A request for authentication starts with the method.
#define POSTGRES_METHOD_KEPT 4

enum postgres_phase {
	POSTGRES_START,
	POSTGRES_MESSAGE,
	// The messages that open a connection have no type, and the answer to a request for encryption no
	// length.
	POSTGRES_UNTYPED,
};

struct postgres_stream {
	u32 index;
	// Since the last call, or its end.
	u32 parses;
	// The group before ended with a Sync, at this index.
	u32 synced_index;
	bool synced;
	// The group has had a call.
	bool called;
	// The type of the Bind, or else the first Describe or Close, since the last call.
	u8 subject;
};

struct postgres_conn {
	// The client has asked for encryption.
	bool negotiating;
	// It flushes these, so the replies to them can end calls.
	bool flushes_parses, flushes_binds;
	// The first group that is seen may have begun earlier. It has ended, in each direction, and how many
	// Executes were seen of it.
	bool first_asked, first_answered;
	u32 first_executes;
};

INLINE enum recognition postgres_recognise(const struct opening *o)
{
	const u8 *bytes = o->bytes;

	if (!bytes[0]) {
		u32 len = big_endian32(bytes), code = big_endian32(bytes + 4);

		if (len > POSTGRES_MAX_STARTUP)
			return OPENS_NOT;
		if (o->len < 8)
			return OPENS_PERHAPS;
		if (len == 8)
			return code == POSTGRES_SSL_REQUEST || code == POSTGRES_GSS_REQUEST ? OPENS
											    : OPENS_NOT;
		if (code >> 16 != 3 || len < 16)
			return OPENS_NOT;
		return o->len < 12 ? OPENS_PERHAPS : is_text(word_at(bytes + 8), 4) ? OPENS : OPENS_NOT;
	}

	u32 len = big_endian32(bytes + 1);

	if (o->proven || (bytes[0] != 'Q' && bytes[0] != 'P' && bytes[0] != 'B' && bytes[0] != 'S') ||
	    len >> 16)
		return OPENS_NOT;
	if (o->len < POSTGRES_HEADER || o->len < min(len + 1, POSTGRES_HEADER + 9))
		return OPENS_PERHAPS;
	// An idle pool may send nothing but these checks: a lone Sync, or an empty query.
	if (bytes[0] == 'S')
		return len == 4 && o->len == POSTGRES_HEADER ? OPENS : OPENS_NOT;
	if (bytes[0] == 'Q' ? len == 5 && !bytes[5] : bytes[0] == 'P' && len == 8 && !big_endian32(bytes + 5))
		return OPENS;

	// A query, or a name, or an empty name and then one of those.
	u64 word = bytes[0] != 'Q' && !bytes[5] ? word_at(bytes + 6) : word_at(bytes + 5);
	u32 text = index_in_word(word, 0);

	return text && is_text(word, text) && (bytes[0] == 'Q' ? text == min(len - 5, 8) : len >= 12)
		       ? OPENS
		       : OPENS_NOT;
}

INLINE enum framed postgres_startup(struct conn *conn, struct framing *f)
{
	u32 len = big_endian32(f->gathered), code = big_endian32(f->gathered + 4);

	if (len == 8 && (code == POSTGRES_SSL_REQUEST || code == POSTGRES_GSS_REQUEST)) {
		CONN_STATE(struct postgres_conn, conn)->negotiating = true;
		end_message(f, MESSAGE_PASSES);
	} else if (len > 8 && len <= POSTGRES_MAX_STARTUP && code >> 16 == 3) {
		prove_position(conn);
		f->key = (u64)conn->asked << 32;
		pass(f, len - 8, POSTGRES_STARTUP_KEPT);
		end_message(f, MESSAGE_REQUEST | MESSAGE_LOGS_IN);
	} else {
		return FRAMING_LOST;
	}
	return gather(f, POSTGRES_MESSAGE, POSTGRES_HEADER);
}

INLINE enum framed postgres_request(struct conn *conn, struct framing *f)
{
	struct postgres_stream *s = STREAM_STATE(struct postgres_stream, f);
	struct postgres_conn *c = CONN_STATE(struct postgres_conn, conn);
	u32 len = big_endian32(f->gathered + 1) - 4, keep = 0;
	enum ending ending = 0;

	if (f->phase == POSTGRES_START)
		return gather(f, POSTGRES_MESSAGE, POSTGRES_HEADER);
	if (f->phase == POSTGRES_UNTYPED)
		return postgres_startup(conn, f);
	f->type = f->gathered[0];
	if (!f->type)
		return gather_more(f, POSTGRES_UNTYPED, 8);
	if (len >> 31)
		return FRAMING_LOST;

	f->key = (u64)conn->asked << 32 | s->index;
	switch (f->type) {
	case 'Q':
		keep = POSTGRES_TEXT_KEPT;
		ending = MESSAGE_REQUEST;
		break;
	case 'E':
		keep = POSTGRES_NAMES_KEPT;
		ending = MESSAGE_CALLS;
		s->index++;
		c->first_executes += !c->first_asked;
		break;
	case 'P':
		keep = POSTGRES_TEXT_KEPT;
		s->parses++;
		break;
	case 'B':
		s->subject = 0;
		__attribute__((fallthrough));
	case 'C':
		keep = POSTGRES_NAMES_KEPT;
		__attribute__((fallthrough));
	case 'D':
		s->subject = s->subject ?: f->type;
		break;
	case 'H':
		c->flushes_parses |= s->parses;
		c->flushes_binds |= !s->parses && s->subject == 'B';
		__attribute__((fallthrough));
	case 'S':
	case 'F':
		f->detail = s->parses ? 'P' : s->subject;
		if (s->parses || s->subject == 'B' || f->type == 'F' || (f->type == 'S' && !s->called))
			ending = MESSAGE_CALLS;
		else
			ending = f->kept ? MESSAGE_REPORTS : MESSAGE_PASSES;
		if (f->type != 'H')
			ending |= MESSAGE_ASKS;
		break;
	case 'p':
		ending = MESSAGE_REPORTS;
		break;
	case 'c':
	case 'f':
		// The server has ignored a Sync that came while it waited for the data of a COPY.
		if (s->synced && conn->asked != conn->answered) {
			conn->asked--;
			s->index = s->synced_index;
			s->synced = false;
			s->called = true;
		}
		__attribute__((fallthrough));
	case 'd':
	case 'X':
		ending = f->kept ? MESSAGE_REPORTS : MESSAGE_PASSES;
		break;
	default:
		return FRAMING_LOST;
	}

	if (keep)
		keep_gathered(f);
	if (ending & MESSAGE_CALLS) {
		s->parses = s->subject = 0;
		s->called = true;
	}
	if (ending & MESSAGE_ASKS) {
		c->first_asked = true;
		s->called = s->subject = 0;
		s->synced = f->type == 'S';
		s->synced_index = s->index;
		s->index = 0;
	}
	pass(f, len, keep);
	end_message(f, !ending && f->kept > MAX_KEPT / 2 ? MESSAGE_REPORTS : ending);
	return gather(f, POSTGRES_MESSAGE, POSTGRES_HEADER);
}

INLINE enum framed postgres_reply(struct conn *conn, struct framing *f)
{
	struct postgres_stream *s = STREAM_STATE(struct postgres_stream, f);
	struct postgres_conn *c = CONN_STATE(struct postgres_conn, conn);
	u32 len = big_endian32(f->gathered + 1) - 4, keep = 0;
	enum ending ending = MESSAGE_PASSES;

	if (f->phase == POSTGRES_START)
		return gather(f, POSTGRES_UNTYPED, 1);
	f->type = f->gathered[0];
	if (f->phase == POSTGRES_UNTYPED) {
		if (!c->negotiating)
			return gather_more(f, POSTGRES_MESSAGE, POSTGRES_HEADER);
		c->negotiating = false;
		if (f->type != 'N')
			return f->type == 'S' ? FRAMING_ENCRYPTS : FRAMING_ENDS;
		return gather(f, POSTGRES_UNTYPED, 1);
	}
	if (len >> 31)
		return FRAMING_LOST;

	f->key = (u64)conn->answered << 32 | s->index;
	f->detail = s->parses;
	switch (f->type) {
	case '1':
		f->detail = ++s->parses;
		if (c->flushes_parses) {
			ending = MESSAGE_REPORTS;
			s->parses = 0;
		}
		break;
	case '2':
		if (c->flushes_binds)
			ending = MESSAGE_REPORTS;
		break;
	case 'C':
	case 'I':
	case 's':
		ending = MESSAGE_REPORTS;
		s->index++;
		s->parses = 0;
		break;
	case 'E':
	case 'R':
		keep = f->type == 'E' ? POSTGRES_ERROR_KEPT : POSTGRES_METHOD_KEPT;
		ending = MESSAGE_REPORTS;
		break;
	case 'Z':
		if (len != 1)
			return FRAMING_LOST;
		ending = MESSAGE_RESPONSE;
		// After an error it cannot be told which of several has failed.
		if (!c->first_answered && c->first_executes && s->index != c->first_executes &&
		    (s->index || c->first_executes > 1))
			ending |= MESSAGE_STRAYS;
		c->first_answered = true;
		s->index = s->parses = 0;
		break;
	case '3':
	case 'A':
	case 'D':
	case 'G' ... 'H':
	case 'K':
	case 'N':
	case 'S' ... 'T':
	case 'V' ... 'W':
	case 'c' ... 'd':
	case 'n':
	case 't':
	case 'v':
		break;
	default:
		return FRAMING_LOST;
	}
	pass(f, len, keep);
	end_message(f, ending);
	return gather(f, POSTGRES_MESSAGE, POSTGRES_HEADER);
}

#endif

REGISTER_FRAMER(3, postgres, CLIENTS)
