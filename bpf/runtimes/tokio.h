// Rust's tokio: a task works for the request that it has read. hyper, tokio-postgres and redis have a task
// for each connection, which writes for the task that has woken it through its channel.
#ifndef TOKIO_H
#define TOKIO_H

#include "runtimes/tokio/senders.h"

struct tokio_work {
	// Whether the reference holds for a call in HTTP, and for one in another protocol.
	bool for_http, for_others;
};

PART(work, tokio);

GLOBAL int tokio_refer(u32 slot, u32 dialing)
{
	struct work *w = find_work(slot);

	if (!w)
		return 0;

	u64 address = task_of_thread(w->pid, current_thread());
	struct tokio_task *task = address ? find_task(w->pid, address) : NULL;
	struct conn *conn = dialing ? NULL : find_conn(w->sk);
	struct reference *reference = reference_of(w);

	*tokio_work(w) = (struct tokio_work){ true, true };
	*reference = (struct reference){ { socket_of_task(w->pid, address) }, 0, SOURCE_TASK, true };
	if (!conn || !task)
		return 0;

	u64 before = tokio_conn(conn)->writer;
	bool by_futures = !task->messages[TOKIO_CHANNEL].waiting;
	struct tokio_message message = task->messages[BOUND(by_futures, 1)];

	tokio_conn(conn)->writer = address;
	task->messages[TOKIO_CHANNEL].waiting = task->messages[FUTURES_CHANNEL].waiting = false;
	tokio_conn(conn)->shared |= before && before != address;
	task->sk = w->sk;
	task->span = message.waiting ? message.span : 0;
	if (reference->request.sk || tokio_conn(conn)->shared)
		return 0;
	// A worker may write to a database for a message that it took earlier, but writes no HTTP itself.
	tokio_work(w)->for_others = false;
	if (!before && conn->dialed && (!message.waiting || message.unawaited)) {
		task->late = tokio_refer_to_first(slot, address) || message.waiting ? LATE_NONE : LATE_DUE;
	} else if (message.waiting) {
		// Another sender's message may be ahead of this one, while that sender is still in the probe.
		bool overtaken = conn->protocol && by_futures &&
				 tokio_refer_to_sending(slot, task->channels[FUTURES_CHANNEL]) &&
				 reference->request.sk != message.sk;

		reference->request.sk = message.span ? message.sk : 0;
		reference->span = message.span;
		*tokio_work(w) = (struct tokio_work){ !by_futures,
						      !message.unawaited && !message.crowded && !overtaken };
		task->late = LATE_NONE;
	} else if (conn->asked == conn->answered) {
		u64 channel = task->channels[TOKIO_CHANNEL];

		task->late = task->late == LATE_PASSED ? LATE_NONE : LATE_DUE;
		if (channel && tokio_refer_to_sending(slot, channel))
			task->late = LATE_DUE;
	}
	return 0;
}

// One write of HTTP/2 has the frames of many tasks.
INLINE bool tokio_at_call(struct work *w, const struct runtime *runtime, bool dialing)
{
	if (w->stream_id ||
	    !(w->event.protocol == PROTOCOL_TCP ? tokio_work(w)->for_others : tokio_work(w)->for_http))
		reference_of(w)->request.sk = 0;
	return false;
}

// An HTTP/2 stream's handler runs in a task of its own.
INLINE bool tokio_serve(struct work *w, struct conn *conn, const struct runtime *runtime)
{
	u64 task = w->stream_id ? 0 : task_of_thread(w->pid, current_thread());

	if (task)
		request_work(w)->service.execution = (struct execution){ task, w->pid, EXECUTION_TASK };
	return true;
}

INLINE u64 tokio_current(const struct runtime *runtime, bool unique)
{
	u64 *task = bpf_map_lookup_elem(&us_tokio_threads, &(u32){ current_thread() });

	return task ? *task : current_thread();
}

// That a task connects says nothing: connect_timeout makes a socket non-blocking only until it has connected.
INLINE bool tokio_is_evented(u64 sk, u32 pid, const struct runtime *runtime)
{
	return sock_in_epoll(sk);
}

#endif

REGISTER_PART(conn, tokio)
REGISTER_PART(work, tokio)
REGISTER_RUNTIME(12, TOKIO, .traits = SHARES_THREADS | KNOWS_ITS_SOCKETS, .refer = tokio_refer,
		 .at_call = tokio_at_call, .serve = tokio_serve, .current = tokio_current,
		 .is_evented = tokio_is_evented)
