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
	// That of the link for the first call in the client's round, if the write has a client.
	struct link_key key;
	bool has_client;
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

INLINE struct link_key key_of_client(u64 sk)
{
	struct endpoints ends __attribute__((aligned(8))) = {};

	if (sock_transport(sk) == TRANSPORT_UNIX)
		return (struct link_key){ sock_generation(unix_peer(sk)), 0, LINK_UNIX_STREAM, 0 };
	tcp_endpoints(sk, &ends);
	return tcp_link_key(&ends, ROLE_SERVER, LINK_STREAM, tcp_first_position(sk));
}

GLOBAL int pgbouncer_refer(u32 slot, u32 dialing)
{
	struct work *w = find_work(slot);

	if (!w)
		return 0;

	struct pgbouncer_work *own = pgbouncer_work(w);
	struct buffer_key key = { w->cursor.base, w->pid };
	struct conn *conn = dialing ? NULL : find_conn(w->sk);
	// A reply leaves from a buffer that a server has filled, unnoted.
	bool to_server =
		conn && (conn->protocol || socket_role(w->sk, conn->transport, false) == ROLE_CLIENT);
	struct filler *filler = to_server ? bpf_map_lookup_elem(&us_pooled_buffers, &key) : NULL;

	own->has_client = filler && filler->generation == sock_generation(filler->sk);
	if (filler && own->has_client)
		own->key = key_of_client(filler->sk);
	return 0;
}

// It also has queries of its own, so the thread rule is never applied.
INLINE bool pgbouncer_at_call(struct work *w, const struct runtime *runtime, bool dialing)
{
	struct conn *conn = !dialing && pgbouncer_work(w)->has_client ? find_conn(w->sk) : NULL;

	if (!conn || request_conn(conn)->round_calls == MAX_ROUND_CALLS)
		return true;

	struct link_key key = pgbouncer_work(w)->key;

	key.position += request_conn(conn)->round_calls;

	struct context *link = offered_link(&key, w->now);

	if (link) {
		*found_of(w) = *link;
		bpf_map_delete_elem(&us_links, &key);
	}
	return true;
}

#endif

REGISTER_PART(work, pgbouncer)
REGISTER_RUNTIME(11, PGBOUNCER, .refer = pgbouncer_refer, .at_call = pgbouncer_at_call,
		 .reads = pgbouncer_reads)
