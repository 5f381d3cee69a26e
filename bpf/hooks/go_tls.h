// Uprobes in Go's crypto/tls, and the header that a client gets before it is encrypted.
#pragma once

#include "core/core.h"
#include "lib/uprobe.h"
#include "runtimes/go_conn.h"

#define SCAN_BATCH 64

INLINE struct work *claim_for_go_tls(u32 *slot, u64 tls_conn, u64 buffer, u64 len)
{
	u32 pid = current_pid();
	const struct go_layout *go = len ? go_layout(pid) : NULL;
	struct work *w = go ? claim_work(slot) : NULL;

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
	struct work *w = claim_for_go_tls(&slot, GO_ARG1(regs), GO_ARG2(regs), GO_ARG3(regs));

	if (!w)
		return;
	if (core_sending(slot, w)) {
		w->cursor = (struct cursor){ .base = GO_ARG2(regs), .len = GO_ARG3(regs) };
		w->skip = 0;
		w->left = GO_ARG3(regs);
		core_sent(slot, w);
	}
	release_work(w);
}

// Where (*Conn).Read copies plaintext to its caller.
UPROBE(us_go_tls_read)
{
	u32 slot;
	const struct go_layout *go = go_layout(current_pid());
	struct work *w = go ? claim_for_go_tls(&slot, user_word(regs->sp + go->tls_read_conn), GO_ARG2(regs),
					       GO_ARG3(regs))
			    : NULL;

	if (!w)
		return;
	core_received(slot, w);
	release_work(w);
}

// Takes the lines that start within SCAN_BATCH bytes after from.
GLOBAL int scan_lines(u32 slot, u32 from)
{
	struct work *w = find_work(slot);

	if (!w)
		return 0;
#pragma nounroll
	for (u32 i = 0; i < SCAN_BATCH && from + i < w->end; i++) {
		const u8 *text = w->window + BOUND(from + i, WINDOW - 1);

		if (text[0] != '\n')
			continue;
		clear_line(&w->stream.line);
		extend_line(&w->stream.line, text + 1, w->end - (from + i + 1));
		take_field(slot);
	}
	return 0;
}

// Whether the window holds a head from its first byte, which names no span.
INLINE bool head_can_take_header(u32 slot, struct work *w)
{
	if (!has_common_method(w->window) || STARTS_WITH(w->window, "CONNECT "))
		return false;
	w->stream.is_http2 = false;
	begin_fields(&w->stream);
	clear_line(&w->stream.line);
	extend_line(&w->stream.line, w->window, w->end);
	test_request_line(slot, &w->stream.line);
#pragma nounroll
	for (u32 from = 0; from < WINDOW && from < w->end; from += SCAN_BATCH)
		scan_lines(slot, from);
	return !w->stream.headers_seen;
}

INLINE void write_header(u32 slot, struct work *w, struct note *note, u64 writer, const struct go_layout *go)
{
	u64 buffer = user_word(writer + go->writer_buf), used = user_word(writer + go->writer_n);
	u64 size = user_word(writer + go->writer_buf + 8);

	if (used > min(WINDOW, size) ||
	    bpf_probe_read_user(w->window, BOUND(used, 2 * WINDOW - 1), (void *)buffer))
		return;
	w->end = used;
	if (!head_can_take_header(slot, w))
		return;
	w->found = note->parent;
	start_client_span(slot, w);
	w->found = w->event.context;
	if (!format_context(slot, false, min(size - used, USUAL_FORMATTED)))
		return;

	u64 len = formatted_len(w);

	if (!w->formatted)
		return;
	w->value = used + len;
	// The lines count only once the length is written.
	if (bpf_probe_write_user((void *)buffer + used, w->event_data, len) ||
	    bpf_probe_write_user((void *)writer + go->writer_n, &w->value, sizeof(w->value))) {
		count(FAULT_INJECT);
		return;
	}
	note->parent = w->event.context;
	note->prewritten = true;
}

// Where net/http is about to end a request's head. It is attached only in a process that uses TLS.
UPROBE(us_go_header)
{
	u32 pid = current_pid(), slot;
	const struct go_layout *go = go_layout(pid);

	if (!go)
		return;

	// Only a transport's writer has a note.
	struct note *note = find_note(pid, NOTE_CALL, user_word(GO_ARG2(regs) + go->writer_buf));
	struct work *w = note && note->writer == GO_ARG2(regs) && !note->prewritten && may_inject(pid)
				 ? claim_work(&slot)
				 : NULL;

	if (!w)
		return;
	w->pid = pid;
	write_header(slot, w, note, GO_ARG2(regs), go);
	release_work(w);
}
