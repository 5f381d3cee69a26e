// A helper's question, and what decides whether the call that it is about may get a header.
#pragma once

#include "inject/plan.h"
#include "protocols/http1_scan.h"
#include "runtimes/helpers/messages.h"

#define MAX_ASKED_HEAD 32768
// A step takes a line or 128 bytes.
#define HEAD_STEPS 512

// Bits of question.flags. The call goes under TLS; the helper itself shows the kernel that plaintext.
#define ASKS_TLS 0x01
#define ASKS_SHOWN 0x02
#define ASKS_HTTP2 0x04
// The helper is certain that a request begins here. Otherwise the bytes merely look like one.
#define ASKS_AT_HEAD 0x08
// It follows requests, so its message says for which the call is made.
#define ASKS_FOR_REQUEST 0x10
// It has no socket yet, so the message names the helper's own. Its runtime would write a header otherwise.
#define ASKS_BEFORE_SOCKET 0x20
// It is no call but a message for a queue, of the operation that has the name. There is no head.
#define ASKS_FOR_MESSAGE 0x40

// The call's head follows it, spelled as in HTTP/1.
struct question {
	// As for HELPER_CALL.
	struct helper_message message;
	// Differs from that of the question before, and is not 0.
	u32 serial;
	// Which part of the answer is wanted.
	u32 offset;
	u32 flags, head_len;
};

// What an answer has in the place of the length of the lines.
enum refusal {
	NOT_THIS_CALL = 1,
	// The socket's next calls would get the same answer.
	NOT_THIS_SOCKET,
};

INLINE bool gets_inserted_header(const struct conn *conn, u32 pid, u32 flags)
{
	const struct inject_conn *own = inject_conn(conn);

	// See can_take_field.
	if ((flags & ASKS_HTTP2) && !protocol_conn(conn)->saw_preface && conn->streams[DIR_OUT].touched)
		return false;
	return own->in_sockhash && own->wants_header && conn->proven && !own->no_injection &&
	       may_get_header(pid);
}

INLINE bool needs_probes(u32 flags)
{
	return (flags & (ASKS_TLS | ASKS_SHOWN)) == ASKS_TLS;
}

// Whether probes in a TLS library will see the socket's next plaintext.
INLINE bool is_probed(u64 sk, const struct conn *conn)
{
	if (conn->session)
		return true;

	struct tls_thread *thread = find_tls_thread();

	// The handshake has yet to show the session.
	return thread && thread->calls[TLS_READ].session && conn->dialed &&
	       tcp_read_position(sk) == tcp_first_position(sk);
}

// Whether the parser has yet to find a request in what the call is part of. It starts anew at the first
// plaintext.
INLINE bool is_seeking(const struct conn *conn, u32 flags)
{
	return conn->mode == MODE_SEEKING || (conn->mode == MODE_IGNORED && (flags & ASKS_TLS) && !conn->tls);
}

// Whether the call will have a span. A header must not name one that never comes.
INLINE bool will_be_seen(u64 sk, const struct conn *conn, u32 flags)
{
	bool tls = flags & ASKS_TLS, http2 = flags & ASKS_HTTP2;

	if (needs_probes(flags) && !is_probed(sk, conn))
		return false;
	if (is_seeking(conn, flags))
		return !http2 || conn->dialed;

	const struct stream *out = &conn->streams[DIR_OUT];

	return conn->mode == MODE_FRAMED && conn->role != ROLE_SERVER && !conn->protocol &&
	       conn->tls == tls && conn->is_http2 == http2 && !(out->discarding && out->is_http2 == http2);
}

// Whether the next byte is sure to begin a request. On a connection that was picked up midway, a whole
// exchange has to have passed.
INLINE bool is_between_calls(u64 sk, const struct conn *conn)
{
	const struct stream *out = &conn->streams[DIR_OUT];
	const struct http1 *h = &protocol_conn(conn)->parsers[DIR_OUT].http1;

	return conn->mode == MODE_FRAMED && conn->answered && conn->asked == conn->answered &&
	       conn->last_direction == DIR_IN && !inject_conn(conn)->no_injection && !out->ahead &&
	       !out->in_head && h->phase == HTTP1_START_LINE && !h->line.len &&
	       (conn->tls || conn->position[DIR_OUT] == FIELD(tcp_sock, sk, write_seq));
}

// Returns the enum refusal for a call on work.sk, whatever its head holds, or 0. Sets work.seeking.
GLOBAL int refusal_for_socket(u32 slot, u32 flags)
{
	struct work *w = find_work(slot);
	struct process *process = w ? find_process(w->pid) : NULL;

	if (!process || !may_inject(process) || process->tunnels || sock_transport(w->sk) != TRANSPORT_TCP)
		return NOT_THIS_SOCKET;

	struct conn *conn = find_conn(w->sk);

	w->seeking = true;
	if (flags & ASKS_BEFORE_SOCKET)
		return 0;
	// The call itself will show the connection, if it is HTTP/1 that needs no probe.
	if (!conn || conn->generation != w->generation)
		return (flags & (ASKS_AT_HEAD | ASKS_HTTP2)) == ASKS_AT_HEAD && !needs_probes(flags)
			       ? 0
			       : NOT_THIS_CALL;
	if (!(flags & ASKS_TLS) && gets_inserted_header(conn, w->pid, flags))
		return inject_conn(conn)->stays ? NOT_THIS_SOCKET : NOT_THIS_CALL;
	w->seeking = is_seeking(conn, flags);
	if (!will_be_seen(w->sk, conn, flags))
		return NOT_THIS_CALL;
	return (flags & ASKS_AT_HEAD) || is_between_calls(w->sk, conn) ? 0 : NOT_THIS_CALL;
}

// Takes more of the head. Returns STEP_REQUEST at its empty line.
GLOBAL int take_asked_lines(u32 slot)
{
	struct work *w = find_work(slot);

	if (!w || (w->at == w->end && refill_window(slot, WINDOW) != STEP_ON))
		return STEP_LOST;

	struct http1 *h = http1_of(w);

	if (h->phase == HTTP1_HEADERS) {
		take_headers(slot, w);
		return at_empty_line(w) ? STEP_REQUEST : STEP_ON;
	}
	if (!http1_take_line(slot))
		return STEP_ON;
	if (STARTS_WITH(h->line.text, "CONNECT ") || !ends_with_version(w) ||
	    !(has_common_method(h->line.text) || (!w->seeking && starts_with_method(slot) == VERDICT_YES)))
		return STEP_LOST;
	test_request_line(slot, &h->line);
	clear_line(&h->line);
	h->phase = HTTP1_HEADERS;
	return STEP_ON;
}

// Reads a head from the current process. Returns whether it is whole, names no span and is not signed.
GLOBAL int head_lacks_context(u32 slot, u64 address, u32 len)
{
	struct work *w = find_work(slot);
	enum step next = STEP_ON;

	if (!w || len > MAX_ASKED_HEAD)
		return false;
	w->cursor = (struct cursor){ .base = address, .len = len };
	w->left = len;
	w->skip = w->at = w->end = 0;
	w->direction = DIR_OUT;
	w->is_request = w->ahead = true;
	w->stream.is_http2 = false;
	*http1_of(w) = (struct http1){};
	begin_fields(head_of(w));
#pragma nounroll
	for (u32 i = 0; i < HEAD_STEPS && next == STEP_ON; i++)
		next = take_asked_lines(slot);
	return next == STEP_REQUEST && w->left + w->end - w->at == sizeof("\r\n") - 1 &&
	       !head_of(w)->headers_seen && !(http1_of(w)->seen & SEEN_SIGNATURE);
}
