// What is kept for the helpers that write headers. hooks/questions.h answers them.
#pragma once

#include "conn/files.h"
#include "request/state.h"

// The socket on which a process's helper asks, and where in its memory the questions lie.
struct asker {
	u64 sk, question;
	u32 generation, pad;
};

MAP(us_askers, HASH, u32, struct asker, 4096);

struct written_key {
	u64 span;
	u32 pid, pad;
};

// The context of each call whose header a helper has been given, until the call is seen. Some are never sent,
// so the oldest make room.
MAP(us_written, LRU_HASH, struct written_key, struct context, 8192);

INLINE void add_asker(struct work *w, u32 socket, u64 question)
{
	if (!resolve_socket(w, socket))
		return;

	struct asker asker = { w->sk, question, w->generation };

	if (bpf_map_update_elem(&us_askers, &w->pid, &asker, BPF_ANY))
		count(FAULT_MAP_FULL);
}

// Whether the head that has just passed has a header that the helper wrote. Its context is then found_of(w).
INLINE bool take_written(struct work *w)
{
	struct written_key key = { head_of(w)->header.id, w->pid };
	struct context *context = head_of(w)->header.source ? bpf_map_lookup_elem(&us_written, &key) : NULL;

	if (!context)
		return false;
	*found_of(w) = *context;
	bpf_map_delete_elem(&us_written, &key);
	request_work(w)->prewritten = true;
	return true;
}
