// The front end on syscall tracepoints. It keeps nothing between entry and exit: the registers still hold
// the arguments, so a read that began before the agent did is seen too.
#pragma once

#include "conn/files.h"
#include "driver/datagrams.h"
#include "driver/driver.h"
#include "driver/processes.h"
#include "hooks/connect.h"
#include "hooks/helpers.h"

#define MMSGHDR_SIZE 64

enum call {
	CALL_OTHER,
	CALL_SEND,
	CALL_RECEIVE,
	CALL_SPLICE
};

INLINE enum call call_of(s32 number)
{
	switch (number) {
	case SYS_WRITE:
	case SYS_WRITEV:
	case SYS_PWRITEV2:
	case SYS_SENDTO:
	case SYS_SENDMSG:
	case SYS_SENDFILE:
		return CALL_SEND;
	case SYS_READ:
	case SYS_READV:
	case SYS_PREADV2:
	case SYS_RECVFROM:
	case SYS_RECVMSG:
		return CALL_RECEIVE;
	case SYS_SPLICE:
		return CALL_SPLICE;
	default:
		return CALL_OTHER;
	}
}

// Points work at the socket and the bytes of the syscall in work.regs. Returns false if the call does not
// move a socket's stream.
INLINE bool describe_call(struct work *w)
{
	if (IS_32_BIT(&w->regs))
		return false;

	struct regs *regs = &w->regs;
	struct cursor *cursor = &w->cursor;
	u64 flags = 0;

	*cursor = (struct cursor){};
	w->direction = call_of(regs->syscall) == CALL_SEND ? DIR_OUT : DIR_IN;
	if (!resolve_socket(w, SYSCALL_ARG1(regs))) {
		if (regs->syscall != SYS_SPLICE || !resolve_socket(w, ARG3(regs)))
			return false;
		w->direction = DIR_OUT;
	}

	switch (regs->syscall) {
	case SYS_SENDTO:
	case SYS_RECVFROM:
		flags = SYSCALL_ARG4(regs);
		__attribute__((fallthrough));
	case SYS_WRITE:
	case SYS_READ:
		cursor->base = ARG2(regs);
		cursor->len = ARG3(regs);
		break;
	case SYS_SENDMSG:
	case SYS_RECVMSG:
		flags = ARG3(regs);
		cursor->vector = user_word(ARG2(regs) + offsetof(struct user_msghdr, iov));
		cursor->vector_len = user_word(ARG2(regs) + offsetof(struct user_msghdr, iov_count));
		break;
	case SYS_SENDFILE:
	case SYS_SPLICE:
		cursor->opaque = true;
		break;
	default:
		cursor->vector = ARG2(regs);
		cursor->vector_len = ARG3(regs);
	}
	if (w->direction == DIR_OUT)
		return true;
	// On TCP, MSG_TRUNC throws the bytes away.
	if ((flags & MSG_TRUNC) && sock_transport(w->sk) == TRANSPORT_TCP)
		*cursor = (struct cursor){ .opaque = true };
	return !(flags & (MSG_PEEK | MSG_OOB | MSG_ERRQUEUE));
}

INLINE bool is_last_reference(u64 file)
{
	if (HAS_FIELD(file, f_ref))
		return FIELD(file, file, f_ref.refcnt.counter) == 0;
	return FIELD(file___before_6_13, file, f_count.counter) == 1;
}

// TCP sockets close under their own tracepoints, so this is for the others.
GLOBAL int before_close(u32 slot)
{
	struct work *w = find_work(slot);
	u64 file = w && !IS_32_BIT(&w->regs) ? resolve_socket(w, SYSCALL_ARG1(&w->regs)) : 0;
	struct conn *conn = file ? find_conn(w->sk) : NULL;

	if (conn && conn->transport == TRANSPORT_UNIX && is_last_reference(file))
		close_unix_conn(w->sk);
	else if (file && !conn && is_udp(w->sk) && is_last_reference(file))
		on_datagrams_end(slot);
	return 0;
}

GLOBAL int before_ioctl(u32 slot)
{
	struct work *w = find_work(slot);

	if (w && (u32)ARG2(&w->regs) == FIONREAD && resolve_socket(w, SYSCALL_ARG1(&w->regs)) &&
	    sock_transport(w->sk) == TRANSPORT_TCP)
		fionread_asked(w->pid);
	return 0;
}

GLOBAL int before_getsockopt(u32 slot)
{
	struct work *w = find_work(slot);

	if (w && !IS_32_BIT(&w->regs) && resolve_socket(w, SYSCALL_ARG1(&w->regs)))
		note_getsockopt(w->sk, ARG2(&w->regs), ARG3(&w->regs));
	return 0;
}

// The C library sends its queries for both kinds of address in one call.
INLINE void before_sendmmsg(u32 slot, struct work *w)
{
	if (IS_32_BIT(&w->regs) || !resolve_socket(w, SYSCALL_ARG1(&w->regs)))
		return;
#pragma nounroll
	for (u32 i = 0; i < 2 && i < (u32)ARG3(&w->regs); i++) {
		u64 message = ARG2(&w->regs) + i * MMSGHDR_SIZE;

		w->cursor = (struct cursor){ .vector = user_word(message + offsetof(struct user_msghdr, iov)),
					     .vector_len = 1 };
		on_datagram_sent(slot);
	}
}

