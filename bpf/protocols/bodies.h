// Sends the agent the bodies of HTTP requests that start as JSON does, and those of their responses, if it
// has asked for that.
#pragma once

#include "protocols/heads.h"
#include "request/http2_stream.h"

// As in the agent.
#define MAX_REQUEST_BODY (64 << 10)
#define MAX_RESPONSE_BODY (4 << 20)

// Sends len bytes from work.at on.
INLINE void send_body(struct work *w, u32 seq, u32 offset, u64 len)
{
	w->event.traffic = (struct traffic_event){
		.kind = EVENT_BODY,
		.status = !w->is_request,
		.sk = w->sk,
		.generation = w->generation,
		.seq = seq,
		.error = offset,
		.len = len,
	};
	w->event.endpoints.path_len = w->event.state_len = 0;
	// Spans come first. The agent sees the gap.
	if (len <= WINDOW && bpf_ringbuf_query(&us_events, BPF_RB_AVAIL_DATA) < settings.ring_size / 2 &&
	    !bpf_probe_read_kernel(w->event_data, len, window_at(w, w->at)))
		report_traffic(&w->event, sizeof(w->event) + len);
}

// Called before skip_bytes in a body or a DATA frame. Returns STEP_REPORT if that is to follow, and otherwise
// has taken a step itself.
GLOBAL int read_body(u32 slot)
{
	struct work *w = find_work(slot);
	struct conn *conn = w ? find_conn(w->sk) : NULL;

	if (!conn || w->cursor.opaque)
		return STEP_REPORT;

	u32 seq = w->is_request ? conn->asked - 1 : conn->answered;
	u64 remaining = http1_of(w)->remaining, size = http1_of(w)->body_size;
	u16 *json_request = &protocol_conn(conn)->json_request;

	if (w->stream.is_http2) {
		struct http2_stream *x = find_http2_stream(w->sk, http2_of(w)->stream);

		if (!x || x->padded)
			return STEP_REPORT;
		seq = http2_of(w)->stream;
		remaining = http2_of(w)->remaining;
		size = w->is_request ? x->sizes[0] : x->sizes[1];
		json_request = &x->json_request;
	}

	u64 passed = size - remaining;
	bool starts = w->is_request && !passed;

	if (passed >= (w->is_request ? MAX_REQUEST_BODY : MAX_RESPONSE_BODY) ||
	    (!starts && *json_request != (u16)(seq + 1)))
		return STEP_REPORT;
	if (w->at == w->end)
		return refill_window(slot, starts ? SMALL_WINDOW : WINDOW);
	if (starts) {
		if ((*window_at(w, w->at) | 0x20) != '{') // Or its square counterpart.
			return STEP_REPORT;
		*json_request = seq + 1;
	}
	send_body(w, seq, passed, BOUND(min(remaining, w->end - w->at), 2 * WINDOW - 1));
	return STEP_REPORT;
}

// Does what skip_bytes does, in a body.
INLINE enum step pass_body(u32 slot, struct work *w, u64 *remaining)
{
	enum step next = POLICY(bodies) ? read_body(slot) : STEP_REPORT;

	return next == STEP_REPORT ? skip_bytes(slot, w, remaining) : next;
}
