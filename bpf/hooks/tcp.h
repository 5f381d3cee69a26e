// Follows TCP sockets as they listen, connect and close. Both front ends rely on this, and it also sees the
// sockets of a process that is killed.
#pragma once

#include "driver/connects.h"
#include "hooks/processes.h"

MAP(us_ports, HASH, u16, u8, 1024);

INLINE void on_listen(u64 sk)
{
	u16 port = FIELD(sock_common, sk, skc_num);
	u8 comm[16] __attribute__((aligned(8)));

	if (!bpf_map_lookup_elem(&us_ports, &port))
		return;
	// systemd listens on behalf of services, and selecting it would select all that it starts.
	bpf_get_current_comm(comm, sizeof(comm));
	if (!has_prefix(comm, "systemd", sizeof("systemd"), false))
		join(bpf_get_current_task());
}

INLINE enum cause closing_cause(u64 sk, const struct conn *conn)
{
	if (conn->error)
		return CAUSE_SOCKET_ERROR;
	// A client that leaves bytes unread has given up, whatever the server did. The FIN counts for one.
	if (conn->peer_closed && (conn->role == ROLE_SERVER || !conn->position_known[DIR_IN] ||
				  FIELD(tcp_sock, sk, rcv_nxt) - conn->position[DIR_IN] <= 1))
		return CAUSE_PEER_CLOSED;
	return CAUSE_LOCAL_CLOSED;
}

// Whether bytes have moved in the direction of responses with no hook seeing them, as through io_uring. Only
// valid as this end begins to close.
INLINE bool response_went_unseen(u64 sk, const struct conn *conn)
{
	if (conn->tls)
		return false;
	if (conn->role == ROLE_SERVER)
		return conn->position_known[DIR_OUT]
			       ? FIELD(tcp_sock, sk, write_seq) != conn->position[DIR_OUT]
			       : FIELD(tcp_sock, sk, data_segs_out) && conn->proven;
	if (conn->position_known[DIR_IN])
		return tcp_read_position(sk) != conn->position[DIR_IN];
	return conn->dialed && tcp_read_position(sk) != tcp_first_position(sk);
}

// A client may close its sending half and still wait for the response.
INLINE bool still_reads(u64 sk)
{
	return FIELD(sock, sk, sk_shutdown) != SHUTDOWN_MASK || FIELD(sock, sk, sk_receive_queue.qlen);
}

SEC("raw_tp/inet_sock_set_state")
int us_tcp_state(struct bpf_raw_tracepoint_args *ctx)
{
	u64 sk = ctx->args[0];
	u32 from = ctx->args[1], to = ctx->args[2];

	// These two happen in the process's own context; the others at any time.
	if (to == BPF_TCP_SYN_SENT || to == BPF_TCP_LISTEN) {
		if (from != BPF_TCP_CLOSE || sock_transport(sk) != TRANSPORT_TCP)
			return 0;
		if (to == BPF_TCP_SYN_SENT) {
			on_connect(sk);
			return 0;
		}
		if (settings.header)
			note_listen(FIELD(sock_common, sk, skc_num));
		if (POLICY(watch_ports))
			on_listen(sk);

		u32 pid = selected_pid();

		// A server may be waiting for its helper.
		if (pid)
			report_process(&(struct process_event){ .kind = EVENT_LISTENS, .pid = pid });
		return 0;
	}

	struct conn *conn = find_conn(sk);

	if (!conn || !running())
		return 0;
	if (to == BPF_TCP_CLOSE_WAIT || from == BPF_TCP_CLOSE_WAIT ||
	    (FIELD(sock_common, sk, skc_flags) & SOCK_DONE_BIT))
		conn->peer_closed = true;

	switch (to) {
	case BPF_TCP_ESTABLISHED:
		if (conn->connecting)
			conn->connect_us = known_micros(bpf_ktime_get_boot_ns() - conn->last_time);
		conn->connecting = false;
		break;
	case BPF_TCP_FIN_WAIT1:
	case BPF_TCP_LAST_ACK:
		if (conn->role == ROLE_SERVER || !still_reads(sk))
			finish_conn(sk, closing_cause(sk, conn), !response_went_unseen(sk, conn));
		break;
	case BPF_TCP_CLOSE:
		// What has arrived can still be read, so requests end only when the socket is closed.
		if (from != BPF_TCP_CLOSE)
			conn->error = FIELD(sock, sk, sk_err);
		if (conn->connecting)
			on_connect_failed(sk);
	}
	return 0;
}

SEC("raw_tp/tcp_destroy_sock")
int us_tcp_destroy(struct bpf_raw_tracepoint_args *ctx)
{
	u64 sk = ctx->args[0];
	struct conn *conn = find_conn(sk);

	if (!conn || !running())
		return 0;
	finish_conn(sk, closing_cause(sk, conn), true);
	bpf_map_delete_elem(&us_conns, &sk);
	return 0;
}
