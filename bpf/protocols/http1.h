// Follows HTTP/1 messages through a stream that may be cut anywhere. Bodies are counted off, not parsed.
#pragma once

#include "conn/position.h"
#include "protocols/http1_scan.h"
#include "protocols/http2.h"
#include "protocols/preamble.h"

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

// There is room for one size only, so pipelined requests have none.
INLINE void note_request_size(struct conn *conn, u64 size)
{
	if (conn->asked - conn->answered == 1)
		request_conn(conn)->request_size = size + 1;
}

INLINE enum step http1_end_message(struct work *w, struct conn *conn)
{
	u64 size = http1_of(w)->body_size;

	http1_reset(http1_of(w));
	if (w->is_request) {
		note_request_size(conn, size);
		protocol_conn(conn)->body_open = false;
		return STEP_ON;
	}
	request_conn(conn)->response_size = size + 1;
	return STEP_RESPONSE;
}

// Called once a request with these PENDING_ bits has been answered. Returns whether it is known where the
// next one starts.
INLINE bool http1_stays_framed(struct conn *conn, u8 traits)
{
	if (conn->asked != conn->answered)
		return true;
	protocol_conn(conn)->upgrading = false;
	if (protocol_conn(conn)->requests_skipped) {
		count(FAULT_FRAMING);
		return false;
	}
	// A client that was never told to continue may or may not send its body.
	return !((traits & PENDING_EXPECTS) && protocol_conn(conn)->body_open);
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

// Whether, after this request, the two ends may not agree on where the next one starts. They do after an
// upgrade that is refused, and nothing is taken for a request until then.
INLINE bool http1_is_ambiguous(const struct http1 *h)
{
	return (h->traits & PENDING_CONNECT) || ((h->seen & SEEN_ENCODING) && (h->seen & SEEN_LENGTH));
}

// Goes on after STEP_REQUEST, once the request is pending.
INLINE enum step http1_begin_request_body(struct work *w, struct conn *conn)
{
	struct http1 *h = http1_of(w);
	bool unframed = h->seen & SEEN_ENCODING ? !(h->seen & SEEN_CHUNKED) : h->seen & SEEN_BAD_LENGTH;

	if (h->traits & (PENDING_UPGRADE | PENDING_CONNECT)) {
		protocol_conn(conn)->upgrading = true;
		protocol_conn(conn)->offers_h2c = h->seen & SEEN_H2C;
	}
	protocol_conn(conn)->body_open = true;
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

	struct http1 *h = http1_of(w);
	u8 *traits = pending_request(conn, conn->answered);
	bool tunnel = (*traits & PENDING_CONNECT) && h->status / 100 == 2;

	if (h->status == 101 || tunnel) {
		struct process *process = tunnel && conn->role == ROLE_SERVER ? find_process(w->pid) : NULL;

		if (process)
			process->tunnels = true;
		return STEP_SWITCHES;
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
		request_conn(conn)->until_close = true;
		return stop_parsing(w);
	}
	return (h->seen & (SEEN_BAD_LENGTH | SEEN_CHUNKED)) == SEEN_BAD_LENGTH ? STEP_LOST : begin_body(h);
}

INLINE enum step end_start_line(u32 slot, struct work *w, struct conn *conn)
{
	struct http1 *h = http1_of(w);

	if (!w->is_request) {
		h->status = parse_status_line(h);
		if (!h->status || conn->asked == conn->answered)
			return STEP_LOST;
		if (h->status >= 200 || h->status == 101) {
			request_conn(conn)->status = h->status;
			request_conn(conn)->first_byte = w->now;
		}
		h->phase = HTTP1_HEADERS;
		return STEP_ON;
	}

	// A load balancer's PROXY protocol line.
	if (w->seeking &&
	    (STARTS_WITH(h->line.text, "PROXY TCP") || STARTS_WITH(h->line.text, "PROXY UNKNOWN"))) {
		report_preamble(slot, w->head_from);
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
		conn->failed_openings = 0;
		pick_up(conn);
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
	struct http1 *h = http1_of(w);
	const u8 *text = window_at(w, w->at);

	protocol_work(w)->blank_line = parse_position(w);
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
		return w->is_request ? STEP_REQUEST : end_response_head(slot, w, conn);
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
	struct http1 *h = http1_of(w);
	bool request_line = h->phase == HTTP1_START_LINE && w->is_request;

	if (h->phase == HTTP1_CHUNK_END)
		return STEP_LOST;
	if (request_line && !h->line.len) {
		// What follows a request to change protocols is not known to be HTTP until that is refused.
		if (protocol_conn(conn)->upgrading)
			return STEP_LOST;
		begin_head(w);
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
	struct http1 *h = http1_of(w);
	u8 first = *window_at(w, w->at);

	// No frame is long enough to start with anything else, and no request starts so.
	if (w->seeking && !first && !h->line.len && !w->at)
		return http2_begin_at_frame(slot) ? STEP_ON : STEP_LOST;
	if (w->seeking && first == '\r' && !h->line.len && pass_binary_preamble(slot))
		return STEP_ON;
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

// This and the next go as far through one message as they can without a loop, which for most is all the way.
INLINE enum step http1_step_lines(u32 slot, struct work *w, struct conn *conn)
{
	const struct http1 *h = http1_of(w);

	if (in_body(h))
		return STEP_ON;
	if (w->at == w->end) {
		enum step next = refill_in_head(slot, w, h->phase > HTTP1_BODY ? SMALL_WINDOW : WINDOW);

		if (next != STEP_ON)
			return next == STEP_STOP ? STEP_STOP : STEP_LOST;
	}
	return w->at == w->end ? STEP_ON : take_lines(slot, w, conn);
}

INLINE enum step http1_step_body(u32 slot, struct work *w, struct conn *conn)
{
	struct http1 *h = http1_of(w);

	if (!in_body(h))
		return STEP_ON;

	enum step next = h->remaining ? pass_body(slot, w, &h->remaining) : STEP_ON;

	if (h->remaining)
		return next;
	if (h->phase == HTTP1_BODY)
		return http1_end_message(w, conn);
	h->phase = HTTP1_CHUNK_END;
	return STEP_ON;
}
