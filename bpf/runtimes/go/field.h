// The context that a Go HTTP/2 client gets before it is encrypted. It is added to a HEADERS frame that
// lies in the connection's write buffer, while the goroutine that alone may use that buffer is in the probe.
#pragma once

#include "inject/format.h"
#include "protocols/http2.h"
#include "request/spans.h"
#include "runtimes/go/streams.h"

// A block gets FIELD_STEPS * FIELD_STEPS steps, of which a field takes at most a few.
#define FIELD_STEPS 32

GLOBAL int scan_field_part(u32 slot)
{
	struct work *w = find_work(slot);

	if (!w)
		return 0;

	u32 len = hpack_step(slot, w, w->end - w->at);

	w->at += len;
	return 0;
}

GLOBAL int scan_fields(u32 slot)
{
	struct work *w = find_work(slot);

	if (!w)
		return 0;
#pragma nounroll
	for (u32 i = 0; i < FIELD_STEPS && w->at < w->end; i++)
		scan_field_part(slot);
	return 0;
}

// Whether the frame in the window holds a request's whole block. Sets head.headers_seen if that spells out
// a traceparent.
INLINE bool scan_request_block(u32 slot, struct work *w)
{
	struct hpack *h = &http2_of(w)->hpack;

	// This scan knows no table, so what it adds must not pass for the connection's.
	w->generation = 0;
	*h = (struct hpack){};
	w->direction = DIR_OUT;
	w->stream.is_http2 = true;
	begin_fields(head_of(w));
	w->at = FRAME_HEADER_LEN;
#pragma nounroll
	for (u32 i = 0; i < FIELD_STEPS && w->at < w->end; i++)
		scan_fields(slot);
	return w->at == w->end && h->part == HPACK_FIELD && (h->seen & SEEN_REQUEST_FIELD);
}

// Copies the framer's latest frame from the write buffer to the window, if it is all there and is the only
// header frame of work.stream_id. Leaves the buffer in work.cursor, with the bytes in use as its length.
GLOBAL int load_buffered_frame(u32 slot)
{
	struct work *w = find_work(slot);

	if (!w)
		return false;

	u64 writer = FOLLOW(frame_writer);

	if (!writer || writer != FOLLOW(frame_sink))
		return false;
	w->cursor.base = FOLLOW(frame_buffer);
	w->cursor.len = FOLLOW(frame_used);

	u64 len = FOLLOW(frame_len);
	u64 header = user_word(FOLLOW(frame_bytes));

	// A flush in the middle of the frame leaves less in the buffer than the frame's length.
	if (len <= FRAME_HEADER_LEN || len > WINDOW || len > w->cursor.len ||
	    bpf_probe_read_user(w->window, BOUND(len, 2 * WINDOW - 1),
				(void *)(w->cursor.base + w->cursor.len - len)))
		return false;
	w->end = len;
	return word_at(w->window) == header && frame_len(w->window) == len - FRAME_HEADER_LEN &&
	       w->window[3] == FRAME_HEADERS && (w->window[4] & ~END_STREAM) == END_HEADERS &&
	       number_at(w->window + 5) == w->stream_id;
}

// Whether it is certain that the block in the window has no traceparent. A repeated one is sent as a bare
// index, so every earlier block must have been seen to have none, back to a table that was clear.
GLOBAL int lacks_traceparent(u32 slot)
{
	struct work *w = find_work(slot);
	struct conn *conn = w ? find_conn(w->sk) : NULL;

	if (!conn || conn->generation != w->generation || !conn->tls || !conn->is_http2 ||
	    !(protocol_conn(conn)->saw_preface || inject_conn(conn)->table_is_clear) ||
	    conn->mode != MODE_FRAMED || conn->role != ROLE_CLIENT || request_conn(conn)->own_traceparent ||
	    w->stream_id <= request_conn(conn)->last_stream)
		return false;

	const struct hpack *sent = &protocol_conn(conn)->parsers[DIR_OUT].http2.hpack;

	if (conn->streams[DIR_OUT].discarding || sent->marks[0] || sent->marks[1] ||
	    !scan_request_block(slot, w))
		return false;
	if (head_of(w)->headers_seen) {
		request_conn(conn)->own_traceparent = true;
		return false;
	}
	// What precedes the frame in the buffer has yet to be parsed.
	if (w->cursor.len != w->end && w->stream_id != 1 &&
	    w->stream_id != request_conn(conn)->last_stream + 2 &&
	    w->stream_id != go_conn(conn)->last_scanned + 2)
		return false;
	go_conn(conn)->last_scanned = w->stream_id;
	request_conn(conn)->own_carried |= own_carried(head_of(w));
	head_of(w)->fields.seen |= request_conn(conn)->own_carried << FIELD_TRACESTATE;
	return true;
}

// Appends found_of(w) to the frame that load_buffered_frame found. Returns whether it did.
GLOBAL int append_field(u32 slot)
{
	struct work *w = find_work(slot);

	if (!w)
		return false;

	u64 used = FOLLOW(frame_used), used_at = go_work(w)->value_at;
	u64 length_at = w->cursor.base + used - w->end + 1,
	    size = min(FOLLOW(frame_room), FOLLOW(frame_batch));

	// A write across two pages could half succeed.
	if (used != w->cursor.len || used >= size || length_at % PAGE == PAGE - 1 ||
	    !format_context(slot, true, min(size - used - 1, USUAL_FORMATTED)))
		return false;

	u64 len = formatted_len(w), grown = used + len;
	u16 length = bpf_htons(w->end - FRAME_HEADER_LEN + len);

	if (!inject_work(w)->formatted)
		return false;
	// The fields count only once the buffer's length is written.
	if (!bpf_probe_write_user((void *)(w->cursor.base + used), w->event_data, len) &&
	    !bpf_probe_write_user((void *)used_at, &grown, sizeof(grown))) {
		if (!bpf_probe_write_user((void *)length_at, &length, sizeof(length)))
			return true;
		bpf_probe_write_user((void *)used_at, &used, sizeof(used));
	}
	count(FAULT_INJECT);
	return false;
}

INLINE void write_field(u32 slot, struct work *w)
{
	struct note *note = find_note(w->pid, NOTE_STREAM, stream_note_id(go_work(w)->goid, w->stream_id));

	if (!note || note->prewritten || !may_inject(find_process(w->pid)))
		return;
	if (!resolve_go_conn(slot, FOLLOW(frame_conn)) || !load_buffered_frame(slot) ||
	    !lacks_traceparent(slot))
		return;
	*found_of(w) = note->parent;
	start_client_span(slot, w);
	*found_of(w) = w->event.context;
	if (!append_field(slot))
		return;
	note->parent = w->event.context;
	note->prewritten = true;
}

// Just after Framer.WriteHeaders has returned. It is attached only in a process that uses TLS.
UPROBE(us_go_field)
{
	u32 pid = current_pid(), slot;
	const struct go_layout *go = go_layout(pid);

	if (!go)
		return;

	u64 goid = user_word(GO_G(regs) + go->goid);
	struct note *note = find_note(pid, NOTE_FRAME, goid);
	struct work *w = note ? acquire_work(&slot) : NULL;

	if (!w)
		return;
	w->pid = pid;
	go_work(w)->goid = goid;
	w->stream_id = note->stream;
	go_work(w)->args[0] = note->writer;
	choose_paths(w, go, note->stack);
	write_field(slot, w);
	bpf_map_delete_elem(&us_notes, &(struct note_key){ goid, pid, NOTE_FRAME });
	release_work(w);
}
