// Follows the messages of the protocols other than HTTP through a stream that may be cut anywhere, as their
// framers direct.
//
// The agent pairs requests with replies, so any number may be pending. A call whose event is lost is counted
// here. Once the agent has a call, that counts it.
#pragma once

#include "protocols/opening.h"

// One operation gets 256 * BATCHES * BATCH steps, of about one gathering each.
#define BATCHES 64
#define BATCH 32

// How many kept bytes one event can hold. The rest of a window is for the header, a path and a tracestate.
#define MAX_UNSENT (WINDOW - 128)

// Results besides those of enum step: report_message is due, or work.value bytes of a header lie at
// work.value_at.
#define STEP_REPORT 16
#define STEP_HEADER 17

INLINE struct message_event *message_event_of(struct work *w)
{
	return (struct message_event *)w->event_data;
}

INLINE u8 *kept_at(struct work *w, u32 index)
{
	return w->event_data + sizeof(struct message_event) + BOUND(index, WINDOW - 1);
}

INLINE void begin_message(struct work *w)
{
	w->stream.messages.in_message = true;
	if (!w->is_request)
		return;
	begin_head(w);
	w->stream.in_head = false;
}

// Sends the unsent bytes of the message. Returns whether all of it has reached the agent.
GLOBAL int send_message(u32 slot, u32 kind)
{
	struct work *w = find_work(slot);
	struct conn *conn = w ? find_conn(w->sk) : NULL;

	if (!conn)
		return false;

	struct framing *f = &w->stream.messages;
	struct message_event *event = message_event_of(w);
	bool *gap = w->is_request ? &conn->messages.gap[0] : &conn->messages.gap[1];
	u64 len = BOUND(f->unsent, 2 * WINDOW - 1);

	f->unsent = 0;
	if (f->part_lost || len > WINDOW)
		return false;
	event->traffic = (struct traffic_event){
		.kind = kind,
		.pid = w->pid,
		.time = w->now,
		.sk = w->sk,
		.generation = w->generation,
		.len = len,
	};
	add_tcp_facts(&event->traffic, w->transport);
	event->key = f->key;
	event->detail = f->detail;
	event->type = f->type;
	event->protocol = conn->messages.protocol;
	event->role = conn->role;
	event->reply = !w->is_request;
	event->first = !f->parts_sent;
	event->after_gap = *gap;
	event->alone = conn->asked == conn->answered;
	event->fresh = conn->proven && !conn->asked;

	bool sent;

	if (kind == EVENT_MESSAGE_CALL) {
		w->event.traffic = event->traffic;
		w->event.began = w->stream.head_time;
		w->event.endpoints.path_len = 0;
		if (w->transport == TRANSPORT_UNIX) {
			w->event.endpoints.path_len =
				unix_path(conn->role == ROLE_SERVER ? w->sk : unix_peer(w->sk),
					  (u8 *)(event + 1) + len);
			len += BOUND(w->event.endpoints.path_len, 127);
		}
		len += sizeof(*event);
		w->event.state_len = w->event.context.carried ? append_tracestate(w, len) : 0;
		sent = report_traffic(&w->event, sizeof(w->event) + len +
							 BOUND(w->event.state_len, 2 * MAX_TRACESTATE - 1));
	} else {
		sent = report_traffic(event, sizeof(*event) + len);
	}
	f->parts_sent = true;
	f->part_lost = *gap = !sent;
	return sent;
}

INLINE void place_call(u32 slot, struct work *w, struct conn *conn, bool asks)
{
	w->stream_id = 0;
	if (w->stream.fields.seen)
		end_fields(slot);
	// A link that goes by the connection alone is for the request that has an answer due, and of a
	// request that has none it is unknown how long it is served. So such a one counts as pipelined.
	conn->asked += !asks;
	place_request(slot, w, conn, PROTOCOL_TCP);
	conn->asked -= !asks;
	conn->pid = w->pid;
	conn->serving = false;
	barrier();
	if (!asks) {
		w->stream.messages.unanswered_at = w->now;
		return;
	}
	conn->context = w->event.context;
	// A server that has read one of those together with this request has yet to work on both.
	if (conn->role == ROLE_SERVER && !is_pipelined(w, conn) &&
	    w->stream.messages.unanswered_at != (u32)w->now) {
		// The request before may have been answered just as one without an answer was placed.
		stop_serving(w->sk);
		start_serving(slot, w, conn);
		conn->service = w->service;
		conn->serving = true;
	}
}

