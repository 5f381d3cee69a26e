// Reads what a CPython thread is doing from its frames.
#pragma once

#include "lib/text.h"
#include "runtimes/python/state.h"

#define PYTHON_MAX_FRAMES 128
// CO_COROUTINE and CO_ASYNC_GENERATOR.
#define PYTHON_ASYNC_CODE 0x280
#define PYTHON_VARARGS_CODE 0x04
#define PYTHON_NESTED_CODE 0x10
// From 3.12 the interpreter puts in frames of its own, which have this owner or a higher one.
#define PYTHON_OWNED_BY_C 3
// Where a task keeps its context differs between releases, within these bounds.
#define PYTHON_TASK_CONTEXT_FROM 112
#define PYTHON_TASK_CONTEXT_TO 192

// The names of functions and types that mean something here.
enum python_name {
	PYTHON_OTHER,
	PYTHON_CONNECTION_MADE,
	PYTHON_ADD_READER,
	PYTHON_START,
	PYTHON_JOIN,
	PYTHON_PUT_NOWAIT,
	PYTHON_WORK_ITEM,
	PYTHON_REQUEST_HANDLER,
	PYTHON_TASK,
	PYTHON_HANDLE_AND_CLOSE,
	PYTHON_GRPC_EVENT,
};

GLOBAL int python_name_at(u64 address)
{
	u8 text[24] __attribute__((aligned(8))) = {};

	bpf_probe_read_user_str(text, sizeof(text), (void *)address);
	return STARTS_WITH(text, "connection_made\0")	      ? PYTHON_CONNECTION_MADE
	       : STARTS_WITH(text, "_add_reader\0")	      ? PYTHON_ADD_READER
	       : STARTS_WITH(text, "start\0")		      ? PYTHON_START
	       : STARTS_WITH(text, "join\0")		      ? PYTHON_JOIN
	       : STARTS_WITH(text, "put_nowait\0")	      ? PYTHON_PUT_NOWAIT
	       : STARTS_WITH(text, "_WorkItem\0")	      ? PYTHON_WORK_ITEM
	       : STARTS_WITH(text, "RequestHandler\0")	      ? PYTHON_REQUEST_HANDLER
	       : STARTS_WITH(text, "_handle_and_close_when")  ? PYTHON_HANDLE_AND_CLOSE
	       : STARTS_WITH(text, "grpc._cython.cygrpc.Req") ? PYTHON_GRPC_EVENT
	       : STARTS_WITH(text, "_asyncio.Task\0")	      ? PYTHON_TASK
							      : PYTHON_OTHER;
}

INLINE enum python_name python_type_name(u64 object)
{
	return python_name_at(user_word(python_type(object) + PYTHON_TYPE_NAME));
}

// From 3.14 a frame marks the references that it does not count, in their lowest bit.
INLINE u64 python_reference(u64 address)
{
	return user_word(address) & ~1ULL;
}

INLINE u64 python_code(const struct python_layout *layout, u64 frame)
{
	return python_reference(frame + layout->frame_code);
}

INLINE u64 python_local(const struct python_layout *layout, u64 frame, u32 index)
{
	return python_reference(frame + layout->frame_locals + 8 * index);
}

INLINE enum python_name python_function_name(const struct python_layout *layout, u64 frame)
{
	return python_name_at(user_word(python_code(layout, frame) + layout->code_name) +
			      layout->string_text);
}

// Returns the first of the four frames from the given one down whose function has a name, or 0.
INLINE u64 python_caller(const struct python_layout *layout, u64 frame, enum python_name name)
{
#pragma nounroll
	for (u32 i = 0; i < 4 && frame; i++) {
		if (python_function_name(layout, frame) == name)
			return frame;
		frame = user_word(frame + layout->frame_back);
	}
	return 0;
}

INLINE bool is_entry_frame(const struct python_layout *layout, u64 frame)
{
	return layout->frame_owner && (u8)user_word(frame + layout->frame_owner) >= PYTHON_OWNED_BY_C;
}

