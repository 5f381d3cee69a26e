// What only the kernel knows about a request. All of it is state that the kernel keeps anyway.
#pragma once

#include "request/executions.h"

// Returns one more than the microseconds, as events hold them.
INLINE u32 known_micros(u64 nanoseconds)
{
	return min(nanoseconds / 1000 + 1, ~0U);
}

INLINE void add_tcp_statistics(struct traffic_event *event, enum transport transport)
{
	if (transport != TRANSPORT_TCP)
		return;

	// Not the smoothed time: a delayed ACK rides on the response, so that would count the server's work
	// too.
	u32 least = FIELD(tcp_sock, event->sk, rtt_min.s[0].v);

	event->rtt_us = least == ~0U ? 0 : least;
	event->retransmissions = FIELD(tcp_sock, event->sk, total_retrans);
}

// The scheduler brings the running time up to date at each tick and each switch.
INLINE u64 time_run(u64 task)
{
	return FIELD(task_struct, task, se.sum_exec_runtime);
}

INLINE bool waits_are_counted(u64 task)
{
	return HAS_FIELD(task_struct, sched_info.pcount) && FIELD(task_struct, task, sched_info.pcount);
}

INLINE void start_thread_clock(struct conn *conn)
{
	if (request_conn(conn)->service.execution.kind != EXECUTION_THREAD)
		return;

	u64 task = bpf_get_current_task();

	request_conn(conn)->clock.ran = time_run(task);
	if (waits_are_counted(task))
		request_conn(conn)->clock.waited = FIELD(task_struct, task, sched_info.run_delay);
}

// Adds the times of the current thread, if that has read the connection's request and no other since.
INLINE void add_thread_statistics(struct response_event *event, const struct conn *conn)
{
	const struct execution *reader = &request_conn(conn)->service.execution;
	u64 task = bpf_get_current_task();

	// Not current_thread(): the agent's own programs get here too, and have no helper for that on
	// Linux 5.8.
	if (!request_conn(conn)->serving || reader->kind != EXECUTION_THREAD ||
	    reader->id != FIELD(task_struct, task, pid))
		return;

	struct workload *load = bpf_map_lookup_elem(&us_executions, reader);

	if (!load || load->count != 1 || load->overlapped)
		return;
	event->cpu_us = known_micros(time_run(task) - request_conn(conn)->clock.ran);
	if (waits_are_counted(task))
		event->cpu_wait_us = known_micros(FIELD(task_struct, task, sched_info.run_delay) -
						  request_conn(conn)->clock.waited);
}
