// Uprobes in CPython and uvloop, which pass labels on from the running code to what it sets off.
#pragma once

#include "conn/files.h"
#include "lib/uprobe.h"
#include "runtimes/libuv.h"
#include "runtimes/python/grpc.h"
#include "runtimes/python/owners.h"

// Where a uvloop transport has its libuv stream.
#define UVLOOP_HANDLE 24
// Where a functools.partial has its arguments.
#define PYTHON_PARTIAL_ARGUMENTS 24
#define PYTHON_CELL_VALUE 16
// Where the callback that wakes a task has that task, in 3.9.
#define PYTHON_WRAPPER_TASK 16

// Returns the socket of a plain uvloop transport, or 0.
INLINE u64 uvloop_socket(u64 transport)
{
	u64 handle = user_word(transport + UVLOOP_HANDLE);
	u32 type = user_word(handle + UV_HANDLE_TYPE);

	// A handle begins with a pointer to its owner.
	if (user_word(handle) != transport || (type != UV_TCP && type != UV_NAMED_PIPE))
		return 0;

	u64 file = file_of((u32)user_word(handle + UV_STREAM_FD)),
	    socket = (u64)FIELD(file, file, private_data);

	if ((u64)FIELD(file, file, f_inode) != FIELD_ADDRESS(socket_alloc, socket, vfs_inode))
		return 0;
	return (u64)FIELD(socket, socket, sk);
}

// A request wakes no task that is not waiting yet. So a context that a protocol makes for a new connection is
// tied to that: to the socket in uvloop, and in asyncio to the context of its reader. Returns whether it has
// labelled the new context.
GLOBAL int python_open(u32 pid, u64 context)
{
	struct python_process *python = find_python(pid);
	const struct python_layout *layout = python_layout(python);
	struct python_thread *thread = find_python_thread(current_thread());

	if (!python || !layout || !thread || !thread->context || thread->greeter_step == thread->step)
		return false;

	u64 reader = thread->context, frame = python_caller(layout, thread->frame, PYTHON_CONNECTION_MADE);

	if (frame) {
		u64 transport = python_local(layout, frame, 1);

		if (python_type(transport) == python->cell_type)
			transport = user_word(transport + PYTHON_CELL_VALUE);
		thread->greeter = context;
		thread->greeter_step = thread->step;
		thread->owner.sk = python->uvloop ? uvloop_socket(transport) : 0;
		if (thread->owner.sk) {
			thread->owner.generation = sock_generation(thread->owner.sk);
			thread->owner.tie = PYTHON_OPENING;
			return false;
		}
		// Under TLS it is the reader that makes the connection.
	} else if (thread->step == thread->greeter_step + 2 && find_label(pid, thread->greeter) &&
		   python_caller(layout, thread->frame, PYTHON_ADD_READER)) {
		// Otherwise the loop's next callback adds the reader.
		reader = context;
	} else {
		return false;
	}
	thread->owner.partner = reader;
	set_label(pid, thread->greeter, &thread->owner);
	thread->owner.partner = thread->greeter;
	set_label(pid, reader, &thread->owner);
	return true;
}

// aiohttp's task for a connection may still be busy with one request as the next is read. It does nothing but
// start a task for each.
GLOBAL int python_dispatch(u32 pid)
{
	const struct python_layout *layout = python_layout(find_python(pid));
	struct python_thread *thread = find_python_thread(current_thread());

	if (!layout || !thread)
		return 0;

	u64 frame = python_caller(layout, thread->frame, PYTHON_START);

	if (frame && python_type_name(python_local(layout, frame, 0)) == PYTHON_REQUEST_HANDLER) {
		label_current(&thread->owner, false);
		thread->owner.tie = PYTHON_TRUSTED;
	}
	return 0;
}

// On the returns of PyContext_CopyCurrent.
UPROBE(us_python_copy)
{
	u32 pid = current_pid();
	u64 context = RESULT(regs);
	struct python_thread *thread = context ? located_thread(pid) : NULL;

	// The code that copies any other context may end in the same instruction.
	if (!thread || (thread->context && user_word(thread->context + PYTHON_CONTEXT_VARS) !=
						   user_word(context + PYTHON_CONTEXT_VARS)))
		return;

	struct python_label *source = thread->context ? find_label(pid, thread->context) : NULL;

	python_owner(pid);
	if (source && (source->tie == PYTHON_READ || source->tie == PYTHON_OPENING) &&
	    thread->owner.tie != PYTHON_READ)
		python_dispatch(pid);
	else if (!thread->owner.sk && python_open(pid, context))
		return;
	if (thread->owner.span && thread->owner.tie == PYTHON_INHERITED)
		thread->owner.partner = python_maker(regs, context);
	thread->owner.adopted = false;
	// What works for nobody passes that on too, or the thread rule would apply.
	if (source || thread->owner.sk)
		set_label(pid, context, &thread->owner);
}

