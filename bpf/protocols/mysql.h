// MySQL and MariaDB. Replies come in the order of their commands, so the key is the command's number.
//
// What the two ends agreed on is unknown on a connection that is older than the agent, so the form of a reply
// is told from the reply alone.
//
// The decoder gets a command with its packet's header. Of a reply it gets only a type and a detail.
#ifndef MYSQL_H
#define MYSQL_H

#include "protocols/framer.h"

#define MYSQL_HEADER 4
// A packet of this length goes on in the next.
#define MYSQL_FULL 0xffffff
// Enough of an OK packet to reach its status.
#define MYSQL_REPLY_SEEN 21
// Enough to reach the tables behind an ORM's list of columns.
#define MYSQL_TEXT_KEPT 32000
#define MYSQL_LOGIN_KEPT 4096
#define MYSQL_GREETING_KEPT 128

#define MYSQL_CLIENT_COMPRESSES (0x20 | 1 << 26)
#define MYSQL_CLIENT_PROTOCOL_41 0x200
#define MYSQL_CLIENT_SSL 0x800
#define MYSQL_MORE_RESULTS 0x08
#define MYSQL_CURSOR_EXISTS 0x40

enum mysql_command {
	MYSQL_QUIT = 0x01,
	MYSQL_INIT_DB,
	MYSQL_QUERY,
	MYSQL_FIELD_LIST,
	MYSQL_PROCESS_INFO = 0x0a,
	MYSQL_PING = 0x0e,
	MYSQL_CHANGE_USER = 0x11,
	MYSQL_BINLOG_DUMP,
	MYSQL_PREPARE = 0x16,
	MYSQL_EXECUTE,
	MYSQL_LONG_DATA,
	MYSQL_CLOSE,
	MYSQL_FETCH = 0x1c,
	MYSQL_BINLOG_DUMP_GTID = 0x1e,
	MYSQL_RESET_CONNECTION,
	MYSQL_CLONE,
	MYSQL_BULK_EXECUTE = 0xfa,
};

// The types of messages.
enum {
	// A command, or a reply that says nothing more.
	MYSQL_PLAIN,
	MYSQL_LOGIN,
	MYSQL_GREETING,
	// The details of these are the server's status, the error's number and the statement's ID.
	MYSQL_DONE,
	MYSQL_FAILED,
	MYSQL_PREPARED,
};

// In conn.pending, by a command's number: the form of its reply.
enum mysql_due {
	MYSQL_DUE_RESULTS,
	MYSQL_DUE_PACKET,
	MYSQL_DUE_LOGIN,
	MYSQL_DUE_STATEMENT,
	MYSQL_DUE_ROWS,
};

enum mysql_phase {
	MYSQL_START,
	MYSQL_PACKET,
	MYSQL_PAYLOAD,
};

enum mysql_place : u8 {
	MYSQL_BEFORE_RESULT,
	MYSQL_AFTER_COLUMNS,
	MYSQL_IN_ROWS,
};

struct mysql_stream {
	// How many definitions of columns and parameters come next.
	u32 definitions;
	enum mysql_place place;
	bool continues;
};

struct mysql_conn {
	// The server has asked for a local file.
	bool uploading;
	bool compresses;
};

INLINE u32 mysql_length(const u8 *packet)
{
	return *(const u32 *)packet & MYSQL_FULL;
}

INLINE enum recognition mysql_opens_if(const struct opening *o, u32 needed, bool fits)
{
	return o->len < needed ? OPENS_PERHAPS : fits ? OPENS : OPENS_NOT;
}

INLINE enum recognition mysql_recognise(const struct opening *o)
{
	const u8 *bytes = o->bytes, *payload = bytes + MYSQL_HEADER;
	u32 len = mysql_length(bytes);

	if (bytes[2] || (o->proven && !o->greeting))
		return OPENS_NOT;
	// Under TLS a connection starts with the login, of which most is reserved.
	if (bytes[3] == 2 && o->tls && !o->greeting)
		return mysql_opens_if(o, OPENING,
				      len > 32 && (*(const u32 *)payload & MYSQL_CLIENT_PROTOCOL_41) &&
					      !word_at(bytes + 13) && !word_at(bytes + 16));
	if (bytes[3])
		return OPENS_NOT;
	if (o->len <= MYSQL_HEADER)
		return OPENS_PERHAPS;
	if (o->greeting)
		return mysql_opens_if(
			o, 9,
			payload[0] == 10 && len > 32 && len < 512 && (u8)(payload[1] - '0') <= 9 &&
				(payload[2] == '.' || payload[3] == '.') && is_text(word_at(payload + 1), 4));

	switch (payload[0]) {
	case MYSQL_QUERY:
	case MYSQL_PREPARE:
		// The text may follow an empty list of attributes.
		return mysql_opens_if(o, MYSQL_HEADER + min(len, 11),
				      len > 5 && (payload[1] || payload[2] != 1
							  ? is_text(word_at(payload + 1), len - 1)
							  : is_text(word_at(payload + 3), len - 3)));
	case MYSQL_EXECUTE:
		return mysql_opens_if(o, MYSQL_HEADER + 10,
				      len >= 10 && payload[5] < 16 && *(const u32 *)(payload + 6) == 1);
	case MYSQL_PING:
		// An idle pool may send nothing else.
		return len == 1 && o->len == MYSQL_HEADER + 1 ? OPENS : OPENS_NOT;
	case MYSQL_CLOSE:
		return len == 5 ? OPENS : OPENS_NOT;
	default:
		return OPENS_NOT;
	}
}