// Ends the message if that is due, and otherwise sends a part of it.
GLOBAL int report_message(u32 slot)
{
	struct work *w = find_work(slot);
	struct conn *conn = w ? find_conn(w->sk) : NULL;

	if (!conn || !conn->messages.protocol)
		return STEP_STOP;

	struct framing *f = &w->stream.messages;
	enum ending ending = f->ending;

	if (!ending || f->remaining) {
		send_message(slot, EVENT_MESSAGE_PART);
		return STEP_ON;
	}
	if (conn->role == ROLE_CLIENT) {
		u32 due = conn->asked - conn->answered;

		if (!due)
			conn->messages.sharing.waiting = 0;
		if (ending & (due == 0 ? MESSAGE_ASKS : due == 1 ? MESSAGE_ANSWERS : 0))
			note_user(slot);
	}
	if (ending & MESSAGE_CALLS) {
		place_call(slot, w, conn, ending & MESSAGE_ASKS);
		if ((ending & MESSAGE_LOGS_IN) && conn->messages.opened_at)
			w->stream.head_time = conn->messages.opened_at;
		conn->messages.opened_at = 0;
		note_doubt(slot, w, conn);
		if (!send_message(slot, EVENT_MESSAGE_CALL))
			count(LOST_RING_FULL);
	} else if (ending & MESSAGE_REPORTS) {
		send_message(slot, EVENT_MESSAGE);
	}
	if (conn->in_doubt &&
	    ((ending & MESSAGE_STRAYS) || ((ending & MESSAGE_ANSWERS) && conn->asked == conn->answered)))
		report_position(w->sk, 0);
	barrier();
	if (ending & MESSAGE_ASKS)
		conn->asked++;
	if ((ending & MESSAGE_REQUEST) == MESSAGE_REQUEST && conn->role == ROLE_CLIENT &&
	    !conn->messages.clients_only)
		plan_carrier(slot, 0, false);
	if ((ending & MESSAGE_ANSWERS) && conn->asked != conn->answered) {
		if (conn->role == ROLE_SERVER && conn->asked == conn->answered + 1) {
			stop_serving(w->sk);
			release_carried(&conn->context);
		}
		conn->answered++;
	}
	f->ending = f->kept = f->unsent = 0;
	f->in_message = f->parts_sent = f->part_lost = false;
	return STEP_ON;
}

// Passes over bytes, or keeps them.
GLOBAL int pass_step(u32 slot)
{
	struct work *w = find_work(slot);

	if (!w)
		return STEP_STOP;

	struct framing *f = &w->stream.messages;

	u32 keep = min(f->keep, MAX_KEPT - f->kept);

	if (!keep && !f->in_header)
		return skip_bytes(slot, w, &f->remaining);
	if (w->at == w->end)
		return refill_window(slot, WINDOW);

	const u8 *text = w->window + BOUND(w->at, WINDOW - 1);
	u64 len = BOUND(min(w->end - w->at, keep ? min(keep, MAX_UNSENT - f->unsent) : f->remaining),
			2 * WINDOW - 1);

	if (len > WINDOW)
		return STEP_LOST;
	if (keep) {
		bpf_probe_read_kernel(kept_at(w, f->unsent), len, text);
		f->keep -= len;
		f->unsent += len;
		f->kept += len;
	}
	w->at += len;
	f->remaining -= len;
	if (!f->in_header)
		return STEP_ON;
	extend_line(&f->line, text, len);
	w->value_at = address_of(text);
	w->value = len;
	return STEP_HEADER;
}

