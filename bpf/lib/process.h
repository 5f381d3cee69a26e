// Which processes are selected, and what they run.
#pragma once

#include "lib/arch.h"
#include "lib/kernel.h"
#include "lib/report.h"

#define I_CTIME_QUERIED (1U << 31)

MAP(us_procs, HASH, u32, struct process, 32768);
MAP(us_exes, HASH, struct exe, struct runtime, 4096);

// Returns a task's process ID as the agent sees it, or 0 if the agent cannot see it.
INLINE u32 task_pid(u64 task)
{
	if (!settings.pid_level)
		return FIELD(task_struct, task, tgid);

	struct task_struct *leader = FIELD(task_struct, task, group_leader);
	struct pid *pid = FIELD(task_struct, leader, thread_pid);
	u64 upid = FIELD_ADDRESS(pid, pid, numbers) + settings.pid_level * bpf_core_type_size(struct upid);

	if (FIELD(pid, pid, level) < settings.pid_level ||
	    (u64)FIELD(upid, upid, ns) != settings.pid_namespace)
		return 0;
	return FIELD(upid, upid, nr);
}

INLINE u32 current_pid(void)
{
	return (settings.pid_level | settings.direct_reads) ? task_pid(bpf_get_current_task())
							    : bpf_get_current_pid_tgid() >> 32;
}

INLINE u32 current_thread(void)
{
	return bpf_get_current_pid_tgid();
}

INLINE struct process *find_process(u32 pid)
{
	return bpf_map_lookup_elem(&us_procs, &pid);
}

// Returns the current process's ID if it is selected, and otherwise 0.
INLINE u32 selected_pid(void)
{
	u32 pid = current_pid();

	return find_process(pid) ? pid : 0;
}

// Returns the address of the registers with which a thread last entered the kernel.
INLINE u64 regs_of_thread(u64 task)
{
	return (u64)FIELD(task_struct, task, stack) + settings.regs_offset;
}

INLINE u64 user_regs(void)
{
	return regs_of_thread(bpf_get_current_task());
}

// Returns where the first executable segment of the current process's program was loaded.
INLINE u64 code_start(void)
{
	struct mm_struct *mm = FIELD(task_struct, bpf_get_current_task(), mm);

	return FIELD(mm_struct, mm, start_code);
}

INLINE void identify_exe(struct exe *exe, u64 task)
{
	struct inode *inode = BPF_CORE_READ((struct task_struct *)task, mm, exe_file, f_inode);

	exe->inode = FIELD(inode, inode, i_ino);
	if (HAS_FIELD(inode, i_mtime_sec)) {
		exe->modified_sec = FIELD(inode, inode, i_mtime_sec);
		exe->modified_nsec = FIELD(inode, inode, i_mtime_nsec);
	} else if (HAS_FIELD(inode___before_6_11, __i_mtime)) {
		exe->modified_sec = FIELD(inode___before_6_11, inode, __i_mtime.tv_sec);
		exe->modified_nsec = FIELD(inode___before_6_11, inode, __i_mtime.tv_nsec);
	} else {
		exe->modified_sec = FIELD(inode___before_6_7, inode, i_mtime.tv_sec);
		exe->modified_nsec = FIELD(inode___before_6_7, inode, i_mtime.tv_nsec);
	}
	if (HAS_FIELD(inode, i_ctime_sec)) {
		exe->changed = FIELD(inode, inode, i_ctime_sec);
		exe->changed ^= FIELD(inode, inode, i_ctime_nsec) & ~I_CTIME_QUERIED;
	} else if (HAS_FIELD(inode___before_6_11, __i_ctime)) {
		exe->changed = FIELD(inode___before_6_11, inode, __i_ctime.tv_sec);
		exe->changed ^= FIELD(inode___before_6_11, inode, __i_ctime.tv_nsec);
	} else {
		exe->changed = FIELD(inode___before_6_6, inode, i_ctime.tv_sec);
		exe->changed ^= FIELD(inode___before_6_6, inode, i_ctime.tv_nsec);
	}
	exe->size = FIELD(inode, inode, i_size);
}

// Returns what the current process runs, or NULL if the agent has yet to inspect it.
INLINE struct runtime *runtime_of(struct process *process)
{
	return bpf_map_lookup_elem(&us_exes, &process->exe);
}

INLINE struct runtime *current_runtime(u32 pid)
{
	struct process *process = find_process(pid);

	return process ? runtime_of(process) : NULL;
}
