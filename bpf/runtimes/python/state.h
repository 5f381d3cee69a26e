// What is known about CPython processes, their threads and their objects.
#pragma once

#include "request/thread_rule.h"
#include "runtimes/runtime.h"

// These are the same in all supported versions.
#define PYTHON_OBJECT_TYPE 8
#define PYTHON_OBJECT_SIZE 16
#define PYTHON_TYPE_NAME 24
#define PYTHON_TYPE_BASIC_SIZE 32
#define PYTHON_BUILTIN_SELF 24
#define PYTHON_STATE_NEXT 8
#define PYTHON_CONTEXT_OUTER 16
#define PYTHON_CONTEXT_VARS 24
#define PYTHON_CONTEXT_ENTERED 40
#define PYTHON_FUTURE_CALLBACK 24
#define PYTHON_FUTURE_CONTEXT 32
#define PYTHON_FUTURE_CALLBACKS 40
// How far the count of keyword-only arguments lies after that of the others.
#define PYTHON_CODE_KEYWORDS 8
// From 3.11 on, how far the count of all variables and cells lies after that of the arguments.
#define PYTHON_CODE_VARIABLES 20
// Before 3.11, how far the names of the free variables lie after the constants. Those of the cells are next.
#define PYTHON_CODE_FREE_NAMES 24
#define PYTHON_LIST_ITEMS 24
// Where a bound method and a functools.partial have their function, and the callback that wakes a task in 3.9
// has that task.
#define PYTHON_WRAPPED 16

#define PYTHON_VERSIONS 6
#define PYTHON_MAX_THREADS 4096
// How many of a stack's lowest frames are kept.
#define PYTHON_BOTTOM 8

// An entry of python_layout.ops is the number of cache entries after the instruction, and these bits.
enum python_op : u8 {
	PYTHON_OP_CACHES = 0x0f,
	PYTHON_OP_JUMPS_BACK = 0x10,
	PYTHON_OP_JUMPS_TO = 0x20,
	PYTHON_OP_EXTENDS = 0x40,
	// From here on the code only handles exceptions.
	PYTHON_OP_COLD = 0x80,
};

// The offsets of one minor version.
struct python_layout {
	// In PyThreadState. If state_cframe is not 0, state_frame is in what that points to.
	u16 state_cframe, state_frame, state_context, state_step, state_thread;
	u16 frame_back, frame_code, frame_locals, frame_position, frame_owner;
	u16 code_flags, code_name, code_bytes, code_arguments, code_locals, code_constants;
	u16 function_code, function_cells;
	u16 string_text, tuple_items;
	// Not 0 if the bytecode is an object of its own, and positions count in units of so many bytes.
	u8 position_unit;
	// A threading.Thread enters a context as it starts.
	bool threads_enter;
	enum python_op ops[256];
};

MAP(us_python_layouts, ARRAY, u32, struct python_layout, PYTHON_VERSIONS);

// The agent fills this in once the probes are attached.
struct python_process {
	// The address of the pointer to the main interpreter, and the offset there of its newest thread.
	u64 interpreter;
	// Static types go by their addresses, as the page with a name may not be in memory.
	u64 context_type, builtin_type, cell_type, set_type, tuple_type;
	u32 newest_thread;
	u32 layout;
	bool uvloop, gevent, grpc;
	// The kernel's own: how often in a row it has found no stream in a call of grpcio's, and where it
	// last did.
	u8 grpc_misses;
	u32 grpc_stream_at;
};

MAP(us_pythons, LRU_HASH, u32, struct python_process, 2048);

enum python_tie : u8 {
	// It was made by code that worked for the request, and has yet to show that it is no worker.
	PYTHON_INHERITED,
	PYTHON_TRUSTED,
	// It was made or woken by the read that brought the request.
	PYTHON_READ,
	// It was made for a new connection, and works for the first request there.
	PYTHON_OPENING,
	// Reads of several connections have woken it, so it works for none.
	PYTHON_SHARED,
	// For a socket: its bytes wait in uvloop's buffer.
	PYTHON_BUFFERED,
};

// For whom something works. With a span of 0 that is nobody.
struct python_label {
	u64 sk, span;
	u32 generation;
	enum python_tie tie;
	// It descends from a task or thread that nothing waited for, so to be waited for says nothing.
	bool detached;
	// It is older than its request, and takes up the next on its connection, perhaps with no read to wake
	// it.
	bool adopted;
	// For an inherited context: what may be its task. For those of a new asyncio connection's task and of
	// its reader: each other.
	u64 partner;
	// Not 0 for a call that grpcio serves.
	u32 stream;
};

struct python_key {
	u64 address, pid;
};

// The keys are live contexts, work items, sockets and greenlets.
MAP(us_python_labels, LRU_HASH, struct python_key, struct python_label, 16384);

// A step is a value of the interpreter's count of entries to contexts and exits from them. So it lasts as
// long as one callback of an event loop.
struct python_thread {
	// Its PyThreadState.
	u64 state;
	// The step in which an event loop handles the read that brought the latest request.
	u64 read_step;
	struct python_label read;
	// The first context that a protocol made for a new connection, and in which step.
	u64 greeter, greeter_step;
	// The PyThreadState of the thread that started this one, and for whom.
	u64 starter;
	struct python_label started;
	// It serves from an event loop, so its calls do not go by the thread rule.
	bool looping;
	// It serves from gevent's greenlets, so the same holds.
	bool green;

