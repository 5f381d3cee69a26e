// Decides how a client's context leaves. header.h and option.h carry out the plan.
#pragma once

#include "inject/callbacks.h"
#include "inject/drops.h"
#include "inject/format.h"
#include "protocols/http2.h"
#include "request/links.h"

// Whether the current process's requests may be given a header, if their socket allows it.
GLOBAL int may_get_header(u32 pid)
{
	struct process *process = settings.header ? find_process(pid) : NULL;
	struct runtime *runtime = process ? runtime_of(process) : NULL;

	return runtime && runtime->header && !runtime->asked_fionread && !process->tunnels &&
	       may_inject(process);
}

// Called when the current process asks how much there is to read on a TCP socket.
INLINE void fionread_asked(u32 pid)
{
	struct runtime *runtime = current_runtime(pid);

	if (!runtime || !runtime->header || runtime->asked_fionread)
		return;
	runtime->asked_fionread = true;
	report_process(&(struct process_event){ .kind = EVENT_ASKED_FIONREAD, .pid = pid });
}

INLINE void plan_option(u32 slot, struct work *w, struct conn *conn)
{
	u32 next = FIELD(tcp_sock, w->sk, write_seq);

	// With nothing waiting to be sent, the write starts a segment, and none was sized without the option.
	if (!settings.option || POLICY(no_injection) || FIELD(tcp_sock, w->sk, snd_nxt) != next ||
	    !(callbacks_of(w->sk) & SEND_CALLBACK))
		return;
	// There is one plan, and an earlier stream's header is worth more.
	if (inject_conn(conn)->plan.kind == PLAN_STREAMS && inject_conn(conn)->in_sockhash)
		return;
	// Of several streams in one write, the first gets the option.
	if (w->stream_id
		    ? inject_conn(conn)->plan.kind == PLAN_OPTION && inject_conn(conn)->plan.position == next
	    : w->tls ? conn->asked - conn->answered != 1
		     : next != head_of(w)->position)
		return;
	if (!option_gets_through(slot))
		return;
	request_conn(conn)->context = w->event.context;
	inject_conn(conn)->plan = (struct plan){ 0, next, PLAN_OPTION, .stream = w->stream_id };
}

// Whether a field can be added to the header block that has just passed.
INLINE bool can_take_field(struct work *w, struct conn *conn)
{
	struct http2 *h = http2_of(w);
	struct inject_conn *own = inject_conn(conn);

	if (own->first_vouched <= w->stream_id && w->stream_id <= own->last_vouched)
		own->aligned = own->table_is_clear = true;
	// What has been added since is followed only so far.
	if (request_conn(conn)->own_traceparent || request_conn(conn)->own_carried)
		own->table_is_clear = false;
	// A field in the peer's table cannot be rewritten, and one that is not known may be a traceparent.
	if (head_of(w)->headers_seen || h->hpack.part != HPACK_FIELD ||
	    ((h->hpack.seen & SEEN_UNKNOWN_FIELD) && !own->table_is_clear))
		return false;
	// The frame's length must change along with it, so all of the frame must be in this write.
	return h->frame_len + id_fields_len() <= DEFAULT_MAX_FRAME &&
	       (s32)(h->frame_position - conn->position[DIR_OUT]) >= 0 &&
	       h->padding <= w->end - w->at + w->cursor.len;
}

INLINE void plan_field(struct work *w, struct conn *conn, u32 position)
{
	struct http2_stream *x = find_http2_stream(w->sk, w->stream_id);

	if (!x)
		return;
	inject_http2_stream(x)->frame_position = http2_of(w)->frame_position - inject_conn(conn)->inserted;
	inject_http2_stream(x)->field_position = position - inject_conn(conn)->inserted;
	inject_http2_stream(x)->frame_len = http2_of(w)->frame_len;
	inject_http2_stream(x)->planned = true;
	if (inject_conn(conn)->plan.kind != PLAN_STREAMS)
		inject_conn(conn)->plan = (struct plan){ 0, w->stream_id, PLAN_STREAMS };
}

INLINE void plan_rewrite(struct work *w, struct conn *conn)
{
	const struct head *head = head_of(w);

	inject_conn(conn)->plan =
		(struct plan){ head->header.id, head->position, PLAN_REWRITE, head->fields.traceparent_at };
	// In the other formats only the span's ID can be replaced.
	if (same_trace(&w->event.context, &head->header))
		__builtin_memcpy(inject_conn(conn)->plan.id_at, head->fields.id_at,
				 sizeof(inject_conn(conn)->plan.id_at));
}

// Bytes in the middle of a body can look like a request. They are not answered, with every byte in both
// directions accounted for, before the next one begins.
INLINE void count_call(struct work *w, struct conn *conn)
{
	if (is_aligned(conn))
		return;

	u32 earlier = inject_conn(conn)->calls++;

	inject_conn(conn)->aligned = w->stream_id ? earlier >= request_conn(conn)->open_streams
						  : earlier && conn->asked - conn->answered == 1;
}

// Called once a client's request has begun. A header can be inserted at the given position, and the head
// changed at all, only if changeable is set.
GLOBAL int plan_carrier(u32 slot, u32 position, u32 changeable)
{
	struct work *w = find_work(slot);
	struct conn *conn = w ? find_conn(w->sk) : NULL;

	if (!conn)
		return 0;
	note_carrier(w->sk, w->stream_id, inject_work(w)->carrier);
	count_call(w, conn);
	if (w->transport != TRANSPORT_TCP || w->event.context.source == SOURCE_APPLICATION ||
	    request_work(w)->prewritten || !w->ahead)
		return 0;

	struct inject_conn *own = inject_conn(conn);

	own->wants_header = !w->tls && !own->no_injection && may_get_header(w->pid);
	if (!own->wants_header || !own->in_sockhash || !changeable || !is_aligned(conn))
		plan_option(slot, w, conn);
	else if (w->stream_id)
		plan_field(w, conn, position);
	else if (head_of(w)->headers_seen)
		plan_rewrite(w, conn);
	else
		own->plan = (struct plan){ 0, position, PLAN_INSERT };
	return 0;
}
