// How HTTP/2 streams end. The two directions of a connection may be at work on one stream at once.
#pragma once

#include "core/carried.h"
#include "core/facts.h"

// When a connection ends, its latest STREAM_BATCH * STREAM_BATCH streams are freed. The agent's sweep finds
// any that are older.
#define STREAM_BATCH 64

enum forgotten {
	NOT_OPEN,
	WAS_OPEN,
	WAS_LOST
};

// Counts a stream as lost because the ring had no room for one of its events.
INLINE void lose_stream(struct conn *conn, struct exchange *x)
{
	if (x->lost)
		return;
	x->lost = conn->endings_lost = true;
	ATOMIC_ADD(conn->lost_streams, 1);
	count(LOST_RING_FULL);
}

// A function of its own, so that its key's place on the stack can be used again.
INLINE bool delete_exchange(u64 sk, u32 stream)
{
	struct request_id id = { sk, stream };

	return !bpf_map_delete_elem(&us_exchanges, &id);
}

GLOBAL int forget_stream(u64 sk, u32 stream)
{
	struct exchange *x = find_exchange(sk, stream);

	if (!x)
		return NOT_OPEN;

	struct service service = x->service;
	u64 goid = x->goid, go_context = x->go_context;
	u32 pid = x->pid, generation = x->generation;
	bool lost = x->lost;

	struct conn *conn = find_conn(sk);

	if (conn && conn->generation == generation && conn->name)
		x->name = (struct request_name){ conn->name, pid, stream };
	if (x->name.id) {
		x->ended.time = bpf_ktime_get_boot_ns();
		keep_ended(&x->name, &x->ended);
	}
	release_carried(&x->context);
	// Whoever deletes the entry does the rest.
	if (!delete_exchange(sk, stream))
		return NOT_OPEN;
	end_service(&service, sk, stream);
	// One key serves for both, to spare the verifier's stack.
	service.runner = (struct runner){ goid, pid, RUNNER_GOROUTINE };
	runner_drop(&service.runner, sk, stream);
	service.runner.id = go_context;
	service.runner.kind = RUNNER_GO_CONTEXT;
	runner_drop(&service.runner, sk, stream);
	if (conn && conn->generation == generation) {
		ATOMIC_ADD(conn->open_streams, -1);
		ATOMIC_ADD(conn->lost_streams, -(s32)lost);
	}
	return lost ? WAS_LOST : WAS_OPEN;
}

// Ends a stream: with a response if cause is 0, and otherwise by a reset with the given code.
INLINE void end_stream(struct work *w, struct conn *conn, u32 stream, enum cause cause, u32 code)
{
	struct response_event *event = (void *)&w->event;
	struct exchange *x = find_exchange(w->sk, stream);

	if (!x)
		return;
	event->request_size = x->request_ended && !x->padded ? x->sizes[0] + 1 : 0;
	event->response_size = x->padded ? 0 : x->sizes[1] + 1;
	event->first_byte = event->cpu_us = event->cpu_wait_us = 0;
	if (forget_stream(w->sk, stream) != WAS_OPEN)
		return;
	w->event.traffic = (struct traffic_event){
		.kind = cause ? EVENT_RESET : EVENT_RESPONSE,
		.cause = cause,
		.time = w->now,
		.sk = w->sk,
		.generation = w->generation,
		.seq = stream,
		.error = code,
	};
	add_tcp_facts(&w->event.traffic, w->transport);
	if (!report_traffic(&w->event,
			    cause ? sizeof(struct traffic_event) : sizeof(struct response_event))) {
		conn->endings_lost = true;
		count(LOST_RING_FULL);
	}
}

GLOBAL int forget_stream_batch(u64 sk, u32 newest)
{
#pragma nounroll
	for (u32 i = 0; i < STREAM_BATCH; i++)
		forget_stream(sk, newest - 2 * i);
	return 0;
}

INLINE void forget_streams(u64 sk, struct conn *conn)
{
#pragma nounroll
	for (u32 i = 0; i < STREAM_BATCH && *(volatile s32 *)&conn->open_streams > 0; i++)
		forget_stream_batch(sk, conn->last_stream - 2 * STREAM_BATCH * i);
}
