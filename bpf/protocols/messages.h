// Follows the messages of the protocols other than HTTP through a stream that may be cut anywhere, as their
// framers direct.
#pragma once

#include "lib/message_event.h"
#include "protocols/framer.h"
#include "protocols/heads.h"

// How many kept bytes one event can hold. The rest of a window is for the header, a path and a tracestate.
#define MAX_UNSENT (WINDOW - 128)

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
	framing_of(w)->in_message = true;
	if (!w->is_request) {
		head_of(w)->time = w->now;
		return;
	}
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

	struct framing *f = framing_of(w);
	struct message_event *event = message_event_of(w);
	bool *gap = w->is_request ? &conn->gap[0] : &conn->gap[1];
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
	add_tcp_statistics(&event->traffic, w->transport);
	event->key = f->key;
	event->detail = f->detail;
	event->type = f->type;
	event->protocol = conn->protocol;
	event->role = conn->role;
	event->reply = !w->is_request;
	event->first = !f->parts_sent;
	event->after_gap = *gap;
	event->alone = conn->asked == conn->answered;
	event->fresh = conn->proven && !conn->asked;

	bool sent;

	if (kind == EVENT_MESSAGE_CALL) {
		w->event.traffic = event->traffic;
		w->event.began = head_of(w)->time;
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

// Passes over bytes, or keeps them.
GLOBAL int pass_step(u32 slot)
{
	struct work *w = find_work(slot);

	if (!w)
		return STEP_STOP;

	struct framing *f = framing_of(w);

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
	protocol_work(w)->field_at = address_of(text);
	protocol_work(w)->field_len = len;
	return STEP_FIELD_PART;
}

// Takes from the window what the framer waits for. Returns whether that is complete.
GLOBAL int gather_step(u32 slot)
{
	struct work *w = find_work(slot);

	if (!w)
		return false;

	struct framing *f = framing_of(w);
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
	if (f->want && len >= (u32)(f->want - f->have)) {
		len = f->want - f->have;
		complete = true;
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
		f->stop_mask = f->want = 0;
	return complete;
}