// On a context's destructor. Its address will be reused, perhaps by code that has no probe.
UPROBE(us_python_free)
{
	drop_label(current_pid(), ARG1(regs));
}

// On Future.set_result, by which a read wakes the task that waits for it.
UPROBE(us_python_wake)
{
	u32 pid = current_pid();
	struct python_thread *thread = located_thread(pid);
	struct python_process *python = find_python(pid);
	const struct python_layout *layout = python_layout(python);

	if (!thread || !python || !layout || !thread->looping || thread->step != thread->read_step)
		return;
	// A task may wake any other through a lock, and a queue may be that of all connections.
	if (python_in_coroutine(pid, thread) || python_caller(layout, thread->frame, PYTHON_PUT_NOWAIT))
		return;

	u64 future = ARG1(regs), context = user_word(future + PYTHON_FUTURE_CONTEXT);

	if (python_type(context) != python->context_type || !python_adopt(pid, context))
		return;

	// Before 3.12, wait_for reads in a task of its own, whose callback resolves the future of the real
	// reader.
	u64 wakeup = user_word(future + PYTHON_FUTURE_CALLBACK);
	u64 task = user_word(wakeup + (python_type(wakeup) == python->builtin_type ? PYTHON_BUILTIN_SELF
										   : PYTHON_WRAPPER_TASK));
	u64 arguments = user_word(user_word(task + PYTHON_FUTURE_CALLBACK) + PYTHON_PARTIAL_ARGUMENTS);

	if (python_type(arguments) != python->tuple_type)
		return;
	future = user_word(arguments + layout->tuple_items);
	context = user_word(future + PYTHON_FUTURE_CONTEXT);
	if (python_type(context) == python->context_type)
		python_adopt(pid, context);
}

// On SimpleQueue.put, by which an executor hands over a work item.
UPROBE(us_python_submit)
{
	u32 pid = current_pid();
	u64 item = user_word(ARG2(regs));

	if (python_type_name(item) != PYTHON_WORK_ITEM)
		return;

	struct python_thread *thread = located_thread(pid);

	if (thread && !grpc_job_owner(pid))
		python_owner(pid);
	if (thread && thread->owner.span) {
		thread->owner.tie = PYTHON_INHERITED;
		set_label(pid, item, &thread->owner);
	} else {
		drop_label(pid, item);
	}
}

// On the write and writelines of uvloop's transports, which may send only after the task's step.
UPROBE(us_uvloop_write)
{
	u32 pid = current_pid();
	u64 sk = uvloop_socket(ARG1(regs));
	struct conn *conn = find_conn(sk);

	if (!sk || (conn && (conn->tls || conn->role == ROLE_SERVER)))
		return;

	struct python_thread *thread = located_thread(pid);
	struct python_label *before = find_label(pid, sk);
	u32 generation = sock_generation(sk);

	if (!thread || !python_owner(pid)) {
		drop_label(pid, sk);
		return;
	}
	require_task(pid, thread);
	// Bytes of another request are still waiting.
	if (before && before->generation == generation && before->span != thread->owner.span &&
	    (before->tie == PYTHON_BUFFERED || (conn && conn->streams[DIR_OUT].ahead)))
		thread->owner.span = 0;
	thread->owner.generation = generation;
	thread->owner.tie = PYTHON_BUFFERED;
	set_label(pid, sk, &thread->owner);
}

SEC("raw_tp/sched_process_fork")
int us_python_thread(struct bpf_raw_tracepoint_args *ctx)
{
	u32 pid = current_pid(), id = FIELD(task_struct, ctx->args[1], pid);
	struct python_thread *thread =
		id != FIELD(task_struct, ctx->args[1], tgid) ? located_thread(pid) : NULL;

	// Under gevent a real thread is one of the hub's pool, which takes the jobs of all greenlets.
	if (!thread || thread->green)
		return 0;
	python_owner(pid);

	struct python_thread *child = thread->owner.span ? need_python_thread(id) : NULL;

	if (child) {
		child->starter = thread->state;
		child->started = thread->owner;
		child->started.tie = PYTHON_INHERITED;
	}
	return 0;
}
