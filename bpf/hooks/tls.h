// Uprobes in OpenSSL, BoringSSL and GnuTLS. A function's returns are probed as instructions, because a return
// probe rewrites the stack, which not every program survives.
#pragma once

#include "driver/driver.h"
#include "lib/uprobe.h"

// How far below its value at a function's return the stack pointer can be at that function's entry probe.
#define MAX_ENTRY_DEPTH 64

INLINE struct work *acquire_for_session(u32 *slot, u32 pid, const struct tls_call *call, u64 len)
{
	u64 sk;
	struct conn *conn = session_conn(pid, call->session, &sk);
	struct work *w = conn ? acquire_work(slot) : NULL;

	if (w) {
		w->pid = pid;
		w->sk = sk;
		w->generation = conn->generation;
		w->tls = true;
		w->cursor = (struct cursor){ .base = call->buffer, .len = len };
	}
	return w;
}

// Returns the call that is now under way.
INLINE struct tls_call *enter_call(struct regs *regs, u32 pid, const enum tls_op op, bool counts)
{
	struct tls_thread *thread = pid ? need_tls_thread() : NULL;

	if (!thread)
		return NULL;
	thread->calls[op] = (struct tls_call){ regs->sp, ARG1(regs), ARG2(regs), counts ? ARG4(regs) : 0 };
	if (thread->unbound) {
		bind_session(pid, ARG1(regs), thread->unbound, false);
		thread->unbound = 0;
	}
	return &thread->calls[op];
}

INLINE void enter_write(struct regs *regs, bool counts)
{
	u32 pid = selected_pid(), slot;
	struct tls_call *call = enter_call(regs, pid, TLS_WRITE, counts);
	// SSL_write's length is an int, and nothing says what the rest of its register holds.
	struct work *w = call ? acquire_for_session(&slot, pid, call, (u32)ARG3(regs)) : NULL;

	if (!w)
		return;
	drive_sending(slot, w);
	release_work(w);
}

UPROBE(us_tls_handshake)
{
	enter_call(regs, selected_pid(), TLS_HANDSHAKE, false);
}

UPROBE(us_tls_read)
{
	enter_call(regs, selected_pid(), TLS_READ, false);
}

UPROBE(us_tls_read_ex)
{
	enter_call(regs, selected_pid(), TLS_READ, true);
}

UPROBE(us_tls_write)
{
	enter_write(regs, false);
}

UPROBE(us_tls_write_ex)
{
	enter_write(regs, true);
}

// Code that these functions share with others returns here too, but with another stack pointer.
INLINE bool returns_from(const struct tls_call *call, u64 sp)
{
	return call->sp && sp - call->sp <= MAX_ENTRY_DEPTH;
}

// Counts the requests in the plaintext of a session whose socket may have found no room, or is not known.
INLINE void tally_session(const struct tls_thread *thread, const struct tls_call *call, u64 len, bool wrote)
{
	u32 slot;
	struct work *w = acquire_work(&slot);

	if (!w)
		return;
	w->pid = current_pid();
	w->sk = thread->unfollowed;
	w->generation = sock_generation(w->sk);
	w->tls = true;
	w->direction = wrote ? DIR_OUT : DIR_IN;
	w->cursor = (struct cursor){ .base = call->buffer, .len = len };
	w->skip = 0;
	w->left = len;
	if (!find_conn(w->sk))
		tally_unfollowed(slot);
	release_work(w);
}

UPROBE(us_tls_return)
{
	struct tls_thread *thread = find_tls_thread();

	if (!thread)
		return;
	if (returns_from(&thread->calls[TLS_HANDSHAKE], regs->sp))
		thread->calls[TLS_HANDSHAKE].sp = 0;

	bool wrote = returns_from(&thread->calls[TLS_WRITE], regs->sp);
	struct tls_call *call = wrote ? &thread->calls[TLS_WRITE] : &thread->calls[TLS_READ];

	if (!returns_from(call, regs->sp))
		return;
	call->sp = 0;

	s32 result = RESULT(regs);
	u64 len = result <= 0 ? 0 : call->count ? user_word(call->count) : result;
	u32 slot;
	struct work *w = len ? acquire_for_session(&slot, current_pid(), call, len) : NULL;

	if (!w) {
		if (len && (wrote || thread->unfollowed))
			tally_session(thread, call, len, wrote);
		return;
	}
	w->left = len;
	w->skip = 0;
	if (!wrote) {
		drive_received(slot, w);
	} else {
		// The write itself may have shown which socket the session has.
		bool opened;

		w->direction = DIR_OUT;
		if (conn_of(slot, w, &opened, false))
			drive_sent(slot, w);
	}
	release_work(w);
}
