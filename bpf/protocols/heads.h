// Sends heads and header blocks to the agent as they pass.
#pragma once

#include "protocols/state.h"
#include "request/fields.h"
#include "request/statistics.h"

// How much of a request head goes to the agent.
#define MAX_HEAD 16384

INLINE void begin_head(struct work *w)
{
	struct head *head = head_of(w);

	w->stream.in_head = true;
	head->lost = head->of_response = false;
	head->time = w->now;
	head->position = parse_position(w);
	head->reported = 0;
	begin_fields(head);
	w->head_from = w->at;
}

INLINE void begin_response_head(struct work *w)
{
	begin_head(w);
	head_of(w)->of_response = true;
}

// Puts the tracestate of work.event after len bytes of its data, and returns its length.
INLINE u32 append_tracestate(struct work *w, u64 len)
{
	struct carried *carried =
		w->event.context.flags & FLAG_SAMPLED ? find_carried(w->event.context.carried) : NULL;

	if (!carried || len > WINDOW + 127)
		return 0;

	struct carried_list *list = list_of(carried, CARRIED_TRACESTATE);
	u64 state_len = BOUND(list->to - list->from, 2 * MAX_TRACESTATE - 1);

	bpf_probe_read_kernel(w->event_data + len, state_len,
			      (void *)list_address(carried, CARRIED_TRACESTATE, list->from));
	return state_len;
}

#define COPY_BATCH 64
#define SHORT_HEAD 512

// Copies len bytes from work.head_from on to work.event_data. A loop is quicker than the helper while it is
// short.
INLINE void copy_head(struct work *w, u64 len)
{
	const u8 *head = w->window + BOUND(w->head_from, WINDOW - 1);

	if (len > SHORT_HEAD) {
		bpf_probe_read_kernel(w->event_data, len, head);
		return;
	}
	// In memory, so that the verifier does not tell the lengths apart afterwards.
	const volatile u16 *wanted = &w->event.traffic.len;

#pragma nounroll
	for (u32 at = 0; at < SHORT_HEAD && at < *wanted; at += COPY_BATCH) {
		u64 offset = BOUND(at, SHORT_HEAD - 1);

#pragma unroll
		for (u32 i = 0; i < COPY_BATCH; i += 8)
			*(u64 *)(w->event_data + offset + i) = word_at(head + offset + i);
	}
}

// Sends work.event with the part of the head, or of the header block, that the window holds.
INLINE int send_head(struct work *w, struct conn *conn, u32 kind, u32 last)
{
	struct head *head = head_of(w);
	// A header block is needed whole, as it changes the HPACK table.
	u64 len = BOUND(min(w->at - w->head_from, w->stream.is_http2 ? WINDOW : MAX_HEAD - head->reported),
			2 * WINDOW - 1);

	if (head->lost || len > WINDOW || (!last && !len))
		return 0;
	w->event.traffic = (struct traffic_event){
		.kind = kind,
		.pid = w->pid,
		.time = head->time,
		.sk = w->sk,
		.generation = w->generation,
		.len = len,
	};
	if (w->stream.is_http2) {
		w->event.traffic.seq = http2_of(w)->block_stream;
		w->event.serial = http2_of(w)->serial++;
		w->event.outgoing = w->direction == DIR_OUT;
		w->event.first = !http2_of(w)->block_begun;
		w->event.last = last;
		http2_of(w)->block_begun = true;
	} else {
		w->event.traffic.seq = head->of_response ? conn->answered : conn->asked;
		w->event.traffic.offset = head->reported;
		head->reported += len;
		if (head->of_response)
			w->event.traffic.kind = EVENT_RESPONSE_HEAD;
		else
			request_conn(conn)->head_open = !last;
	}
	copy_head(w, len);
	w->head_from = w->at;

	if (kind == EVENT_REQUEST)
		add_tcp_statistics(&w->event.traffic, w->transport);
	w->event.endpoints.path_len = 0;
	if (kind == EVENT_REQUEST && w->transport == TRANSPORT_UNIX) {
		w->event.endpoints.path_len =
			unix_path(conn->role == ROLE_SERVER ? w->sk : unix_peer(w->sk), w->event_data + len);
		len += BOUND(w->event.endpoints.path_len, 127);
	}
	w->event.state_len =
		kind == EVENT_REQUEST && w->event.context.carried ? append_tracestate(w, len) : 0;
	head->lost = !report_traffic(&w->event, sizeof(w->event) + len +
							BOUND(w->event.state_len, 2 * MAX_TRACESTATE - 1));
	if (head->lost)
		request_conn(conn)->tables_known = false;
	return 0;
}

GLOBAL int report_head(u32 slot, u32 kind, u32 last)
{
	struct work *w = find_work(slot);
	struct conn *conn = w ? find_conn(w->sk) : NULL;

	return conn ? send_head(w, conn, kind, last) : 0;
}

INLINE void report_unfinished_head(u32 slot, struct work *w)
{
	if (w->stream.in_head && w->at != w->head_from)
		report_head(slot, w->stream.is_http2 ? EVENT_BLOCK : EVENT_FRAGMENT, false);
}

// Does what refill_window does, where the window may hold a part of a head.
INLINE enum step refill_in_head(u32 slot, struct work *w, u32 limit)
{
	report_unfinished_head(slot, w);
	return refill_window(slot, limit);
}

// Sends request_work.path, for stream work.stream_id.
GLOBAL int report_path(u32 slot)
{
	struct work *w = find_work(slot);

	if (!w || !request_work(w)->path.len)
		return 0;

	u64 len = BOUND(min(request_work(w)->path.len, WINDOW), 2 * WINDOW - 1);

	w->event.traffic = (struct traffic_event){
		.kind = EVENT_PATH,
		.sk = w->sk,
		.generation = w->generation,
		.seq = w->stream_id,
		.len = len,
	};
	w->event.protocol = request_work(w)->path.protocol;
	w->event.endpoints.path_len = w->event.state_len = 0;
	// Without it the span says that its path is unknown.
	if (bpf_probe_read_user(w->event_data, len, (void *)request_work(w)->path.address))
		count(FAULT_UNREADABLE);
	else
		report_traffic(&w->event, sizeof(w->event) + len);
	return 0;
}
