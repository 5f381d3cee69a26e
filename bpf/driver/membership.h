// Decides which sockets are in the sockhash, and for how long.
//
// A read that blocks on a member fails with EAGAIN if anything but data wakes it: a signal, a stop or a
// freeze. And TCP_ULP, which OpenSSL sets before its handshake, makes the kernel build its TLS operations for
// all sockets out of a member's. No program that sees either coming may remove a member. Only sockops may: as
// the connection is established, and during each send. So a socket joins only if a send is known to come
// first, and stays past that send only if it is known not to block. One that may stay may also be added
// later, by the agent.
#pragma once

#include "conn/files.h"
#include "driver/runtimes.h"
#include "inject/destinations.h"
#include "inject/joining.h"
#include "inject/plan.h"

// Whether the kernel is built with TLS, perhaps as a module that has yet to be loaded.
INLINE bool kernel_has_tls(void)
{
	return HAS_FIELD(netns_mib, tls_statistics);
}

INLINE bool spares_kernel_tls(const struct runtime *runtime)
{
	return runtime->no_kernel_tls || !kernel_has_tls();
}

// Whether the socket that the current thread connects is an event loop's, which neither blocks on it nor
// gives it to OpenSSL. A socket that is merely non-blocking may be so only until it has connected.
INLINE bool is_evented(u64 sk, u32 pid, const struct runtime *runtime)
{
	if (sock_blocks(sk))
		return false;
	return ASK(runtime->model, (runtime->evented || sock_in_epoll(sk)) && spares_kernel_tls(runtime),
		   is_evented, sk, pid, runtime);
}

// Called as the current process connects a socket.
GLOBAL int plan_membership(u64 sk, u32 pid)
{
	struct conn *conn = find_conn(sk);
	struct process *process = find_process(pid);
	struct runtime *runtime = process ? runtime_of(process) : NULL;

	if (!conn || !process || !runtime || !may_get_header(pid))
		return 0;
	if (is_evented(sk, pid, runtime)) {
		inject_conn(conn)->waiting = WAITS_IN_LOOP;
		inject_conn(conn)->wants_header = inject_conn(conn)->stays = true;
	} else {
		inject_conn(conn)->wants_header = speaks_first(note_habits(sk, pid, 0)) ||
						  ASK(runtime->model, false, connects_to_send, pid);
	}
	return 0;
}

// The same for one that is older than the agent, whatever it carries and whatever its program is doing.
INLINE bool is_evented_at_rest(u64 sk, const struct runtime *runtime)
{
	return !sock_blocks(sk) && sock_in_epoll(sk) &&
	       (has_trait(runtime->model, KNOWS_ITS_SOCKETS) ||
		(runtime->evented && spares_kernel_tls(runtime)));
}

// The same as it is given a plaintext request.
INLINE bool is_evented_at_call(u64 sk, const struct runtime *runtime)
{
	return sock_in_epoll(sk) && (tells_evented(runtime->model) || spares_kernel_tls(runtime));
}

// Says whether a socket that does not block as its request is sent will be the same for the reply.
INLINE enum reply_timeout will_poll(u64 sk, u32 pid, const struct runtime *runtime, u32 habits)
{
	enum reply_timeout timeout = sock_in_epoll(sk)
					     ? TIMEOUT_UNKNOWN
					     : ASK(runtime->model, TIMEOUT_UNKNOWN, reply_timeout, pid);

	if (timeout == TIMEOUT_IN_DOUBT || (habits & HABIT_SWITCHES))
		return TIMEOUT_IN_DOUBT;
	return habits & HABIT_POLLS ? TIMEOUT_KEPT : timeout;
}

