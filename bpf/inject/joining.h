// Asks the agent to add a socket to the sockhash, which no program may do once it has connected.
//
// The agent can come at any time, or never. So it first reserves the socket's key, and its update only
// replaces that reservation. A send after which the socket must not be a member deletes the key, under the
// socket's lock.
#pragma once

#include "inject/state.h"
#include "protocols/state.h"

// A socket that another agent holds, or that keeps leaving, is asked for at intervals that grow fourfold.
#define FIRST_ASK_GAP_NS 10000000ULL
#define MAX_ASKS 10

struct join_request {
	u32 pid, fd;
};

// Puts the type into the object's BTF.
const struct join_request join_types SEC(".rodata.types");

// Not us_events, where a request would wait behind traffic until the next call has gone. It has room
// for 32,768, as all connections may ask at once after an install.
struct {
	__uint(type, BPF_MAP_TYPE_RINGBUF);
	__uint(max_entries, 512 << 10);
} us_joins SEC(".maps");

// The agent borrows the socket's descriptor. If the application closes its own meanwhile, the socket stays in
// its epoll set, and a program that is not known to expect that could be handed a pointer that it has freed.
INLINE bool may_borrow(u64 sk, const struct runtime *runtime)
{
	return runtime->survives_borrowing || !sock_in_epoll(sk);
}

// Whether a socket may be a member at any time until its next send.
INLINE bool may_join(u64 sk, const struct conn *conn)
{
	const struct inject_conn *own = inject_conn(conn);

	if (!own->wants_header || !own->stays || own->in_sockhash || sock_blocks(sk) || sock_has_reader(sk))
		return false;
	// What is done with a socket that has changed protocols is not known.
	return own->waiting == WAITS_IN_LOOP || (own->called_back && !protocol_conn(conn)->upgrading);
}

GLOBAL int ask_to_join(u64 sk)
{
	struct conn *conn = find_conn(sk);

	if (!conn || !inject_conn(conn)->fd || inject_conn(conn)->asks >= MAX_ASKS || !may_join(sk, conn))
		return 0;

	struct inject_conn *own = inject_conn(conn);
	struct runtime *runtime = current_runtime(conn->pid);
	struct join_request request = { conn->pid, own->fd - 1 };
	u64 now = bpf_ktime_get_boot_ns();

	if (now < own->next_ask || !runtime)
		return 0;
	if (!may_borrow(sk, runtime)) {
		own->asks = MAX_ASKS;
		return 0;
	}
	own->next_ask = now + (FIRST_ASK_GAP_NS << BOUND(2 * own->asks++, 31));
	own->joining = true;
	if (bpf_ringbuf_output(&us_joins, &request, sizeof(request), BPF_RB_FORCE_WAKEUP))
		count(FAULT_SOCKHASH);
	return 0;
}
