// Which request CPython code works for.
//
// Contexts and an executor's work items get a label as they are made, from the code that makes them. An event
// loop's first label comes from the read that brings a request.
#pragma once

#include "request/thread_rule.h"
#include "runtimes/python/greenlets.h"

// Sets a label's span to that of the request that is in flight on its connection.
INLINE void label_current(struct python_label *label, bool first_only)
{
	struct conn *conn = find_conn(label->sk);

	label->span = conn && request_conn(conn)->serving && conn->generation == label->generation &&
				      (!first_only || conn->asked == 1)
			      ? request_conn(conn)->context.id
			      : 0;
}

INLINE bool is_superseded(const struct python_label *label)
{
	struct conn *conn = find_conn(label->sk);

	return !conn || request_conn(conn)->context.id != label->span;
}

// Gives the request that was just read to a context, unless that works for another connection.
GLOBAL int python_adopt(u32 pid, u64 context)
{
	struct python_thread *thread = find_python_thread(current_thread());
	struct python_label *label = find_label(pid, context);

	if (!thread || (label && label->tie == PYTHON_SHARED))
		return false;
	if (!label || !label->sk ||
	    (label->sk == thread->read.sk && label->generation == thread->read.generation)) {
		set_label(pid, context, &thread->read);
		return true;
	}
	if (label->tie == PYTHON_READ || label->tie == PYTHON_OPENING)
		*label = (struct python_label){ .tie = PYTHON_SHARED };
	return false;
}

// A task or thread that a request has started may be a worker, which takes the jobs of all requests. It is
// taken for one while nothing waits for it and it is in a loop: in its outermost function or, if that is the
// application's, in any other of the application's. Libraries have loops in every call.
INLINE bool is_worker_task(u32 pid, struct python_thread *thread, struct python_label *label)
{
	bool awaited = python_awaited(pid, label->partner, thread->context);

	if (awaited && !label->detached) {
		label->tie = PYTHON_TRUSTED;
		return false;
	}
	if (!python_walk(pid, thread, true))
		return true;
	if (!python_is_own(pid, thread->coroutine))
		return !awaited && python_loops(pid, thread->coroutine, false);
	thread->owner.detached = true;
	return python_own_loop(pid, thread, thread->coroutine);
}

// The third frame is Thread.run or an override, and the fourth its target.
INLINE bool is_worker_thread(u32 pid, const struct python_layout *layout, struct python_thread *thread)
{
	bool joined = python_caller(layout, python_frame(layout, thread->starter), PYTHON_JOIN);

	if (joined && !thread->started.detached)
		return false;
	if (!python_is_own(pid, python_above(thread, 2)) && !python_is_own(pid, python_above(thread, 3)))
		return !joined && (python_loops(pid, python_above(thread, 2), false) ||
				   python_loops(pid, python_above(thread, 3), false));
	thread->owner.detached = true;
	return python_own_loop(pid, thread, 0);
}

// For a thread that has read no request: finds the owner of its work item, or of the thread itself.
GLOBAL int python_job_owner(u32 pid)
{
	const struct python_layout *layout = python_layout(find_python(pid));
	struct python_thread *thread = find_python_thread(current_thread());

	if (!layout || !thread || !python_walk(pid, thread, true))
		return false;
#pragma nounroll
	for (u32 below = 4; below < PYTHON_BOTTOM; below++) {
		u64 item = python_local(layout, python_above(thread, below), 0);

		if (python_type_name(item) == PYTHON_WORK_ITEM) {
			struct python_label *label = find_label(pid, item);

			if (label)
				thread->owner = *label;
			return true;
		}
	}
	if (thread->context || !thread->started.span)
		return false;
	thread->owner = thread->started;
	if (is_worker_thread(pid, layout, thread))
		thread->owner = (struct python_label){};
	return thread->owner.span != 0;
}

// Sets the owner of a thread that has been located. Returns false if it is only what the thread rule says.
GLOBAL int python_owner(u32 pid)
{
	struct python_thread *thread = find_python_thread(current_thread());
	struct process *process = find_process(pid);

	if (!thread || !process)
		return false;
	if (thread->looping && thread->context && thread->step == thread->read_step) {
		thread->owner = thread->read;
		return true;
	}
	thread->owner = (struct python_label){};

	struct python_label *label = thread->context ? find_label(pid, thread->context) : NULL;

	if (label) {
		thread->owner = *label;
		if (label->tie == PYTHON_INHERITED && label->span && is_worker_task(pid, thread, label)) {
			thread->owner = (struct python_label){};
			return true;
		}
		thread->owner.partner = 0;
		if (thread->owner.tie == PYTHON_OPENING)
			label_current(&thread->owner, true);
		else if (label->adopted && is_superseded(label))
			thread->owner.span = 0;
		thread->owner.tie = PYTHON_INHERITED;
		return true;
	}
	// uvicorn may make a request's task inside a new context, which it enters from the reader's.
	if (thread->looping && thread->context && thread->read_step &&
	    thread->step == thread->read_step + 1 && user_word(thread->context + PYTHON_CONTEXT_OUTER))
		thread->owner = thread->read;
	if (thread->looping)
		return true;
	if (thread->green) {
		label = python_find_greenlet(pid) ? find_label(pid, thread->cursor) : NULL;
		if (label && !python_runs_job(pid, thread->frame)) {
			thread->owner = *label;
			label_current(&thread->owner, false);
		}
		return true;
	}

	struct workload *load = find_workload(pid, EXECUTION_THREAD, current_thread());

	if (!load || !load->count)
		return python_job_owner(pid);
	if (python_runs_job(pid, thread->frame))
		return true;
	if (stays_with_request(load, process)) {
		thread->owner.sk = load->sum.sk;
		thread->owner.generation = sock_generation(thread->owner.sk);
		label_current(&thread->owner, false);
	}
	return false;
}