// Takes python_walk 8 frames on from the thread's cursor. Returns whether the walk is over.
GLOBAL int python_descend(u32 pid, u32 all)
{
	const struct python_layout *layout = python_layout(find_python(pid));
	struct python_thread *thread = find_python_thread(current_thread());

	if (!layout || !thread)
		return false;
#pragma nounroll
	for (u32 i = 0; i < 8 && thread->cursor; i++) {
		u64 frame = thread->cursor, code = python_code(layout, frame);

		thread->cursor = user_word(frame + layout->frame_back);
		if (is_entry_frame(layout, frame))
			continue;
		if (user_word(code + layout->code_flags) & PYTHON_ASYNC_CODE) {
			thread->coroutine = frame;
			if (!all)
				return true;
		}
		thread->bottom[BOUND(thread->depth++, PYTHON_BOTTOM - 1)] = frame;
	}
	return !thread->cursor;
}

// With all set, fills in the thread's bottom and depth, and its outermost coroutine. Otherwise it stops at
// the innermost one. Returns false if the stack is too deep.
INLINE bool python_walk(u32 pid, struct python_thread *thread, bool all)
{
	thread->cursor = thread->frame;
	thread->coroutine = 0;
	thread->depth = 0;
#pragma nounroll
	for (u32 i = 0; i < PYTHON_MAX_FRAMES / 8; i++) {
		if (python_descend(pid, all))
			return true;
	}
	return false;
}

INLINE bool python_in_coroutine(u32 pid, struct python_thread *thread)
{
	python_walk(pid, thread, false);
	return thread->coroutine;
}

// After a whole walk, returns the frame with so many below it, or 0.
INLINE u64 python_above(const struct python_thread *thread, u32 below)
{
	return below < thread->depth ? thread->bottom[BOUND(thread->depth - 1 - below, PYTHON_BOTTOM - 1)]
				     : 0;
}

#define PYTHON_IN_LOOP -1
#define PYTHON_IN_NO_LOOP -2

// Decodes the instruction at a position of some bytecode, and returns the next position or a verdict on now.
GLOBAL int python_decode(u32 version, u64 bytecode, u32 at, u32 now, u32 len)
{
	const struct python_layout *layout = bpf_map_lookup_elem(&us_python_layouts, &version);
	u8 unit[4];

	if (!layout || at >= len || bpf_probe_read_user(unit, sizeof(unit), (void *)bytecode + at))
		return PYTHON_IN_NO_LOOP;

	u32 op = layout->ops[BOUND(unit[0], 255)], argument = unit[1];

	if (op & PYTHON_OP_EXTENDS) {
		op = layout->ops[BOUND(unit[2], 255)];
		argument = argument << 8 | unit[3];
		at += 2;
	}

	u32 next = at + 2 + 2 * (op & PYTHON_OP_CACHES);
	u32 target = op & PYTHON_OP_JUMPS_BACK ? next - 2 * argument
		     : op & PYTHON_OP_JUMPS_TO ? argument * layout->position_unit
					       : next;

	if (op & PYTHON_OP_COLD)
		return PYTHON_IN_NO_LOOP;
	return at > now && target <= now ? PYTHON_IN_LOOP : next;
}

// Returns 1 if a code object is the application's, and 0 if it is installed in a lib/python3* or *-packages.
// If it is no code object, the result is most likely -1.
GLOBAL int python_code_is_own(u32 pid, u64 code)
{
	const struct python_layout *layout = python_layout(find_python(pid));

	if (!layout)
		return -1;

	// The name of its file comes just before its own.
	u64 path = user_word(code + layout->code_name - 8) + layout->string_text;

#pragma nounroll
	for (u32 at = 0; at < 256; at++) {
		u64 word = user_word(path + at);

		if (!(u8)word)
			return at ? 1 : -1;
		if (word == word_at((const u8 *)"/python3") || word == word_at((const u8 *)"-package"))
			return 0;
	}
	return 1;
}

INLINE bool python_is_own(u32 pid, u64 frame)
{
	const struct python_layout *layout = python_layout(find_python(pid));

	return layout && frame && python_code_is_own(pid, python_code(layout, frame)) > 0;
}

