// Tells a connection that many requests use at once from one that a pool lends to each in turn. Whoever
// writes to the first kind may be sending what others have queued.
#pragma once

#include "request/executions.h"

// One is not enough: pgx leaves a read to a new goroutine in a COPY, and after a slow write.
#define FEW_STRANGERS 2
// That goroutine can read the next answer too. It may on a connection whose askers have read more answers
// than a login has.
#define MAX_STRANGERS 4
#define LENT 8

// Takes back the parent in found_of(w) if it may be only that of the writer.
GLOBAL int doubt_shared(u32 slot)
{
	struct work *w = find_work(slot);
	struct conn *conn = w ? find_conn(w->sk) : NULL;

	// A helper sees who has queued the bytes, and a child process works for one request.
	if (!conn || !found_of(w)->source || found_of(w)->source == SOURCE_HELPER ||
	    found_of(w)->source == SOURCE_PARENT_PROCESS || found_of(w)->source == SOURCE_GUESSED_PROCESS)
		return 0;

	struct sharing *s = &request_conn(conn)->sharing;

	// A request that has ended shares nothing, though an answer may still be due to it, as to a one-way
	// call.
	if (s->waiting && s->waiting != (u32)found_of(w)->id) {
		struct process *process = find_process(w->pid);

		s->overlapped |= !process || process->serving > 1;
	}
	s->waiting = found_of(w)->id;
	if (s->overlapped || s->strangers >= (s->own_reads < LENT ? FEW_STRANGERS : MAX_STRANGERS))
		found_of(w)->source = guess(find_process(w->pid));
	return 0;
}
