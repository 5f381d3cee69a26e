// The front end on kprobes in the socket layer. It costs other syscalls nothing, and sees io_uring.
//
// There is no return probe on a function that waits. Such a probe has only a few instances, which any
// blocked readers on the machine would use up. Progress is read at functions that are called on the way out.
#pragma once

#include "driver/driver.h"
#include "driver/processes.h"
#include "hooks/connect.h"
#include "hooks/helpers.h"
#include "hooks/threads.h"

// The iterator's type before 5.14, without the bit for its direction.
#define OLD_ITER_IOVEC 4

// Marks a program that is also a part of one in merged.h.
#define MERGEABLE __attribute__((always_inline))

INLINE bool iter_is_vector(u64 iter)
{
	if (!HAS_FIELD(iov_iter, iter_type))
		return (FIELD(iov_iter___before_5_14, iter, type) & ~1) == OLD_ITER_IOVEC;
	return FIELD(iov_iter, iter, iter_type) == bpf_core_enum_value(enum iter_type, ITER_IOVEC);
}

INLINE bool iter_is_buffer(u64 iter)
{
	return HAS_FIELD(iov_iter, ubuf) &&
	       FIELD(iov_iter, iter, iter_type) == bpf_core_enum_value(enum iter_type, ITER_UBUF);
}

INLINE void point_cursor(struct cursor *cursor, u64 iter)
{
	u64 offset = FIELD(iov_iter, iter, iov_offset);

	*cursor = (struct cursor){};
	if (iter_is_buffer(iter)) {
		cursor->base = (u64)FIELD(iov_iter, iter, ubuf) + offset;
		cursor->len = FIELD(iov_iter, iter, count);
	} else if (iter_is_vector(iter)) {
		cursor->vector = (u64)(HAS_FIELD(iov_iter, __iov) ? FIELD(iov_iter, iter, __iov)
								  : FIELD(iov_iter___before_6_4, iter, iov));
		cursor->vector_len = FIELD(iov_iter, iter, nr_segs);
		cursor->vector_in_kernel = true;
		if (cursor->vector_len && next_buffer(cursor)) {
			cursor->base += offset;
			cursor->len -= offset;
		}
	} else {
		cursor->opaque = true;
	}
}

// A function of its own, so that its stack is not held while the driver runs.
GLOBAL int add_operation(void)
{
	if (bpf_map_update_elem(&us_threads, &(u32){ current_thread() }, &(struct operation){}, BPF_NOEXIST))
		count(FAULT_MAP_FULL);
	return 0;
}

INLINE struct operation *need_operation(void)
{
	struct operation *op = find_operation();

	if (op)
		return op;
	add_operation();
	return find_operation();
}

// Notes that the current thread moves bytes from where iter points, or unseen if iter is 0.
INLINE void begin_operation(struct operation *op, u64 sk, u64 iter, enum direction direction,
			    enum transport transport)
{
	// A return probe was missed, and a Unix stream has no positions to show the gap.
	if (op->sk && op->direction == DIR_IN && op->transport == TRANSPORT_UNIX)
		lose_framing(op->sk);

	op->sk = sk;
	op->iter = iter;
	op->direction = direction;
	op->transport = transport;
	op->done = 0;
	if (iter)
		point_cursor(&op->cursor, iter);
	else
		op->cursor = (struct cursor){ .opaque = true };
}

INLINE struct work *acquire_for(u32 *slot, u32 pid, u64 sk, const struct operation *op)
{
	struct work *w = acquire_work(slot);

	if (w) {
		w->pid = pid;
		w->sk = sk;
		w->generation = sock_generation(sk);
		w->cursor = op ? op->cursor : (struct cursor){ .opaque = true };
	}
	return w;
}

INLINE void send_datagram(u32 pid, u64 sk, u64 iter)
{
	u32 slot;
	struct work *w = acquire_for(&slot, pid, sk, NULL);

	if (!w)
		return;
	point_cursor(&w->cursor, iter);
	on_datagram_sent(slot);
	release_work(w);
}

struct sk_buff___datagrams {
	unsigned char *data;
} __attribute__((preserve_access_index));

// On skb_consume_udp, whose length is negative for a peek.
SEC("kprobe")
int us_udp_received(struct regs *regs)
{
	u32 pid = selected_pid(), slot;
	struct work *w =
		pid && (s32)ARG3(regs) >= DNS_HEADER ? acquire_for(&slot, pid, ARG1(regs), NULL) : NULL;

	if (!w)
		return 0;
	on_datagram_received(slot, (u64)FIELD(sk_buff___datagrams, ARG2(regs), data), true);
	release_work(w);
	return 0;
}

// On udp_destroy_sock and udpv6_destroy_sock.
SEC("kprobe")
int us_udp_destroy(struct regs *regs)
{
	u32 pid = selected_pid(), slot;
	struct work *w = pid ? acquire_for(&slot, pid, ARG1(regs), NULL) : NULL;

	if (!w)
		return 0;
	on_datagrams_end(slot);
	release_work(w);
	return 0;
}

