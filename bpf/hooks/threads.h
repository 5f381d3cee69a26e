// The socket operation that each thread is in, for the front end on kprobes.
#pragma once

#include "conn/work.h"

struct operation {
	// 0 if there is none.
	u64 sk;
	struct cursor cursor;
	// For a send: its length, and how much of it the driver has been given.
	u64 total, done;
	// For a send on a Unix socket: the kernel's iterator, or 0 if it has none, and the receiving socket.
	u64 iter, peer;
	// For a receive on a TCP socket: the position of the first byte.
	u32 position;
	enum direction direction;
	enum transport transport;
};

// An entry lasts as long as its thread.
MAP(us_threads, HASH, u32, struct operation, 32768);

INLINE struct operation *find_operation(void)
{
	u32 thread = current_thread();

	return bpf_map_lookup_elem(&us_threads, &thread);
}
