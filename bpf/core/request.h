// What a protocol's framer calls as a request head passes.
#pragma once

#include "core/carrier.h"
#include "core/conn.h"
#include "core/fields.h"
#include "core/forwarded.h"
#include "core/sharing.h"

INLINE void begin_head(struct work *w)
{
	struct stream *s = &w->stream;

	s->in_head = true;
	s->head_lost = s->of_response = false;
	s->head_time = w->now;
	s->head_position = parse_position(w);
	s->head_reported = 0;
	begin_fields(s);
	w->head_from = w->at;
}

INLINE void begin_response_head(struct work *w)
{
	begin_head(w);
	w->stream.of_response = true;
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
	struct stream *s = &w->stream;
	// A header block is needed whole, as it changes the HPACK table.
	u64 len = BOUND(min(w->at - w->head_from, s->is_http2 ? WINDOW : MAX_HEAD - s->head_reported),
			2 * WINDOW - 1);

	if (s->head_lost || len > WINDOW || (!last && !len))
		return 0;
	w->event.traffic = (struct traffic_event){
		.kind = kind,
		.pid = w->pid,
		.time = s->head_time,
		.sk = w->sk,
		.generation = w->generation,
		.len = len,
	};
	if (s->is_http2) {
		w->event.traffic.seq = s->http2.block_stream;
		w->event.serial = s->http2.serial++;
		w->event.outgoing = w->direction == DIR_OUT;
		w->event.first = !s->http2.block_begun;
		w->event.last = last;
		s->http2.block_begun = true;
	} else {
		w->event.traffic.seq = s->of_response ? conn->answered : conn->asked;
		w->event.traffic.offset = s->head_reported;
		s->head_reported += len;
		if (s->of_response)
			w->event.traffic.kind = EVENT_RESPONSE_HEAD;
		else
			conn->head_open = !last;
	}
	copy_head(w, len);
	w->head_from = w->at;

	if (kind == EVENT_REQUEST)
		add_tcp_facts(&w->event.traffic, w->transport);
	w->event.endpoints.path_len = 0;
	if (kind == EVENT_REQUEST && w->transport == TRANSPORT_UNIX) {
		w->event.endpoints.path_len =
			unix_path(conn->role == ROLE_SERVER ? w->sk : unix_peer(w->sk), w->event_data + len);
		len += BOUND(w->event.endpoints.path_len, 127);
	}
	w->event.state_len =
		kind == EVENT_REQUEST && w->event.context.carried ? append_tracestate(w, len) : 0;
	s->head_lost = !report_traffic(&w->event, sizeof(w->event) + len +
							  BOUND(w->event.state_len, 2 * MAX_TRACESTATE - 1));
	if (s->head_lost)
		conn->tables_known = false;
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

// Sends work.path, for stream work.stream_id.
GLOBAL int report_path(u32 slot)
{
	struct work *w = find_work(slot);

	if (!w || !w->path.len)
		return 0;

	u64 len = BOUND(min(w->path.len, WINDOW), 2 * WINDOW - 1);

	w->event.traffic = (struct traffic_event){
		.kind = EVENT_PATH,
		.sk = w->sk,
		.generation = w->generation,
		.seq = w->stream_id,
		.len = len,
	};
	w->event.protocol = w->path.protocol;
	w->event.endpoints.path_len = w->event.state_len = 0;
	// Without it the span says that its path is unknown.
	if (bpf_probe_read_user(w->event_data, len, (void *)w->path.address))
		count(FAULT_UNREADABLE);
	else
		report_traffic(&w->event, sizeof(w->event) + len);
	return 0;
}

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
