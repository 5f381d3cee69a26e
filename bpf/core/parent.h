// Ties a call to the server request that it is made for.
#pragma once

#include "core/forwarded.h"
#include "core/thread_rule.h"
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
		note_connection(w, process);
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
		enter_header(slot, true);
	service->life = process->life;
	ATOMIC_ADD(process->served, 1);
	ATOMIC_ADD(process->serving, 1);
	service->in_flight = true;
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
		helper_name_parent(w, model, dialing);
		if (!w->claim.known)
			claim_by_thread(w, process, model, dialing);
		if (!take_claimed(&w->claim, &w->found) && w->claim.name) {
			struct ended_request *ended =
				find_ended(w->pid, w->claim.name, w->claim.request.stream);

			if (ended)
				take_ended(ended, &w->found, w->claim.source);
		}
	}
	if (!w->found.source && !w->prewritten)
		take_inherited(w->pid, &w->found);
	return 0;
}
