// Follows a socket as it connects, and gives a connect that fails a span.
#pragma once

#include "driver/membership.h"
#include "driver/requests.h"

GLOBAL int on_connect(u64 sk)
{
	u32 pid = running() ? selected_pid() : 0, slot;

	// A socket can be connected again, and the programs that add it to the sockhash trust this entry.
	if (find_conn(sk))
		drop_conn(sk);

	struct conn *conn = pid && open_conn(sk, sock_generation(sk)) ? find_conn(sk) : NULL;

	if (!conn)
		return 0;
	conn->pid = pid;
	conn->proven = conn->dialed = true;
	plan_membership(sk, pid);
	conn->last_time = bpf_ktime_get_boot_ns();

	struct work *w = acquire_work(&slot);

	if (!w)
		return 0;
	w->sk = sk;
	w->pid = pid;
	request_conn(conn)->context = *current_request(slot, w, AT_CONNECT);
	conn->connecting = true;
	release_work(w);
	return 0;
}

#define EADDRNOTAVAIL 99

GLOBAL int on_connect_failed(u64 sk)
{
	struct conn *conn = find_conn(sk);

	if (!conn)
		return 0;
	// No port was free, which the socket is not told.
	if (!conn->error && !FIELD(sock_common, sk, skc_num))
		conn->error = EADDRNOTAVAIL;

	struct request_event event = {
		.traffic = {
			.kind = EVENT_CONNECT_FAILED,
			.cause = conn->error ? CAUSE_SOCKET_ERROR : CAUSE_LOCAL_CLOSED,
			.pid = conn->pid,
			.time = bpf_ktime_get_boot_ns(),
			.error = conn->error,
			.retransmissions = FIELD(tcp_sock, sk, total_retrans),
		},
		.began = conn->last_time,
		.protocol = PROTOCOL_TCP,
		.role = ROLE_CLIENT,
	};
	struct random_source random;

	conn->connecting = false;
	seed(&random);
	start_span(&event.context, &request_conn(conn)->context, &random);
	if (event.context.flags & FLAG_UNDECIDED)
		sample(&event.context, conn->pid, NULL);
	tcp_endpoints(sk, &event.endpoints);
	if (!report_traffic(&event, sizeof(event)))
		count(LOST_RING_FULL);
	return 0;
}

// For a connect that has failed at once, whose endpoints are in work.event. conn may be NULL.
INLINE void report_refusal(u32 slot, struct work *w, const struct conn *conn, u32 error)
{
	u64 now = bpf_ktime_get_boot_ns();

	w->event.traffic = (struct traffic_event){
		.kind = EVENT_CONNECT_FAILED,
		.cause = CAUSE_SOCKET_ERROR,
		.pid = w->pid,
		.time = now,
		.error = error,
	};
	w->event.began = conn && conn->last_time ? conn->last_time : now;
	w->event.protocol = PROTOCOL_TCP;
	w->event.role = ROLE_CLIENT;
	w->event.connect_us = w->event.state_len = 0;
	current_request(slot, w, AT_CONNECT);
	start_span(&w->event.context, found_of(w), random_of(slot, w));
	if (w->event.context.flags & FLAG_UNDECIDED)
		sample(&w->event.context, w->pid, NULL);
	if (!report_traffic(&w->event, sizeof(w->event) + BOUND(w->event.endpoints.path_len, 127)))
		count(LOST_RING_FULL);
}
