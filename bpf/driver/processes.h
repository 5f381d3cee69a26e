// What the layers do as a process forks or maps code, and as a thread ends.
#pragma once

#include "conn/sessions.h"
#include "driver/current_request.h"

INLINE void forget_thread(u32 pid, u32 thread, bool last)
{
	TELL_ALL(forget_thread, pid, thread, last);
	bpf_map_delete_elem(&us_tls_threads, &thread);
	bpf_map_delete_elem(&us_executions, &(struct execution){ thread, pid, EXECUTION_THREAD });
}

// Lets a child of the current process inherit the request that the forking code works for.
GLOBAL int let_child_inherit(u32 pid, u32 child_pid)
{
	struct process *process = find_process(pid), *child = find_process(child_pid);

	if (!process || !child)
		return 0;

	struct inheritance *own = inheritance_of(pid, process);
	u32 slot;
	struct work *w = own || process->serving > 0 ? acquire_work(&slot) : NULL;

	if (!w)
		return 0;

	struct inheritance *left = &driver_work(w)->inheritance;

	if (own) {
		*left = *own;
		left->of_worker |= is_fed(&own->inputs);
	} else {
		w->pid = pid;

		const struct context *request = current_request(slot, w, AT_NO_SOCKET);

		__builtin_memset(left, 0, sizeof(*left));
		left->reference.request = reference_of(w)->request;
		left->reference.span = request->source ? request->id : 0;
		left->reference.source =
			request->source == SOURCE_GUESSED ? SOURCE_GUESSED_PROCESS : SOURCE_PARENT_PROCESS;
		left->server = pid;
		left->served = process->served;
		left->alone = process->serving == 1;
		left->inputs.shared = inode_of(file_of(0));
	}
	left->life = child->life;
	if (left->reference.span && bpf_map_update_elem(&us_inherited, &child_pid, left, BPF_ANY))
		count(FAULT_MAP_FULL);
	release_work(w);
	return 0;
}

// Called when the current process has mapped a file as code.
GLOBAL int note_mapped_code(u64 file)
{
	u8 name[16] __attribute__((aligned(8))) = {};
	u32 pid = file ? selected_pid() : 0;

	if (!pid)
		return 0;
	bpf_probe_read_kernel(name, sizeof(name),
			      BPF_CORE_READ((struct file *)file, f_path.dentry, d_name.name));
	if (STARTS_WITH(name, "libssl") || STARTS_WITH(name, "libgnutls"))
		announce_tls(pid);
	if (ANY_SAYS(is_library, name))
		report_process(&(struct process_event){ .kind = EVENT_RUNTIME_READY, .pid = pid });
	return 0;
}