// Called before a send of a plaintext HTTP client whose socket is not known to be an event loop's, once the
// bytes are parsed.
GLOBAL int review_membership(u64 sk, u32 pid)
{
	struct conn *conn = find_conn(sk);
	struct process *process = find_process(pid);
	struct runtime *runtime = process ? runtime_of(process) : NULL;

	if (!conn || !process || !runtime)
		return 0;

	struct inject_conn *own = inject_conn(conn);
	bool blocks = sock_blocks(sk);

	if (!may_get_header(pid)) {
		own->waiting = WAITS_UNWATCHED;
		own->stays = false;
		return 0;
	}
	if (!conn->dialed && !blocks && is_evented_at_call(sk, runtime)) {
		own->waiting = WAITS_IN_LOOP;
		own->stays = true;
		return 0;
	}

	// In HTTP/2 the first send has no request, so only a socket that stays gets a header.
	u32 seen = sock_has_reader(sk)		    ? HABIT_VARIES
		   : conn->is_http2 || !conn->asked ? 0
						    : HABIT_SPEAKS_FIRST;
	u32 habits = note_habits(sk, pid, seen);
	bool can_leave = callbacks_of(sk) & SEND_CALLBACK;
	enum reply_timeout timeout =
		blocks || !can_leave ? TIMEOUT_IN_DOUBT : will_poll(sk, pid, runtime, habits);

	own->waiting = blocks ? WAITS_UNKNOWN : WAITS_TO_BE_SEEN;
	own->stays = timeout == TIMEOUT_KEPT;
	own->on_trial = timeout == TIMEOUT_UNKNOWN;
	if (!conn->asked || own->in_sockhash || !own->wants_header)
		return 0;
	if (conn->asked > 1 && timeout == TIMEOUT_IN_DOUBT)
		process->withheld |= blocks || can_leave ? WITHHELD_BLOCKS : WITHHELD_NO_CALLBACKS;
	else if (!FIELD(tcp_sock, sk, data_segs_out))
		process->withheld |= WITHHELD_NEW_DESTINATION;
	return 0;
}

// Called during a send on a socket that is no member, and could get a header if it were.
GLOBAL int offer_to_join(u64 sk)
{
	struct conn *conn = find_conn(sk);
	u32 fd = REGISTER(SYSCALL_ARG1, user_regs());

	if (!conn)
		return 0;
	// Under io_uring that is another descriptor.
	inject_conn(conn)->fd = file_of(fd) == sock_file(sk) ? fd + 1 : 0;
	return ask_to_join(sk);
}

// Called after a read on a socket that did not block when its request was sent, once the bytes are parsed.
GLOBAL int note_client_read(u64 sk, u32 pid)
{
	struct conn *conn = find_conn(sk);

	if (!conn)
		return 0;

	struct inject_conn *own = inject_conn(conn);

	if (sock_blocks(sk)) {
		own->waiting = WAITS_UNKNOWN;
		own->stays = own->on_trial = false;
		return note_habits(sk, pid, HABIT_SWITCHES);
	}
	if (own->waiting == WAITS_TO_BE_SEEN) {
		own->waiting = WAITS_IN_POLL;
		note_habits(sk, pid, HABIT_POLLS | (conn->is_http2 ? HABIT_SPEAKS_FIRST : 0));
	}
	// A program may poll for the head of a reply, and block for its body.
	if (own->in_sockhash || conn->asked != conn->answered || request_conn(conn)->open_streams)
		return 0;
	own->stays |= own->on_trial;
	return ask_to_join(sk);
}

INLINE void before_client_send(struct work *w, struct conn *conn)
{
	const struct inject_conn *own = inject_conn(conn);

	if (!settings.header || conn->role != ROLE_CLIENT || conn->tls || conn->transport != TRANSPORT_TCP ||
	    conn->protocol)
		return;
	if (own->waiting < WAITS_IN_LOOP)
		review_membership(w->sk, w->pid);
	if (own->wants_header && !own->in_sockhash && (own->stays || own->on_trial) && own->asks < MAX_ASKS)
		offer_to_join(w->sk);
}

INLINE void after_client_read(struct work *w, struct conn *conn)
{
	if (inject_conn(conn)->waiting == WAITS_TO_BE_SEEN || inject_conn(conn)->waiting == WAITS_IN_POLL)
		note_client_read(w->sk, w->pid);
}
