// Ties a call to the server request that it is made for.
#pragma once

#include "runtimes/runtimes.h"

// Sets the runner of work.service, unless the request has none of its own.
INLINE void find_runner(struct work *w, struct conn *conn, struct process *process)
{
	struct runtime *runtime = runtime_of(process);
	struct runner *runner = &w->service.runner;

	w->began = (struct request_id){ w->sk, w->stream_id };
	w->began_count++;
	if (!runtime || runtime->model != RUNS_GOROUTINES) {
		*runner = (struct runner){ current_thread(), w->pid, RUNNER_THREAD };
		return;
	}
	w->goid = calling_goroutine(&runtime->go);
	// A handler has taken the connection over.
	if (conn->go_g)
		go_forget_conn(w->sk);
	// An HTTP/2 stream's handler runs on another goroutine, where a probe finds it.
	if (w->stream_id || !w->goid)
		return;
	if (!conn->go_searched)
		go_adopt_conn(w->sk, w->pid, w->goid);
	if (!conn->go_g)
		*runner = (struct runner){ w->goid, w->pid, RUNNER_GOROUTINE };
}

// Lets the runner of a server request lead to it.
GLOBAL int enter_runner(u32 slot)
{
	struct work *w = find_work(slot);
	struct conn *conn = w ? find_conn(w->sk) : NULL;
	struct process *process = conn ? find_process(w->pid) : NULL;

	if (!process)
		return 0;
	find_runner(w, conn, process);
	if (w->service.runner.kind && !runner_enter(&w->service.runner, w->sk, w->stream_id))
		w->service.runner.kind = RUNNER_NONE;
	return 0;
}

// The same for the context that it came with.
GLOBAL int enter_header(u32 slot)
{
	struct work *w = find_work(slot);

	if (!w)
		return 0;

	struct runner header = { header_id(&w->stream.header), w->pid, RUNNER_HEADER };

	if (runner_enter(&header, w->sk, w->stream_id))
		w->service.header_id = header.id;
	return 0;
}

// Called by the code that has just read the head of a server request. Leaves the result in work.service.
INLINE void start_serving(u32 slot, struct work *w, const struct conn *conn)
{
	struct service *service = &w->service;
	struct process *process = find_process(w->pid);

	*service = (struct service){ .runner.pid = w->pid };
	if (!process)
		return;
	if (w->stream_id || !go_is_adopter(conn))
		enter_runner(slot);
	if (w->stream.header.source)
		enter_header(slot);
	service->life = process->life;
	ATOMIC_ADD(process->served, 1);
	ATOMIC_ADD(process->serving, 1);
	service->in_flight = true;
}

// Whether a thread whose one request is the given one may be at work for another. work.sk is 0 at a fork.
INLINE bool may_serve_others(const struct work *w, struct request_id request, bool dialing)
{
	// Any thread that multiplexes also writes for requests that other threads have read.
	if (request.stream || w->stream_id)
		return true;
	// So does an event loop's. A socket that is still connecting is in no epoll set yet, so the served
	// one is asked.
	if (dialing)
		return !(w->sk && sock_blocks(w->sk)) && sock_in_epoll(request.sk);
	if (sock_in_epoll(w->sk))
		return true;

	// The thread has left the request to a reactor, which waits for the rest of the body.
	struct conn *conn = find_conn(request.sk);

	return conn && conn->body_open && sock_in_epoll(request.sk);
}

// Claims the one request that the current thread has read.
INLINE void claim_by_thread(struct work *w, struct process *process, bool dialing)
{
	struct workload *load = find_workload(w->pid, RUNNER_THREAD, current_thread());

	w->claim = (struct claim){ .request = sole_request(load), .source = SOURCE_THREAD };
	if (load && load->hands_off)
		process->hands_off = true;
	if (w->claim.request.sk && process->serving != 1 &&
	    (process->hands_off || may_serve_others(w, w->claim.request, dialing)))
		w->claim.request = (struct request_id){};
}

// Leaves in work.found the request that the running code works for. ask_runtime comes first.
GLOBAL int find_parent(u32 slot, u32 dialing)
{
	struct work *w = find_work(slot);

	if (!w)
		return 0;
	w->found.source = SOURCE_NONE;
	w->prewritten = false;
	w->path.len = 0;

	struct process *process = find_process(w->pid);

	if (!process)
		return 0;

	struct runtime *runtime = runtime_of(process);
	enum runner_model model = runtime ? runtime->model : RUNS_UNKNOWN;

	if (runtime && model == RUNS_GOROUTINES) {
		go_find_parent(w, &runtime->go, dialing);
	} else if (model != RUNS_UNKNOWN) {
		helper_name_parent(w, process, model, dialing);
		if (!w->claim.known)
			claim_by_thread(w, process, dialing);
		take_claimed(&w->claim, &w->found);
	}
	if (!w->found.source && !w->prewritten)
		take_inherited(w->pid, &w->found);
	return 0;
}
