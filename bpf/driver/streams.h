// How HTTP/2 streams end. The two directions of a connection may be at work on one stream at once.
#pragma once

#include "driver/runtimes.h"
#include "request/carried.h"
#include "request/statistics.h"

enum forgotten {
	NOT_OPEN,
	WAS_OPEN,
	WAS_LOST
};

// A function of its own, so that its key's place on the stack can be used again.
INLINE bool delete_http2_stream(u64 sk, u32 stream)
{
	struct request_id id = { sk, stream };

	return !bpf_map_delete_elem(&us_streams, &id);
}

GLOBAL int forget_stream(u64 sk, u32 stream, u64 now)
{
	struct http2_stream *x = find_http2_stream(sk, stream);

	if (!x)
		return NOT_OPEN;

	struct service service = x->service;
	u32 pid = x->pid, generation = x->generation;
	bool lost = x->lost;

	// A runtime that enters the stream from now on sees this, and takes its entries back itself.
	x->ending = true;

	struct conn *conn = find_conn(sk);

	if (conn && conn->generation == generation && request_conn(conn)->name)
		x->name = (struct request_name){ request_conn(conn)->name, pid, stream };
	if (x->name.id) {
		x->ended.time = now;
		keep_ended(&x->name, &x->ended);
	}
	release_carried(&x->context);
	TELL_ALL(forget_stream, sk, stream, x);
	// Whoever deletes the entry does the rest.
	if (!delete_http2_stream(sk, stream))
		return NOT_OPEN;
	end_service(&service, sk, stream);
	if (conn && conn->generation == generation) {
		ATOMIC_ADD(request_conn(conn)->open_streams, -1);
		ATOMIC_ADD(request_conn(conn)->lost_streams, -(s32)lost);
	}
	return lost ? WAS_LOST : WAS_OPEN;
}

INLINE void end_stream(struct work *w, struct conn *conn, const struct http2_ending *ending)
{
	struct response_event *event = (void *)&w->event;
	struct http2_stream *x = find_http2_stream(w->sk, ending->stream);

	if (!x)
		return;
	event->request_size = x->request_ended && !x->padded ? x->sizes[0] + 1 : 0;
	event->response_size = x->padded ? 0 : x->sizes[1] + 1;
	event->first_byte = event->cpu_us = event->cpu_wait_us = 0;

	enum carrier carrier = x->carrier;

	if (forget_stream(w->sk, ending->stream, w->now) != WAS_OPEN)
		return;
	w->event.traffic = (struct traffic_event){
		.kind = ending->cause ? EVENT_RESET : EVENT_RESPONSE,
		.cause = ending->cause,
		.time = w->now,
		.sk = w->sk,
		.generation = w->generation,
		.seq = ending->stream,
		.error = ending->code,
	};
	w->event.traffic.carrier = carrier;
	add_tcp_statistics(&w->event.traffic, w->transport);
	if (!report_traffic(&w->event,
			    ending->cause ? sizeof(struct traffic_event) : sizeof(struct response_event))) {
		request_conn(conn)->endings_lost = true;
		count(LOST_RING_FULL);
	}
}

GLOBAL int forget_stream_batch(u64 sk, u32 newest)
{
	u64 now = bpf_ktime_get_boot_ns();

#pragma nounroll
	for (u32 i = 0; i < STREAM_BATCH; i++)
		forget_stream(sk, newest - 2 * i, now);
	return 0;
}

INLINE void forget_streams(u64 sk, struct conn *conn)
{
#pragma nounroll
	for (u32 i = 0; i < STREAM_BATCH && *(volatile s32 *)&request_conn(conn)->open_streams > 0; i++)
		forget_stream_batch(sk, request_conn(conn)->last_stream - 2 * STREAM_BATCH * i);
}
