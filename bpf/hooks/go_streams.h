// Uprobes in Go's HTTP/2 implementations, where a stream is read, handled and written by different
// goroutines.
#pragma once

#include "core/request.h"
#include "hooks/go.h"
#include "runtimes/go_conn.h"

// Returns the value that a path leads to, from the registers in work.regs.
INLINE u64 follow(struct work *w, const struct go_path *path)
{
	const struct regs *regs = &w->regs;
	u64 *args = (u64 *)w->text;

	// The stack cannot be indexed before 5.12.
	args[0] = GO_ARG1(regs);
	args[1] = GO_ARG2(regs);
	args[2] = GO_ARG3(regs);
	args[3] = GO_ARG4(regs);
	args[4] = GO_ARG5(regs);
	args[5] = GO_ARG6(regs);

	u64 value = args[BOUND(path->arg, 7)];

#pragma unroll
	for (u32 i = 0; i < sizeof(path->offsets) / sizeof(path->offsets[0]); i++)
		if (i < path->hops) {
			w->value_at = value + path->offsets[i];
			value = user_word(w->value_at);
		}
	return value;
}

// Follows the path at an offset in a process's struct go_layout, and leaves the value in work.value.
GLOBAL int follow_path(u32 slot, u32 offset)
{
	struct work *w = find_work(slot);
	const struct go_layout *go = w ? go_layout(w->pid) : NULL;

	if (!w)
		return 0;
	offset = BOUND(offset, 0xfff);
	w->value = go && offset <= sizeof(*go) - sizeof(struct go_path) ? follow(w, (void *)go + offset) : 0;
	return 0;
}

#define FOLLOW(name)                                                                                        \
	({                                                                                                  \
		follow_path(slot, offsetof(struct go_layout, streams) + stack * sizeof(struct go_streams) + \
					  offsetof(struct go_streams, name));                               \
		w->value;                                                                                   \
	})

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
	struct exchange *x = find_exchange(w->sk, w->stream_id);

	if (!conn || !x || x->generation != w->generation)
		return 0;

	const struct go_layout *go = go_layout(w->pid);

	// gRPC starts a goroutine for each stream, unless the server has a pool of workers.
	x->own_goroutine =
		stack != GO_GRPC || (go && in_range(&go->grpc_spawner, go_statement(go, GO_G(&w->regs))));
	x->goid = w->goid;
	x->go_context = context;
	x->go_context_mark = context_mark(context);
	if (go && calls_with_contexts(go)) {
		x->ended.mark = children_mark(parent_context(context));
		x->name = (struct request_name){ context, w->pid };
	}
	if (go && go->request_pattern && stack != GO_GRPC) {
		x->go_request_mark = request_mark(go, GO_ARG3(&w->regs));
		x->go_request = GO_ARG3(&w->regs);
	}
	runner_take(&(struct runner){ w->goid, w->pid, RUNNER_GOROUTINE }, w->sk, w->stream_id);
	runner_take(&(struct runner){ context, w->pid, RUNNER_GO_CONTEXT }, w->sk, w->stream_id);
	// A reset may have come meanwhile, and found nothing to drop.
	if (!find_exchange(w->sk, w->stream_id)) {
		runner_drop(&(struct runner){ w->goid, w->pid, RUNNER_GOROUTINE }, w->sk, w->stream_id);
		runner_drop(&(struct runner){ context, w->pid, RUNNER_GO_CONTEXT }, w->sk, w->stream_id);
		return 0;
	}
	if (conn->tables_known || x->lost)
		return 0;
	w->path.address = FOLLOW(serve_path);
	w->path.len = FOLLOW(serve_path_len);
	w->path.protocol = protocol_of(stack);
	return report_path(slot);
}

GLOBAL int go_stream_called(u32 slot, u32 stack)
{
	struct work *w = find_work(slot);

	if (!w)
		return 0;

	u64 context = FOLLOW(call_context), key = FOLLOW(call_key);

	return note_parent(w->pid, GO_G(&w->regs), context, NOTE_STREAM_CALL, key);
}

// Passes the caller's note on to the write that this goroutine will make.
GLOBAL int go_stream_written(u32 slot, u32 stack)
{
	struct work *w = find_work(slot);
	struct note note = {};

	// Some servers come this way too, but no caller has left a note for them.
	if (!w || !take_note(w, NOTE_STREAM_CALL, FOLLOW(write_key)))
		return 0;
	note.parent = w->found;
	note.path.address = FOLLOW(write_path);
	note.path.len = FOLLOW(write_path_len);
	note.path.protocol = protocol_of(stack);
	note.stream = FOLLOW(write_id);
	leave_note(w->pid, NOTE_STREAM, stream_note_id(w->goid, note.stream), &note);

	const struct go_layout *go = go_layout(w->pid);
	struct process *process = find_process(w->pid);

	if (!go || !go->writes_fields || !process || !process->uses_tls)
		return 0;
	note.writer = GO_ARG1(&w->regs);
	note.stack = stack;
	leave_note(w->pid, NOTE_FRAME, w->goid, &note);
	return 0;
}

// Before 5.15 a program cannot tell where it is attached, so each implementation has its own.
#define STREAM_PROBE(name, handler, stack)                              \
	UPROBE(name)                                                    \
	{                                                               \
		u32 pid = current_pid(), slot;                          \
		const struct go_layout *go = go_layout(pid);            \
		struct work *w = go ? claim_work(&slot) : NULL;         \
                                                                        \
		if (!w)                                                 \
			return;                                         \
		w->pid = pid;                                           \
		bpf_probe_read_kernel(&w->regs, sizeof(w->regs), regs); \
		w->goid = user_word(GO_G(regs) + go->goid);             \
		handler(slot, stack);                                   \
		release_work(w);                                        \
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
