// Follows HTTP/1 messages through a stream that may be cut anywhere. Bodies are counted off, never read.
#pragma once

#include "protocols/http1_scan.h"
#include "protocols/http2.h"

INLINE void http1_reset(struct http1 *h)
{
	h->phase = HTTP1_START_LINE;
	clear_line(&h->line);
	h->remaining = h->body_size = 0;
	h->seen = h->traits = 0;
}

INLINE enum step stop_parsing(struct work *w)
{
	w->stream.discarding = true;
	return STEP_STOP;
}

INLINE enum step abandon(struct work *w, struct conn *conn)
{
	set_mode(conn, MODE_IGNORED);
	w->stream.discarding = true;
	return STEP_ABANDONED;
}

// There is room for one size only, so pipelined requests have none.
INLINE void note_request_size(struct conn *conn, u64 size)
{
	if (conn->asked - conn->answered == 1)
		conn->request_size = size + 1;
}

INLINE enum step http1_end_message(struct work *w, struct conn *conn)
{
	u64 size = w->stream.http1.body_size;

	http1_reset(&w->stream.http1);
	if (w->is_request) {
		note_request_size(conn, size);
		conn->body_open = false;
		return STEP_ON;
	}
	conn->response_size = size + 1;
	if (conn->serving)
		release_carried(&conn->context);

	u8 traits = *pending_request(conn, conn->answered);

	answer(w->sk, conn, w->now, &w->response);
	if (conn->asked != conn->answered)
		return STEP_ON;
	conn->upgrading = false;
	// A client that was never told to continue may or may not send its body.
	if (conn->requests_skipped || ((traits & PENDING_EXPECTS) && conn->body_open)) {
		if (conn->requests_skipped)
			count(FAULT_FRAMING);
		set_mode(conn, MODE_SEEKING);
		return stop_parsing(w);
	}
	return STEP_ON;
}

// Makes the message end with what has passed.
INLINE enum step no_more_body(struct http1 *h)
{
	h->phase = HTTP1_BODY;
	h->remaining = 0;
	return STEP_ON;
}

INLINE enum step begin_body(struct http1 *h)
{
	h->body_size = h->seen & SEEN_CHUNKED ? 0 : h->remaining;
	h->phase = h->seen & SEEN_CHUNKED ? HTTP1_CHUNK_SIZE : HTTP1_BODY;
	return STEP_ON;
}

// blank_line is the position of the empty line that ends the head.
INLINE enum step end_request_head(u32 slot, struct work *w, struct conn *conn, u32 blank_line)
{
	struct http1 *h = &w->stream.http1;

	if (w->stream.fields.seen || w->stream.fields.carried)
		end_fields(slot);
	note_doubt(slot, w, conn);
	if (!begin_request(slot, w, conn, h->traits)) {
		conn->overflowed = true;
		count(FAULT_FRAMING);
		return abandon(w, conn);
	}

	bool unframed = h->seen & SEEN_ENCODING ? !(h->seen & SEEN_CHUNKED) : h->seen & SEEN_BAD_LENGTH;

	if (conn->role == ROLE_CLIENT)
		plan_carrier(slot, blank_line, !(h->seen & SEEN_SIGNATURE));
	if (h->traits & (PENDING_UPGRADE | PENDING_CONNECT))
		conn->upgrading = conn->no_injection = true;
	// The two ends may disagree on where this message ends.
	if ((h->seen & SEEN_ENCODING) && (h->seen & SEEN_LENGTH))
		conn->no_injection = true;
	conn->body_open = true;
	// The response may not wait for the body.
	if (!(h->seen & (SEEN_ENCODING | SEEN_BAD_LENGTH)))
		note_request_size(conn, h->remaining);
	return unframed ? STEP_LOST : begin_body(h);
}