	// The results of the functions that read the thread.
	u8 depth;
	u64 context, step, frame, cursor, coroutine;
	u64 bottom[PYTHON_BOTTOM];
	struct python_label owner;
};

// An entry lasts as long as its thread.
MAP(us_python_threads, HASH, u32, struct python_thread, PYTHON_MAX_THREADS);
MAP(us_blank_python_thread, ARRAY, u32, struct python_thread, 1);

INLINE struct python_process *find_python(u32 pid)
{
	return bpf_map_lookup_elem(&us_pythons, &pid);
}

INLINE const struct python_layout *python_layout(const struct python_process *python)
{
	return python ? bpf_map_lookup_elem(&us_python_layouts, &python->layout) : NULL;
}

INLINE struct python_thread *find_python_thread(u32 thread)
{
	return bpf_map_lookup_elem(&us_python_threads, &thread);
}

INLINE struct python_thread *need_python_thread(u32 id)
{
	struct python_thread *thread = find_python_thread(id);

	if (thread)
		return thread;
	thread = bpf_map_lookup_elem(&us_blank_python_thread, &(u32){ 0 });
	if (thread && bpf_map_update_elem(&us_python_threads, &id, thread, BPF_NOEXIST))
		count(FAULT_MAP_FULL);
	return find_python_thread(id);
}

INLINE struct python_label *find_label(u32 pid, u64 address)
{
	return bpf_map_lookup_elem(&us_python_labels, &(struct python_key){ address, pid });
}

INLINE void drop_label(u32 pid, u64 address)
{
	bpf_map_delete_elem(&us_python_labels, &(struct python_key){ address, pid });
}

INLINE void set_label(u32 pid, u64 address, const struct python_label *label)
{
	if (!bpf_map_update_elem(&us_python_labels, &(struct python_key){ address, pid }, label, BPF_ANY))
		return;
	drop_label(pid, address);
	count(FAULT_MAP_FULL);
}

INLINE u64 python_type(u64 object)
{
	return user_word(object + PYTHON_OBJECT_TYPE);
}

INLINE u64 python_frame(const struct python_layout *layout, u64 state)
{
	return user_word((layout->state_cframe ? user_word(state + layout->state_cframe) : state) +
			 layout->state_frame);
}

#pragma clang attribute push(__attribute__((preserve_access_index)), apply_to = record)
struct task_struct___tls {
	struct {
		unsigned long fsbase;
		struct {
			unsigned long tp_value;
		} uw;
	} thread;
};
#pragma clang attribute pop

INLINE u64 thread_pointer(void)
{
#if defined(__TARGET_ARCH_x86)
	return FIELD(task_struct___tls, bpf_get_current_task(), thread.fsbase);
#else
	return FIELD(task_struct___tls, bpf_get_current_task(), thread.uw.tp_value);
#endif
}

// A pthread_t is the thread pointer on amd64, and lies just below it on arm64.
INLINE bool is_state_of(u64 state, u32 offset, u64 pointer)
{
	return pointer - user_word(state + offset) < 4096;
}

// Searches 32 states from thread.state on. Returns whether it has stopped at the current thread's, or at the
// end.
GLOBAL int python_search(u32 pid)
{
	const struct python_layout *layout = python_layout(find_python(pid));
	struct python_thread *thread = find_python_thread(current_thread());
	u64 pointer = thread_pointer();

	if (!layout || !thread)
		return true;
#pragma nounroll
	for (u32 i = 0; i < 32; i++) {
		u64 state = thread->state;

		// Until a new thread runs, its state may carry the ID of its starter, but has no frame.
		if (!state ||
		    (is_state_of(state, layout->state_thread, pointer) && python_frame(layout, state)))
			return true;
		thread->state = user_word(state + PYTHON_STATE_NEXT);
	}
	return false;
}

// Tells a context that code was given from the current thread's own, or a greenlet's.
INLINE bool is_entered(const struct python_layout *layout, u64 context)
{
	return (u32)user_word(context + PYTHON_CONTEXT_ENTERED) &&
	       (!layout->threads_enter || on_main_thread() || user_word(context + PYTHON_CONTEXT_OUTER));
}

// Sets the current thread's frame, its step, and its context if it has entered one. Returns false if the
// process is not understood, or the thread runs no Python.
GLOBAL int python_locate(u32 pid)
{
	struct python_process *python = find_python(pid);
	const struct python_layout *layout = python_layout(python);

	if (!python || !layout || !python->interpreter || !running())
		return false;

	struct python_thread *thread = need_python_thread(current_thread());

	if (!thread)
		return false;
	if (!is_state_of(thread->state, layout->state_thread, thread_pointer()) ||
	    !python_frame(layout, thread->state)) {

		bool stopped = false;

		thread->state = user_word(user_word(python->interpreter) + python->newest_thread);
#pragma nounroll
		for (u32 i = 0; i < PYTHON_MAX_THREADS / 32 && !stopped; i++)
			stopped = python_search(pid);
		if (!stopped || !thread->state)
			return false;
	}

	u64 context = user_word(thread->state + layout->state_context);

	if (context && python_type(context) != python->context_type)
		return false;
	thread->context = context && is_entered(layout, context) ? context : 0;
	thread->step = user_word(thread->state + layout->state_step);
	thread->frame = python_frame(layout, thread->state);
	return true;
}

INLINE struct python_thread *located_thread(u32 pid)
{
	return python_locate(pid) ? find_python_thread(current_thread()) : NULL;
}