INLINE void before_other_write(u32 slot, struct work *w)
{
	struct regs *regs = &w->regs;

	if (regs->syscall == SYS_WRITE && !IS_32_BIT(regs) &&
	    is_helper_channel(file_of((u32)SYSCALL_ARG1(regs))))
		on_helper_message(slot, w, ARG2(regs), ARG3(regs));
}

INLINE s32 syscall_number(u64 regs)
{
	return kernel_value(regs + offsetof(struct regs, syscall), sizeof(s32));
}

// Copies those of a syscall's registers that are used here.
INLINE void copy_registers(struct regs *to, u64 from)
{
	if (!settings.direct_reads) {
		bpf_probe_read_kernel(to, sizeof(*to), (void *)from);
		return;
	}
	to->syscall = syscall_number(from);
	CPU_MODE(to) = REGISTER(CPU_MODE, from);
	SYSCALL_ARG1(to) = REGISTER(SYSCALL_ARG1, from);
	ARG2(to) = REGISTER(ARG2, from);
	ARG3(to) = REGISTER(ARG3, from);
	SYSCALL_ARG4(to) = REGISTER(SYSCALL_ARG4, from);
}

INLINE struct work *acquire_for_syscall(u32 *slot, u64 regs)
{
	u32 pid = selected_pid();
	struct work *w = pid ? acquire_work(slot) : NULL;

	if (w) {
		w->pid = pid;
		copy_registers(&w->regs, regs);
	}
	return w;
}

SEC("raw_tp/sys_enter")
int us_sys_enter(struct bpf_raw_tracepoint_args *ctx)
{
	s32 number = ctx->args[1];
	enum call call = call_of(number);

	if (call != CALL_SEND && call != CALL_SPLICE && number != SYS_CLOSE && number != SYS_GETSOCKOPT &&
	    number != SYS_CONNECT && number != SYS_SENDMMSG &&
	    !(number == SYS_IOCTL && settings.fionread_broken))
		return 0;

	u32 slot;
	struct work *w = acquire_for_syscall(&slot, ctx->args[0]);

	if (!w)
		return 0;
	if (number == SYS_CLOSE)
		before_close(slot);
	else if (number == SYS_CONNECT)
		before_connect(slot);
	else if (number == SYS_GETSOCKOPT)
		before_getsockopt(slot);
	else if (number == SYS_IOCTL)
		before_ioctl(slot);
	else if (number == SYS_SENDMMSG)
		before_sendmmsg(slot, w);
	else if (!describe_call(w))
		before_other_write(slot, w);
	else if (w->direction == DIR_OUT)
		drive_sending(slot, w);
	release_work(w);
	return 0;
}

INLINE void after_send(u32 slot, struct work *w)
{
	struct conn *conn = find_conn(w->sk);

	// Without a position, the entry was missed.
	if (!conn || conn->generation != w->generation || conn->mode == MODE_IGNORED || conn->tls ||
	    (conn->transport == TRANSPORT_TCP && !conn->position_known[DIR_OUT]))
		return;
	w->skip = 0;
	if (conn->transport != TRANSPORT_TCP) {
		drive_sent(slot, w);
		return;
	}

	u32 position = FIELD(tcp_sock, w->sk, write_seq);

	// If fewer bytes have moved, the descriptor was closed and reused meanwhile.
	if ((s32)(position - conn->position[DIR_OUT]) < (s64)w->left)
		return;
	drive_sent(slot, w);
	// Another sockmap user may have added bytes of its own.
	conn->position[DIR_OUT] = position;
}

INLINE void after_failure(u64 regs, s64 result)
{
	u32 slot;
	struct work *w = may_be_refusal(result) && syscall_number(regs) == SYS_CONNECT
				 ? acquire_for_syscall(&slot, regs)
				 : NULL;

	if (!w)
		return;
	after_failed_connect(slot, -result);
	release_work(w);
}

SEC("raw_tp/sys_exit")
int us_sys_exit(struct bpf_raw_tracepoint_args *ctx)
{
	s64 moved = ctx->args[1];

	if (moved < 0)
		after_failure(ctx->args[0], moved);
	if (moved <= 0)
		return 0;

	s32 number = syscall_number(ctx->args[0]);

	if (number == SYS_MMAP && (REGISTER(ARG3, ctx->args[0]) & PROT_EXEC))
		note_mapped_code(file_of((u32)REGISTER(SYSCALL_ARG5, ctx->args[0])));
	if (call_of(number) == CALL_OTHER)
		return 0;

	u32 slot;
	struct work *w = acquire_for_syscall(&slot, ctx->args[0]);

	if (!w)
		return 0;
	if (describe_call(w)) {
		w->left = moved;
		if (w->direction == DIR_OUT)
			after_send(slot, w);
		else
			drive_received(slot, w);
	}
	release_work(w);
	return 0;
}
