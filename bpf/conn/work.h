// The state of a running hook.
#pragma once

#include "conn/state.h"
#include "lib/random.h"

// How much is copied from the application at once.
#define WINDOW 4096

// Where an operation's bytes lie: one buffer, and then a vector of more.
struct cursor {
	u64 base, len;
	u64 vector;
	u32 vector_len;
	bool vector_in_kernel;
	// The bytes move without passing through the application's memory.
	bool opaque;
};

// One operation on a socket. A hook fills in the first group and calls the driver.
struct work {
	u64 sk;
	u32 generation, pid;
	enum direction direction;
	struct cursor cursor;
	// The bytes are the plaintext of a TLS connection.
	bool tls;
	// How many bytes at the cursor to pass over, and how many to parse after that.
	u64 skip, left;

	// They differ by the number of hooks that use this, or are trying to.
	u32 acquires, releases;
	struct random_source random;
	// For warm_ring.
	u64 warmed;
	enum transport transport;
	// Set while bytes are parsed before they are sent.
	bool ahead;
	bool is_request, seeking;
	// The stream is known to be HTTP/1.
	bool is_http1;
	u64 now;
	u64 first_buffer;
	// The position of the byte after the window.
	u32 position;
	// Indexes into the window: the next byte, the end, and the first byte of a head not yet reported.
	u32 at, end, head_from;
	// A copy of the connection's, which saves a lookup per line.
	struct stream stream;
	// For HTTP/2: the stream that is beginning, or else 0.
	u32 stream_id;
	// The registers of the syscall, for the hooks that need them.
	struct regs regs;
	struct response_event response;
	struct request_event event;
	u8 event_data[2 * WINDOW + 128];
	u8 look_back[LOOK_BACK];
	// Twice the size and more, so that a masked index plus a masked length stays inside.
	u8 window[2 * WINDOW + 512];
};

// Hooks can preempt each other on one CPU, so each CPU has several. The agent sets the map's size.
#define WORK_PER_CPU 3

// Defined with the map, in driver/state.h.
INLINE struct work *find_work(u32 slot);

INLINE void release_work(struct work *w)
{
	barrier();
	*(volatile u32 *)&w->releases += 1;
}

INLINE struct work *acquire_work(u32 *slot)
{
	u32 first = bpf_get_smp_processor_id() * WORK_PER_CPU;

	if (!running())
		return NULL;
#pragma nounroll
	for (u32 i = 0; i < WORK_PER_CPU; i++) {
		struct work *w = find_work(first + i);

		if (!w)
			break;

		// Only the user writes this, which so needs no atomic. A stale value can only make this fail.
		u32 releases = *(volatile u32 *)&w->releases;

		ATOMIC_ADD(w->acquires, 1);
		if (*(volatile u32 *)&w->acquires == releases + 1) {
			*slot = first + i;
			w->tls = false;
			return w;
		}
		ATOMIC_ADD(w->acquires, -1);
	}
	count(FAULT_BUSY);
	return NULL;
}

// Returns the TCP sequence number of the next byte to parse.
INLINE u32 parse_position(const struct work *w)
{
	return w->position - (w->end - w->at);
}

INLINE u8 *window_at(struct work *w, u32 index)
{
	return w->window + BOUND(index, 2 * WINDOW - 1);
}
