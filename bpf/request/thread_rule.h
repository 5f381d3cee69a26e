// A thread works for the one request whose head it read, unless there is a sign that it may work for others.
#pragma once

#include "request/executions.h"

INLINE bool on_main_thread(void)
{
	u64 ids = bpf_get_current_pid_tgid();

	return (u32)ids == ids >> 32;
}

// Called as the current thread reads a request. A process for each request is done with one connection before
// it takes the next, and an event loop is not. Nor are a pool's threads, but the main thread is none of them.
INLINE void note_connection(const struct work *w, struct process *process)
{
	if (process->main_loops || process->last_served == w->sk || !on_main_thread())
		return;

	struct conn *before = find_conn(process->last_served);

	process->main_loops =
		before && before->pid == w->pid && before->role == ROLE_SERVER && !before->finished;
	process->last_served = w->sk;
}

// Whether nothing says that the thread has gone on to other work while its one request is in flight.
INLINE bool stays_with_request(const struct workload *load, const struct process *process)
{
	// A served socket in an epoll set is an event loop's, or has been left to a reactor.
	return load->count == 1 && !load->sum.stream && !load->multiplexes && !load->hands_off &&
	       !process->hands_off && !(process->main_loops && on_main_thread()) &&
	       !sock_in_epoll(load->sum.sk);
}

// Whether a call may be another request's, by the look of its own socket. work.sk is 0 at a fork.
INLINE bool call_may_be_foreign(const struct work *w, struct workload *load, bool dialing)
{
	// Whoever flushes a multiplexed connection sends what other threads have queued. A main thread that
	// waits for its requests is that of a process for each request, where there are no others.
	if (w->stream_id)
		return !on_main_thread() || !sock_blocks(load->sum.sk);
	// Some event loops add a socket to their set only once it has to wait, so the served one may be in
	// none. Nor is one that is still connecting.
	if (dialing)
		return load->polls && !(w->sk && sock_blocks(w->sk));
	if (!sock_in_epoll(w->sk) || sock_blocks(load->sum.sk))
		return false;
	load->polls = true;
	return true;
}

// Refers to the one request that the current thread has read. shared says that its runtime gives threads
// other work in any case.
INLINE void refer_by_thread(struct work *w, struct process *process, bool shared, bool dialing)
{
	struct workload *load = find_workload(w->pid, EXECUTION_THREAD, current_thread());

	*reference_of(w) = (struct reference){ .request = sole_request(load), .source = SOURCE_THREAD };
	if (!load || !load->count)
		return;
	if (load->hands_off)
		process->hands_off = true;
	if (!shared && stays_with_request(load, process) && !call_may_be_foreign(w, load, dialing))
		return;
	process->shares_threads = true;
	reference_of(w)->source = guess(process);
}