// Whether a frame is inside a loop of its function, or in one too long to tell.
GLOBAL int python_loops(u32 pid, u64 frame, u32 only_own)
{
	struct python_process *python = find_python(pid);
	const struct python_layout *layout = python_layout(python);

	if (!python || !layout || !frame)
		return false;

	u64 code = python_code(layout, frame), bytecode = code + layout->code_bytes;
	u64 position = user_word(frame + layout->frame_position);
	u32 len = 2 * user_word(code + PYTHON_OBJECT_SIZE), now = position - bytecode;
	s32 at = 0;

	if (only_own && (is_entry_frame(layout, frame) || python_code_is_own(pid, code) <= 0))
		return false;
	if (layout->position_unit) {
		u64 bytes = user_word(bytecode);

		len = user_word(bytes + PYTHON_OBJECT_SIZE);
		bytecode = bytes + 32;
		now = position * layout->position_unit;
	}
#pragma nounroll
	for (u32 i = 0; i < 256 && at >= 0; i++)
		at = python_decode(python->layout, bytecode, at, now, len);
	return at != PYTHON_IN_NO_LOOP;
}

// Whether any of the application's functions is in a loop, from the thread's innermost frame down to last.
INLINE bool python_own_loop(u32 pid, const struct python_thread *thread, u64 last)
{
	const struct python_layout *layout = python_layout(find_python(pid));
	u64 frame = thread->frame;

#pragma nounroll
	for (u32 i = 0; i < PYTHON_MAX_FRAMES && layout && frame; i++) {
		if (python_loops(pid, frame, true))
			return true;
		frame = frame == last ? 0 : user_word(frame + layout->frame_back);
	}
	return false;
}

// How many variables and cells a frame has. What follows them is its stack, and from 3.11 on the next frame.
INLINE u32 python_variables(const struct python_layout *layout, u64 code)
{
	if (!layout->position_unit)
		return user_word(code + layout->code_arguments + PYTHON_CODE_VARIABLES);

	u64 names = code + layout->code_constants + PYTHON_CODE_FREE_NAMES;

	return user_word(code + layout->code_locals) + user_word(user_word(names) + PYTHON_OBJECT_SIZE) +
	       user_word(user_word(names + 8) + PYTHON_OBJECT_SIZE);
}

// Whether a closure has been made by another call of the function that runs in a frame, and so has none of
// that one's cells.
GLOBAL int python_is_foreign(u32 pid, u64 frame, u64 function)
{
	const struct python_layout *layout = python_layout(find_python(pid));
	u64 cells = layout ? user_word(function + layout->function_cells) : 0;

	if (!layout || !cells)
		return false;

	u64 cell = user_word(cells + layout->tuple_items);
	u32 variables = python_variables(layout, python_code(layout, frame));

#pragma nounroll
	for (u32 i = 0; i < 64 && i < variables; i++) {
		if (python_local(layout, frame, i) == cell)
			return false;
	}
	return true;
}

// Whether a function of the application's holds the closure of some code in a variable, though it has neither
// made that nor been passed it.
GLOBAL int python_fetched(u32 pid, u64 frame, u64 closure)
{
	const struct python_layout *layout = python_layout(find_python(pid));

	if (!layout)
		return false;

	u64 code = python_code(layout, frame), constants = user_word(code + layout->code_constants);
	u32 arguments = user_word(code + layout->code_arguments) +
			user_word(code + layout->code_arguments + PYTHON_CODE_KEYWORDS);
	u32 locals = user_word(code + layout->code_locals), at = 0;

#pragma nounroll
	for (; at < 32 && at < locals; at++) {
		if (user_word(python_local(layout, frame, at) + layout->function_code) == closure)
			break;
	}
	if (at < arguments || at >= min(locals, 32))
		return false;

	u64 count = user_word(constants + PYTHON_OBJECT_SIZE);

#pragma nounroll
	for (u32 i = 0; i < 64 && i < count; i++) {
		if (user_word(constants + layout->tuple_items + 8 * i) == closure)
			return python_is_foreign(pid, frame, python_local(layout, frame, at)) &&
			       python_code_is_own(pid, code) > 0;
	}
	return python_code_is_own(pid, code) > 0;
}

