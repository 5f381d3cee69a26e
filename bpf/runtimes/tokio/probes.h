// Uprobes on tokio's polls, and on the sends of channels.
#pragma once

#include "lib/uprobe.h"
#include "runtimes/tokio/tasks.h"

#define TOKIO_TASK_ALIGNMENT 64
// An AtomicWaker has a state, a table and a task, in any order.
#define TOKIO_WAKER_WORDS 3
// A channel is made of padded lines, of which its waker has one.
#define TOKIO_LINE 128
#define TOKIO_CHANNEL_LINES 4
// Its receiver, a pool or the application's state, and one request.
#define TOKIO_FEW_HOLDERS 3

// The task that each channel last woke.
MAP(us_tokio_channels, LRU_HASH, struct tokio_key, u64, 4096);
// The latest message that woke no task, by the line of its channel's waker.
MAP(us_tokio_unread, LRU_HASH, struct tokio_key, struct tokio_message, 2048);

INLINE void age_message(struct tokio_message *message)
{
	if (message->polled)
		message->waiting = false;
	message->polled = true;
}

// On each instance of tokio::runtime::task::raw::poll.
UPROBE(us_tokio_poll)
{
	u32 thread = current_thread();
	u64 address = ARG1(regs), *last = bpf_map_lookup_elem(&us_tokio_threads, &thread);
	struct tokio_task *task = need_task(current_pid(), address);

	if (last)
		*last = address;
	else
		bpf_map_update_elem(&us_tokio_threads, &thread, &address, BPF_ANY);
	if (!task)
		return;
	task->thread = thread;
	age_message(&task->messages[TOKIO_CHANNEL]);
	age_message(&task->messages[FUTURES_CHANNEL]);
}

INLINE struct tokio_message message_of_current(u32 pid, bool wakes)
{
	u64 sk = socket_of_task(pid, task_of_thread(pid, current_thread()));
	struct conn *conn = sk ? find_conn(sk) : NULL;
	u64 span = conn && request_conn(conn)->serving ? request_conn(conn)->context.id : 0;

	return (struct tokio_message){ sk, span, true, !wakes };
}

// A channel's first line has the counts of its strong and its weak references. Each request that uses a
// multiplexed connection holds a strong one.
GLOBAL int tokio_is_crowded(u64 waker)
{
#pragma nounroll
	for (u32 i = 1; i < TOKIO_CHANNEL_LINES; i++) {
		u64 line = (waker / TOKIO_LINE - i) * TOKIO_LINE, strong = user_word(line);

		if (user_word(line + 8) == 1 && strong < PAGE * PAGE)
			return strong > TOKIO_FEW_HOLDERS;
	}
	return false;
}

// Notes that the running code sends a message to a task.
GLOBAL int tokio_send(u32 pid, u64 channel, u64 receiver, u32 kind, u32 wakes)
{
	struct tokio_task *task = need_task(pid, receiver);

	if (!task || (!wakes && task->channels[BOUND(kind, 1)] != channel))
		return 0;
	task->channels[BOUND(kind, 1)] = channel;

	struct conn *conn = task->sk ? find_conn(task->sk) : NULL;
	bool to_database = conn && conn->protocol && tokio_conn(conn)->writer == receiver;

	if ((kind == TOKIO_CHANNEL || to_database) && task->late == LATE_DUE) {
		task->late = LATE_PASSED;
		return 0;
	}

	struct tokio_message *before = &task->messages[BOUND(kind, 1)], sent = message_of_current(pid, wakes);

	sent.crowded = kind == TOKIO_CHANNEL && (to_database || !task->sk) && tokio_is_crowded(channel);
	if (conn && to_database && conn->asked != conn->answered && sent.span && sent.span != task->span)
		tokio_conn(conn)->shared = true;
	if (before->waiting && (!before->polled || is_running(receiver))) {
		sent.unawaited = before->unawaited;
		if (before->span != sent.span)
			sent.span = 0;
	}
	*before = sent;
	return 0;
}

GLOBAL int tokio_keep_unread(u32 pid, u64 channel)
{
	struct tokio_message sent = message_of_current(pid, false);

	bpf_map_update_elem(&us_tokio_unread, &(struct tokio_key){ channel / TOKIO_LINE, pid }, &sent,
			    BPF_ANY);
	return 0;
}

// On AtomicWaker::wake, which a channel calls for each message. The waker's address stands for the channel.
INLINE void on_wake(u64 waker, enum channel_kind kind)
{
	u32 pid = current_pid();
	struct tokio_key channel = { waker, pid };
	u64 words[TOKIO_WAKER_WORDS], receiver = 0, pointers = 0;

	bpf_probe_read_user(words, sizeof(words), (void *)waker);
#pragma unroll
	for (u32 i = 0; i < TOKIO_WAKER_WORDS; i++) {
		pointers += words[i] >= PAGE;
		// A table may be aligned like a task, but starts with the address of code.
		if (words[i] >= PAGE && words[i] % TOKIO_TASK_ALIGNMENT == 0 &&
		    user_word(words[i]) >> 16 == 0)
			receiver = words[i];
	}

	u64 *last = bpf_map_lookup_elem(&us_tokio_channels, &channel);

	// The table is cleared as the task is woken, until that waits for the channel again.
	if (pointers < 2) {
		if (last)
			tokio_send(pid, waker, *last, kind, false);
		if (kind == TOKIO_CHANNEL)
			tokio_keep_unread(pid, waker);
	} else if (receiver) {
		if (!last || *last != receiver)
			bpf_map_update_elem(&us_tokio_channels, &channel, &receiver, BPF_ANY);
		tokio_send(pid, waker, receiver, kind, true);
	}
}

UPROBE(us_tokio_wake)
{
	on_wake(ARG1(regs), TOKIO_CHANNEL);
}

UPROBE(us_futures_wake)
{
	on_wake(ARG1(regs), FUTURES_CHANNEL);
}
