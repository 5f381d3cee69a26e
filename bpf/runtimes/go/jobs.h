// Tells whether a goroutine is inside a loop that takes jobs, which any request may have queued.
#pragma once

#include "lib/process.h"

#define MAX_GO_FRAMES 96

struct job_key {
	// As in struct go_layout, and where a call returns to, counted from the start of the code.
	u32 program, offset;
};

// The agent fills this in as it inspects a program.
MAP(us_job_sites, HASH, struct job_key, enum job_site, 32768);

// Whether the running goroutine's stack has a call with any of the given bits. A worker's loop is at the
// bottom of its stack, so one that is too deep counts as a worker's.
GLOBAL int in_job_loop(u32 program, u32 signs)
{
	// Go keeps frame pointers. Each leads to the next, and the return address lies above that.
	u64 frame[2] = { REGISTER(GO_FRAME, user_regs()) }, start = code_start();

#pragma nounroll
	for (u32 i = 0; i < MAX_GO_FRAMES; i++) {
		if (bpf_probe_read_user(frame, sizeof(frame), (void *)frame[0]))
			return false;

		enum job_site *site =
			bpf_map_lookup_elem(&us_job_sites, &(struct job_key){ program, frame[1] - start });

		if (site && (*site & signs))
			return true;
		if (!frame[0])
			return false;
	}
	return signs & JOB_TAKEN;
}
