// A process that was started for a request works for it, for as long as that request is in flight.
#pragma once

#include "request/executions.h"
#include "request/inputs.h"

struct inheritance {
	struct reference reference;
	// The child's life.
	u32 life;
	// The process that serves the request, and its count of requests at the fork.
	u32 server, served;
	// It had no other request in flight at the fork.
	bool alone;
	// The child, or one between the two, has started another program.
	bool executed;
	// One between the two was being fed as it forked.
	bool of_worker;
	struct inputs inputs;
};

// By the child's PID. Losing one costs a parent, so the oldest make room.
MAP(us_inherited, LRU_HASH, u32, struct inheritance, 8192);

// A process that has served a request of its own is a server, whoever started it.
INLINE struct inheritance *inheritance_of(u32 pid, const struct process *process)
{
	struct inheritance *inheritance = process->served ? NULL : bpf_map_lookup_elem(&us_inherited, &pid);

	return inheritance && inheritance->life == process->life ? inheritance : NULL;
}

// Looks for inputs among some of the current process's descriptors. Returns whether it has any more.
GLOBAL int find_inputs(u32 pid, u32 from)
{
	struct inheritance *inheritance = bpf_map_lookup_elem(&us_inherited, &pid);

	if (!inheritance)
		return false;
#pragma nounroll
	for (u32 i = 0; i < FDS_PER_SCAN; i++) {
		u32 fd = from + i;
		// Standard output and error may be sockets too.
		u64 file = fd == 1 || fd == 2 ? 0 : file_of(fd);

		if (file && is_input(file))
			add_input(&inheritance->inputs, inode_of(file));
	}

	struct files_struct *files = FIELD(task_struct, bpf_get_current_task(), files);

	return from + FDS_PER_SCAN < FIELD(fdtable, FIELD(files_struct, files, fdt), max_fds);
}

// Called as the current process starts another program, with only the descriptors that that gets.
INLINE void inherit_across_exec(u32 pid, const struct process *process)
{
	struct inheritance *inheritance = inheritance_of(pid, process);

	if (!inheritance)
		return;
	inheritance->executed = true;
	// A launcher such as the JVM's has had inputs that it does not pass on.
	inheritance->inputs = (struct inputs){ .shared = inheritance->inputs.shared };
#pragma nounroll
	for (u32 i = 0; i < FDS_PER_SCAN; i++)
		if (!find_inputs(pid, i * FDS_PER_SCAN))
			break;
}

// Copies the context of the request that a process was started for, if there is one.
INLINE void take_inherited(u32 pid, const struct process *process, struct context *parent)
{
	struct inheritance *inheritance = inheritance_of(pid, process);

	if (!inheritance)
		return;
	// A pool's worker takes jobs from any request. It is a mere copy of the server, or is fed its input.
	if (!inheritance->executed || inheritance->of_worker || is_fed(&inheritance->inputs)) {
		struct process *server = find_process(inheritance->server);

		if (!inheritance->alone || !server || server->served != inheritance->served)
			return;
	}
	take_referred(&inheritance->reference, parent);
}
