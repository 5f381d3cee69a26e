// Drives the framers of the protocols other than HTTP.
//
// The agent pairs requests with replies, so any number may be pending. A call whose event is lost is counted
// here. Once the agent has a call, that counts it.
#pragma once

#include "driver/framers.h"
#include "driver/requests.h"
#include "protocols/messages.h"

// One operation gets 256 * BATCHES * BATCH steps, of about one gathering each.
#define BATCHES 64
#define BATCH 32

// Called as a client asks with no answer due, and as it gets the last one that was due. A multiplexer has a
// reader of its own.
GLOBAL int note_user(u32 slot)
{
	struct work *w = find_work(slot);
	struct conn *conn = w ? find_conn(w->sk) : NULL;

	if (!conn)
		return 0;

	struct sharing *s = &request_conn(conn)->sharing;
	struct runtime *runtime = current_runtime(w->pid);
	u32 user = ASK(model_of(runtime), current_thread(), current, runtime, false);

	if (w->is_request) {
		s->asker = user;
		return 0;
	}
	if (s->asker == user) {
		s->strangers = 0;
		s->own_reads += s->own_reads < LENT;
		return 0;
	}

	// Any thread of a pool may be the reader, but a goroutine that reads only once has been started for
	// one call.
	u32 reader = ASK(model_of(runtime), 0, current, runtime, true);

	s->strangers = s->reader == reader ? min(s->strangers + 1, MAX_STRANGERS) : 1;
	s->reader = reader;
	return 0;
}

INLINE void place_call(u32 slot, struct work *w, struct conn *conn, bool asks)
{
	w->stream_id = 0;
	// A link that goes by the connection alone is for the request that has an answer due, and of a
	// request that has none it is unknown how long it is served. So such a one counts as pipelined.
	bool unlinked = !asks && !request_conn(conn)->clients_only;

	conn->asked += unlinked;
	place_request(slot, w, conn, PROTOCOL_TCP);
	conn->asked -= unlinked;
	request_conn(conn)->round_calls += request_conn(conn)->round_calls < MAX_ROUND_CALLS;
	conn->pid = w->pid;
	request_conn(conn)->serving = false;
	barrier();
	if (!asks) {
		framing_of(w)->unanswered_at = w->now;
		return;
	}
	request_conn(conn)->context = w->event.context;
	// A server that has read one of those together with this request has yet to work on both.
	if (conn->role == ROLE_SERVER && !is_pipelined(w, conn) &&
	    framing_of(w)->unanswered_at != (u32)w->now) {
		// The request before may have been answered just as one without an answer was placed.
		stop_serving(w->sk);
		start_serving(slot, w, conn);
		request_conn(conn)->service = request_work(w)->service;
		request_conn(conn)->serving = true;
	}
}

INLINE void place_delivery(u32 slot, struct work *w)
{
	describe_ends(w, ROLE_CLIENT, PROTOCOL_TCP);
	found_of(w)->source = SOURCE_NONE;
	start_span(&w->event.context, found_of(w), random_of(slot, w));
	sample(&w->event.context, w->pid, NULL);
	w->event.doubt.flags = w->event.connect_us = 0;
}

// Ends the message if that is due, and otherwise sends a part of it.
GLOBAL int report_message(u32 slot)
{
	struct work *w = find_work(slot);
	struct conn *conn = w ? find_conn(w->sk) : NULL;

	if (!conn || !conn->protocol)
		return STEP_STOP;

	struct framing *f = framing_of(w);
	enum ending ending = f->ending;

	if (!ending || f->remaining) {
		send_message(slot, EVENT_MESSAGE_PART);
		return STEP_ON;
	}
	if (conn->role == ROLE_CLIENT) {
		u32 due = conn->asked - conn->answered;

		if (!due)
			request_conn(conn)->sharing.waiting = 0;
		if (ending & (due == 0 ? MESSAGE_ASKS : due == 1 ? MESSAGE_ANSWERS : 0))
			note_user(slot);
	}
	if (ending & MESSAGE_CALLS) {
		place_call(slot, w, conn, ending & MESSAGE_ASKS);
		if ((ending & MESSAGE_LOGS_IN) && protocol_conn(conn)->opened_at)
			head_of(w)->time = protocol_conn(conn)->opened_at;
		protocol_conn(conn)->opened_at = 0;
		note_doubt(slot, w, conn);
		if (!send_message(slot, EVENT_MESSAGE_CALL))
			count(LOST_RING_FULL);
	} else if (ending & MESSAGE_DELIVERS) {
		place_delivery(slot, w);
		if (!send_message(slot, EVENT_MESSAGE_CALL))
			count(LOST_RING_FULL);
	} else if (ending & MESSAGE_REPORTS) {
		send_message(slot, EVENT_MESSAGE);
	}
	if (conn->in_doubt &&
	    ((ending & MESSAGE_STRAYS) || ((ending & MESSAGE_ANSWERS) && conn->asked == conn->answered)))
		report_position(w->sk, 0);
	barrier();
	if (ending & MESSAGE_ASKS) {
		conn->asked++;
		request_conn(conn)->round_calls = 0;
	}
	if ((ending & MESSAGE_REQUEST) == MESSAGE_REQUEST && conn->role == ROLE_CLIENT &&
	    !request_conn(conn)->clients_only)
		plan_carrier(slot, 0, false);
	if ((ending & MESSAGE_ANSWERS) && conn->asked != conn->answered) {
		if (conn->role == ROLE_SERVER && conn->asked == conn->answered + 1) {
			stop_serving(w->sk);
			release_carried(&request_conn(conn)->context);
		}
		conn->answered++;
	}
	f->ending = f->kept = f->unsent = 0;
	f->in_message = f->parts_sent = f->part_lost = false;
	return STEP_ON;
}

