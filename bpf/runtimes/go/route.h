// Reports the pattern that a Go ServeMux has matched. It is read as the response leaves, and costs no probe.
#pragma once

#include "request/route.h"
#include "runtimes/go/parents.h"

// Copies the pattern of an http.Request to work.event_data, and returns its length.
INLINE u32 read_route(struct work *w, u64 request, u32 pattern_offset, u32 text_offset)
{
	u64 pattern = request && pattern_offset ? user_word(request + pattern_offset) : 0;
	struct iovec *text = &go_work(w)->pattern;

	if (!pattern || bpf_probe_read_user(text, sizeof(*text), (void *)pattern + text_offset) ||
	    text->len > MAX_ROUTE ||
	    bpf_probe_read_user(w->event_data, BOUND(text->len, 2 * MAX_ROUTE - 1), (void *)text->base))
		return 0;
	return text->len;
}

// Called for a request that shows no pattern. Middleware may have given the ServeMux a copy, and only a probe
// sees that. It costs more than all the rest, so it waits for this sign.
GLOBAL int ask_for_mux_probe(u32 slot)
{
	struct work *w = find_work(slot);
	struct process *process = w ? find_process(w->pid) : NULL;
	const struct go_layout *go = process ? go_layout_of(runtime_of(process)) : NULL;
	struct conn *conn = w ? find_conn(w->sk) : NULL;

	if (!process || !go || !conn)
		return 0;
	go_conn(conn)->mux_settled = true;
	if (process->needs_mux_probe || !go->routers[GO_SERVE_MUX].code)
		return 0;
	process->needs_mux_probe = true;
	report_process(&(struct process_event){ .kind = EVENT_NEEDS_PROBE, .pid = w->pid });
	return 0;
}

INLINE void report_pattern(u32 slot, struct work *w, const struct conn *conn, u32 seq, u32 len)
{
	if (!len && !go_conn(conn)->mux_settled)
		ask_for_mux_probe(slot);
	report_route(w, seq, ROUTE_FINAL_PATTERN, 0, len);
}

// At the first write of an HTTP/1 response. The server flushes that before it lets go of the request.
INLINE void go_report_route(u32 slot, struct work *w, const struct conn *conn)
{
	const struct route_offsets *to = &go_conn(conn)->route;

	if (to->pattern)
		report_pattern(
			slot, w, conn, conn->answered,
			read_route(w, go_response_field(go_work(w), to->request), to->pattern, to->text));
}

// Tells an http.Request from another object that later has its address.
INLINE u64 request_mark(const struct go_layout *go, u64 request)
{
	return user_word(request + go->request_ctx + 8) * 0x9e3779b97f4a7c15ULL +
	       user_word(request + go->request_uri);
}

// After a header block of an HTTP/2 response. Its handler may have returned, and its Request been collected.
GLOBAL int go_report_stream_route(u32 slot, u32 stream)
{
	struct work *w = find_work(slot);
	struct http2_stream *x = w ? find_http2_stream(w->sk, stream) : NULL;
	const struct go_layout *go = x && go_http2_stream(x)->request && !x->lost ? go_layout(w->pid) : NULL;
	struct conn *conn = go ? find_conn(w->sk) : NULL;

	if (!go || !conn)
		return 0;

	u32 len = read_route(w, go_http2_stream(x)->request, go->request_pattern, go->pattern_text);

	if (request_mark(go, go_http2_stream(x)->request) == go_http2_stream(x)->request_mark)
		report_pattern(slot, w, conn, stream, len);
	return 0;
}
