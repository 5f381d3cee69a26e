// The state of each open HTTP/2 stream.
#pragma once

#include "core/state.h"

struct exchange {
	struct request_id id;
	union {
		struct context context;
		struct ended_request ended;
	};
	struct request_name name;
	struct service service;
	// For a Go server: its handler's goroutine and context.
	u64 goid, go_context, go_context_mark;
	// For net/http: the Request that the handler was given.
	u64 go_request, go_request_mark;
	// The goroutine that read its headers, and whether the handler's serves no other stream.
	u64 reader;
	bool own_goroutine;
	u32 generation, pid;
	// For a client: where its last header frame starts and where a field can be added. Both leave out all
	// that has been inserted into the connection.
	u32 frame_position, field_position;
	u16 frame_len;
	bool planned;
	// The bytes of data in the request and in the response, whether padding hides them, and whether the
	// request's are all.
	u64 sizes[2];
	bool padded, request_ended;
	// It has been counted as lost.
	bool lost;
};

MAP(us_exchanges, HASH, struct request_id, struct exchange, 32768);
// Never written.
MAP(us_blank_stream, ARRAY, u32, struct exchange, 1);

INLINE struct exchange *find_exchange(u64 sk, u32 stream)
{
	return bpf_map_lookup_elem(&us_exchanges, &(struct request_id){ sk, stream });
}