// Leaves nobody as the owner unless a task is running. A transport's callbacks keep the context of the task
// that opened the connection, whoever uses it now.
INLINE void require_task(u32 pid, struct python_thread *thread)
{
	if (thread->owner.span && thread->owner.tie != PYTHON_READ && !python_in_coroutine(pid, thread))
		thread->owner.span = 0;
}

GLOBAL int python_refer(u32 slot, u32 dialing)
{
	struct work *w = find_work(slot);
	struct python_thread *thread = w ? located_thread(w->pid) : NULL;

	if (!w || !thread)
		return 0;

	struct conn *conn = dialing ? NULL : find_conn(w->sk);
	struct python_label *buffered = conn && !w->tls ? find_label(w->pid, w->sk) : NULL;

	if (conn && buffered && buffered->generation == conn->generation) {
		buffered->tie = PYTHON_TRUSTED;
		thread->owner = *buffered;
	} else if (!python_owner(w->pid)) {
		return 0;
	} else if (conn && thread->context && sock_in_epoll(w->sk)) {
		require_task(w->pid, thread);
	}
	*reference_of(w) = (struct reference){
		.request.sk = thread->owner.span ? thread->owner.sk : 0,
		.request.stream = thread->owner.stream,
		.span = thread->owner.span,
		// Any task may flush the frames of all that share an HTTP/2 connection.
		.source = conn && conn->is_http2 ? guess(find_process(w->pid)) : SOURCE_PYTHON_TASK,
		.known = true,
		.name = conn && conn->is_http2 ? 0 : thread->owner.span,
	};
	return 0;
}

// Asks the agent, once, to look at a process that it has not described.
GLOBAL int python_announce(u32 pid)
{
	if (!find_python(pid) &&
	    !bpf_map_update_elem(&us_pythons, &pid, &(struct python_process){}, BPF_NOEXIST))
		report_process(&(struct process_event){ .kind = EVENT_RUNTIME_READY, .pid = pid });
	return 0;
}

// Gives a connection's first request to the task that was made for it, if a reader knows of one.
GLOBAL int python_greet(u32 pid, u64 reader)
{
	struct python_label *label = find_label(pid, reader);
	u64 greeter = label && !label->sk ? label->partner : 0;

	label = greeter ? find_label(pid, greeter) : NULL;
	if (label && label->partner == reader)
		python_adopt(pid, greeter);
	return 0;
}

GLOBAL int python_serve(u32 slot)
{
	struct work *w = find_work(slot);

	if (!w)
		return 0;

	u32 pid = w->pid;
	struct python_thread *thread = located_thread(pid);
	struct python_process *python = find_python(pid);

	if (!thread || !python)
		return python_announce(pid);
	if (python->gevent && !w->stream_id && python_greenlet_reads(pid, w->sk, w->generation)) {
		thread->green = true;
		return 0;
	}

	bool in_task = thread->context && python_in_coroutine(pid, thread);

	// One read of HTTP/2 can feed the tasks of many requests.
	thread->looping =
		!w->stream_id && (in_task || ((thread->context || python->uvloop) && sock_in_epoll(w->sk)));
	if (!thread->looping)
		return 0;
	thread->read = (struct python_label){ w->sk, w->event.context.id, w->generation, PYTHON_READ,
					      .adopted = true };
	// uvloop reads first and enters a context next, which is the same for all connections.
	thread->read_step = thread->step + !thread->context;
	if (thread->context && (!python->uvloop || thread->step == thread->greeter_step))
		python_greet(pid, thread->context);
	if ((in_task || !python->uvloop) && !python_adopt(pid, thread->context))
		thread->read_step = 0;
	return 0;
}

INLINE void python_forget(u32 pid, u32 thread, bool last)
{
	bpf_map_delete_elem(&us_python_threads, &thread);
	if (last)
		bpf_map_delete_elem(&us_pythons, &pid);
}