INLINE enum framed mysql_next(struct framing *f, u32 keep, enum ending ending)
{
	pass(f, mysql_length(f->gathered) + MYSQL_HEADER - f->have, keep);
	end_message(f, ending);
	return gather(f, MYSQL_PACKET, MYSQL_HEADER);
}

// Gathers the start of a packet's payload, or passes over a packet that continues the one before.
INLINE enum framed mysql_packet(struct framing *f, u32 seen)
{
	struct mysql_stream *s = STREAM_STATE(struct mysql_stream, f);
	u32 len = mysql_length(f->gathered);
	bool continues = s->continues;

	if (f->phase == MYSQL_START)
		return gather(f, MYSQL_PACKET, MYSQL_HEADER);
	s->continues = len == MYSQL_FULL;
	return continues ? mysql_next(f, 0, MESSAGE_PASSES)
			 : gather_more(f, MYSQL_PAYLOAD, MYSQL_HEADER + min(len, seen));
}

INLINE enum framed mysql_ask(struct conn *conn, struct framing *f, enum mysql_due due, u32 keep,
			     enum ending ending)
{
	if (due && conn->asked - conn->answered >= MAX_PENDING)
		return FRAMING_LOST;
	if (due)
		*pending_request(conn, conn->asked) = due;
	keep_gathered(f);
	f->key = conn->asked;
	return mysql_next(f, keep, ending);
}

INLINE enum framed mysql_request(struct conn *conn, struct framing *f)
{
	struct mysql_conn *c = CONN_STATE(struct mysql_conn, conn);
	const u8 *payload = f->gathered + MYSQL_HEADER;
	u32 len = mysql_length(f->gathered);

	if (f->phase != MYSQL_PAYLOAD)
		return mysql_packet(f, 5);
	if (c->uploading) {
		c->uploading = len;
		return mysql_next(f, 0, MESSAGE_PASSES);
	}
	// Only a command starts a sequence. The others are the login and its further rounds.
	if (f->gathered[3] && conn->asked)
		return conn->asked == conn->answered ? FRAMING_LOST : mysql_next(f, 0, MESSAGE_PASSES);
	if (f->gathered[3]) {
		u32 capabilities = *(const u32 *)payload;

		if (len < 32 || !(capabilities & MYSQL_CLIENT_PROTOCOL_41))
			return FRAMING_ENDS;
		if ((capabilities & MYSQL_CLIENT_SSL) && !conn->tls)
			return FRAMING_ENCRYPTS;
		c->compresses = capabilities & MYSQL_CLIENT_COMPRESSES;
		f->type = MYSQL_LOGIN;
		prove_position(conn);
		return mysql_ask(conn, f, MYSQL_DUE_LOGIN, MYSQL_LOGIN_KEPT,
				 MESSAGE_REQUEST | MESSAGE_LOGS_IN);
	}
	if (!len || (payload[0] > MYSQL_CLONE && payload[0] != MYSQL_BULK_EXECUTE))
		return FRAMING_LOST;

	enum mysql_due due = MYSQL_DUE_RESULTS;
	enum ending ending = MESSAGE_REQUEST;
	u32 keep = 0;

	switch (payload[0]) {
	case MYSQL_PREPARE:
		due = MYSQL_DUE_STATEMENT;
		__attribute__((fallthrough));
	case MYSQL_QUERY:
	case MYSQL_INIT_DB:
		keep = MYSQL_TEXT_KEPT;
		break;
	case MYSQL_EXECUTE:
	case MYSQL_BULK_EXECUTE:
	case MYSQL_PING:
		break;
	case MYSQL_FETCH:
		due = MYSQL_DUE_ROWS;
		break;
	case MYSQL_CLOSE:
		ending = MESSAGE_REPORTS;
		break;
	case MYSQL_QUIT:
	case MYSQL_LONG_DATA:
		return mysql_next(f, 0, MESSAGE_PASSES);
	case MYSQL_BINLOG_DUMP:
	case MYSQL_BINLOG_DUMP_GTID:
	case MYSQL_CLONE:
		return FRAMING_ENDS;
	default:
		due = payload[0] == MYSQL_CHANGE_USER	 ? MYSQL_DUE_LOGIN
		      : payload[0] == MYSQL_FIELD_LIST	 ? MYSQL_DUE_ROWS
		      : payload[0] == MYSQL_PROCESS_INFO ? MYSQL_DUE_RESULTS
							 : MYSQL_DUE_PACKET;
	}
	f->type = MYSQL_PLAIN;
	return mysql_ask(conn, f, due, keep, ending);
}

