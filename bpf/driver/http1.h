// Carries out what the parser of HTTP/1 asks for.
#pragma once

#include "driver/requests.h"
#include "protocols/http1.h"

// Called once an HTTP/1 request's head has passed, with its PENDING_ bits. Returns false if it could not be
// followed.
INLINE bool begin_request(u32 slot, struct work *w, struct conn *conn, u8 traits)
{
	w->stream.in_head = false;
	w->stream_id = 0;
	if (conn->asked - conn->answered >= MAX_PENDING) {
		count(LOST_FRAMING);
		return false;
	}
	place_request(slot, w, conn, PROTOCOL_HTTP);

	// Of pipelined requests it is unknown which one a call is made for.
	request_conn(conn)->serving = false;
	barrier();
	request_conn(conn)->context = w->event.context;
	if (!is_pipelined(w, conn)) {
		conn->pid = w->pid;
		if (conn->role == ROLE_SERVER) {
			start_serving(slot, w, conn);
			request_conn(conn)->service = request_work(w)->service;
			start_thread_clock(conn);
			request_conn(conn)->serving = true;
		}
	}

	send_head(w, conn, EVENT_REQUEST, true);
	if (head_of(w)->lost) {
		count(LOST_RING_FULL);
		traits |= PENDING_LOST;
	}
	*pending_request(conn, conn->asked) = traits;
	request_conn(conn)->head_open = false;
	barrier();
	conn->asked++;
	return true;
}

// The pending requests are ended once the steps are over, where the verifier's call stack has room.
INLINE enum step abandon(struct work *w, struct conn *conn)
{
	stop_framing(conn, MODE_IGNORED);
	w->stream.discarding = true;
	return STEP_ENDS;
}

INLINE enum step on_request_head(u32 slot, struct work *w, struct conn *conn)
{
	const struct http1 *h = http1_of(w);

	if (head_of(w)->fields.seen || head_of(w)->fields.carried)
		end_fields(slot);
	note_doubt(slot, w, conn);
	if (!begin_request(slot, w, conn, h->traits)) {
		protocol_conn(conn)->overflowed = true;
		count(FAULT_FRAMING);
		return abandon(w, conn);
	}
	if (conn->role == ROLE_CLIENT)
		plan_carrier(slot, protocol_work(w)->blank_line, !(h->seen & SEEN_SIGNATURE));
	if (http1_is_ambiguous(h)) {
		inject_conn(conn)->no_injection = true;
		inject_conn(conn)->wants_header = false;
	}
	return http1_begin_request_body(w, conn);
}

INLINE enum step on_response_end(struct work *w, struct conn *conn)
{
	u8 traits = *pending_request(conn, conn->answered);

	if (request_conn(conn)->serving)
		release_carried(&request_conn(conn)->context);
	answer(w->sk, conn, w->now, &w->response);
	if (http1_stays_framed(conn, traits))
		return STEP_ON;
	stop_framing(conn, MODE_SEEKING);
	return stop_parsing(w);
}

// The parser is inline, so a usual message takes one call and one lookup of the connection.
GLOBAL int drive_http1(u32 slot)
{
	struct work *w = find_work(slot);
	struct conn *conn = w ? find_conn(w->sk) : NULL;

	if (!conn)
		return STEP_STOP;

	enum step next = http1_step_lines(slot, w, conn);

	// A plan is for the latest request. Bytes inserted into the one before would also move this one.
	if (w->is_request && w->stream.in_head)
		inject_conn(conn)->plan.kind = PLAN_NONE;
	if (next == STEP_SWITCHES) {
		answer_request(w->sk, w->now);
		if (!protocol_conn(conn)->offers_h2c || http1_of(w)->needs_lf ||
		    conn->asked != conn->answered)
			return abandon(w, conn);
		stop_injecting(conn);
		inject_conn(conn)->no_injection = true;
		http2_begin_at_upgrade(w, conn);
		return STEP_ON;
	}
	if (next == STEP_REQUEST)
		next = on_request_head(slot, w, conn);
	if (next != STEP_ON || w->stream.is_http2)
		return next;
	next = http1_step_body(slot, w, conn);
	if (next == STEP_RESPONSE)
		next = on_response_end(w, conn);
	return next == STEP_ON && is_drained(w) ? STEP_STOP : next;
}
