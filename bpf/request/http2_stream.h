// The state of each open HTTP/2 stream.
#pragma once

#include "request/state.h"

// When a connection ends, its latest STREAM_BATCH * STREAM_BATCH streams are freed. The agent's sweep finds
// any that are older.
#define STREAM_BATCH 64

struct http2_stream {
	struct request_id id;
	union {
		struct context context;
		struct ended_request ended;
	};
	struct request_name name;
	struct service service;
	u32 generation, pid;
	// The bytes of data in the request and in the response, whether padding hides them, and whether the
	// request's are all.
	u64 sizes[2];
	bool padded, request_ended;
	// It has been counted as lost.
	bool lost;
	// It is about to be removed.
	bool ending;
	enum carrier carrier;
	// As in struct protocol_conn.
	u16 json_request;
};

// Defined with the map, in driver/state.h.
INLINE struct http2_stream *find_http2_stream(u64 sk, u32 stream);

// Counts a stream as lost because the ring had no room for one of its events.
INLINE void lose_stream(struct conn *conn, struct http2_stream *x)
{
	if (x->lost)
		return;
	x->lost = request_conn(conn)->endings_lost = true;
	ATOMIC_ADD(request_conn(conn)->lost_streams, 1);
	count(LOST_RING_FULL);
}
