// A connection's life: how it starts, loses its framing and ends.
#pragma once

#include "core/parent.h"
#include "core/position.h"
#include "core/streams.h"

// How many turns in a row may begin with something else before a connection is ignored.
#define MAX_FAILED_TURNS 16

INLINE u8 *pending_request(struct conn *conn, u32 seq)
{
	return &conn->pending[BOUND(seq, MAX_PENDING - 1)];
}

// Returns how many pending requests have not been counted as lost.
GLOBAL int count_pending(u64 sk)
{
	struct conn *conn = find_conn(sk);
	u32 lost = 0;

	if (!conn)
		return 0;
	if (conn->is_http2)
		return conn->open_streams - conn->lost_streams;

	u32 pending = conn->asked - conn->answered;

#pragma nounroll
	for (u32 i = 0; i < MAX_PENDING && i < pending; i++)
		lost += *pending_request(conn, conn->answered + i) & PENDING_LOST;
	return pending - lost;
}

INLINE void describe_ending(struct traffic_event *event, u64 sk, const struct conn *conn,
			    enum event_kind kind, u64 time)
{
	*event = (struct traffic_event){
		.kind = kind,
		.status = conn->status,
		.time = time,
		.sk = sk,
		.generation = conn->generation,
		.seq = conn->answered,
	};
	add_tcp_facts(event, conn->transport);
}

// Ends the oldest pending request with the status that was seen. The event is room to work in.
INLINE void answer(u64 sk, struct conn *conn, u64 time, struct response_event *event)
{
	if (conn->asked == conn->answered)
		return;
	describe_ending(&event->traffic, sk, conn, EVENT_RESPONSE, time);
	event->request_size = conn->request_size;
	event->response_size = conn->response_size;
	event->first_byte = conn->first_byte;
	event->cpu_us = event->cpu_wait_us = 0;
	add_thread_facts(event, conn);
	if (!(*pending_request(conn, conn->answered) & PENDING_LOST) &&
	    !report_traffic(event, sizeof(*event)))
		count(LOST_RING_FULL);
	conn->status = 0;
	conn->request_size = conn->response_size = conn->first_byte = 0;
	conn->until_close = false;
	if (conn->service.in_flight && conn->asked == conn->answered + 1)
		end_serving(sk, conn);
	conn->answered++;
}

GLOBAL int answer_request(u64 sk, u64 time)
{
	struct conn *conn = find_conn(sk);
	struct response_event event;

	if (conn)
		answer(sk, conn, time, &event);
	return 0;
}

// Tells the agent that a connection of a protocol other than HTTP is over. The agent counts what it has open.
GLOBAL int end_messages(u64 sk, u32 cause, u32 loss)
{
	struct conn *conn = find_conn(sk);

	if (!conn)
		return 0;

	struct message_event event = {
		.after_gap = conn->messages.gap[0] | conn->messages.gap[1],
		.unseen = loss == LOST_CLOSE_UNSEEN,
		.switched_off = loss == LOST_SWITCHED_OFF,
	};

	describe_ending(&event.traffic, sk, conn, EVENT_MESSAGES_END, bpf_ktime_get_boot_ns());
	event.traffic.cause = cause;
	event.traffic.error = conn->error;
	conn->messages.gap[0] = conn->messages.gap[1] = !report_traffic(&event, sizeof(event));
	conn->messages.protocol = 0;
	conn->messages.clients_only = false;
	conn->answered = conn->asked;
	return stop_serving(sk);
}

GLOBAL int abort_http(u64 sk, u32 cause, u32 loss)
{
	struct conn *conn = find_conn(sk);

	if (!conn || (conn->asked == conn->answered && !conn->head_open && !conn->is_http2))
		return 0;

	struct traffic_event event;

	describe_ending(&event, sk, conn, EVENT_ABORT, bpf_ktime_get_boot_ns());
	// The agent would take a stream whose end it missed for one that ends now.
	if (conn->endings_lost) {
		cause = CAUSE_FRAMING_LOST;
		loss = LOST_RING_FULL;
	}
	event.cause = cause;
	event.error = conn->error;
	if (!report_traffic(&event, sizeof(event)) || cause == CAUSE_FRAMING_LOST)
		count_many(cause == CAUSE_FRAMING_LOST ? loss : LOST_RING_FULL, count_pending(sk));
	conn->answered = conn->asked;
	conn->status = 0;
	conn->request_size = conn->response_size = conn->first_byte = 0;
	conn->head_open = conn->until_close = false;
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
	return conn->messages.protocol ? end_messages(sk, cause, loss) : abort_http(sk, cause, loss);
}

INLINE void set_mode(struct conn *conn, enum mode mode)
{
	conn->mode = mode;
	conn->epoch++;
	conn->messages.undecided = false;
	// A handshake holds no request.
	if (mode == MODE_FRAMED || conn->tls || !conn->ciphertext)
		conn->placed = false;
	if (mode == MODE_FRAMED)
		return;
	conn->proven = conn->wants_header = false;
	conn->requests_skipped = conn->body_open = conn->upgrading = false;
	conn->plan.kind = PLAN_NONE;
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

	set_mode(conn, conn->is_http2 || pipelined ? MODE_IGNORED : MODE_SEEKING);
	return abort_requests(sk, conn, CAUSE_FRAMING_LOST, LOST_FRAMING);
}

// See core/sessions.h.
struct session_key {
	u64 session, pid;
};

// An entry counts only while the connection names the session in turn.
MAP(us_sessions, LRU_HASH, struct session_key, u64, 32768);

// Otherwise the entries of closed connections would push out those of idle ones, which would go unseen.
GLOBAL int forget_session(u64 session, u32 pid)
{
	bpf_map_delete_elem(&us_sessions, &(struct session_key){ session, pid });
	return 0;
}

// Called when this end has closed, or can no longer answer. If that was not seen when it happened, a pending
// request's end is unknown.
GLOBAL int finish_conn(u64 sk, u32 cause, u32 seen)
{
	struct conn *conn = find_conn(sk);

	if (!conn)
		return 0;
	// Under TLS the end of the stream is a record, which is not seen.
	if (conn->until_close && cause != CAUSE_SOCKET_ERROR &&
	    (conn->role == ROLE_SERVER || cause == CAUSE_PEER_CLOSED || conn->tls))
		answer_request(sk, conn->last_time);
	abort_requests(sk, conn, seen ? cause : CAUSE_FRAMING_LOST, LOST_CLOSE_UNSEEN);
	if (conn->go_conn)
		go_forget_conn(sk);
	if (conn->session && !conn->finished)
		forget_session(conn->session, conn->session_pid);
	conn->finished = true;
	set_mode(conn, MODE_IGNORED);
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
