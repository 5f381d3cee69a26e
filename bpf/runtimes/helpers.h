// Which request the helper in a Node or JVM process says a call is made for.
#pragma once

#include "core/runners.h"

// Where a call is about to begin: on a socket's stream, which is 0 unless it is HTTP/2's. For a connect, sk
// is 0 and stream is the thread.
struct call_site {
	u64 sk;
	u32 stream, pid;
};

// A helper's word on the next call at a site. Without a request, the call is made for none.
struct named_parent {
	struct request_id request;
	u64 span, name;
	u32 generation, pad;
};

MAP(us_named_parents, LRU_HASH, struct call_site, struct named_parent, 8192);
// The processes whose helper has announced itself.
MAP(us_helped, HASH, u32, u8, 4096);

// Sets work.claim for the call that is beginning. It is asked for each call and not for each operation, as
// one write can hold the calls of many requests. A helper's word counts for the first of them only.
INLINE void helper_name_parent(struct work *w, enum runner_model model, bool dialing)
{
	if (model != RUNS_NODE && model != RUNS_JVM)
		return;

	struct call_site site = { dialing ? 0 : w->sk, dialing ? current_thread() : w->stream_id, w->pid };
	struct named_parent *named = bpf_map_lookup_elem(&us_named_parents, &site);

	w->claim.request.sk = w->claim.request.stream = w->claim.name = 0;
	w->claim.source = SOURCE_HELPER;
	w->claim.known = named && (dialing || named->generation == w->generation);
	if (!named || !w->claim.known)
		return;
	w->claim.request = named->request;
	w->claim.span = named->span;
	w->claim.name = named->name;
	if (site.stream)
		bpf_map_delete_elem(&us_named_parents, &site);
	else
		named->request.sk = named->request.stream = named->name = 0;
}

INLINE u64 helper_name(const struct conn *conn)
{
	return conn->name_at ? user_word(conn->name_at) : 0;
}

INLINE void helper_forget(u32 pid, u32 thread, bool last)
{
	if (last)
		bpf_map_delete_elem(&us_helped, &pid);
}
