// Uprobes in Go's crypto/tls.
#pragma once

#include "driver/driver.h"
#include "lib/uprobe.h"
#include "runtimes/go/conn.h"
#include "runtimes/go/state.h"

INLINE struct work *acquire_for_go_tls(u32 *slot, u64 tls_conn, u64 buffer, u64 len)
{
	u32 pid = current_pid();
	const struct go_layout *go = len ? go_layout(pid) : NULL;
	struct work *w = go ? acquire_work(slot) : NULL;

	if (!w)
		return NULL;
	if (!resolve_go_conn(*slot, user_word(tls_conn + go->tls_conn + 8))) {
		release_work(w);
		return NULL;
	}
	w->pid = pid;
	w->tls = true;
	w->cursor = (struct cursor){ .base = buffer, .len = len };
	w->left = len;
	return w;
}

// On (*Conn).Write, which writes all or fails for good.
UPROBE(us_go_tls_write)
{
	u32 slot;
	struct work *w = acquire_for_go_tls(&slot, GO_ARG1(regs), GO_ARG2(regs), GO_ARG3(regs));

	if (!w)
		return;
	if (drive_sending(slot, w)) {
		w->cursor = (struct cursor){ .base = GO_ARG2(regs), .len = GO_ARG3(regs) };
		w->skip = 0;
		w->left = GO_ARG3(regs);
		drive_sent(slot, w);
	}
	release_work(w);
}

// Where (*Conn).Read copies plaintext to its caller.
UPROBE(us_go_tls_read)
{
	u32 slot;
	const struct go_layout *go = go_layout(current_pid());
	struct work *w = go ? acquire_for_go_tls(&slot, user_word(regs->sp + go->tls_read_conn),
						 GO_ARG2(regs), GO_ARG3(regs))
			    : NULL;

	if (!w)
		return;
	drive_received(slot, w);
	release_work(w);
}
