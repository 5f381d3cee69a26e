// Decides how a client's context leaves. The programs under inject/ carry out the plan.
#pragma once

#include "core/exchange.h"
#include "core/links.h"
#include "inject/format.h"

// Whether the current process's requests may be given a header, if their socket allows it.
GLOBAL int may_get_header(u32 pid)
{
	struct process *process = settings.header ? find_process(pid) : NULL;
	struct runtime *runtime = process ? runtime_of(process) : NULL;

	return runtime && runtime->header && !runtime->asked_fionread && !process->tunnels && may_inject(pid);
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

// A middlebox that drops segments for their unknown option shows as a retransmission after each one.
INLINE bool option_gets_through(u64 sk, struct conn *conn)
{
	u32 retransmissions = FIELD(tcp_sock, sk, total_retrans);

	conn->option_strikes = retransmissions == conn->retransmissions ? 0 : conn->option_strikes + 1;
	conn->retransmissions = retransmissions;
	if (conn->option_strikes >= 2)
		conn->option = false;
	return conn->option;
}

INLINE void plan_option(struct work *w, struct conn *conn)
{
	u32 next = FIELD(tcp_sock, w->sk, write_seq);

	// With nothing waiting to be sent, the write starts a segment, and none was sized without the option.
	if (!conn->option || POLICY(no_injection) || FIELD(tcp_sock, w->sk, snd_nxt) != next)
		return;
	// Of several streams in one write, the first gets the option.
	if (w->stream_id ? conn->plan.kind == PLAN_OPTION && conn->plan.position == next
	    : w->tls	 ? conn->asked - conn->answered != 1
			 : next != w->stream.head_position)
		return;
	if (!option_gets_through(w->sk, conn))
		return;
	conn->context = w->event.context;
	conn->plan = (struct plan){ 0, next, PLAN_OPTION };
}

INLINE void plan_field(struct work *w, struct conn *conn, u32 position)
{
	struct exchange *x = find_exchange(w->sk, w->stream_id);

	if (!x)
		return;
	x->frame_position = w->stream.http2.frame_position - conn->inserted;
	x->field_position = position - conn->inserted;
	x->frame_len = w->stream.http2.frame_len;
	x->planned = true;
	if (conn->plan.kind != PLAN_STREAMS)
		conn->plan = (struct plan){ 0, w->stream_id, PLAN_STREAMS };
}

INLINE void plan_rewrite(struct work *w, struct conn *conn)
{
	const struct stream *s = &w->stream;

	conn->plan = (struct plan){ s->header.id, s->head_position, PLAN_REWRITE, s->fields.traceparent_at };
	// In the other formats only the span's ID can be replaced.
	if (same_trace(&w->event.context, &s->header))
		__builtin_memcpy(conn->plan.id_at, s->fields.id_at, sizeof(conn->plan.id_at));
}

// Called once a client's request has begun. A header can be inserted at the given position, and the head
// changed at all, only if changeable is set.
GLOBAL int plan_carrier(u32 slot, u32 position, u32 changeable)
{
	struct work *w = find_work(slot);
	struct conn *conn = w ? find_conn(w->sk) : NULL;

	if (!conn || w->transport != TRANSPORT_TCP || w->event.context.source == SOURCE_APPLICATION ||
	    w->prewritten || !w->ahead)
		return 0;
	if (!w->tls && (!conn->proven || conn->no_injection))
		return 0;
	if (w->tls || !conn->enrolled) {
		plan_option(w, conn);
		return 0;
	}
	if (!may_get_header(w->pid))
		conn->wants_header = false;
	if (!conn->wants_header || !changeable)
		return 0;
	if (w->stream_id)
		plan_field(w, conn, position);
	else if (w->stream.headers_seen)
		plan_rewrite(w, conn);
	else
		conn->plan = (struct plan){ 0, position, PLAN_INSERT };
	return 0;
}
