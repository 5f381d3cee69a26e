// Requests that can still be referred to although they have ended.
//
// Only an explicit reference leads here, by the name that its runtime knows the request by. A request that
// has no name costs no write.
#pragma once

#include "lib/shared.h"

#define SECOND 1000000000ULL
#define LINGER (35 * SECOND)

// The mark of an operation that has yet to end, which can be referred to for as long as that takes.
#define STILL_OPEN 2

struct request_name {
	u64 id;
	u32 pid, stream;
};

struct ended_request {
	struct context context;
	// When its response was last seen to be under way.
	u64 time;
	// Where the name is an address: tells it from what later lies there.
	u64 mark;
};

// Losing one costs its late calls their parent, so the oldest make room.
MAP(us_ended, LRU_HASH, struct request_name, struct ended_request, 32768);

INLINE void keep_ended(const struct request_name *name, const struct ended_request *request)
{
	bpf_map_update_elem(&us_ended, name, request, BPF_ANY);
}

INLINE void forget_ended(u32 pid, u64 id)
{
	bpf_map_delete_elem(&us_ended, &(struct request_name){ id, pid });
}

INLINE struct ended_request *find_ended(u32 pid, u64 id, u32 stream)
{
	return bpf_map_lookup_elem(&us_ended, &(struct request_name){ id, pid, stream });
}

// Copies the context of a request that has ended, unless that was too long ago.
INLINE void take_ended(const struct ended_request *request, struct context *parent, enum source source)
{
	u64 id = request->context.id;

	*parent = request->context;
	barrier();
	// A map's memory is reused at once.
	parent->source = (request->mark == STILL_OPEN || bpf_ktime_get_boot_ns() - request->time < LINGER) &&
					 request->context.id == id && parent->id == id
				 ? source
				 : SOURCE_NONE;
	// Its tracestate and baggage have ended with it.
	parent->carried = 0;
}
