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

// At the first write of an HTTP/1 response. The server flushes that before it lets go of the request.
INLINE void go_report_route(struct work *w, const struct conn *conn)
{
	const struct route_offsets *to = &go_conn(conn)->route;

	if (to->pattern)
		report_route(
			w, conn->answered, ROUTE_FINAL_PATTERN, 0,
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

	if (!go)
		return 0;

	u32 len = read_route(w, go_http2_stream(x)->request, go->request_pattern, go->pattern_text);

	if (request_mark(go, go_http2_stream(x)->request) == go_http2_stream(x)->request_mark)
		report_route(w, stream, ROUTE_FINAL_PATTERN, 0, len);
	return 0;
}