// Returns how many bytes the integer has that starts with this one.
INLINE u32 mysql_integer_len(u8 first)
{
	return first < 0xfc ? 1 : first == 0xfe ? 9 : first - 0xf9;
}

// Returns the server's status from an OK or an EOF packet.
INLINE u16 mysql_status(const u8 *payload, u32 len)
{
	u32 at = 3;

	if (len != 5) {
		at = 1 + mysql_integer_len(payload[1]);
		at += mysql_integer_len(payload[BOUND(at, 15)]);
	}
	return *(const u16 *)(payload + BOUND(at, 31));
}

INLINE enum framed mysql_answer(struct conn *conn, struct framing *f, u8 type, u32 detail)
{
	STREAM_STATE(struct mysql_stream, f)->place = MYSQL_BEFORE_RESULT;
	if (type == MYSQL_DONE && (detail & MYSQL_MORE_RESULTS))
		return mysql_next(f, 0, MESSAGE_PASSES);
	*pending_request(conn, conn->answered) = MYSQL_DUE_RESULTS;
	f->key = conn->answered;
	f->type = type;
	f->detail = detail;
	return mysql_next(f, 0, MESSAGE_RESPONSE);
}

INLINE enum framed mysql_reply(struct conn *conn, struct framing *f)
{
	struct mysql_stream *s = STREAM_STATE(struct mysql_stream, f);
	struct mysql_conn *c = CONN_STATE(struct mysql_conn, conn);
	const u8 *payload = f->gathered + MYSQL_HEADER;
	u32 len = mysql_length(f->gathered);

	if (f->phase != MYSQL_PAYLOAD)
		return mysql_packet(f, MYSQL_REPLY_SEEN);
	if (!len)
		return FRAMING_LOST;
	if (!conn->asked && !f->gathered[3] && payload[0] == 10) {
		keep_gathered(f);
		f->type = MYSQL_GREETING;
		return mysql_next(f, MYSQL_GREETING_KEPT, MESSAGE_REPORTS);
	}

	bool old_eof = payload[0] == 0xfe && len == 5, failed = payload[0] == 0xff && len >= 3;
	u16 number = *(const u16 *)(payload + 1);

	if (s->definitions && !failed) {
		s->definitions -= !old_eof;
		return mysql_next(f, 0, MESSAGE_PASSES);
	}
	s->definitions = 0;

	enum mysql_due due = *pending_request(conn, conn->answered);
	bool starts = s->place == MYSQL_BEFORE_RESULT;

	// MariaDB's reports of progress, and the EOF after a statement's definitions.
	if ((failed && number == 0xffff) || (starts && old_eof && f->gathered[3] != 1))
		return mysql_next(f, 0, MESSAGE_PASSES);
	if (conn->asked == conn->answered)
		return mysql_next(f, 0, MESSAGE_STRAYS);
	if (failed)
		return mysql_answer(conn, f, MYSQL_FAILED, number);

	bool in_rows = !starts || due == MYSQL_DUE_ROWS;

	if (in_rows ? payload[0] == 0xfe && len < MYSQL_FULL : !payload[0] && due != MYSQL_DUE_STATEMENT) {
		u32 status = mysql_status(payload, len);

		if (c->compresses)
			return FRAMING_ENDS;
		if (s->place != MYSQL_AFTER_COLUMNS || !old_eof || (status & MYSQL_CURSOR_EXISTS))
			return mysql_answer(conn, f, MYSQL_DONE, status);
	}

	if (in_rows) {
		s->place = MYSQL_IN_ROWS;
	} else if (due == MYSQL_DUE_PACKET) {
		return mysql_answer(conn, f, MYSQL_PLAIN, 0);
	} else if (due == MYSQL_DUE_STATEMENT) {
		if (payload[0] || len < 12)
			return FRAMING_LOST;
		s->definitions = *(const u16 *)(payload + 5) + *(const u16 *)(payload + 7);
		return mysql_answer(conn, f, MYSQL_PREPARED, *(const u32 *)(payload + 1));
	} else if (due == MYSQL_DUE_RESULTS && payload[0] == 0xfb) {
		c->uploading = true;
	} else if (due == MYSQL_DUE_RESULTS) {
		// The number of columns, and perhaps whether their definitions follow.
		u32 used = mysql_integer_len(payload[0]);

		if (used > 3 || len - used > 1)
			return FRAMING_LOST;
		if (len == used || payload[BOUND(used, 3)])
			s->definitions = used == 1 ? payload[0] : number;
		s->place = MYSQL_AFTER_COLUMNS;
	}
	return mysql_next(f, 0, MESSAGE_PASSES);
}

#endif

REGISTER_FRAMER(4, mysql, CLIENTS | SERVER_GREETS)
