// Carries out what the parser of HTTP/2 asks for.
#pragma once

#include "driver/requests.h"
#include "protocols/http2.h"

// Makes a stream's entry. Its own frame keeps the key off the stack of what finds the parent.
GLOBAL int add_stream(u64 sk, u32 stream)
{
	struct http2_stream *blank = bpf_map_lookup_elem(&us_blank_stream, &(u32){ 0 });
	struct request_id id = { sk, stream };

	// An entry can be left from a closed socket that had the same address.
	if (blank && bpf_map_update_elem(&us_streams, &id, blank, BPF_NOEXIST)) {
		forget_stream(sk, stream, bpf_ktime_get_boot_ns());
		bpf_map_update_elem(&us_streams, &id, blank, BPF_NOEXIST);
	}
	return 0;
}

// Called once the header block that opens a stream has passed.
INLINE void begin_stream(u32 slot, struct work *w, struct conn *conn)
{
	w->stream_id = request_conn(conn)->last_stream = http2_of(w)->block_stream;
	conn->pid = w->pid;
	place_request(slot, w, conn, PROTOCOL_HTTP2);
	add_stream(w->sk, w->stream_id);

	struct http2_stream *x = find_http2_stream(w->sk, w->stream_id);

	if (!x) {
		count(LOST_MAP_FULL);
		report_head(slot, EVENT_BLOCK, true);
		return;
	}
	x->context = w->event.context;
	x->generation = w->generation;
	x->pid = w->pid;
	x->id = (struct request_id){ w->sk, w->stream_id };
	x->request_ended = http2_of(w)->block_ends_stream;
	ATOMIC_ADD(request_conn(conn)->open_streams, 1);
	if (conn->role == ROLE_SERVER) {
		start_serving(slot, w, conn);
		x->service = request_work(w)->service;
	}

	report_head(slot, EVENT_REQUEST, true);
	if (head_of(w)->lost)
		lose_stream(conn, x);
	else if (conn->role == ROLE_CLIENT && !request_conn(conn)->tables_known)
		report_path(slot);
}

INLINE void on_request_block(u32 slot, struct work *w, struct conn *conn)
{
	if (head_of(w)->fields.seen || head_of(w)->fields.carried)
		end_fields(slot);
	begin_stream(slot, w, conn);
	if (conn->role == ROLE_CLIENT)
		plan_carrier(slot, parse_position(w), can_take_field(w, conn));
}

INLINE void on_response_block(u32 slot, struct work *w, struct conn *conn)
{
	u32 stream = http2_of(w)->block_stream;
	struct http2_stream *x = head_of(w)->lost ? find_http2_stream(w->sk, stream) : NULL;

	if (x)
		lose_stream(conn, x);
	else if (conn->role == ROLE_SERVER)
		TELL_ALL(stream_responds, slot, conn, stream);
}

// Called at STEP_FRAME_PART.
GLOBAL int drive_http2(u32 slot)
{
	struct work *w = find_work(slot);
	struct conn *conn = w ? find_conn(w->sk) : NULL;

	if (!conn || !conn->is_http2)
		return STEP_STOP;

	enum step next = http2_end_part(slot, w, conn);

	if (next == STEP_LOST)
		return next;
	if (next == STEP_REQUEST)
		on_request_block(slot, w, conn);
	if (next == STEP_RESPONSE_HEAD) {
		on_response_block(slot, w, conn);
		next = http2_after_response_head(w);
	}
	if (next == STEP_RESPONSE)
		end_stream(w, conn, &protocol_work(w)->ending);
	return http2_go_on(w);
}
