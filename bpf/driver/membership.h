// Decides which sockets are in the sockhash, and for how long.
//
// A read that blocks on a member fails with EAGAIN if anything but data wakes it: a signal, a stop or a
// freeze. And TCP_ULP, which OpenSSL sets before its handshake, makes the kernel build its TLS operations for
// all sockets out of a member's. No program that sees either coming may remove a member. Only sockops may: as
// the connection is established, and during each send. So a socket joins only if a send is known to come
// first, and stays past that send only if it is known not to block.
#pragma once

#include "driver/runtimes.h"
#include "inject/destinations.h"
#include "inject/plan.h"

// Whether the kernel is built with TLS, perhaps as a module that has yet to be loaded.
INLINE bool kernel_has_tls(void)
{
	return HAS_FIELD(netns_mib, tls_statistics);
}

// Whether the socket that the current thread connects is an event loop's, which neither blocks on it nor
// gives it to OpenSSL. A socket that is merely non-blocking may be so only until it has connected.
INLINE bool is_evented(u64 sk, u32 pid, const struct runtime *runtime)
{
	if (sock_blocks(sk))
		return false;
	return ASK(runtime->model,
		   (runtime->evented || sock_in_epoll(sk)) && (runtime->no_kernel_tls || !kernel_has_tls()),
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

// Whether a socket that does not block as its request is sent will be the same for the reply.
INLINE bool will_poll(u64 sk, u32 pid, const struct runtime *runtime, u32 habits)
{
	enum reply_timeout timeout = sock_in_epoll(sk)
					     ? TIMEOUT_UNKNOWN
					     : ASK(runtime->model, TIMEOUT_UNKNOWN, reply_timeout, pid);

	if (timeout == TIMEOUT_IN_DOUBT || (habits & HABIT_SWITCHES))
		return false;
	return timeout == TIMEOUT_KEPT || (habits & HABIT_POLLS);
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

	bool blocks = sock_blocks(sk);

	if (!may_get_header(pid) ||
	    (!blocks && !conn->dialed && has_trait(runtime->model, KNOWS_ITS_SOCKETS))) {
		inject_conn(conn)->waiting = WAITS_UNWATCHED;
		inject_conn(conn)->stays = false;
		return 0;
	}

	// In HTTP/2 the first send has no request, so only a socket that stays gets a header.
	u32 seen = sock_has_reader(sk)		    ? HABIT_VARIES
		   : conn->is_http2 || !conn->asked ? 0
						    : HABIT_SPEAKS_FIRST;
	u32 habits = note_habits(sk, pid, seen);

	inject_conn(conn)->waiting = blocks ? WAITS_UNKNOWN : WAITS_TO_BE_SEEN;
	inject_conn(conn)->stays =
		inject_conn(conn)->in_sockhash && !blocks && will_poll(sk, pid, runtime, habits);
	if (!conn->dialed || !conn->asked || inject_conn(conn)->in_sockhash || !conn->proven ||
	    inject_conn(conn)->no_injection)
		return 0;
	if (conn->asked > 1 && (blocks || inject_conn(conn)->was_member))
		process->withheld |= WITHHELD_BLOCKS;
	else if (!inject_conn(conn)->was_member)
		process->withheld |= WITHHELD_NEW_DESTINATION;
	return 0;
}

// Called after a read on a socket that did not block when its request was sent.
GLOBAL int note_client_read(u64 sk, u32 pid)
{
	struct conn *conn = find_conn(sk);

	if (!conn)
		return 0;
	if (sock_blocks(sk)) {
		inject_conn(conn)->waiting = WAITS_UNKNOWN;
		inject_conn(conn)->stays = false;
		note_habits(sk, pid, HABIT_SWITCHES);
	} else if (inject_conn(conn)->waiting == WAITS_TO_BE_SEEN) {
		inject_conn(conn)->waiting = WAITS_IN_POLL;
		note_habits(sk, pid, HABIT_POLLS | (conn->is_http2 ? HABIT_SPEAKS_FIRST : 0));
	}
	return 0;
}

INLINE void before_client_send(struct work *w, struct conn *conn)
{
	if (settings.header && inject_conn(conn)->waiting < WAITS_IN_LOOP && conn->role == ROLE_CLIENT &&
	    !conn->tls && conn->transport == TRANSPORT_TCP && !conn->protocol)
		review_membership(w->sk, w->pid);
}

INLINE void after_client_read(struct work *w, struct conn *conn)
{
	if (inject_conn(conn)->waiting == WAITS_TO_BE_SEEN || inject_conn(conn)->waiting == WAITS_IN_POLL)
		note_client_read(w->sk, w->pid);
}
