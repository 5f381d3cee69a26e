// Uprobes in Go's HTTP/2 implementations, where a stream is read, handled and written by different
// goroutines.
#pragma once

#include "protocols/heads.h"
#include "runtimes/go/conn.h"
#include "runtimes/go/probes.h"
#include "runtimes/go/route.h"
#include "runtimes/go/tables.h"

INLINE enum protocol protocol_of(enum go_stack stack)
{
	return stack == GO_GRPC ? PROTOCOL_GRPC : PROTOCOL_HTTP2;
}

// Lets a server stream be found by its handler's goroutine and by its context.
GLOBAL int go_stream_served(u32 slot, u32 stack)
{
	struct work *w = find_work(slot);

	if (!w || !resolve_go_conn(slot, FOLLOW(serve_conn)))
		return 0;
	w->stream_id = FOLLOW(serve_id);

	u64 context = FOLLOW(serve_context);
	struct conn *conn = find_conn(w->sk);
	struct http2_stream *x = find_http2_stream(w->sk, w->stream_id);

	if (!conn || !x || x->generation != w->generation)
		return 0;

	const struct go_layout *go = go_layout(w->pid);

	// gRPC starts a goroutine for each stream, unless the server has a pool of workers.
	go_http2_stream(x)->own_goroutine =
		stack != GO_GRPC || (go && in_range(&go->grpc_spawner, go_statement(go, go_work(w)->g)));
	go_http2_stream(x)->goid = go_work(w)->goid;
	go_http2_stream(x)->context = context;
	go_http2_stream(x)->context_mark = context_mark(context);
	if (go && calls_with_contexts(go)) {
		x->ended.mark = children_mark(parent_context(context));
		x->name = (struct request_name){ context, w->pid };
	}
	if (go && go->request_pattern && stack != GO_GRPC) {
		go_http2_stream(x)->request_mark = request_mark(go, go_work(w)->args[2]);
		go_http2_stream(x)->request = go_work(w)->args[2];
		go_conn(conn)->has_routes = true;
	}
	execution_take(&(struct execution){ go_work(w)->goid, w->pid, EXECUTION_GOROUTINE }, w->sk,
		       w->stream_id);
	execution_take(&(struct execution){ context, w->pid, EXECUTION_GO_CONTEXT }, w->sk, w->stream_id);
	// A reset may have come meanwhile, and found nothing to drop.
	if (*(volatile bool *)&x->ending || !find_http2_stream(w->sk, w->stream_id)) {
		execution_drop(&(struct execution){ go_work(w)->goid, w->pid, EXECUTION_GOROUTINE }, w->sk,
			       w->stream_id);
		execution_drop(&(struct execution){ context, w->pid, EXECUTION_GO_CONTEXT }, w->sk,
			       w->stream_id);
		return 0;
	}
	if (request_conn(conn)->tables_known || x->lost)
		return 0;
	report_go_tables(slot, ROLE_SERVER);
	request_work(w)->path.address = FOLLOW(serve_path);
	request_work(w)->path.len = FOLLOW(serve_path_len);
	request_work(w)->path.protocol = protocol_of(stack);
	return report_path(slot);
}

GLOBAL int go_stream_called(u32 slot, u32 stack)
{
	struct work *w = find_work(slot);

	if (!w)
		return 0;
	USE(stack);

	u64 context = FOLLOW(call_context), key = FOLLOW(call_key);

	return note_parent(w->pid, go_work(w)->g, context, NOTE_STREAM_CALL, key);
}

// Passes the caller's note on to the write that this goroutine will make.
GLOBAL int go_stream_written(u32 slot, u32 stack)
{
	struct work *w = find_work(slot);
	struct note note = {};

	// Some servers come this way too, but no caller has left a note for them.
	if (!w || !take_note(w, NOTE_STREAM_CALL, FOLLOW(write_key)))
		return 0;
	note.parent = *found_of(w);
	note.path.address = FOLLOW(write_path);
	note.path.len = FOLLOW(write_path_len);
	note.path.protocol = protocol_of(stack);
	note.stream = FOLLOW(write_id);
	leave_note(w->pid, NOTE_STREAM, stream_note_id(go_work(w)->goid, note.stream), &note);
	report_go_client_tables(slot, note.stream);

	const struct go_layout *go = go_layout(w->pid);
	struct process *process = find_process(w->pid);

	if (!go || !go->writes_fields || !process || !process->uses_tls)
		return 0;
	note.writer = go_work(w)->args[0];
	note.stack = stack;
	leave_note(w->pid, NOTE_FRAME, go_work(w)->goid, &note);
	return 0;
}

INLINE struct work *acquire_for_stream(u32 *slot, const struct regs *regs, enum go_stack stack)
{
	u32 pid = current_pid();
	const struct go_layout *go = go_layout(pid);
	struct work *w = go ? acquire_work(slot) : NULL;

	if (!w)
		return NULL;

	struct go_work *own = go_work(w);

	w->pid = pid;
	own->g = GO_G(regs);
	own->goid = user_word(own->g + go->goid);
	take_go_arguments(own, regs);
	choose_paths(w, go, stack);
	return w;
}

// Before 5.15 a program cannot tell where it is attached, so each implementation has its own.
#define STREAM_PROBE(name, handler, stack)                               \
	UPROBE(name)                                                     \
	{                                                                \
		u32 slot;                                                \
		struct work *w = acquire_for_stream(&slot, regs, stack); \
                                                                         \
		if (!w)                                                  \
			return;                                          \
		handler(slot, stack);                                    \
		release_work(w);                                         \
	}

STREAM_PROBE(us_grpc_serve, go_stream_served, GO_GRPC)
STREAM_PROBE(us_grpc_call, go_stream_called, GO_GRPC)
STREAM_PROBE(us_grpc_write, go_stream_written, GO_GRPC)
STREAM_PROBE(us_http2_serve, go_stream_served, GO_HTTP2)
STREAM_PROBE(us_http2_call, go_stream_called, GO_HTTP2)
STREAM_PROBE(us_http2_write, go_stream_written, GO_HTTP2)
STREAM_PROBE(us_xnet_serve, go_stream_served, GO_XNET_HTTP2)
STREAM_PROBE(us_xnet_call, go_stream_called, GO_XNET_HTTP2)
STREAM_PROBE(us_xnet_write, go_stream_written, GO_XNET_HTTP2)
