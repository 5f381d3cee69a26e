// What each program has been seen to do on its connections to each destination.
#pragma once

#include "lib/process.h"
#include "lib/sock.h"

// Each has a byte of its own, so that two CPUs cannot undo each other's finding.
enum habit : u32 {
	// It opens with a plaintext HTTP request, into which a header could go.
	HABIT_SPEAKS_FIRST = 1 << 0,
	// It has read a reply without blocking.
	HABIT_POLLS = 1 << 8,
	// Outweighs HABIT_SPEAKS_FIRST: it has read first, or opened with something else.
	HABIT_VARIES = 1 << 16,
	// Outweighs HABIT_POLLS: it has made a socket block between a request and the end of the reply.
	HABIT_SWITCHES = 1 << 24,
};

struct destination {
	u64 network;
	u32 address[4];
	u32 program;
	u16 port;
	// For an address of the client's own host: its entry in us_listens.
	u16 listens;
};

// Losing an entry costs one connection its header, so the oldest make room.
MAP(us_destinations, LRU_HASH, struct destination, u32, 8192);

// How often each port has been listened on, since the next server there may speak another protocol.
struct listens {
	u8 by_port[1 << 16];
};

MAP(us_listens, ARRAY, u32, struct listens, 1);

INLINE u8 *listens_on(u16 port)
{
	struct listens *listens = bpf_map_lookup_elem(&us_listens, &(u32){ 0 });

	return listens ? &listens->by_port[BOUND(port, 0xffff)] : NULL;
}

INLINE void note_listen(u16 port)
{
	u8 *listens = listens_on(port);

	if (listens)
		*listens += 1;
}

INLINE bool is_own_host(const struct endpoints *ends)
{
	const u32 *local = (u32 *)ends->local, *remote = (u32 *)ends->remote;

	// 127.0.0.2 is reached from 127.0.0.1, also as a mapped address.
	return ends->remote[ends->family == AF_INET ? 0 : 12] == 127 ||
	       !((local[0] ^ remote[0]) | (local[1] ^ remote[1]) | (local[2] ^ remote[2]) |
		 (local[3] ^ remote[3]));
}

INLINE struct destination destination_of(u64 sk, const struct endpoints *ends)
{
	struct destination key = { .network = (u64)FIELD(sock_common, sk, skc_net.net),
				   .port = ends->remote_port };
	const u32 *remote = (const u32 *)ends->remote;

	// What follows an IPv4 address may be left from another.
#pragma unroll
	for (u32 i = 0; i < 4; i++)
		key.address[i] = !i || ends->family != AF_INET ? remote[i] : 0;
	return key;
}

// Adds to the habits that a process's program has with the peer of a socket, and returns them all.
GLOBAL int note_habits(u64 sk, u32 pid, u32 seen)
{
	struct process *process = find_process(pid);
	struct endpoints ends __attribute__((aligned(8))) = {};

	if (!process)
		return 0;
	tcp_endpoints(sk, &ends);

	u8 *listens = is_own_host(&ends) ? listens_on(ends.remote_port) : NULL;
	struct destination key = destination_of(sk, &ends);

	key.program = process->exe.inode;
	key.listens = listens ? *listens : 0;

	u32 *habits = bpf_map_lookup_elem(&us_destinations, &key);

	if (!habits) {
		if (seen)
			bpf_map_update_elem(&us_destinations, &key, &seen, BPF_NOEXIST);
		return seen;
	}
#pragma unroll
	for (u32 i = 0; i < sizeof(seen); i++) {
		if ((seen & ~*habits) >> 8 * i & 1)
			((volatile u8 *)habits)[i] = 1;
	}
	return *habits | seen;
}

INLINE bool speaks_first(u32 habits)
{
	return (habits & (HABIT_SPEAKS_FIRST | HABIT_VARIES)) == HABIT_SPEAKS_FIRST;
}
