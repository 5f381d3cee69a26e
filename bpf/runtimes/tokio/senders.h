// Finds who has sent the message that a task writes, where that has not woken it. Each sets reference_of(w).
#pragma once

#include "runtimes/tokio/probes.h"

// Where a task may have its future, and the bounds of the size of hyper's for a connection.
#define TOKIO_STAGE_FROM 32
#define TOKIO_STAGE_TO 96
#define TOKIO_MIN_FUTURE 256
#define TOKIO_MAX_FUTURE 4096
#define TOKIO_MAX_THREADS 128

// Where a type of future has its channel, by that type's table.
MAP(us_tokio_futures, LRU_HASH, struct tokio_key, u32, 1024);

// Returns whether a word points to a channel that has an unread message.
GLOBAL int tokio_take_unread(u32 slot, u64 word)
{
	struct work *w = find_work(slot);

#pragma nounroll
	for (u32 i = 1; i < TOKIO_CHANNEL_LINES && w && word % TOKIO_LINE == 0; i++) {
		struct tokio_key key = { word / TOKIO_LINE + i, w->pid };
		struct tokio_message *unread = bpf_map_lookup_elem(&us_tokio_unread, &key);

		if (unread) {
			reference_of(w)->request.sk = unread->span ? unread->sk : 0;
			reference_of(w)->span = unread->span;
			bpf_map_delete_elem(&us_tokio_unread, &key);
			return true;
		}
	}
	return false;
}

// A match counts as this plus its offset, so that a sum of matches shows whether there is just one, and
// where.
#define TOKIO_MATCH 0x10000

// Tries 32 words of a future, and returns the sum of the matches.
GLOBAL int tokio_search_words(u32 slot, u64 future, u32 from, u32 size)
{
	u32 sum = 0;

#pragma nounroll
	for (u32 i = 0; i < 32 && from + 8 * i < size; i++)
		sum += tokio_take_unread(slot, user_word(future + from + 8 * i)) *
		       (TOKIO_MATCH + from + 8 * i);
	return sum;
}

// hyper sends a connection's first call before the task has run. Its channel is searched for in its future,
// which is boxed, and whose table gives its size and its alignment. Returns whether it has a message.
GLOBAL int tokio_refer_to_first(u32 slot, u64 task)
{
	struct work *w = find_work(slot);
	struct tokio_key type = { 0, w ? w->pid : 0 };
	u64 future = 0, size = 0;

#pragma nounroll
	for (u32 at = TOKIO_STAGE_FROM; at < TOKIO_STAGE_TO && !future; at += 8) {
		type.address = user_word(task + at + 8);
		size = user_word(type.address + 8);
		if (size - TOKIO_MIN_FUTURE <= TOKIO_MAX_FUTURE - TOKIO_MIN_FUTURE &&
		    user_word(type.address + 16) - 8 <= 8)
			future = user_word(task + at);
	}
	if (!w || !future)
		return 0;

	u32 *known = bpf_map_lookup_elem(&us_tokio_futures, &type), sum = 0;

	if (known)
		return tokio_take_unread(slot, user_word(future + *known));
#pragma nounroll
	for (u32 at = 0; at < TOKIO_MAX_FUTURE; at += 32 * 8)
		sum += tokio_search_words(slot, future, at, size);
	// Its padding may hold the pointer to another.
	if (sum / TOKIO_MATCH == 1)
		bpf_map_update_elem(&us_tokio_futures, &type, &(u32){ sum % TOKIO_MATCH }, BPF_ANY);
	else
		reference_of(w)->request.sk = 0;
	return sum != 0;
}

struct task_struct___threads {
	struct list_head thread_node;
} __attribute__((preserve_access_index));

// A sender that has yet to get through the probe is in the kernel, with the channel as its argument. Returns
// whether there is one.
GLOBAL int tokio_refer_to_sending(u32 slot, u64 channel)
{
	struct work *w = find_work(slot);
	u64 offset = FIELD_OFFSET(task_struct___threads, thread_node), self = bpf_get_current_task(),
	    thread = self;

#pragma nounroll
	for (u32 i = 0; i < TOKIO_MAX_THREADS; i++) {
		// The list's head is in no thread, and matches nothing.
		thread = kernel_value(thread + offset, sizeof(u64)) - offset;
		if (thread == self || !w)
			break;
		if (REGISTER(ARG1, regs_of_thread(thread)) == channel) {
			reference_of(w)->request.sk = socket_of_task(
				w->pid, task_of_thread(w->pid, FIELD(task_struct, thread, pid)));
			return true;
		}
	}
	return false;
}
