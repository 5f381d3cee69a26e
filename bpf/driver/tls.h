// Notices TLS on a connection, and turns from its ciphertext to its plaintext.
#pragma once

#include "conn/sessions.h"
#include "driver/endings.h"

// Called for bytes on a socket that is not known to carry plaintext HTTP.
GLOBAL int note_ciphertext(u32 slot)
{
	struct work *w = find_work(slot);
	struct conn *conn = w ? find_conn(w->sk) : NULL;

	if (!conn || conn->session || conn->tls)
		return 0;
	u8 record = conn->ciphertext && !conn->placed ? 0 : record_type(&w->cursor);

	if (!conn->ciphertext && !record)
		return 0;

	struct process *process = find_process(w->pid);

	if (!process)
		return 0;
	conn->ciphertext = true;
	note_hidden_record(w, conn, record);
	note_tls_use(w->pid);

	// Such a runtime's probes have the socket, and its threads come and go.
	struct tls_thread *thread = has_trait(model_of(runtime_of(process)), OWN_SCHEDULER)
					    ? find_tls_thread()
					    : need_tls_thread();
	u64 sp = ~0ULL, session = 0;

	if (!thread)
		return 0;
#pragma unroll
	for (u32 op = 0; op < TLS_OPS; op++) {
		if (thread->calls[op].sp && thread->calls[op].sp < sp) {
			sp = thread->calls[op].sp;
			session = thread->calls[op].session;
		}
	}
	if (session)
		return bind_session(w->pid, session, w->sk, true);
	if (w->direction == DIR_IN)
		thread->unbound = w->sk;
	return 0;
}

// Called at a connection's first plaintext.
GLOBAL int begin_tls(u64 sk)
{
	struct conn *conn = find_conn(sk);

	if (!conn || conn->finished || conn->mode == MODE_FRAMED)
		return 0;
	// Probes can come later than the first request, so nothing is proven.
	stop_framing(conn, MODE_SEEKING);
	conn->role = 0;
	conn->failed_openings = 0;
	conn->last_direction = DIR_NONE;
#pragma unroll
	for (u32 direction = 0; direction < 2; direction++) {
		conn->position_known[direction] = conn->streams[direction].touched = false;
		conn->streams[direction].ahead = 0;
	}
	conn->tls = true;
	return 0;
}
