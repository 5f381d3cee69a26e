// Runs a connection's parser over an operation's bytes.
#pragma once

#include "driver/http1.h"
#include "driver/http2.h"
#include "driver/messages.h"
#include "driver/recognise.h"
#include "protocols/tally.h"

// One operation gets STEPS * STEPS steps, each of which takes a line or more.
#define STEPS 256

GLOBAL int run_steps(u32 slot)
{
	struct work *w = find_work(slot);
	enum step next = STEP_ON;

	if (!w)
		return STEP_STOP;
#pragma nounroll
	for (u32 i = 0; i < STEPS && next == STEP_ON; i++) {
		next = w->stream.is_http2 ? http2_step(slot) : drive_http1(slot);
		if (next == STEP_FRAME_PART)
			next = drive_http2(slot);
	}
	return next;
}

INLINE void give_up(struct work *w, struct conn *conn)
{
	w->stream.discarding = true;
	w->stream.in_head = false;
	if (w->seeking) {
		if (conn->mode == MODE_SEEKING)
			rule_out_http(conn);
	} else if (!w->stream.is_http2 && !conn->protocol && w->is_request && conn->asked != conn->answered) {
		// The responses to earlier requests can still be followed.
		protocol_conn(conn)->requests_skipped = true;
	} else {
		lose_framing(w->sk);
	}
}

INLINE union parser *parser_in(const struct conn *conn, enum direction direction)
{
	return &protocol_conn(conn)->parsers[BOUND(direction, 1)];
}

INLINE struct head *head_in(const struct conn *conn, enum direction direction)
{
	return &request_conn(conn)->heads[BOUND(direction, 1)];
}

// Brings a stream up to date with the connection's mode. Returns whether its next bytes are to be parsed.
INLINE bool prepare_stream(struct conn *conn, struct stream *s, enum direction direction)
{
	bool reversed = conn->last_direction != direction;
	union parser *parser = parser_in(conn, direction);

	conn->last_direction = direction;
	if (conn->is_http2) {
		if (!s->is_http2)
			http2_reset(s, &parser->http2);
		return conn->mode == MODE_FRAMED && !s->discarding;
	}
	if (conn->protocol) {
		if (s->epoch != conn->epoch) {
			s->epoch = conn->epoch;
			parser->messages = (struct framing){};
			s->is_http2 = s->in_head = s->discarding = false;
		}
		return conn->mode == MODE_FRAMED && !s->discarding;
	}
	if (s->epoch != conn->epoch || s->is_http2) {
		s->epoch = conn->epoch;
		s->is_http2 = false;
		s->discarding = conn->mode != MODE_FRAMED;
		s->in_head = parser->http1.needs_lf = false;
		http1_reset(&parser->http1);
	}
	if (conn->mode == MODE_SEEKING && reversed && s->discarding && !s->ahead) {
		s->discarding = parser->http1.needs_lf = false;
		http1_reset(&parser->http1);
	}
	return !s->discarding && conn->mode != MODE_IGNORED;
}

// Whether an HTTP/1 stream is in neither a head nor a line.
INLINE bool at_rest(const struct stream *s, const union parser *parser)
{
	return !s->in_head && !parser->line.len;
}

// Copies all that matters of a parser at rest, which is a small part of it.
INLINE void copy_resting(union parser *to, const union parser *from)
{
	const u32 start = offsetof(struct line, len);

	__builtin_memcpy(__builtin_assume_aligned((void *)to + start, 8),
			 __builtin_assume_aligned((void *)from + start, 8), sizeof(struct http1) - start);
}

// The steps work on a copy of their direction's state, so that most need no lookup of the connection.
INLINE void load_stream(struct work *w, const struct conn *conn, const struct stream *s)
{
	const union parser *parser = parser_in(conn, w->direction);

	w->stream = *s;
	if (w->is_http1 && at_rest(s, parser)) {
		copy_resting(&protocol_work(w)->parser, parser);
	} else {
		protocol_work(w)->parser = *parser;
		*head_of(w) = *head_in(conn, w->direction);
	}
}

INLINE void store_stream(const struct work *w, struct conn *conn, struct stream *s)
{
	const union parser *parser = &protocol_work(w)->parser;

	if (w->is_http1 && at_rest(&w->stream, parser)) {
		copy_resting(parser_in(conn, w->direction), parser);
	} else {
		*parser_in(conn, w->direction) = *parser;
		*head_in(conn, w->direction) = *head_of(w);
	}
	*s = w->stream;
}

// Parses the bytes that work describes, the first of which has the given position.
INLINE void parse(u32 slot, struct work *w, struct conn *conn, struct stream *s, u32 position)
{
	u32 replayed = 0;

	if (conn->mode == MODE_SEEKING &&
	    (conn->last_direction != w->direction ? !s->ahead : conn->undecided))
		replayed = recognise_messages(slot, position);

	u8 protocol = conn->protocol;
	bool is_request = conn->mode == MODE_SEEKING || !conn->role ||
			  (w->direction == DIR_IN) == (conn->role == ROLE_SERVER);

	if (!prepare_stream(conn, s, w->direction)) {
		s->touched = true;
		if (request_conn(conn)->until_close && !is_request)
			conn->last_time = w->now;
		return;
	}
	w->transport = conn->transport;
	w->is_request = is_request;
	w->seeking = conn->mode == MODE_SEEKING;
	w->first_buffer = w->cursor.base;
	w->position = position;
	w->at = w->head_from = 0;
	w->end = replayed;
	w->is_http1 = !w->seeking && !protocol && !s->is_http2;
	load_stream(w, conn, s);
	__builtin_memcpy(__builtin_assume_aligned(w->look_back, 8), __builtin_assume_aligned(s->look_back, 8),
			 LOOK_BACK);
	if (!is_request)
		conn->last_time = w->now;

	enum step next = protocol || w->stream.is_http2 ? STEP_ON : drive_http1(slot);

#pragma nounroll
	for (u32 i = 0; i < STEPS && next == STEP_ON; i++)
		next = protocol ? run_messages(slot, protocol) : run_steps(slot);
	if (protocol && (next == STEP_ENDS || next == STEP_ENCRYPTS)) {
		leave_messages(w->sk, next == STEP_ENCRYPTS);
	} else if (next == STEP_ENDS) {
		abort_requests(w->sk, conn, CAUSE_FRAMING_LOST, LOST_FRAMING);
		if (protocol_conn(conn)->overflowed)
			tally_requests(slot, TALLY_HTTP1, 0, LOST_FRAMING);
	} else if (next != STEP_STOP) {
		give_up(w, conn);
	}
	keep_look_back(w, w->stream.look_back);
	if (w->ahead && !w->stream.discarding)
		w->stream.ahead += parse_position(w) - position;
	w->stream.touched |= parse_position(w) != position || !w->ahead;
	store_stream(w, conn, s);
}
