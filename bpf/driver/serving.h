// Lets code refer to a server's request: while it is in flight, and by its name once it has ended.
#pragma once

#include "driver/runtimes.h"
#include "request/forwarded.h"
#include "request/thread_rule.h"

// Lets the execution context that has read a request lead to it.
GLOBAL int enter_reader(u32 slot)
{
	struct work *w = find_work(slot);
	struct conn *conn = w ? find_conn(w->sk) : NULL;
	struct process *process = conn ? find_process(w->pid) : NULL;

	if (!process)
		return 0;

	struct runtime *runtime = runtime_of(process);
	struct execution *reader = &request_work(w)->service.execution;

	driver_work(w)->reader = driver_conn(conn)->reader = model_of(runtime);
	if (!ASK(model_of(runtime), false, serve, w, conn, runtime)) {
		*reader = (struct execution){ current_thread(), w->pid, EXECUTION_THREAD };
		note_connection(w, process);
	}
	if (reader->kind && !execution_enter(reader, w->sk, w->stream_id))
		reader->kind = EXECUTION_NONE;
	return 0;
}

// Called by the code that has just read the head of a server request. Leaves the result in
// request_work.service.
INLINE void start_serving(u32 slot, struct work *w, const struct conn *conn)
{
	struct service *service = &request_work(w)->service;
	struct process *process = find_process(w->pid);

	*service = (struct service){ .execution.pid = w->pid };
	if (!process)
		return;
	if (w->stream_id || !ANY_SAYS(still_serves, conn))
		enter_reader(slot);
	if (head_of(w)->header.source)
		enter_header(slot, true);
	service->life = process->life;
	ATOMIC_ADD(process->served, 1);
	ATOMIC_ADD(process->serving, 1);
	service->in_flight = true;
}

// Lets the request whose response is leaving be found by its name, if its runtime has one for it.
INLINE void name_request(struct work *w, struct conn *conn)
{
	struct request_conn *requests = request_conn(conn);
	struct ended_request *ended = &request_work(w)->ended;
	struct request_name *name = &request_work(w)->name;

	// What descends from a request may take up the one that is pipelined behind it.
	if (!copy_served(conn, &ended->context) || conn->asked != conn->answered + 1) {
		if (requests->name && requests->status)
			forget_ended(w->pid, requests->name);
		requests->name = 0;
		return;
	}

	// The process may have been inspected since it read the request.
	enum runtime_model model = driver_conn(conn)->reader ?: current_model(w->pid);

	requests->nameless = model != RUNS_UNKNOWN && !names_requests(model);
	ended->mark = 0;
	*name = (struct request_name){ ASK(model, 0, name, w, conn), w->pid };
	barrier();
	// Another thread may have read the next request meanwhile.
	if (!name->id || *(volatile u64 *)&requests->context.id != ended->context.id)
		return;
	if (requests->status && requests->name == name->id && w->now - requests->named < SECOND)
		return;
	requests->name = name->id;
	requests->named = ended->time = w->now;
	keep_ended(name, ended);
}

// Called before a server's bytes are parsed. It is inline, as every response comes this way.
INLINE void before_response(u32 slot, struct work *w, struct conn *conn)
{
	if (conn->is_http2 || conn->asked == conn->answered)
		return;
	TELL_ALL(responds, slot, w, conn);
	if (!request_conn(conn)->nameless)
		name_request(w, conn);

	struct execution *reader = &request_conn(conn)->service.execution;

	// For the rest only the start of a response matters.
	if (request_conn(conn)->status || reader->kind != EXECUTION_THREAD || reader->id == current_thread())
		return;

	struct workload *load = bpf_map_lookup_elem(&us_executions, reader);

	if (load)
		load->hands_off = true;
}

// Called as the current thread asks for an option of a socket.
GLOBAL int note_getsockopt(u64 sk, u32 level, u32 option)
{
	struct conn *conn = find_conn(sk);

	if (conn && request_conn(conn)->serving)
		ASK(current_model(current_pid()), (void)0, getsockopt, sk, conn, level, option);
	return 0;
}
