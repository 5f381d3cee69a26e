// gevent's servers give each connection a greenlet, which works for the request that it has read.
//
// A greenlet has a stack of frames of its own, and is known by the lowest of them. That costs no probe.
#pragma once

#include "runtimes/python/frames.h"

#define PYTHON_GREENLET_FRAMES 512

// Takes the thread's cursor 16 frames down, and leaves the last two that it has passed in bottom. Returns
// whether the stack has ended.
GLOBAL int python_sink(u32 pid)
{
	const struct python_layout *layout = python_layout(find_python(pid));
	struct python_thread *thread = find_python_thread(current_thread());

	if (!layout || !thread)
		return false;
#pragma nounroll
	for (u32 i = 0; i < 16 && thread->cursor; i++) {
		thread->bottom[1] = thread->bottom[0];
		thread->bottom[0] = thread->cursor;
		thread->cursor = user_word(thread->cursor + layout->frame_back);
	}
	return !thread->cursor;
}

// Returns whether a located thread is running a connection's greenlet. Its cursor is then the key of that
// one's label, which is odd so that no object will ever have it.
GLOBAL int python_find_greenlet(u32 pid)
{
	const struct python_layout *layout = python_layout(find_python(pid));
	struct python_thread *thread = find_python_thread(current_thread());
	bool ended = false;

	if (!layout || !thread || !thread->frame)
		return false;
	thread->cursor = thread->frame;
#pragma nounroll
	for (u32 i = 0; i < PYTHON_GREENLET_FRAMES / 16 && !ended; i++)
		ended = python_sink(pid);
	if (!ended)
		return false;

	u64 lowest = is_entry_frame(layout, thread->bottom[0]) ? thread->bottom[1] : thread->bottom[0];

	thread->cursor = lowest | 1;
	return python_function_name(layout, lowest) == PYTHON_HANDLE_AND_CLOSE;
}

// Ties the running greenlet to the connection that has just brought a request. Returns false if it is no
// connection's.
GLOBAL int python_greenlet_reads(u32 pid, u64 sk, u32 generation)
{
	struct python_thread *thread = find_python_thread(current_thread());

	if (!thread || !python_find_greenlet(pid))
		return false;

	struct python_label *label = find_label(pid, thread->cursor);

	if (label && label->sk == sk && label->generation == generation)
		return true;

	// An earlier greenlet at this address has closed its connection. So this one has two requests.
	struct conn *other = label ? find_conn(label->sk) : NULL;

	if (other && label && other->generation == label->generation && request_conn(other)->serving)
		drop_label(pid, thread->cursor);
	else
		set_label(pid, thread->cursor, &(struct python_label){ .sk = sk, .generation = generation });
	return true;
}