// Stops following a connection, for good or until TLS shows its plaintext.
GLOBAL int leave_messages(u64 sk, u32 encrypts)
{
	struct conn *conn = find_conn(sk);

	if (!conn)
		return 0;
	stop_framing(conn, MODE_IGNORED);
	if (conn->in_doubt)
		report_position(sk, CAUSE_FRAMING_LOST);
	if (encrypts && conn->asked == conn->answered)
		conn->protocol = 0;
	else
		end_messages(sk, CAUSE_FRAMING_LOST, LOST_FRAMING);
	return 0;
}

// Does what the framer has asked for and, once that is done, calls it again.
GLOBAL int message_step(u32 slot, u32 protocol)
{
	struct work *w = find_work(slot);

	if (!w)
		return STEP_STOP;

	struct framing *f = framing_of(w);

	if (f->remaining && f->unsent < MAX_UNSENT) {
		enum step next = pass_step(slot);

		if (next == STEP_FIELD_PART || f->remaining)
			return next;
	}
	if (f->in_header && !f->remaining) {
		extend_line(&f->line, (const u8 *)"\n", 1);
		f->in_header = false;
		return STEP_FIELD;
	}
	if (f->ending == MESSAGE_PASSES && !f->kept && !f->remaining) {
		f->ending = 0;
		f->in_message = false;
	}
	if ((f->ending & MESSAGE_CALLS) && !f->remaining && head_of(w)->fields.seen)
		return STEP_FIELDS_END;
	if (f->ending || f->unsent > MAX_UNSENT - GATHERED)
		return STEP_REPORT;
	if (f->stop_mask || f->have < f->want) {
		if (w->at == w->end)
			return refill_window(slot, WINDOW);
		if (!gather_step(slot))
			return STEP_ON;
	}

	f->slot = slot;

	enum framed framed = call_framer(slot, protocol);

	if (framed != FRAMED)
		return framed == FRAMING_LOST	    ? STEP_LOST
		       : framed == FRAMING_ENCRYPTS ? STEP_ENCRYPTS
						    : STEP_ENDS;
	if (f->keeps_gathered && f->kept + f->keeps_gathered <= MAX_KEPT) {
		bpf_probe_read_kernel(kept_at(w, f->unsent), GATHERED, f->gathered);
		f->unsent += f->keeps_gathered;
		f->kept += f->keeps_gathered;
	}
	f->keeps_gathered = 0;
	return STEP_ON;
}

// Carries out what a step has asked for, and returns what comes next.
INLINE enum step act_on_message(u32 slot, struct work *w, enum step action)
{
	switch (action) {
	case STEP_FIELD_PART:
		carry_field(slot, protocol_work(w)->field_at, protocol_work(w)->field_len, 0);
		return STEP_ON;
	case STEP_FIELD:
		take_field(slot);
		return STEP_ON;
	case STEP_FIELDS_END:
		end_fields(slot);
		__attribute__((fallthrough));
	case STEP_REPORT:
		return report_message(slot);
	default:
		return action;
	}
}

GLOBAL int message_batch(u32 slot, u32 protocol)
{
	struct work *w = find_work(slot);
	enum step next = STEP_ON;

	if (!w)
		return STEP_STOP;
#pragma nounroll
	for (u32 i = 0; i < BATCH && next == STEP_ON; i++) {
		next = message_step(slot, protocol);
		if (next != STEP_ON)
			next = act_on_message(slot, w, next);
	}
	return next;
}

GLOBAL int run_messages(u32 slot, u32 protocol)
{
	struct work *w = find_work(slot);
	enum step next = STEP_ON;

	if (!w)
		return STEP_STOP;
#pragma nounroll
	for (u32 i = 0; i < BATCHES && next == STEP_ON; i++)
		next = message_batch(slot, protocol);
	if (next == STEP_STOP && framing_of(w)->unsent)
		report_message(slot);
	return next;
}
