// Passes on to the agent what a helper knows of a connection that is older than the agent.
#pragma once

#include "conn/files.h"
#include "runtimes/runtime.h"

// Bytes follow each of these messages, as internal/event describes them.
enum helper_report : u32 {
	// Fields of the request on the socket's HTTP/2 stream, and of its response or trailers.
	HELPER_REQUEST_FIELDS = 16,
	HELPER_RESPONSE_FIELDS,
	// The name and the text of a statement that is prepared on the socket. The stream is its framer's
	// number.
	HELPER_STATEMENT,
};

// How many reports may come before their connection's protocol is known.
#define MAX_EARLY_REPORTS 255

// early counts those.
INLINE bool wants_report(const struct conn *conn, u8 *early)
{
	if (conn->mode == MODE_FRAMED)
		return !request_conn(conn)->tables_known;
	if (*early == MAX_EARLY_REPORTS)
		return false;
	*early += 1;
	return true;
}

// Sends the bytes at work.cursor.
INLINE void pass_report(struct work *w, u32 verb, u32 stream)
{
	u64 len = BOUND(min(w->cursor.len, 2 * WINDOW - 1), 2 * WINDOW - 1);

	w->event.traffic = (struct traffic_event){
		.kind = verb == HELPER_STATEMENT ? EVENT_STATEMENT : EVENT_FIELDS,
		.status = verb == HELPER_RESPONSE_FIELDS,
		.sk = w->sk,
		.generation = w->generation,
		.seq = stream,
		.len = len,
	};
	w->event.endpoints.path_len = w->event.state_len = 0;
	// Without it the span says what is unknown.
	if (bpf_probe_read_user(w->event_data, len, (void *)w->cursor.base))
		count(FAULT_UNREADABLE);
	else
		report_traffic(&w->event, sizeof(w->event) + len);
}