INLINE enum step end_response_head(u32 slot, struct work *w, struct conn *conn)
{
	if (w->stream.in_head)
		report_head(slot, EVENT_RESPONSE_HEAD, true);
	w->stream.in_head = false;

	struct http1 *h = &w->stream.http1;
	u8 *traits = pending_request(conn, conn->answered);
	bool tunnel = (*traits & PENDING_CONNECT) && h->status / 100 == 2;

	if (h->status == 101 || tunnel) {
		struct process *process = tunnel && conn->role == ROLE_SERVER ? find_process(w->pid) : NULL;

		if (process)
			process->tunnels = true;
		answer_request(w->sk, w->now);
		return abandon(w, conn);
	}
	if (h->status < 200) {
		if (h->status == 100)
			*traits &= ~PENDING_EXPECTS;
		http1_reset(h);
		return STEP_ON;
	}
	if ((*traits & PENDING_NO_BODY) || h->status == 204 || h->status == 304)
		return no_more_body(h);
	if (h->seen & SEEN_ENCODING ? !(h->seen & SEEN_CHUNKED) : !(h->seen & SEEN_LENGTH)) {
		conn->until_close = true;
		return stop_parsing(w);
	}
	return (h->seen & (SEEN_BAD_LENGTH | SEEN_CHUNKED)) == SEEN_BAD_LENGTH ? STEP_LOST : begin_body(h);
}

INLINE enum step end_start_line(u32 slot, struct work *w, struct conn *conn)
{
	struct http1 *h = &w->stream.http1;

	if (!w->is_request) {
		h->status = parse_status_line(h);
		if (!h->status || conn->asked == conn->answered)
			return STEP_LOST;
		if (h->status >= 200 || h->status == 101) {
			conn->status = h->status;
			conn->first_byte = w->now;
		}
		h->phase = HTTP1_HEADERS;
		return STEP_ON;
	}

	// A load balancer's PROXY protocol line.
	if (w->seeking &&
	    (STARTS_WITH(h->line.text, "PROXY TCP") || STARTS_WITH(h->line.text, "PROXY UNKNOWN"))) {
		w->stream.in_head = false;
		return STEP_ON;
	}
	if (w->seeking && STARTS_WITH(h->line.text, "PRI * HTTP/2.0\r\n")) {
		http2_begin_at_preface(w, conn, h->line.len);
		return STEP_ON;
	}
	if (!(has_common_method(h->line.text) || starts_with_method(slot) == VERDICT_YES) ||
	    !ends_with_version(w))
		return STEP_LOST;
	if (w->seeking) {
		if (conn->mode != MODE_SEEKING || !(conn->proven || has_common_method(h->line.text)))
			return STEP_LOST;
		conn->role = w->direction == DIR_IN ? ROLE_SERVER : ROLE_CLIENT;
		conn->failed_turns = 0;
		pick_up(conn);
		set_mode(conn, MODE_FRAMED);
		w->stream.epoch = conn->epoch;
		w->seeking = false;
	}
	test_request_line(slot, &h->line);
	h->traits = STARTS_WITH(h->line.text, "HEAD ")	    ? PENDING_NO_BODY
		    : STARTS_WITH(h->line.text, "CONNECT ") ? PENDING_CONNECT
							    : 0;
	h->phase = HTTP1_HEADERS;
	return STEP_ON;
}

// An empty line is acted on at its first byte, the last place where a header can still be inserted.
INLINE enum step empty_line(u32 slot, struct work *w, struct conn *conn)
{
	struct http1 *h = &w->stream.http1;
	const u8 *text = window_at(w, w->at);
	u32 position = parse_position(w);

	w->at++;
	if (text[0] == '\r') {
		if (w->at == w->end)
			h->needs_lf = true;
		else if (text[1] == '\n')
			w->at++;
		else
			return STEP_LOST;
	}
	switch (h->phase) {
	case HTTP1_START_LINE:
		return STEP_ON;
	case HTTP1_HEADERS:
		return w->is_request ? end_request_head(slot, w, conn, position)
				     : end_response_head(slot, w, conn);
	case HTTP1_CHUNK_END:
		h->phase = HTTP1_CHUNK_SIZE;
		return STEP_ON;
	case HTTP1_TRAILERS:
		return no_more_body(h);
	default:
		return STEP_LOST;
	}
}

