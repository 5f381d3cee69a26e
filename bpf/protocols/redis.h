// Redis: RESP2 and RESP3. Replies come in the order of their commands, so the key is the command's number.
//
// Of a command, the decoder gets the name and the start of the first argument, each with the line that gives
// its length, and in detail the number of arguments. Of a reply it gets only the first error, and in detail
// whether that lay inside an aggregate.
#ifndef REDIS_H
#define REDIS_H

#include "protocols/framer.h"

#define REDIS_WORD_KEPT 32
// In conn.pending, by a command's number: how many confirmations end it, if it subscribes or unsubscribes.
#define REDIS_MAX_CONFIRMATIONS 255

enum redis_phase {
	REDIS_START,
	REDIS_FIRST_LINE,
	REDIS_LINE,
	REDIS_WORD,
};

struct redis_stream {
	// How many elements are left, those of nested aggregates too, and how many have passed.
	u64 left;
	u32 passed;
	// What is left of a string after its first word.
	u32 rest;
	// The command subscribes or unsubscribes, or the reply confirms that.
	bool subscription;
	// The command is CLIENT, or one that logs in.
	bool client, login;
	// The reply answers no command.
	bool pushed;
};

struct redis_conn {
	// In RESP2 only this tells a message from an array that starts with the same word.
	bool subscribed;
};

// Returns the number after a line's first byte, -1 for a null, or less if there is no such number.
GLOBAL int redis_number(u64 first, u64 second)
{
	u64 number = 0;

	if ((u32)(first >> 8) == ('-' | '1' << 8 | '\r' << 16 | '\n' << 24))
		return -1;
#pragma nounroll
	for (u32 i = 0; i <= 10; i++) {
		first = first >> 8 | second << 56;
		second >>= 8;
		if ((u8)(first - '0') > 9)
			return i && (u16)first == ('\r' | '\n' << 8) && number >> 31 == 0 ? number : -2;
		number = number * 10 + (u8)(first - '0');
	}
	return -2;
}

INLINE int redis_length(const u8 *line)
{
	return redis_number(word_at(line), word_at(line + 8));
}

// Returns the index after a short line that starts with the given byte at index, or else 0.
INLINE u32 redis_short_line(const u8 *bytes, u32 index, u8 type)
{
	u64 word = word_at(bytes + BOUND(index, 15));
	u32 len = index_in_word(word, '\n') + 1;

	return (u8)word == type && len < 8 && redis_number(word, 0) > 0 ? index + len : 0;
}

INLINE enum recognition redis_recognise(const struct opening *o)
{
	const u8 *bytes = o->bytes;

	if (bytes[0] == 'P') {
		u64 differs = word_at(bytes) ^ 0x0a0d474e4950; // PING and a line end

		return o->len < 6      ? differs << (64 - 8 * o->len) ? OPENS_NOT : OPENS_PERHAPS
		       : differs << 16 ? OPENS_NOT
				       : OPENS;
	}
	if (bytes[0] != '*' || !is_text(word_at(bytes), o->len))
		return OPENS_NOT;

	u32 second = redis_short_line(bytes, 0, '*'),
	    name = second ? redis_short_line(bytes, second, '$') : 0;

	if (name && (u8)((bytes[BOUND(name, 31)] | 0x20) - 'a') < 26)
		return OPENS;
	// The shortest command has 13 bytes, and the name of any other has started by then.
	return o->len < 13 ? OPENS_PERHAPS : OPENS_NOT;
}

// Whether a word, with its line end, is one of the six that subscribe and unsubscribe.
INLINE bool redis_is_subscription(const u8 *word, u32 len)
{
	return len >= 11 && len <= 14 && STARTS_WITH_FOLDED(word + BOUND(len - 11, 3), "subscribe\r\n");
}

// Starts on a string of len bytes, whose first are gathered.
INLINE enum framed redis_gather_word(struct framing *f, struct redis_stream *s, u32 len)
{
	u32 word = min(len + 2, REDIS_WORD_KEPT);

	s->rest = len + 2 - word;
	return gather(f, REDIS_WORD, word);
}

INLINE enum framed redis_end_argument(struct conn *conn, struct framing *f, struct redis_stream *s)
{
	s->passed++;
	if (--s->left)
		return gather_line(f, REDIS_LINE);
	if (s->subscription) {
		if (conn->asked - conn->answered >= MAX_PENDING)
			return FRAMING_LOST;
		*pending_request(conn, conn->asked) = min(f->detail, REDIS_MAX_CONFIRMATIONS) ?: 1;
	}
	f->key = conn->asked;
	end_message(f, s->login ? MESSAGE_REQUEST | MESSAGE_LOGS_IN : MESSAGE_REQUEST);
	return gather_line(f, REDIS_FIRST_LINE);
}

