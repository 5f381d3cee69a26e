// A connection that is picked up midway may have replies due to requests that were not seen, and each reply
// would then be taken for a later request's. The kernel says what it sees of that. The agent holds the spans
// back, and decides.
#pragma once

#include "conn/work.h"
#include "lib/message_event.h"

struct tcp_sock___position {
	u32 data_segs_in;
} __attribute__((preserve_access_index));

// A pipeline that is deeper shows in other ways.
#define MAX_EXCESS 128

// Called as a connection's first request is recognised.
INLINE void pick_up(struct conn *conn)
{
	conn->in_doubt = !conn->proven && !conn->placed;
	conn->slips++;
	conn->mode = MODE_FRAMED;
	conn->epoch++;
	conn->undecided = conn->placed = false;
}

INLINE bool has_unread_replies(u64 sk, const struct conn *conn)
{
	// Under TLS a server says that it closes, which few clients read.
	if (conn->role != ROLE_CLIENT || (conn->tls && conn->peer_closed))
		return false;
	if (conn->transport != TRANSPORT_TCP)
		return conn->transport == TRANSPORT_UNIX && FIELD(sock, sk, sk_receive_queue.qlen);
	// A FIN takes a number too.
	return FIELD(tcp_sock, sk, rcv_nxt) - FIELD(tcp_sock, sk, copied_seq) >
	       !!(FIELD(sock_common, sk, skc_flags) & SOCK_DONE_BIT);
}

// Whether nothing is known to be due.
INLINE bool is_quiet(u64 sk, const struct conn *conn)
{
	return conn->asked == conn->answered && !conn->gap[0] && !conn->gap[1] &&
	       !has_unread_replies(sk, conn);
}

// Whether the other end of a server's Unix socket waits for this one request alone.
INLINE bool is_only_request_of_peer(u64 sk)
{
	u64 peer_sk = unix_peer(sk);
	struct conn *peer = find_conn(peer_sk);

	return peer && peer->generation == sock_generation(peer_sk) && peer->mode == MODE_FRAMED &&
	       !peer->in_doubt && peer->asked - peer->answered == 1;
}

// With a cause, says that the connection is no longer followed, and whether all was quiet then. With none,
// that the position is proven or else that a reply has come to no known request.
GLOBAL int report_position(u64 sk, u32 cause)
{
	struct conn *conn = find_conn(sk);

	if (!conn)
		return 0;

	bool settled = conn->placed || (cause && conn->mode != MODE_SEEKING && is_quiet(sk, conn));
	struct traffic_event event = {
		.kind = settled ? EVENT_SETTLED : EVENT_SLIPPED,
		.cause = cause,
		.time = bpf_ktime_get_boot_ns(),
		.sk = sk,
		.generation = conn->generation,
	};

	conn->slips++;
	conn->in_doubt = !cause && !settled;
	if (!report_traffic(&event, sizeof(event)) && conn->in_doubt)
		conn->gap[1] = true;
	return 0;
}

// Fills in the doubt of work.event, unless the request that is passing proves the position.
INLINE int describe_doubt(struct work *w, struct conn *conn)
{
	bool server = conn->role == ROLE_SERVER, tcp = w->transport == TRANSPORT_TCP;

	conn->placed |= server && !tcp && conn->asked == conn->answered && is_only_request_of_peer(w->sk);
	if (conn->placed) {
		// The agent may hold earlier requests.
		return report_position(w->sk, 0);
	}

	u32 ahead = FIELD(tcp_sock, w->sk, data_segs_out) - FIELD(tcp_sock, w->sk, total_retrans) -
		    FIELD(tcp_sock___position, w->sk, data_segs_in);
	// A server has this request's segment already.
	u32 excess = server ? -ahead - 1 : ahead;

	w->event.doubt = (struct doubt){
		.flags = DOUBT_UNPROVEN | (has_unread_replies(w->sk, conn) ? DOUBT_UNREAD : 0),
		.slips = conn->slips,
		.excess = tcp && excess <= MAX_EXCESS ? excess : 0,
	};
	return 0;
}
