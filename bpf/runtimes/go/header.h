// The header that a client of Go's net/http gets before it is encrypted.
#pragma once

#include "inject/format.h"
#include "lib/uprobe.h"
#include "protocols/http1_lines.h"
#include "request/spans.h"
#include "runtimes/go/parents.h"

#define SCAN_BATCH 64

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
		clear_line(line_of(w));
		extend_line(line_of(w), text + 1, w->end - (from + i + 1));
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
	begin_fields(head_of(w));
	clear_line(line_of(w));
	extend_line(line_of(w), w->window, w->end);
	test_request_line(slot, line_of(w));
#pragma nounroll
	for (u32 from = 0; from < WINDOW && from < w->end; from += SCAN_BATCH)
		scan_lines(slot, from);
	return !head_of(w)->headers_seen;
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
	*found_of(w) = note->parent;
	start_client_span(slot, w);
	*found_of(w) = w->event.context;
	if (!format_context(slot, false, min(size - used, USUAL_FORMATTED)))
		return;

	u64 len = formatted_len(w);

	if (!inject_work(w)->formatted)
		return;

	u64 grown = used + len;

	// The lines count only once the length is written.
	if (bpf_probe_write_user((void *)buffer + used, w->event_data, len) ||
	    bpf_probe_write_user((void *)writer + go->writer_n, &grown, sizeof(grown))) {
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
	struct work *w =
		note && note->writer == GO_ARG2(regs) && !note->prewritten && may_inject(find_process(pid))
			? acquire_work(&slot)
			: NULL;

	if (!w)
		return;
	w->pid = pid;
	write_header(slot, w, note, GO_ARG2(regs), go);
	release_work(w);
}
