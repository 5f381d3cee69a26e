// Puts the parts of each layer together, and holds the maps of the wholes.
#pragma once

#include "inject/state.h"
#include "protocols/state.h"
#include "request/inherited.h"
#include "runtimes/registry.h"

struct driver_conn {
	// For a server: the runtime that has read the latest request.
	enum runtime_model reader;
};

struct driver_work {
	// The same, if a request has begun in this operation that the runtime has yet to hear of.
	enum runtime_model reader;
	// The operation's bytes, while a gap before them is accounted for.
	struct cursor held;
	u64 held_left;
	// What a child is about to inherit, which is too large for the stack.
	struct inheritance inheritance;
};

// The parts of another owner are arrays of no elements.
#undef REGISTER_PART
#define REGISTER_PART(owner, layer) \
	struct layer##_##owner layer##_##owner[__builtin_types_compatible_p(struct owner, struct OWNER)];

struct whole_conn {
#define OWNER conn
	struct conn conn;
#include "driver/parts.h"
#undef OWNER
};

struct whole_http2_stream {
#define OWNER http2_stream
	struct http2_stream stream;
#include "driver/parts.h"
#undef OWNER
};

struct whole_work {
#define OWNER work
	struct work work;
#include "driver/parts.h"
#undef OWNER
};

#undef REGISTER_PART
#define REGISTER_PART(owner, layer)                                      \
	PART(owner, layer)                                               \
	{                                                                \
		return ((struct whole_##owner *)whole)->layer##_##owner; \
	}
#include "driver/parts.h"
#undef REGISTER_PART
#define REGISTER_PART(owner, layer)

OPAQUE_MAP(us_conns, HASH, u64, struct whole_conn, 32768);
OPAQUE_MAP(us_streams, HASH, struct request_id, struct whole_http2_stream, 32768);
// Never written: these are too large to be zeroed on the stack.
OPAQUE_MAP(us_blank_conn, ARRAY, u32, struct whole_conn, 1);
OPAQUE_MAP(us_blank_stream, ARRAY, u32, struct whole_http2_stream, 1);
OPAQUE_MAP(us_work, ARRAY, u32, struct whole_work, WORK_PER_CPU);

INLINE struct conn *find_conn(u64 sk)
{
	return bpf_map_lookup_elem(&us_conns, &sk);
}

INLINE struct http2_stream *find_http2_stream(u64 sk, u32 stream)
{
	return bpf_map_lookup_elem(&us_streams, &(struct request_id){ sk, stream });
}

INLINE struct work *find_work(u32 slot)
{
	return bpf_map_lookup_elem(&us_work, &slot);
}
