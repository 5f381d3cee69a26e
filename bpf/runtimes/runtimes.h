// Asks the current process's runtime which request its code works for.
//
// These run before and after a whole operation is parsed, which leaves them room on the verifier's call
// stack.
#pragma once

#include "runtimes/go_route.h"
#include "runtimes/haproxy.h"
#include "runtimes/helpers.h"
#include "runtimes/nginx.h"
#include "runtimes/php.h"
#include "runtimes/python.h"
#include "runtimes/ruby.h"

INLINE u8 current_model(u32 pid)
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
	case RUNS_PHP:
		return php_claim(slot);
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
	case RUNS_PHP:
		return php_serve(slot);
	default:
		return 0;
	}
}

// Lets the request whose response is leaving be found by its name, if its runtime has one for it.
GLOBAL int name_request(u32 slot)
{
	struct work *w = find_work(slot);
	struct conn *conn = w ? find_conn(w->sk) : NULL;

	if (!conn)
		return 0;
	// What descends from a request may take up the one that is pipelined behind it.
	if (!copy_served(conn, &w->ended.context) || conn->asked != conn->answered + 1) {
		if (conn->name && conn->status)
			forget_ended(w->pid, conn->name);
		conn->name = 0;
		return 0;
	}
	w->name = (struct request_name){ .pid = w->pid };
	w->ended.mark = conn->go_mark;
	switch (conn->go_mark ? RUNS_GOROUTINES : current_model(w->pid)) {
	case RUNS_GOROUTINES:
		w->name.id = go_name(conn);
		conn->nameless = !conn->go_mark;
		break;
	case RUNS_NODE:
	case RUNS_JVM:
		w->name.id = helper_name(conn);
		break;
	case RUNS_CPYTHON:
		w->name.id = w->ended.context.id;
		break;
	case RUNS_PHP:
		w->name.id = php_name(conn);
		break;
	case RUNS_UNKNOWN:
		break;
	default:
		conn->nameless = true;
	}
	barrier();
	// Another thread may have read the next request meanwhile.
	if (!w->name.id || *(volatile u64 *)&conn->context.id != w->ended.context.id)
		return 0;
	w->ended.time = bpf_ktime_get_boot_ns();
	if (conn->status && conn->name == w->name.id && w->ended.time - conn->named < SECOND)
		return 0;
	conn->name = w->name.id;
	conn->named = w->ended.time;
	keep_ended(&w->name, &w->ended);
	return 0;
}

// Called before a server's bytes are parsed.
INLINE void runtime_responds(u32 slot, struct work *w, struct conn *conn)
{
	if (conn->is_http2 || conn->asked == conn->answered)
		return;
	if (!conn->nameless)
		name_request(slot);
	// For the rest only the start of a response matters.
	if (conn->status)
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