// Takes from the window what the framer waits for. Returns whether that is complete.
GLOBAL int gather_step(u32 slot)
{
	struct work *w = find_work(slot);

	if (!w)
		return false;

	struct framing *f = &w->stream.messages;
	const u8 *text = w->window + BOUND(w->at, WINDOW - 1);
	u32 len = f->want - f->have;
	bool complete = !f->stop_mask;

	if (!f->in_message)
		begin_message(w);
#pragma nounroll
	for (u32 i = 0; i < GATHERED / 8 && !complete; i++) {
		u32 index = index_in_word(word_at(text + 8 * i) & ONES * f->stop_mask, '\n' & f->stop_mask);

		complete = index < 8;
		len = 8 * i + index + complete;
	}
	if (len > w->end - w->at) {
		len = w->end - w->at;
		complete = false;
	}
	w->at += len;
	len = min(len, GATHERED - f->have);
	bpf_probe_read_kernel(f->gathered + BOUND(f->have, GATHERED - 1), BOUND(len, 2 * GATHERED - 1), text);
	f->have += len;
	if (complete)
		f->stop_mask = 0;
	return complete;
}

// Stops following a connection, for good or until TLS shows its plaintext.
GLOBAL int leave_messages(u64 sk, u32 encrypts)
{
	struct conn *conn = find_conn(sk);

	if (!conn)
		return STEP_STOP;
	set_mode(conn, MODE_IGNORED);
	if (conn->in_doubt)
		report_position(sk, CAUSE_FRAMING_LOST);
	if (encrypts && conn->asked == conn->answered)
		conn->messages.protocol = 0;
	else
		end_messages(sk, CAUSE_FRAMING_LOST, LOST_FRAMING);
	return STEP_STOP;
}

// Does what the framer has asked for and, once that is done, calls it again.
GLOBAL int message_step(u32 slot, u32 protocol)
{
	struct work *w = find_work(slot);

	if (!w)
		return STEP_STOP;

	struct framing *f = &w->stream.messages;

	if (f->remaining && f->unsent < MAX_UNSENT) {
		enum step next = pass_step(slot);

		if (next == STEP_HEADER) {
			carry_field(slot, w->value_at, w->value, 0);
			return STEP_ON;
		}
		if (f->remaining)
			return next;
	}
	if (f->in_header && !f->remaining) {
		extend_line(&f->line, (const u8 *)"\n", 1);
		f->in_header = false;
		take_field(slot);
		return STEP_ON;
	}
	if (f->ending == MESSAGE_PASSES && !f->kept && !f->remaining) {
		f->ending = 0;
		f->in_message = false;
	}
	if (f->ending || f->unsent > MAX_UNSENT - GATHERED)
		return STEP_REPORT;
	if (f->stop_mask || f->have < f->want) {
		if (w->at == w->end)
			return refill_window(slot, WINDOW);
		if (!gather_step(slot))
			return STEP_ON;
	}

	enum framed framed = call_framer(slot, protocol);

	if (framed != FRAMED)
		return framed == FRAMING_LOST ? STEP_LOST : leave_messages(w->sk, framed == FRAMING_ENCRYPTS);
	if (f->keeps_gathered && f->kept + f->keeps_gathered <= MAX_KEPT) {
		bpf_probe_read_kernel(kept_at(w, f->unsent), GATHERED, f->gathered);
		f->unsent += f->keeps_gathered;
		f->kept += f->keeps_gathered;
	}
	f->keeps_gathered = 0;
	return STEP_ON;
}

GLOBAL int message_batch(u32 slot, u32 protocol)
{
	enum step next = STEP_ON;

#pragma nounroll
	for (u32 i = 0; i < BATCH && next == STEP_ON; i++) {
		next = message_step(slot, protocol);
		if (next == STEP_REPORT)
			next = report_message(slot);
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
	if (next == STEP_STOP && w->stream.messages.unsent)
		report_message(slot);
	return next;
}
