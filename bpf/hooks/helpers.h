// Hears the helpers in Node and JVM processes.
//
// A helper speaks by writing to /dev/null, which it has opened with O_DSYNC. No program has a use for that
// flag there, so bytes that an application throws away are never taken for a message. A message names sockets
// by the writer's own descriptors, so it cannot be about another process's.
#pragma once

#include "core/core.h"
#include "core/files.h"

#define O_DSYNC 010000
#define NULL_DEVICE (1 << 20 | 3)

#pragma clang attribute push(__attribute__((preserve_access_index)), apply_to = record)

struct inode___helpers {
	u32 i_rdev;
};

struct proc_inode {
	struct pid *pid;
	struct inode vfs_inode;
};

struct hlist_head {
	struct hlist_node *first;
};

struct hlist_node {
	struct hlist_node *next;
};

struct pid___helpers {
	struct hlist_head tasks[1];
};

struct task_struct___helpers {
	struct hlist_node pid_links[1];
};

struct sigaction___helpers {
	void *sa_handler;
	unsigned long sa_flags;
};

#pragma clang attribute pop

// "USH2". Another layout needs another number, since a helper stays in its process across upgrades.
#define HELPER_MAGIC 0x32485355
// "USH1", whose messages end before their value.
#define FIRST_HELPER_MAGIC 0x31485355

enum helper_verb : u32 {
	HELPER_HELLO = 1,
	// The next call on the socket's stream is made for the request in flight on the served one.
	HELPER_CALL,
	// So is the thread's next connect or child process.
	HELPER_DIAL,
	// The bytes that follow are plaintext that is about to be encrypted for the socket.
	HELPER_SENDS,
	// They are plaintext that came from it.
	HELPER_RECEIVED,
	// The name of the request that is answered on the socket will always lie at the value, which is an
	// address, or counts from the message's own.
	HELPER_NAMES_AT,
	HELPER_NAMES_BEHIND,
};

struct helper_message {
	u32 magic;
	enum helper_verb verb;
	// Descriptors, of which -1 stands for none, and HTTP/2 streams.
	u32 socket, stream;
	u32 served, served_stream;
	// For a call or a connect: the name of its request, or 0 if it counts only while that is in flight.
	u64 value;
};

INLINE bool is_helper_channel(u64 file)
{
	return (FIELD(file, file, f_flags) & O_DSYNC) &&
	       FIELD(inode___helpers, FIELD(file, file, f_inode), i_rdev) == NULL_DEVICE;
}

INLINE void find_served(struct work *w, const struct helper_message *message, struct named_parent *named)
{
	struct conn *conn = resolve_socket(w, message->served) ? find_conn(w->sk) : NULL;
	struct request_id request = { w->sk, message->served_stream };

	named->name = message->value;
	named->request.stream = request.stream;
	if (conn && conn->generation == w->generation && conn->role == ROLE_SERVER && conn->pid == w->pid &&
	    take_parent(request, &w->found, SOURCE_HELPER)) {
		named->request = request;
		named->span = w->found.id;
	}
}

INLINE void find_names(struct work *w, u32 socket, u64 address)
{
	struct conn *conn = resolve_socket(w, socket) ? find_conn(w->sk) : NULL;

	if (!conn || conn->generation != w->generation)
		return;
	conn->name_at = address;
	if (conn->is_http2)
		conn->name = user_word(address);
}

// Reads the message at work.cursor, and returns its length or 0.
INLINE u32 read_message(const struct work *w, struct helper_message *message)
{
	const u32 first_len = offsetof(struct helper_message, value);

	message->value = 0;
	if (w->cursor.len < first_len || bpf_probe_read_user(message, first_len, (void *)w->cursor.base))
		return 0;
	if (message->magic != HELPER_MAGIC || w->cursor.len < sizeof(*message))
		return message->magic == FIRST_HELPER_MAGIC ? first_len : 0;
	message->value = user_word(w->cursor.base + first_len);
	return sizeof(*message);
}

