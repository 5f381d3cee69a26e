// What a protocol's framer calls once a request's head has passed.
#pragma once

#include "core/carrier.h"
#include "core/conn.h"
#include "core/heads.h"
#include "core/sharing.h"

GLOBAL int seed_work(u32 slot)
{
	struct work *w = find_work(slot);

	if (w)
		seed(&w->dice);
	return 0;
}

INLINE struct dice *dice_of(u32 slot, struct work *w)
{
	if (!w->dice.count)
		seed_work(slot);
	return &w->dice;
}

// Makes the context of work.event, beneath the caller in work.found.
INLINE void start_server_span(u32 slot, struct work *w)
{
	struct context *context = &w->event.context;
	struct fields *fields = &w->stream.fields;

	start_span(context, &w->found, dice_of(slot, w));
	if (w->distrusted) {
		context->flags |= w->found.source ? 0 : FLAG_RESTARTED;
		if (fields->carried)
			bpf_map_delete_elem(&us_carried, &fields->carried);
	} else {
		if (!w->found.source && w->stream.headers_seen)
			context->flags = fields->b3_flags;
		if (fields->carried &&
		    !(context->flags & FLAG_RESTARTED && w->found.source != SOURCE_HEADER)) {
			context->carried = fields->carried;
			context->owns_carried = true;
		}
	}
	sample(context, w->pid, fields);
}

// The same for a call, beneath its parent.
INLINE void start_client_span(u32 slot, struct work *w)
{
	struct process *process = find_process(w->pid);
	struct context *context = &w->event.context;

	start_span(context, &w->found, dice_of(slot, w));
	context->has_own = own_carried(&w->stream);
	// Its span will not be exported, so no one is to point to it.
	if (process && process->has_sdk)
		context->source = SOURCE_APPLICATION;
	else if ((context->flags & FLAG_UNDECIDED) && context->source != SOURCE_APPLICATION)
		sample(context, w->pid, &w->stream.fields);
}

// Fills in work.event for the request whose head has just passed, with its place in a trace.
INLINE void place_request(u32 slot, struct work *w, struct conn *conn, enum protocol protocol)
{
	struct context *context = &w->event.context;

	w->event.protocol = protocol;
	w->event.role = conn->role;
	w->event.endpoints.tls = w->tls;
	w->event.connect_us = conn->connect_us;
	conn->connect_us = 0;
	if (w->transport == TRANSPORT_TCP)
		tcp_endpoints(w->sk, &w->event.endpoints);
	else
		w->event.endpoints.family = AF_UNIX;
	if (conn->role == ROLE_SERVER) {
		find_caller(w, conn);
		start_server_span(slot, w);
		if (w->stream.header.source && is_pipelined(w, conn))
			enter_header(slot, false);
		return;
	}

	find_parent(slot, false);
	if (protocol == PROTOCOL_TCP)
		doubt_shared(slot);
	if (w->prewritten && w->stream.header.source && w->stream.header.id == w->found.id) {
		*context = w->found;
		return;
	}
	if (w->prewritten)
		w->found.source = SOURCE_NONE;
	if (w->stream.headers_seen) {
		conn->own_traceparent = true;
		find_forwarded_parent(slot);
	}
	conn->own_carried |= own_carried(&w->stream);
	start_client_span(slot, w);
	if (conn->option && (w->tls || (w->stream_id && !conn->enrolled)))
		context->id =
			(context->id & ~STREAM_BITS) | ((w->stream_id ^ context->trace[0]) & STREAM_BITS);
	offer_link(slot);
}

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
	conn->serving = false;
	barrier();
	conn->context = w->event.context;
	if (!is_pipelined(w, conn)) {
		conn->pid = w->pid;
		if (conn->role == ROLE_SERVER) {
			start_serving(slot, w, conn);
			conn->service = w->service;
			start_thread_clock(conn);
			conn->serving = true;
		}
	}

	send_head(w, conn, EVENT_REQUEST, true);
	if (w->stream.head_lost) {
		count(LOST_RING_FULL);
		traits |= PENDING_LOST;
	}
	*pending_request(conn, conn->asked) = traits;
	conn->head_open = false;
	barrier();
	conn->asked++;
	return true;
}

// Called once the header block that opens an HTTP/2 stream has passed.
GLOBAL int begin_stream(u32 slot, u32 stream)
{
	struct work *w = find_work(slot);
	struct conn *conn = w ? find_conn(w->sk) : NULL;
	struct exchange *blank = bpf_map_lookup_elem(&us_blank_stream, &(u32){ 0 });

	if (!conn || !blank)
		return 0;
	w->stream_id = conn->last_stream = stream;
	conn->pid = w->pid;
	place_request(slot, w, conn, PROTOCOL_HTTP2);

	struct request_id id = { w->sk, stream };

	// An entry can be left from a closed socket that had the same address.
	if (bpf_map_update_elem(&us_exchanges, &id, blank, BPF_NOEXIST)) {
		forget_stream(w->sk, stream);
		bpf_map_update_elem(&us_exchanges, &id, blank, BPF_NOEXIST);
	}

	struct exchange *x = bpf_map_lookup_elem(&us_exchanges, &id);

	if (!x) {
		count(LOST_MAP_FULL);
		return report_head(slot, EVENT_BLOCK, true);
	}
	x->context = w->event.context;
	x->generation = w->generation;
	x->pid = w->pid;
	x->id = id;
	x->request_ended = w->stream.http2.block_ends_stream;
	ATOMIC_ADD(conn->open_streams, 1);
	if (conn->role == ROLE_SERVER) {
		start_serving(slot, w, conn);
		x->service = w->service;
		x->reader = w->goid;
	}

	report_head(slot, EVENT_REQUEST, true);
	if (w->stream.head_lost)
		lose_stream(conn, x);
	else if (conn->role == ROLE_CLIENT && !conn->tables_known)
		report_path(slot);
	return 0;
}
