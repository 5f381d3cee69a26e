// Keeps the selection in step as processes fork, exec, end and change cgroups.
#pragma once

#include "driver/processes.h"
#include "hooks/threads.h"

#define MAX_CGROUP_DEPTH 64

INLINE struct cgroup *cgroup_of(u64 task)
{
	return BPF_CORE_READ((struct task_struct *)task, cgroups, dfl_cgrp);
}

GLOBAL int in_fence(u64 task)
{
	// Kernel threads have no memory of their own.
	if (!FIELD(task_struct, task, mm))
		return false;
	if (!settings.fence)
		return true;

	struct cgroup *cgroup = cgroup_of(task);

#pragma nounroll
	for (u32 depth = 0; depth < MAX_CGROUP_DEPTH && cgroup; depth++) {
		if (BPF_CORE_READ(cgroup, kn, id) == settings.fence)
			return true;
		// A cgroup begins with its self.
		cgroup = (void *)BPF_CORE_READ(cgroup, self.parent);
	}
	return false;
}

INLINE void report_task(enum event_kind kind, u64 task, u32 pid, u32 parent, bool selected)
{
	struct process_event event = { .kind = kind, .selected = selected, .pid = pid, .parent = parent };

	bpf_core_read(event.comm, sizeof(event.comm), &((struct task_struct *)task)->comm);
	report_process(&event);
}

INLINE bool select_process(u64 task, u32 pid, const struct process *parent)
{
	struct process process = { .life = bpf_get_prandom_u32() };

	if (parent) {
		process.exe = parent->exe;
		process.tunnels = parent->tunnels;
		process.group = parent->group;
	} else {
		identify_exe(&process.exe, task);
	}
	if (!pid || pid == settings.agent_pid)
		return false;
	if (!bpf_map_update_elem(&us_procs, &pid, &process, BPF_ANY))
		return true;
	count(FAULT_MAP_FULL);
	return false;
}

INLINE void join(u64 task)
{
	u32 pid = task_pid(task);

	if (!find_process(pid) && in_fence(task) && select_process(task, pid, NULL))
		report_task(EVENT_JOIN, task, pid, 0, true);
}

INLINE void leave(u64 task, u32 pid)
{
	if (!bpf_map_delete_elem(&us_procs, &pid))
		report_task(EVENT_EXIT, task, pid, 0, false);
}

// Lets the agent decide on a process that is not selected.
INLINE void offer(u64 task, u32 pid)
{
	if (POLICY(watch_execs) && pid && in_fence(task))
		report_task(EVENT_EXEC, task, pid, 0, false);
}

INLINE bool is_main_thread(u64 task)
{
	return FIELD(task_struct, task, pid) == FIELD(task_struct, task, tgid);
}

INLINE void end_thread(u32 pid, u32 thread, bool last)
{
	bpf_map_delete_elem(&us_threads, &thread);
	forget_thread(pid, thread, last);
}

SEC("raw_tp/sched_process_fork")
int us_fork(struct bpf_raw_tracepoint_args *ctx)
{
	u64 child = ctx->args[1];
	u32 parent_pid = current_pid();
	struct process *parent = find_process(parent_pid);

	if (!(parent || POLICY(everything)) || !is_main_thread(child) || !in_fence(child))
		return 0;

	u32 pid = task_pid(child);

	if (settings.by_cgroup && cgroup_of(child) != cgroup_of(bpf_get_current_task())) {
		offer(child, pid);
		return 0;
	}
	if (!select_process(child, pid, parent))
		return 0;
	let_child_inherit(parent_pid, pid);
	report_task(EVENT_FORK, child, pid, parent_pid, true);
	return 0;
}

SEC("raw_tp/sched_process_exec")
int us_exec(struct bpf_raw_tracepoint_args *ctx)
{
	u64 task = ctx->args[0];
	u32 pid = current_pid();
	struct process *process = find_process(pid);

	if (process) {
		inherit_across_exec(pid, process);
		identify_exe(&process->exe, task);
		process->hands_off = process->shares_threads = process->main_loops = false;
		process->has_sdk = false;
		process->tunnels = process->uses_tls = false;
		process->needs_spawn_probe = process->needs_mux_probe = false;
		process->withheld = 0;
		// A thread that execs takes over the main thread's ID.
		end_thread(pid, ctx->args[1], true);
		report_task(EVENT_EXEC, task, pid, 0, true);
	} else if (POLICY(everything)) {
		join(task);
	} else {
		offer(task, pid);
	}
	return 0;
}

SEC("raw_tp/sched_process_exit")
int us_exit(struct bpf_raw_tracepoint_args *ctx)
{
	u64 task = ctx->args[0];
	u32 pid = current_pid();
	bool last = !BPF_CORE_READ((struct task_struct *)task, signal, live.counter);

	// Also for a process that is not selected, as it may have been.
	end_thread(pid, current_thread(), last);
	if (last)
		leave(task, pid);
	return 0;
}

// The agent's process that attaches a helper to Node joins the application's cgroup, but is no part of it.
INLINE bool is_visitor(u64 task)
{
	u8 name[16] __attribute__((aligned(8))) = {};

	bpf_core_read(name, sizeof(name), &((struct task_struct *)task)->comm);
	return STARTS_WITH(name, "underspan-visit");
}

SEC("raw_tp/cgroup_attach_task")
int us_cgroup_move(struct bpf_raw_tracepoint_args *ctx)
{
	u64 task = ctx->args[2];

	if (!is_main_thread(task))
		return 0;

	u32 pid = task_pid(task);

	if (is_visitor(task)) {
		leave(task, pid);
	} else if (settings.by_cgroup) {
		leave(task, pid);
		offer(task, pid);
	} else if (!in_fence(task)) {
		leave(task, pid);
	} else if (POLICY(everything)) {
		join(task);
	}
	return 0;
}
