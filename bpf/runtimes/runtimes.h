// Asks the current process's runtime which request its code works for.
//
// These run before and after a whole operation is parsed, which leaves them room on the verifier's call
// stack.
#pragma once

#include "runtimes/go_route.h"
#include "runtimes/haproxy.h"
#include "runtimes/helpers.h"
#include "runtimes/nginx.h"
#include "runtimes/python.h"
#include "runtimes/ruby.h"

INLINE enum runner_model current_model(u32 pid)
{
	struct runtime *runtime = current_runtime(pid);

	return runtime ? runtime->model : RUNS_UNKNOWN;
}

// Sets work.claim, before a client's bytes are parsed or as it connects. A fork counts as connecting no
// socket.
GLOBAL int ask_runtime(u32 slot, u32 dialing)
{
	struct work *w = find_work(slot);

	if (!w)
		return 0;
	USE(dialing);
	w->claim.known = false;
	switch (current_model(w->pid)) {
	case RUNS_CPYTHON:
		return python_claim(slot, dialing);
	case RUNS_GOROUTINES:
		return go_claim(slot, dialing);
	case RUNS_NGINX:
		return nginx_claim(slot);
	case RUNS_HAPROXY:
		return haproxy_claim(slot, dialing);
	case RUNS_RUBY:
		return ruby_claim(slot);
	default:
		return 0;
	}
}

// Called by the code that has read work.began_count server requests. The last is work.began.
GLOBAL int tell_runtime(u32 slot)
{
	struct work *w = find_work(slot);

	if (!w)
		return 0;
	switch (current_model(w->pid)) {
	case RUNS_CPYTHON:
		return python_serve(slot);
	default:
		return 0;
	}
}

// Called before a server's bytes are parsed.
INLINE void runtime_responds(struct work *w, struct conn *conn)
{
	// Only the start of an HTTP/1 response matters.
	if (conn->is_http2 || conn->status || conn->asked == conn->answered)
		return;

	struct runner *reader = &conn->service.runner;

	if (reader->kind != RUNNER_THREAD) {
		go_report_route(w, conn);
		return;
	}

	struct workload *load =
		reader->id == current_thread() ? NULL : bpf_map_lookup_elem(&us_runners, reader);

	if (load)
		load->hands_off = true;
}

// Called as a thread ends. With last set, its process ends or runs another program.
INLINE void runtime_forget(u32 pid, u32 thread, bool last)
{
	python_forget(pid, thread, last);
	helper_forget(pid, thread, last);
	ruby_forget(thread);
}
