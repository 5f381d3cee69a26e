// Programs that the agent runs itself.
#pragma once

#include "driver/endings.h"

// What only the kernel can tell the agent about itself.
struct calibration {
	// Set by the agent, which then calls getpid with it as the argument.
	u64 token;
	u64 pid_namespace;
	u32 pid_level, regs_offset;
};

MAP(us_calibration, ARRAY, u32, struct calibration, 1);

SEC("raw_tp/sys_enter")
int us_calibrate(struct bpf_raw_tracepoint_args *ctx)
{
	struct calibration *result =
		ctx->args[1] == SYS_GETPID ? bpf_map_lookup_elem(&us_calibration, &(u32){ 0 }) : NULL;

	if (!result || REGISTER(SYSCALL_ARG1, ctx->args[0]) != result->token)
		return 0;

	u64 task = bpf_get_current_task();
	struct pid *pid = FIELD(task_struct, task, thread_pid);

	result->pid_level = FIELD(pid, pid, level);

	u64 upid = FIELD_ADDRESS(pid, pid, numbers) + result->pid_level * bpf_core_type_size(struct upid);

	result->pid_namespace = (u64)FIELD(upid, upid, ns);
	result->regs_offset = ctx->args[0] - (u64)FIELD(task_struct, task, stack);
	return 0;
}

// The input and the output of us_check_conn.
struct conn_check {
	u64 sk;
	u32 generation;
	// A request's number or a stream's ID. For HTTP/2, 0 stands for the connection itself.
	u32 seq;
	u32 pid;
	bool pending, quiet;
	// Why it gives no spans. The first that is set counts.
	bool tls_unseen, unfollowed, unknown_protocol;
	u8 pad[7];
};

MAP(us_conn_check, ARRAY, u32, struct conn_check, 1);

INLINE bool is_gone(u64 sk, const struct conn *conn)
{
	u32 generation = sock_generation(sk);

	// A TCP socket lives on after it is closed, and its own hooks remove it.
	if (!generation && conn->transport == TRANSPORT_TCP && sock_transport(sk) == TRANSPORT_TCP)
		return FIELD(sock_common, sk, skc_state) == BPF_TCP_CLOSE;
	return generation != conn->generation;
}

INLINE void explain_silence(struct conn_check *check, const struct conn *conn)
{
	if (conn->mode == MODE_FRAMED || conn->finished || conn->peer_closed)
		return;
	check->tls_unseen = conn->ciphertext && !conn->tls && !conn->session;
	// A handshake's records say nothing of the plaintext's protocol.
	if (conn->ciphertext && !conn->tls)
		return;
	check->unfollowed = conn->role;
	check->unknown_protocol =
		conn->transport == TRANSPORT_TCP && (conn->mode == MODE_IGNORED || conn->failed_openings);
}

// Drops a connection if its socket is gone, and otherwise describes it. No hook sees a Unix socket close with
// its process under the syscall front end. This is a socket filter only because 5.8 can run those on demand.
SEC("socket")
int us_check_conn(struct __sk_buff *skb)
{
	struct conn_check *check = bpf_map_lookup_elem(&us_conn_check, &(u32){ 0 });

	if (!check)
		return 0;

	struct conn *conn = find_conn(check->sk);

	if (conn && running() && is_gone(check->sk, conn)) {
		drop_conn(check->sk);
		conn = NULL;
	}

	struct http2_stream *x = find_http2_stream(check->sk, check->seq);
	bool has_stream = x && conn && conn->is_http2 && conn->generation == x->generation;

	if (x && !has_stream)
		forget_stream(check->sk, check->seq, bpf_ktime_get_boot_ns());
	if (!conn)
		return 0;
	check->generation = conn->generation;
	check->pid = conn->pid;
	check->quiet = conn->mode == MODE_FRAMED && is_quiet(check->sk, conn);
	explain_silence(check, conn);
	if (conn->protocol)
		check->pending = true;
	else if (conn->is_http2)
		check->pending = has_stream || !check->seq;
	else
		check->pending = check->seq - conn->answered <
				 conn->asked + request_conn(conn)->head_open - conn->answered;
	return 0;
}