INLINE void begin_send(u64 socket, u64 iter, u64 total)
{
	u32 pid = selected_pid(), slot;

	if (!pid)
		return;

	u64 sk = (u64)FIELD(socket, socket, sk);
	enum transport transport = sock_transport(sk);
	struct operation *op = transport ? need_operation() : NULL;

	if (!op) {
		if (!transport && iter && is_udp(sk))
			send_datagram(pid, sk, iter);
		return;
	}
	begin_operation(op, sk, iter, DIR_OUT, transport);
	op->total = total;
	op->peer = transport == TRANSPORT_UNIX ? unix_peer(sk) : 0;

	struct work *w = acquire_for(&slot, pid, sk, op);

	if (!w)
		return;
	if (!drive_sending(slot, w))
		op->sk = 0;
	release_work(w);
}

// Gives the driver the next len bytes of a send.
INLINE void advance_send(u32 slot, struct work *w, struct operation *op, u64 len)
{
	w->skip = op->done;
	w->left = len;
	op->done += len;
	if (op->done == op->total)
		op->sk = 0;
	drive_sent(slot, w);
}

// On inet_sendmsg, inet6_sendmsg and unix_stream_sendmsg.
SEC("kprobe")
int us_sendmsg(struct regs *regs)
{
	u64 iter = FIELD_ADDRESS(msghdr, ARG2(regs), msg_iter);

	begin_send(ARG1(regs), iter, ARG3(regs));
	return 0;
}

// On unix_stream_sendpage, which sendfile and splice use before 6.5.
SEC("kprobe")
MERGEABLE int us_sendpage(struct regs *regs)
{
	begin_send(ARG1(regs), 0, ARG4(regs));
	return 0;
}

// On skb_copy_datagram_iter. Unlike recvmsg, it is called only when there is data, and also for a read that
// began to wait before the agent started.
SEC("kprobe")
int us_copy(struct regs *regs)
{
	if (!selected_pid())
		return 0;

	u64 sk = (u64)FIELD(sk_buff, ARG1(regs), sk);

	if (sock_transport(sk) != TRANSPORT_TCP)
		return 0;

	u32 position = FIELD(tcp_sock, sk, copied_seq);
	struct operation *op = need_operation();

	// A further segment of the same read is no new operation.
	if (!op || (op->sk == sk && op->direction == DIR_IN && op->position != position))
		return 0;
	begin_operation(op, sk, ARG3(regs), DIR_IN, TRANSPORT_TCP);
	op->position = position;
	return 0;
}

INLINE void after_tcp_send(u32 slot, struct work *w, struct conn *conn, struct operation *op)
{
	if (!conn->position_known[DIR_OUT] || !tcp_can_send(w->sk))
		return;

	u32 position = FIELD(tcp_sock, w->sk, write_seq);
	s32 moved = position - conn->position[DIR_OUT];

	if (moved <= 0)
		return;
	if (!op) {
		catch_up(slot, w, conn, DIR_OUT, position);
		return;
	}
	advance_send(slot, w, op, min(moved, op->total - op->done));
	// Another sockmap user may have added bytes of its own.
	conn->position[DIR_OUT] = position;
}

// For splice and MSG_TRUNC, which copy nothing.
INLINE void after_unseen_receive(u32 slot, struct work *w, struct conn *conn)
{
	if (!conn->position_known[DIR_IN] || FIELD(tcp_sock, w->sk, copied_seq) == conn->position[DIR_IN])
		return;
	catch_up(slot, w, conn, DIR_IN, tcp_read_position(w->sk));
}

// On release_sock, which ends every TCP operation and precedes every wait in one. The socket is still locked,
// so whatever its sequence numbers have gained is this thread's doing.
SEC("kprobe")
int us_release_sock(struct regs *regs)
{
	u32 pid = selected_pid(), slot;

	if (!pid)
		return 0;

	u64 sk = ARG1(regs);
	struct operation *op = find_operation();

	if (op && op->sk != sk)
		op = NULL;

	struct conn *conn = op && op->direction == DIR_IN ? NULL : find_conn(sk);

	if (!op && (!conn || conn->mode == MODE_IGNORED || conn->tls || conn->transport != TRANSPORT_TCP))
		return 0;

	struct work *w = acquire_for(&slot, pid, sk, op);

	if (!w)
		return 0;
	if (op && op->direction == DIR_IN) {
		s32 moved = tcp_read_position(sk) - op->position;

		op->sk = 0;
		w->left = moved;
		if (moved > 0)
			drive_received(slot, w);
	} else if (conn && conn->generation == w->generation && !conn->tls) {
		after_tcp_send(slot, w, conn, op);
		after_unseen_receive(slot, w, conn);
	}
	release_work(w);
	return 0;
}