// Takes a line that is neither a header nor empty.
INLINE enum step take_other_line(u32 slot, struct work *w, struct conn *conn)
{
	struct http1 *h = &w->stream.http1;
	bool request_line = h->phase == HTTP1_START_LINE && w->is_request;

	if (h->phase == HTTP1_CHUNK_END)
		return STEP_LOST;
	if (request_line && !h->line.len) {
		// What follows a request to change protocols is not known to be HTTP until that is refused.
		if (conn->upgrading)
			return STEP_LOST;
		begin_head(w);
		// A plan is for the latest request. Bytes inserted into the one before would also move this
		// one.
		conn->plan.kind = PLAN_NONE;
	}
	if (h->phase == HTTP1_START_LINE && !w->is_request && !h->line.len && POLICY(response_heads))
		begin_response_head(w);
	if (!http1_take_line(slot))
		return w->is_request && h->phase == HTTP1_START_LINE && starts_with_method(slot) == VERDICT_NO
			       ? STEP_LOST
			       : STEP_ON;

	enum step next = STEP_ON;

	if (h->phase == HTTP1_START_LINE) {
		next = end_start_line(slot, w, conn);
		if (w->stream.is_http2)
			return next;
	} else if (h->phase == HTTP1_CHUNK_SIZE) {
		if (!parse_chunk_size(slot))
			return STEP_LOST;
		h->body_size += h->remaining;
		h->phase = h->remaining ? HTTP1_CHUNK_DATA : HTTP1_TRAILERS;
	}
	clear_line(&h->line);
	return next;
}

// Takes lines, up to the next empty one at most.
INLINE enum step take_lines(u32 slot, struct work *w, struct conn *conn)
{
	struct http1 *h = &w->stream.http1;
	u8 first = *window_at(w, w->at);

	// No frame is long enough to start with anything else, and no request starts so.
	if (w->seeking && !first && !h->line.len && !w->at)
		return http2_begin_at_frame(slot);
	if (h->needs_lf) {
		h->needs_lf = false;
		w->at++;
		return first == '\n' ? STEP_ON : STEP_LOST;
	}
	if (h->phase != HTTP1_HEADERS && !at_empty_line(w)) {
		enum step next = take_other_line(slot, w, conn);

		if (next != STEP_ON || w->stream.is_http2 || h->phase != HTTP1_HEADERS)
			return next;
	}
	if (h->phase == HTTP1_HEADERS)
		take_headers(slot, w);
	return at_empty_line(w) ? empty_line(slot, w, conn) : STEP_ON;
}

// A message with no more body ends at the CR of its empty line.
INLINE bool in_body(const struct http1 *h)
{
	return (h->phase == HTTP1_BODY || h->phase == HTTP1_CHUNK_DATA) && !(h->needs_lf && h->remaining);
}

INLINE enum step take_body(u32 slot, struct work *w, struct conn *conn)
{
	struct http1 *h = &w->stream.http1;
	enum step next = h->remaining ? skip_bytes(slot, w, &h->remaining) : STEP_ON;

	if (h->remaining)
		return next;
	if (h->phase == HTTP1_BODY)
		return http1_end_message(w, conn);
	h->phase = HTTP1_CHUNK_END;
	return STEP_ON;
}

// Goes as far through one message as it can without a loop, which for most is all the way.
GLOBAL int http1_step(u32 slot)
{
	struct work *w = find_work(slot);
	struct conn *conn = w ? find_conn(w->sk) : NULL;

	if (!conn)
		return STEP_STOP;

	struct http1 *h = &w->stream.http1;
	enum step next = STEP_ON;

	if (!in_body(h)) {
		if (w->at == w->end)
			next = refill_window(slot, h->phase > HTTP1_BODY ? SMALL_WINDOW : WINDOW);
		if (next == STEP_ON && w->at != w->end)
			next = take_lines(slot, w, conn);
		if (next != STEP_ON || w->stream.is_http2)
			return next;
	}
	if (in_body(h))
		next = take_body(slot, w, conn);
	return next == STEP_ON && is_drained(w) ? STEP_STOP : next;
}
