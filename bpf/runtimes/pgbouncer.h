// PgBouncer sends a client's messages on from the very buffer that it has read them into. So a query's parent
// is the call that waits on the socket which last filled that buffer.
#ifndef PGBOUNCER_H
#define PGBOUNCER_H

#include "protocols/opening.h"
#include "request/links.h"
#include "runtimes/runtime.h"

struct buffer_key {
	u64 address, pid;
};

struct filler {
	u64 sk;
	u32 generation, pad;
};

// A client holds a buffer while its messages wait, and then that goes to another.
MAP(us_pooled_buffers, LRU_HASH, struct buffer_key, struct filler, 4096);

struct pgbouncer_work {
	struct context call;
};

PART(work, pgbouncer);

GLOBAL int pgbouncer_reads(u32 slot)
{
	struct work *w = find_work(slot);

	if (w && bpf_map_update_elem(&us_pooled_buffers, &(struct buffer_key){ w->cursor.base, w->pid },
				     &(struct filler){ w->sk, w->generation }, BPF_ANY))
		count(FAULT_MAP_FULL);
	return 0;
}

// Takes the one call that the other end of a socket waits for.
INLINE void take_pooled_call(struct work *w, u64 sk, struct context *call)
{
	if (sock_transport(sk) == TRANSPORT_UNIX) {
		u64 peer_sk = unix_peer(sk);
		struct conn *peer = find_conn(peer_sk);

		if (peer && peer->role == ROLE_CLIENT && peer->asked - peer->answered == 1 &&
		    peer->generation == sock_generation(peer_sk))
			*call = request_conn(peer)->context;
		return;
	}

	struct endpoints ends __attribute__((aligned(8))) = {};

	tcp_endpoints(sk, &ends);

	struct link_key key = tcp_link_key(&ends, ROLE_SERVER, LINK_STREAM, tcp_first_position(sk));
	struct context *link = offered_link(&key, w->now);

	if (link) {
		*call = *link;
		bpf_map_delete_elem(&us_links, &key);
	}
}

GLOBAL int pgbouncer_refer(u32 slot, u32 dialing)
{
	struct work *w = find_work(slot);

	if (!w)
		return 0;

	struct context *call = &pgbouncer_work(w)->call;
	struct buffer_key key = { w->cursor.base, w->pid };
	struct conn *conn = dialing ? NULL : find_conn(w->sk);
	// A reply leaves from a buffer that a server has filled, unnoted.
	bool to_server =
		conn && (conn->protocol || socket_role(w->sk, conn->transport, false) == ROLE_CLIENT);
	struct filler *filler = to_server ? bpf_map_lookup_elem(&us_pooled_buffers, &key) : NULL;

	call->id = 0;
	if (filler && filler->generation == sock_generation(filler->sk))
		take_pooled_call(w, filler->sk, call);
	return 0;
}

// It also has queries of its own, so the thread rule is never applied.
INLINE bool pgbouncer_at_call(struct work *w, const struct runtime *runtime, bool dialing)
{
	struct context *call = &pgbouncer_work(w)->call;

	if (!dialing && call->id && call->source != SOURCE_APPLICATION) {
		*found_of(w) = *call;
		found_of(w)->source = SOURCE_SAME_NODE;
	}
	call->id = 0;
	return true;
}

#endif

REGISTER_PART(work, pgbouncer)
REGISTER_RUNTIME(11, PGBOUNCER, .refer = pgbouncer_refer, .at_call = pgbouncer_at_call,
		 .reads = pgbouncer_reads)
