// Lets the agent see how a process handles a signal, before it sends one to load a helper.
#pragma once

#include "conn/files.h"

#pragma clang attribute push(__attribute__((preserve_access_index)), apply_to = record)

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