// Takes the message at work.cursor. If it holds plaintext, returns the direction and leaves work ready for
// the core. Otherwise returns DIR_NONE.
GLOBAL int hear_helper(u32 slot)
{
	struct work *w = find_work(slot);
	struct helper_message message;
	u32 len = w ? read_message(w, &message) : 0;

	if (!w || !len)
		return DIR_NONE;

	struct call_site site = { 0, current_thread(), w->pid };
	struct named_parent named = {};

	switch (message.verb) {
	case HELPER_HELLO:
		if (bpf_map_update_elem(&us_helped, &site.pid, &(u8){ 1 }, BPF_ANY))
			count(FAULT_MAP_FULL);
		return DIR_NONE;
	case HELPER_CALL:
	case HELPER_DIAL:
		find_served(w, &message, &named);
		if (message.verb == HELPER_CALL) {
			if (!resolve_socket(w, message.socket))
				return DIR_NONE;
			site.sk = w->sk;
			site.stream = message.stream;
			named.generation = w->generation;
		}
		if (bpf_map_update_elem(&us_named_parents, &site, &named, BPF_ANY))
			count(FAULT_MAP_FULL);
		return DIR_NONE;
	case HELPER_SENDS:
	case HELPER_RECEIVED:
		if (!resolve_socket(w, message.socket))
			return DIR_NONE;
		w->tls = true;
		w->cursor.base += len;
		w->cursor.len -= len;
		return message.verb == HELPER_SENDS ? DIR_OUT : DIR_IN;
	case HELPER_NAMES_AT:
	case HELPER_NAMES_BEHIND:
		find_names(w, message.socket,
			   message.value + (message.verb == HELPER_NAMES_AT ? 0 : w->cursor.base));
		return DIR_NONE;
	default:
		return DIR_NONE;
	}
}

// Called as the current process writes len bytes at base to a helper's channel.
INLINE void on_helper_message(u32 slot, struct work *w, u64 base, u64 len)
{
	w->cursor = (struct cursor){ .base = base, .len = len };

	enum direction direction = hear_helper(slot);

	base = w->cursor.base;
	len = w->cursor.len;
	if (direction == DIR_NONE || (direction == DIR_OUT && !core_sending(slot, w)))
		return;
	w->left = len;
	w->skip = 0;
	w->cursor = (struct cursor){ .base = base, .len = len };
	if (direction == DIR_OUT)
		core_sent(slot, w);
	else
		core_received(slot, w);
}

// The input and the output of us_check_signal.
struct signal_check {
	// The agent's descriptor of the process's directory in /proc, and SIGQUIT or SIGUSR1.
	u32 directory, signal;
	u64 handler, flags;
};

MAP(us_signal_check, ARRAY, u32, struct signal_check, 1);

// Tells the agent how a process handles a signal. /proc says only that it does, and not whose handler it is.
SEC("socket")
int us_check_signal(struct __sk_buff *skb)
{
	struct signal_check *check = bpf_map_lookup_elem(&us_signal_check, &(u32){ 0 });

	if (!check)
		return 0;

	u64 inode = (u64)FIELD(file, file_of(check->directory), f_inode);
	u64 pid = (u64)FIELD(proc_inode, inode - FIELD_OFFSET(proc_inode, vfs_inode), pid);
	u64 link = (u64)FIELD(hlist_head, FIELD_ADDRESS(pid___helpers, pid, tasks), first);
	u64 handlers =
		(u64)FIELD(task_struct, link - FIELD_OFFSET(task_struct___helpers, pid_links), sighand);
	u64 action = FIELD_ADDRESS(sighand_struct, handlers, action) +
		     (check->signal - 1) * bpf_core_type_size(struct k_sigaction);

	check->handler = (u64)FIELD(sigaction___helpers, action, sa_handler);
	check->flags = FIELD(sigaction___helpers, action, sa_flags);
	return 0;
}