// Whether the current thread is running a job from a queue: a closure that takes no arguments, and that its
// caller has fetched from somewhere.
GLOBAL int python_runs_job(u32 pid, u64 frame)
{
	const struct python_layout *layout = python_layout(find_python(pid));

#pragma nounroll
	for (u32 i = 0; i < PYTHON_MAX_FRAMES && layout && frame; i++) {
		u64 code = python_code(layout, frame);
		u32 flags = user_word(code + layout->code_flags);

		frame = user_word(frame + layout->frame_back);
		if ((flags & (PYTHON_NESTED_CODE | PYTHON_VARARGS_CODE)) == PYTHON_NESTED_CODE &&
		    !(u32)user_word(code + layout->code_arguments) && python_fetched(pid, frame, code))
			return true;
	}
	return false;
}

// Returns a task that the caller of a function keeps in a register, as a task's constructor does, or 0.
INLINE u64 python_kept_task(const struct regs *regs)
{
	u64 kept[] = { KEPT_REGISTERS(regs) };

#pragma nounroll
	for (u32 i = 0; i < sizeof(kept) / sizeof(*kept); i++) {
		if (python_type_name(kept[i]) == PYTHON_TASK)
			return kept[i];
	}
	return 0;
}

// Returns the task that has just made a context, if any has, and otherwise anything. They are neighbours in
// the collector's list, with at most the task's small arguments between, unless it has run meanwhile.
INLINE u64 python_maker(const struct regs *regs, u64 context)
{
	// The list is a ring, and the context its last.
	u64 object = context, head = user_word(context - 16) & ~3ULL;

#pragma nounroll
	for (u32 i = 0; i < 4; i++) {
		u64 before = user_word(object - 8) & ~3ULL;

		if (before == head)
			return python_kept_task(regs);
		object = before + 16;
		if (user_word(python_type(object) + PYTHON_TYPE_BASIC_SIZE) >= PYTHON_TASK_CONTEXT_FROM)
			break;
	}
	return object;
}

// Whether a task's done callback is that of something that waits for it: another task, or a library's
// function such as gather's. The application's own log a failure, or keep a background task alive.
INLINE bool python_callback_waits(u32 pid, u64 task, u64 callback)
{
	struct python_process *python = find_python(pid);
	const struct python_layout *layout = python_layout(python);

	if (!python || !layout || !callback)
		return false;
	if (python_type(callback) == python->builtin_type) {
		u64 type = python_type(user_word(callback + PYTHON_BUILTIN_SELF));

		return type != python->set_type &&
		       user_word(type + PYTHON_TYPE_BASIC_SIZE) >= PYTHON_TASK_CONTEXT_FROM;
	}

	u64 wrapped = user_word(callback + PYTHON_WRAPPED);

	return python_type(wrapped) == python_type(task) ||
	       !python_code_is_own(pid, user_word(callback + layout->function_code)) ||
	       !python_code_is_own(pid, user_word(wrapped + layout->function_code));
}

// Whether an object is the task that owns a context, and something waits for it.
GLOBAL int python_awaited(u32 pid, u64 task, u64 context)
{
	const struct python_layout *layout = python_layout(find_python(pid));
	u64 size = user_word(python_type(task) + PYTHON_TYPE_BASIC_SIZE);
	bool owns = false;

#pragma nounroll
	for (u32 at = PYTHON_TASK_CONTEXT_FROM; at < PYTHON_TASK_CONTEXT_TO && at < size && !owns; at += 8)
		owns = user_word(task + at) == context;
	if (!owns || !layout)
		return false;
	if (python_callback_waits(pid, task, user_word(task + PYTHON_FUTURE_CALLBACK)))
		return true;

	// The others are in a list, each paired with its context. One that waits was most likely added last.
	u64 list = user_word(task + PYTHON_FUTURE_CALLBACKS), count = user_word(list + PYTHON_OBJECT_SIZE);

	return count && python_callback_waits(
				pid, task,
				user_word(user_word(user_word(list + PYTHON_LIST_ITEMS) + 8 * (count - 1)) +
					  layout->tuple_items));
}
