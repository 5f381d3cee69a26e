// Uprobes in Go clients.
#pragma once

#include "lib/uprobe.h"
#include "runtimes/go/parents.h"

GLOBAL int is_served(u32 pid, u64 context)
{
	u64 child;

	return find_served_context(pid, context, &child) != NULL;
}

// The resolver works under a context of its own, which keeps its caller's for the values alone, in a second
// field. Returns how far up that is, or 0.
GLOBAL int find_resolver_caller(u32 pid, u64 context)
{
#pragma nounroll
	for (u32 depth = 1; depth <= 6 && context; depth++) {
		if (is_served(pid, user_word(context + 24)))
			return depth;
		context = parent_context(context);
	}
	return 0;
}

INLINE u64 context_for_dial(u32 pid, u64 context)
{
	int depth = is_served(pid, context) ? 0 : find_resolver_caller(pid, context);

#pragma nounroll
	for (int i = 1; i < 6 && i < depth; i++)
		context = parent_context(context);
	return depth ? user_word(context + 24) : context;
}

// Finds the parent of what goroutine g does with a context, and leaves it for the syscall to come.
GLOBAL int note_parent(u32 pid, u64 g, u64 context, u32 kind, u64 id)
{
	struct process *process = find_process(pid);
	const struct go_layout *go = process ? go_layout_of(runtime_of(process)) : NULL;
	struct note note = {};

	if (!process || !go)
		return 0;
	if (!parent_by_context(go, pid, context, &note)) {
		// Libraries dial on a goroutine of their own, which does nothing else.
		if (kind == NOTE_DIAL) {
			if (!parent_by_goroutine(pid, user_word(g + go->goid), &note))
				parent_by_creator(go, pid, g, &note);
			if (note.parent.source && may_run_foreign_job(go, &note))
				note.parent.source = SOURCE_NONE;
		} else if (!parent_by_ancestry(go, pid, g, &note)) {
			ask_for_spawn_probe(pid);
		}
	}
	if (!note.parent.source)
		take_inherited(pid, process, &note.parent);
	leave_note(pid, kind, id, &note);
	return 0;
}

// On net/http.(*persistConn).roundTrip. Another goroutine will write the request, from a known buffer.
UPROBE(us_go_round_trip)
{
	u32 pid = current_pid();
	const struct go_layout *go = go_layout(pid);

	if (!go)
		return;

	u64 writer = user_word(GO_ARG1(regs) + go->conn_writer), buffer = user_word(writer + go->writer_buf);
	u64 context = user_word(user_word(GO_ARG2(regs) + go->request) + go->request_ctx + 8);

	note_parent(pid, GO_G(regs), context, NOTE_CALL, buffer);

	struct note *note = find_note(pid, NOTE_CALL, buffer);

	if (note)
		note->writer = writer;
}

// On net.(*netFD).connect.
UPROBE(us_go_dial)
{
	u32 pid = current_pid();
	const struct go_layout *go = go_layout(pid);

	if (go)
		note_parent(pid, GO_G(regs), context_for_dial(pid, GO_ARG3(regs)), NOTE_DIAL,
			    user_word(GO_G(regs) + go->goid));
}

// On each go statement, once a process has shown the need.
UPROBE(us_go_spawn)
{
	u32 pid = current_pid();
	const struct go_layout *go = go_layout(pid);
	struct note note = {};

	if (!go)
		return;
	parent_by_goroutine(pid, user_word(running_g(go, GO_G(regs)) + go->goid), &note);
	if (!note.parent.source)
		return;
	// What a worker starts is for its job, whoever started the worker.
	if (!note.own || may_run_foreign_job(go, &note))
		note.request.sk = note.request.stream = 0;
	note.own = note.own && started_by_own_code(pid, GO_ARG2(regs));
	leave_note(pid, NOTE_SPAWN, user_word(GO_ARG2(regs) + go->goid), &note);
}
