// Finds the client's span for a server request that has no header, or one that a proxy passed on unchanged.
#pragma once

#include "request/state.h"
#include "request/traceparent.h"

// A TCP option has no room for a stream's ID, so the span's ID holds this much of it, XORed with the trace's.
#define STREAM_BITS 0xffffULL

// A database's call takes its place in its round for a stream's ID. From this one on it has no link.
#define MAX_ROUND_CALLS 64

enum link_kind : u16 {
	// Plaintext HTTP/1, by the sequence number of the request's first byte.
	LINK_POSITION,
	// By the sequence number of the connection's first byte, plus the stream's ID. HTTP/1 under TLS
	// counts as stream 0, which is enough while one request is open at a time.
	LINK_STREAM,
	// By the client socket's generation in place of an address, and the stream's ID.
	LINK_UNIX_STREAM,
};

// The address and the port are the client's. Of an IPv6 address only the end is used, where a mapped IPv4
// address lies.
struct link_key {
	u32 address;
	u16 port;
	enum link_kind kind;
	u32 position;
};

// Filled by clients on this node, and from the TCP options of those on others. An entry for a server that
// is elsewhere is never taken, so the oldest make room. An entry's parent is 1 if it may replace a header.
MAP(us_links, LRU_HASH, struct link_key, struct context, 16384);

// When a link was last offered for each client's port, in ticks of about a minute. A server whose client has
// offered none of late is spared the lookup, which misses the CPU's cache.
struct offers {
	u16 tick[65536];
};

struct {
	__uint(type, BPF_MAP_TYPE_ARRAY);
	__type(key, u32);
	__uint(value_size, sizeof(struct offers));
	__uint(max_entries, 1);
} us_offers SEC(".maps");

// Set by the agent once it has met a pooler. Only such a server has a use for the links of a database's
// calls.
MAP(us_pooling, ARRAY, u32, u32, 1);

INLINE bool has_pooler(void)
{
	u32 *pooling = bpf_map_lookup_elem(&us_pooling, &(u32){ 0 });

	return pooling && *pooling;
}

// For how many ticks a link can wait for its request to be read.
#define LINK_TICKS 60

INLINE u16 *last_offer(const struct link_key *key)
{
	struct offers *offers = bpf_map_lookup_elem(&us_offers, &(u32){ 0 });

	return offers ? &offers->tick[BOUND(key->port, 65535)] : NULL;
}

// Starts so late that a tick of 0 is long ago.
INLINE u16 tick_of(u64 time)
{
	return (time >> 36) + 2 * LINK_TICKS;
}

INLINE bool put_link(const struct link_key *key, const struct context *link, u64 now)
{
	u16 *tick = last_offer(key);

	if (tick && *tick != tick_of(now))
		*tick = tick_of(now);
	return !bpf_map_update_elem(&us_links, key, link, BPF_ANY);
}

INLINE struct context *offered_link(const struct link_key *key, u64 now)
{
	u16 *tick = last_offer(key);

	// An offer can be a moment later than now.
	return tick && (u16)(tick_of(now) + 1 - *tick) <= LINK_TICKS ? bpf_map_lookup_elem(&us_links, key)
								     : NULL;
}

INLINE struct link_key tcp_link_key(const struct endpoints *ends, enum role role, enum link_kind kind,
				    u32 position)
{
	const u8 *address = role == ROLE_CLIENT ? ends->local : ends->remote;

	return (struct link_key){
		.address = *(const u32 *)(address + (ends->family == AF_INET ? 0 : 12)),
		.port = role == ROLE_CLIENT ? ends->local_port : ends->remote_port,
		.kind = kind,
		.position = position,
	};
}

// Returns the key of the request whose head has just passed.
INLINE struct link_key link_key(struct work *w, struct conn *conn)
{
	bool client = conn->role == ROLE_CLIENT;
	u32 stream = request_conn(conn)->clients_only ? request_conn(conn)->round_calls : w->stream_id;

	if (w->transport == TRANSPORT_UNIX)
		return (struct link_key){ client ? w->generation : sock_generation(unix_peer(w->sk)), 0,
					  LINK_UNIX_STREAM, stream };

	bool by_stream = w->stream_id || w->tls || request_conn(conn)->clients_only;

	if (by_stream && !request_conn(conn)->origin)
		request_conn(conn)->origin =
			client ? tcp_first_sent_position(w->sk) : tcp_first_position(w->sk);
	return tcp_link_key(&w->event.endpoints, conn->role, by_stream ? LINK_STREAM : LINK_POSITION,
			    by_stream ? request_conn(conn)->origin + (stream & STREAM_BITS)
				      : head_of(w)->position);
}