// On sock_def_readable, with which a send on a Unix socket wakes its peer after each buffer.
SEC("kprobe")
MERGEABLE int us_unix_sent(struct regs *regs)
{
	struct operation *op =
		FIELD(sock_common, ARG1(regs), skc_family) == AF_UNIX ? find_operation() : NULL;

	if (!op || !op->sk || op->direction != DIR_OUT || op->peer != ARG1(regs))
		return 0;

	u64 done = op->total - (op->iter ? FIELD(iov_iter, op->iter, count) : 0);
	u32 slot;
	struct work *w =
		done > op->done && done <= op->total ? acquire_for(&slot, current_pid(), op->sk, op) : NULL;

	if (!w)
		return 0;
	advance_send(slot, w, op, done - op->done);
	release_work(w);
	return 0;
}

// On unix_stream_read_actor and unix_stream_splice_actor, which hand over one buffer and do not wait for it.
SEC("kprobe")
int us_unix_read(struct regs *regs)
{
	u64 state = ARG4(regs);

	if (!selected_pid() || (FIELD(unix_stream_read_state, state, flags) & MSG_PEEK))
		return 0;

	u64 sk = (u64)BPF_CORE_READ((struct unix_stream_read_state *)state, socket, sk);
	u64 msg = (u64)FIELD(unix_stream_read_state, state, msg);
	struct operation *op = need_operation();

	if (op)
		begin_operation(op, sk, msg ? FIELD_ADDRESS(msghdr, msg, msg_iter) : 0, DIR_IN,
				TRANSPORT_UNIX);
	return 0;
}

SEC("kretprobe")
MERGEABLE int us_unix_read_ret(struct regs *regs)
{
	struct operation *op = find_operation();

	if (!op || !op->sk || op->direction != DIR_IN || op->transport != TRANSPORT_UNIX)
		return 0;

	s32 moved = RESULT(regs);
	u32 slot;
	struct work *w = moved > 0 ? acquire_for(&slot, current_pid(), op->sk, op) : NULL;

	op->sk = 0;
	if (!w)
		return 0;
	w->left = moved;
	drive_received(slot, w);
	release_work(w);
	return 0;
}

INLINE struct work *acquire_for_connect(u32 *slot)
{
	u32 pid = selected_pid();
	struct work *w = pid ? acquire_work(slot) : NULL;

	if (w) {
		w->pid = pid;
		bpf_probe_read_kernel(&w->regs, sizeof(w->regs), (void *)user_regs());
	}
	return w;
}

// On unix_stream_connect.
SEC("kprobe")
int us_connect(struct regs *regs)
{
	u32 slot;
	struct work *w = acquire_for_connect(&slot);

	if (!w)
		return 0;
	before_connect(slot);
	release_work(w);
	return 0;
}

// On unix_stream_connect and inet_stream_connect. These do wait at times, but a return that is missed costs
// only the span of its own failure.
SEC("kretprobe")
int us_connect_ret(struct regs *regs)
{
	s32 result = RESULT(regs);
	u32 slot;
	struct work *w = may_be_refusal(result) ? acquire_for_connect(&slot) : NULL;

	if (!w)
		return 0;
	after_failed_connect(slot, -result);
	release_work(w);
	return 0;
}

// On unix_release.
SEC("kprobe")
int us_unix_release(struct regs *regs)
{
	close_unix_conn((u64)FIELD(socket, ARG1(regs), sk));
	return 0;
}

// On sock_ioctl.
SEC("kprobe")
int us_sock_ioctl(struct regs *regs)
{
	u32 pid = (u32)ARG2(regs) == FIONREAD ? selected_pid() : 0;

	if (!pid)
		return 0;

	void *socket = FIELD(file, ARG1(regs), private_data);

	if (sock_transport((u64)FIELD(socket, socket, sk)) == TRANSPORT_TCP)
		fionread_asked(pid);
	return 0;
}

// On write_null.
SEC("kprobe")
MERGEABLE int us_write_null(struct regs *regs)
{
	u32 pid = is_helper_channel(ARG1(regs)) ? selected_pid() : 0, slot;
	struct work *w = pid ? acquire_work(&slot) : NULL;

	if (!w)
		return 0;
	w->pid = pid;
	on_helper_message(slot, w, ARG2(regs), ARG3(regs));
	release_work(w);
	return 0;
}

// On tcp_getsockopt.
SEC("kprobe")
int us_getsockopt(struct regs *regs)
{
	return note_getsockopt(ARG1(regs), ARG2(regs), ARG3(regs));
}

// On uprobe_mmap, which is called for each new mapping of a file.
SEC("kprobe")
int us_mmap(struct regs *regs)
{
	if (FIELD(vm_area_struct, ARG1(regs), vm_flags) & VM_EXEC)
		note_mapped_code((u64)FIELD(vm_area_struct, ARG1(regs), vm_file));
	return 0;
}