INLINE enum framed redis_request(struct conn *conn, struct framing *f)
{
	struct redis_stream *s = STREAM_STATE(struct redis_stream, f);
	const u8 *text = f->gathered;

	if (f->phase == REDIS_START)
		return gather_line(f, REDIS_FIRST_LINE);
	if (f->phase == REDIS_WORD) {
		// After these, replies no longer pair with commands.
		if (s->passed ? s->client && STARTS_WITH_FOLDED(text, "reply\r\n")
			      : STARTS_WITH_FOLDED(text, "replconf\r\n") ||
					STARTS_WITH_FOLDED(text, "psync\r\n") ||
					STARTS_WITH_FOLDED(text, "sync\r\n") ||
					STARTS_WITH_FOLDED(text, "monitor\r\n"))
			return FRAMING_ENDS;
		if (!s->passed) {
			s->subscription = redis_is_subscription(text, f->have);
			s->client = STARTS_WITH_FOLDED(text, "client\r\n");
			s->login =
				STARTS_WITH_FOLDED(text, "hello\r\n") || STARTS_WITH_FOLDED(text, "auth\r\n");
		}
		keep_gathered(f);
		pass(f, s->rest, 0);
		return redis_end_argument(conn, f, s);
	}

	int len = redis_length(text);

	if (f->phase == REDIS_LINE) {
		if (text[0] != '$' || len < 0)
			return FRAMING_LOST;
		if (s->passed < 2) {
			keep_gathered(f);
			return redis_gather_word(f, s, len);
		}
		pass(f, len + 2ULL, 0);
		return redis_end_argument(conn, f, s);
	}

	*s = (struct redis_stream){ .left = 1 };
	f->detail = 0;
	if (is_line_end(text[0]) || (text[0] == '*' && (len == 0 || len == -1))) {
		end_message(f, MESSAGE_PASSES);
		return gather_line(f, REDIS_FIRST_LINE);
	}
	if (text[0] == '*' && len > 0) {
		s->left = len;
		f->detail = len - 1;
		return gather_line(f, REDIS_LINE);
	}
	// An inline command is a line of words.
	if ((u8)((text[0] | 0x20) - 'a') >= 26)
		return FRAMING_LOST;
	keep_gathered(f);
	return redis_end_argument(conn, f, s);
}

INLINE enum framed redis_end_element(struct conn *conn, struct framing *f, struct redis_stream *s)
{
	s->passed++;
	if (s->left)
		return gather_line(f, REDIS_LINE);

	u8 *due = pending_request(conn, conn->answered);

	if (conn->asked == conn->answered || (s->subscription ? *due != 1 : s->pushed)) {
		if (s->subscription && *due)
			--*due;
		end_message(f, s->subscription || s->pushed ? MESSAGE_PASSES : MESSAGE_STRAYS);
	} else {
		if (*due)
			*due = 0;
		f->detail = s->passed > 1;
		end_message(f, MESSAGE_RESPONSE);
	}
	return gather_line(f, REDIS_FIRST_LINE);
}

// Takes the first word of an aggregate, which may show that it is no ordinary reply.
INLINE void redis_classify(struct conn *conn, struct framing *f, struct redis_stream *s)
{
	struct redis_conn *c = CONN_STATE(struct redis_conn, conn);
	const u8 *word = f->gathered;

	if (!s->pushed && !c->subscribed && conn->asked != conn->answered &&
	    !*pending_request(conn, conn->answered))
		return;
	s->subscription = redis_is_subscription(word, f->have);
	if (!s->pushed && (STARTS_WITH(word, "message\r\n") || STARTS_WITH(word + 1, "message\r\n")))
		s->pushed = c->subscribed = true;
}

INLINE enum framed redis_reply(struct conn *conn, struct framing *f)
{
	struct redis_stream *s = STREAM_STATE(struct redis_stream, f);
	const u8 *text = f->gathered;

	if (f->phase == REDIS_START)
		return gather_line(f, REDIS_FIRST_LINE);
	if (f->phase == REDIS_WORD) {
		redis_classify(conn, f, s);
		pass(f, s->rest, 0);
		return redis_end_element(conn, f, s);
	}

	int len = redis_length(text);

	if (f->phase == REDIS_FIRST_LINE)
		*s = (struct redis_stream){ .left = 1 };
	f->key = conn->answered;
	s->left--;
	switch (text[0]) {
	case '|':
		// An attribute comes before the element that it describes.
		s->left++;
		__attribute__((fallthrough));
	case '%':
		if (len < 0)
			return FRAMING_LOST;
		s->left += 2ULL * len;
		break;
	case '>':
		s->pushed = true;
		__attribute__((fallthrough));
	case '*':
	case '~':
		if (len < -1)
			return FRAMING_LOST;
		s->left += len < 0 ? 0 : len;
		break;
	case '$':
	case '=':
	case '!':
		if (len < -1)
			return FRAMING_LOST;
		if (len < 0)
			break;
		if (text[0] == '$' && s->passed == 1 && len >= 7 && len <= 12)
			return redis_gather_word(f, s, len);
		pass(f, len + 2ULL, text[0] == '!' && !f->kept ? REDIS_WORD_KEPT : 0);
		break;
	case '-':
		if (!f->kept)
			keep_gathered(f);
		break;
	case ':':
		// The last element of a confirmation is the number of subscriptions.
		if (s->subscription && !s->pushed)
			CONN_STATE(struct redis_conn, conn)->subscribed = len != 0;
		break;
	case '+':
	case '_':
	case '#':
	case ',':
	case '(':
		break;
	default:
		return FRAMING_LOST;
	}
	return redis_end_element(conn, f, s);
}

#endif

REGISTER_FRAMER(1, redis, CLIENTS)