INLINE bool is_pipelined(const struct work *w, const struct conn *conn)
{
	return !w->stream_id && conn->asked != conn->answered;
}

// Offers the client span in work.event to the server.
GLOBAL int offer_link(u32 slot)
{
	struct work *w = find_work(slot);
	struct conn *conn = w ? find_conn(w->sk) : NULL;

	if (!conn || (request_conn(conn)->clients_only ? !has_pooler()
						       : w->transport == TRANSPORT_UNIX && !w->stream_id))
		return 0;

	struct link_key key = link_key(w, conn);

	if (w->event.context.source == SOURCE_APPLICATION ||
	    ((w->tls || request_conn(conn)->clients_only) && is_pipelined(w, conn))) {
		bpf_map_delete_elem(&us_links, &key);
		return 0;
	}
	*found_of(w) = w->event.context;
	found_of(w)->parent = head_of(w)->headers_seen;
	found_of(w)->source = SOURCE_SAME_NODE;
	if (!put_link(&key, found_of(w), w->now))
		count(FAULT_MAP_FULL);
	return 0;
}

INLINE void take_offered_link(struct work *w, struct conn *conn)
{
	struct link_key key = link_key(w, conn);
	struct context *link = offered_link(&key, w->now);

	if (!link)
		return;
	// Segmentation offload repeats an option on later segments, and a pipelined request may start one.
	if (link->id != request_conn(conn)->context.parent && !(w->tls && is_pipelined(w, conn)))
		*found_of(w) = *link;
	bpf_map_delete_elem(&us_links, &key);
}

// A Unix stream has no positions, but its other end can be asked while it waits for just one response.
INLINE void take_unix_link(struct work *w, const struct conn *conn)
{
	u64 peer_sk = unix_peer(w->sk);
	struct conn *peer = find_conn(peer_sk);

	if (!peer || peer->role != ROLE_CLIENT || peer->asked - peer->answered != 1 ||
	    is_pipelined(w, conn) || request_conn(peer)->context.source == SOURCE_APPLICATION ||
	    peer->generation != sock_generation(peer_sk) ||
	    request_conn(peer)->context.id == request_conn(conn)->context.parent)
		return;
	*found_of(w) = request_conn(peer)->context;
	found_of(w)->source = SOURCE_SAME_NODE;
	found_of(w)->parent = 1;
}

// An IPv4 address is given as it is mapped into IPv6.
struct network {
	u32 bits;
	u32 address[4];
};

struct {
	__uint(type, BPF_MAP_TYPE_LPM_TRIE);
	__uint(map_flags, BPF_F_NO_PREALLOC);
	__type(key, struct network);
	__type(value, u8);
	__uint(max_entries, 512); // Room for a new list beside the old.
} us_trusted SEC(".maps");

INLINE bool is_trusted(const struct endpoints *ends)
{
	const u32 *remote = (const u32 *)ends->remote;
	struct network peer = { 128, { 0, 0, bpf_htonl(0xffff), remote[0] } };

	if (ends->family != AF_INET)
		__builtin_memcpy(peer.address, remote, sizeof(peer.address));
	return ends->family == AF_UNIX || bpf_map_lookup_elem(&us_trusted, &peer);
}

// Leaves in found_of(w) the client's span.
INLINE void find_caller(struct work *w, struct conn *conn)
{
	found_of(w)->source = SOURCE_NONE;
	if (w->transport == TRANSPORT_UNIX && !w->stream_id)
		take_unix_link(w, conn);
	else
		take_offered_link(w, conn);

	struct context *header = &head_of(w)->header;

	request_work(w)->distrusted = POLICY(distrusts) && !is_trusted(&w->event.endpoints);
	if (request_work(w)->distrusted) {
		if (found_of(w)->source != SOURCE_SAME_NODE)
			found_of(w)->source = SOURCE_NONE;
		return;
	}
	// A link wins only over a header that a proxy passed on and that could not be rewritten.
	if (header->source && !(found_of(w)->source && found_of(w)->parent &&
				continues(found_of(w), header) && found_of(w)->id != header->id))
		*found_of(w) = *header;
}
