// Which request a thread of Puma serves. A reactor may have read it, but the thread that takes it up first
// asks for the socket's TCP_INFO, to see whether the client is still there.
#ifndef RUBY_H
#define RUBY_H

#include "runtimes/runtime.h"

#define TCP_INFO 11

// By thread: the request that it last took up.
MAP(us_ruby_threads, LRU_HASH, u32, struct reference, 4096);

INLINE void ruby_getsockopt(u64 sk, const struct conn *conn, u32 level, u32 option)
{
	struct reference reference = { { sk }, request_conn(conn)->context.id, SOURCE_THREAD, true };

	if (level == IPPROTO_TCP && option == TCP_INFO &&
	    bpf_map_update_elem(&us_ruby_threads, &(u32){ current_thread() }, &reference, BPF_ANY))
		count(FAULT_MAP_FULL);
}

GLOBAL int ruby_refer(u32 slot, u32 dialing)
{
	struct work *w = find_work(slot);
	struct reference *taken = bpf_map_lookup_elem(&us_ruby_threads, &(u32){ current_thread() });

	USE(dialing);
	if (w && taken && take_referred(taken, found_of(w)))
		*reference_of(w) = *taken;
	return 0;
}

INLINE void ruby_forget(u32 pid, u32 thread, bool last)
{
	bpf_map_delete_elem(&us_ruby_threads, &thread);
}

#endif

REGISTER_RUNTIME(8, RUBY, .refer = ruby_refer, .getsockopt = ruby_getsockopt, .forget_thread = ruby_forget)
