// Which request the helper in a Node, JVM or .NET process says a call is made for.
#ifndef HELPERS_H
#define HELPERS_H

#include "runtimes/helpers/messages.h"
#include "runtimes/holders.h"

// Of the calls in one write, a helper's word counts for the first only.
INLINE void take_named_parent(struct work *w, bool dialing)
{
	struct call_site site = { dialing ? 0 : w->sk, dialing ? current_thread() : w->stream_id, w->pid };
	struct named_parent *named = bpf_map_lookup_elem(&us_named_parents, &site);

	if (!named && request_work(w)->label) {
		site = (struct call_site){ LABEL_SITE, request_work(w)->label, w->pid };
		named = bpf_map_lookup_elem(&us_named_parents, &site);
	}
	reference_of(w)->request.sk = reference_of(w)->request.stream = reference_of(w)->name = 0;
	reference_of(w)->source = SOURCE_HELPER;
	reference_of(w)->known = named && (dialing || named->generation == w->generation);
	if (!named || !reference_of(w)->known)
		return;
	reference_of(w)->request = named->request;
	reference_of(w)->span = named->span;
	reference_of(w)->name = named->name;
	if (named->lasts)
		return;
	if (site.stream)
		bpf_map_delete_elem(&us_named_parents, &site);
	else
		named->request.sk = named->request.stream = named->name = 0;
}

INLINE bool helper_at_call(struct work *w, const struct runtime *runtime, bool dialing)
{
	take_named_parent(w, dialing);
	return !dialing && take_written(w);
}

INLINE u64 helper_name(struct work *w, struct conn *conn)
{
	return helper_conn(conn)->name_at ? user_word(helper_conn(conn)->name_at) : 0;
}

INLINE void helper_forget(u32 pid, u32 thread, bool last)
{
	if (!last)
		return;
	bpf_map_delete_elem(&us_helped, &pid);
	bpf_map_delete_elem(&us_askers, &pid);
}

INLINE bool node_is_evented(u64 sk, u32 pid, const struct runtime *runtime)
{
	return find_holder(sk) == HOLDER_LIBUV;
}

INLINE bool jvm_is_evented(u64 sk, u32 pid, const struct runtime *runtime)
{
	return sock_in_epoll(sk);
}

// For any runtime that has a helper.
#define HELPER_OPS .at_call = helper_at_call, .name = helper_name, .forget_thread = helper_forget

#endif

REGISTER_PART(conn, helper)
// Node is an event loop, and the others' threads go on to other tasks, or carry virtual threads.
REGISTER_RUNTIME(4, NODE, .traits = SHARES_THREADS | KNOWS_ITS_SOCKETS, .is_evented = node_is_evented,
		 HELPER_OPS)
REGISTER_RUNTIME(5, JVM, .traits = SHARES_THREADS, .is_evented = jvm_is_evented, HELPER_OPS)
REGISTER_RUNTIME(10, DOTNET, .traits = SHARES_THREADS, HELPER_OPS)
