// Tells a connection that many requests use at once from one that a pool lends to each in turn. Whoever
// writes to the first kind may be sending what others have queued.
#pragma once

#include "core/parent.h"

// One is not enough: pgx leaves a read to a new goroutine in a COPY, and after a slow write.
#define MAX_STRANGERS 2

// Called as a client asks with no answer due, and as it gets the last one that was due. A multiplexer has a
// reader of its own.
GLOBAL int note_user(u32 slot)
{
	struct work *w = find_work(slot);
	struct conn *conn = w ? find_conn(w->sk) : NULL;

	if (!conn)
		return 0;

	struct sharing *s = &conn->messages.sharing;
	struct process *process = find_process(w->pid);
	struct runtime *runtime = process ? runtime_of(process) : NULL;
	bool in_go = runtime && runtime->model == RUNS_GOROUTINES;
	u32 user = in_go ? REGISTER(GO_G, user_regs()) : current_thread();

	if (w->is_request) {
		s->asker = user;
		return 0;
	}
	if (s->asker == user) {
		s->strangers = 0;
		return 0;
	}

	// Any thread of a pool may be the reader, but a goroutine that reads only once has been started for
	// one call.
	u32 reader = in_go ? calling_goroutine(&runtime->go) : 0;

	s->strangers = s->reader == reader ? min(s->strangers + 1, MAX_STRANGERS) : 1;
	s->reader = reader;
	return 0;
}

// Takes back the parent in work.found if it may be only that of the writer.
GLOBAL int doubt_shared(u32 slot)
{
	struct work *w = find_work(slot);
	struct conn *conn = w ? find_conn(w->sk) : NULL;

	// A helper sees who has queued the bytes, and a child process works for one request.
	if (!conn || !w->found.source || w->found.source == SOURCE_HELPER ||
	    w->found.source == SOURCE_PARENT_PROCESS || w->found.source == SOURCE_GUESSED_PROCESS)
		return 0;

	struct sharing *s = &conn->messages.sharing;

	// A request that has ended shares nothing, though an answer may still be due to it, as to a one-way
	// call.
	if (s->waiting && s->waiting != (u32)w->found.id) {
		struct process *process = find_process(w->pid);

		s->overlapped |= !process || process->serving > 1;
	}
	s->waiting = w->found.id;
	if (s->overlapped || s->strangers >= MAX_STRANGERS)
		w->found.source = guess(find_process(w->pid));
	return 0;
}
