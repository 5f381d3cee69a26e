// Which of tokio's tasks a thread polls, and which request that task has read.
#pragma once

#include "runtimes/runtime.h"

// A task's address is that of its state, which has this bit while it is polled.
#define TOKIO_RUNNING 1

struct tokio_key {
	u64 address, pid;
};

// hyper takes its calls from a channel of tokio's. With those of the futures crate it passes bodies, which
// wake it for a call that is over.
enum channel_kind {
	TOKIO_CHANNEL,
	FUTURES_CHANNEL,
};

// For whom a task has been sent a message. With a span of 0 that is nobody, or more than one request.
struct tokio_message {
	u64 sk, span;
	bool waiting;
	// The task was not waiting for it, and so may be a worker that is busy with an earlier one.
	bool unawaited;
	// A poll has begun since it was sent, and once that ends it has been dealt with.
	bool polled;
	// Others can send on its channel, and one of their messages may be ahead of it unseen.
	bool crowded;
};

// A task that is running can take a message before its sender has got through the probe.
enum late_send : u8 {
	LATE_NONE,
	// It has written a call that nobody was seen to send, so the next send is that one's.
	LATE_DUE,
	// Such a send has been passed over. If the next call has no sender either, that was a mistake.
	LATE_PASSED,
};

struct tokio_task {
	// The thread that last began to poll it.
	u32 thread;
	enum late_send late;
	// The socket that it last wrote to, and for which request.
	u64 sk, span;
	// By enum channel_kind: the channel that last woke it, and what has been sent.
	u64 channels[2];
	struct tokio_message messages[2];
};

struct tokio_conn {
	// The task that last wrote calls.
	u64 writer;
	// It has no task that writes for one sender at a time: tasks take turns at it, or messages queue for
	// it.
	bool shared;
};

PART(conn, tokio);

MAP(us_tokio_tasks, LRU_HASH, struct tokio_key, struct tokio_task, 8192);
// The task that each thread last began to poll.
MAP(us_tokio_threads, LRU_HASH, u32, u64, 2048);

INLINE struct tokio_task *find_task(u32 pid, u64 task)
{
	return bpf_map_lookup_elem(&us_tokio_tasks, &(struct tokio_key){ task, pid });
}

INLINE struct tokio_task *need_task(u32 pid, u64 task)
{
	struct tokio_task *known = find_task(pid, task);

	if (known)
		return known;
	bpf_map_update_elem(&us_tokio_tasks, &(struct tokio_key){ task, pid }, &(struct tokio_task){},
			    BPF_NOEXIST);
	return find_task(pid, task);
}

INLINE bool is_running(u64 task)
{
	return user_word(task) & TOKIO_RUNNING;
}

// Returns the task that a thread of the current process is polling, or 0. No probe sees a poll end.
INLINE u64 task_of_thread(u32 pid, u32 thread)
{
	u64 *last = bpf_map_lookup_elem(&us_tokio_threads, &thread), task = last ? *last : 0;
	// A poll on another thread changes the entry before it sets the bit.
	struct tokio_task *known = task && is_running(task) ? find_task(pid, task) : NULL;

	return known && known->thread == thread ? task : 0;
}

// Returns the socket on which a task has read a request that is in flight, if it has just one.
INLINE u64 socket_of_task(u32 pid, u64 task)
{
	struct execution execution = { task, pid, EXECUTION_TASK };

	return sole_request(task ? bpf_map_lookup_elem(&us_readers, &execution) : NULL).sk;
}
