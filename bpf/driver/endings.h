// A connection's life: how it starts, loses its framing and ends.
#pragma once

#include "conn/position.h"
#include "conn/sessions.h"
#include "driver/streams.h"
#include "request/responses.h"

// Tells the agent that a connection of a protocol other than HTTP is over. The agent counts what it has open.
GLOBAL int end_messages(u64 sk, u32 cause, u32 loss)
{
	struct conn *conn = find_conn(sk);

	if (!conn)
		return 0;

	struct message_event event = {
		.after_gap = conn->gap[0] | conn->gap[1],
		.unseen = loss == LOST_CLOSE_UNSEEN,
		.switched_off = loss == LOST_SWITCHED_OFF,
	};

	describe_ending(&event.traffic, sk, conn, EVENT_MESSAGES_END, bpf_ktime_get_boot_ns());
	event.traffic.cause = cause;
	event.traffic.error = conn->error;
	conn->gap[0] = conn->gap[1] = !report_traffic(&event, sizeof(event));
	conn->protocol = 0;
	request_conn(conn)->clients_only = false;
	conn->answered = conn->asked;
	return stop_serving(sk);
}

GLOBAL int abort_http(u64 sk, u32 cause, u32 loss)
{
	struct conn *conn = find_conn(sk);

	if (!conn || (conn->asked == conn->answered && !request_conn(conn)->head_open && !conn->is_http2))
		return 0;

	struct traffic_event event;

	describe_ending(&event, sk, conn, EVENT_ABORT, bpf_ktime_get_boot_ns());
	// The agent would take a stream whose end it missed for one that ends now.
	if (request_conn(conn)->endings_lost) {
		cause = CAUSE_FRAMING_LOST;
		loss = LOST_RING_FULL;
	}
	event.cause = cause;
	event.error = conn->error;
	if (!report_traffic(&event, sizeof(event)) || cause == CAUSE_FRAMING_LOST)
		count_many(cause == CAUSE_FRAMING_LOST ? loss : LOST_RING_FULL, count_pending(sk));
	conn->answered = conn->asked;
	request_conn(conn)->status = 0;
	request_conn(conn)->request_size = request_conn(conn)->response_size =
		request_conn(conn)->first_byte = 0;
	request_conn(conn)->head_open = request_conn(conn)->until_close = false;
	stop_serving(sk);
	if (conn->is_http2) {
		forget_streams(sk, conn);
		conn->is_http2 = false;
	}
	return 0;
}

// Ends all pending requests. If their outcome is unknown, they are counted under loss.
INLINE int abort_requests(u64 sk, const struct conn *conn, enum cause cause, enum loss loss)
{
	if (conn->in_doubt)
		report_position(sk, cause);
	return conn->protocol ? end_messages(sk, cause, loss) : abort_http(sk, cause, loss);
}

// Leaves a connection seeking or ignored.
INLINE void stop_framing(struct conn *conn, enum mode mode)
{
	conn->mode = mode;
	conn->epoch++;
	conn->undecided = false;
	// A handshake holds no request.
	if (conn->tls || !conn->ciphertext)
		conn->placed = false;
	conn->proven = false;
	protocol_conn(conn)->requests_skipped = protocol_conn(conn)->body_open =
		protocol_conn(conn)->upgrading = false;
	stop_injecting(conn);
}

// Called when it is no longer known where messages start.
GLOBAL int lose_framing(u64 sk)
{
	struct conn *conn = find_conn(sk);

	if (!conn || conn->mode != MODE_FRAMED)
		return 0;
	count(FAULT_FRAMING);
	// Where requests are pipelined, a later response could be taken for the wrong request's, which is
	// reckoned with if that is in doubt already. And HTTP/2 that stops making sense is most likely
	// wrapped in something else.
	bool pipelined = conn->asked - conn->answered > 1 && !conn->in_doubt;

	stop_framing(conn, conn->is_http2 || pipelined ? MODE_IGNORED : MODE_SEEKING);
	return abort_requests(sk, conn, CAUSE_FRAMING_LOST, LOST_FRAMING);
}

// Called when this end has closed, or can no longer answer. If that was not seen when it happened, a pending
// request's end is unknown.
GLOBAL int finish_conn(u64 sk, u32 cause, u32 seen)
{
	struct conn *conn = find_conn(sk);

	if (!conn)
		return 0;
	// Under TLS the end of the stream is a record, which is not seen.
	if (request_conn(conn)->until_close && cause != CAUSE_SOCKET_ERROR &&
	    (conn->role == ROLE_SERVER || cause == CAUSE_PEER_CLOSED || conn->tls))
		answer_request(sk, conn->last_time);
	abort_requests(sk, conn, seen ? cause : CAUSE_FRAMING_LOST, LOST_CLOSE_UNSEEN);
	TELL_ALL(forget_conn, sk, conn);
	if (conn->session && !conn->finished)
		forget_session(conn->session, conn->session_pid);
	conn->finished = true;
	stop_framing(conn, MODE_IGNORED);
	return 0;
}

// Removes a connection whose socket is gone, although no hook saw it close.
INLINE void drop_conn(u64 sk)
{
	struct conn *conn = find_conn(sk);

	// What lies at that address now says nothing of this connection.
	if (conn)
		conn->transport = TRANSPORT_OTHER;
	finish_conn(sk, CAUSE_LOCAL_CLOSED, false);
	bpf_map_delete_elem(&us_conns, &sk);
}

INLINE void close_unix_conn(u64 sk)
{
	if (!find_conn(sk) || !running())
		return;
	finish_conn(sk, FIELD(sock, sk, sk_shutdown) & RCV_SHUTDOWN ? CAUSE_PEER_CLOSED : CAUSE_LOCAL_CLOSED,
		    true);
	bpf_map_delete_elem(&us_conns, &sk);
}

// Starts to follow a socket, unless that is so already. Returns whether it is new.
GLOBAL int open_conn(u64 sk, u32 generation)
{
	struct conn *conn = find_conn(sk);

	if (conn && conn->generation == generation)
		return false;
	if (conn)
		drop_conn(sk);

	enum transport transport = sock_transport(sk);
	struct conn *blank = bpf_map_lookup_elem(&us_blank_conn, &(u32){ 0 });

	if (!transport || !blank)
		return false;

	long err = bpf_map_update_elem(&us_conns, &sk, blank, BPF_NOEXIST);

	if (err) {
		if ((int)err != -EEXIST)
			count(FAULT_MAP_FULL);
		return false;
	}
	conn = find_conn(sk);
	if (!conn)
		return false;
	conn->generation = generation;
	conn->transport = transport;
	conn->last_direction = DIR_NONE;
	return true;
}
