// Has the requests counted that pass on a socket which is not followed.
#pragma once

#include "conn/sessions.h"
#include "driver/datagrams.h"
#include "driver/framers.h"
#include "protocols/http1_lines.h"
#include "protocols/opening.h"
#include "protocols/tally.h"

INLINE void start_tally(struct work *w)
{
	w->at = w->end = 0;
	w->stream.in_head = false;
	w->seeking = true;
	w->ahead = w->direction == DIR_OUT;
	if (w->ahead)
		w->left = ~0ULL;
}

// Called for an operation on an HTTP/1 connection whose pipeline has overflowed.
INLINE void tally_overflowed(u32 slot, struct work *w, const struct conn *conn)
{
	if (conn->tls != w->tls || (w->direction == DIR_IN) != (conn->role == ROLE_SERVER))
		return;
	start_tally(w);
	tally_requests(slot, TALLY_HTTP1, 0, LOST_FRAMING);
}

// Called for an operation on a socket that is no stream.
INLINE void on_datagram(u32 slot, struct work *w)
{
	if (w->direction == DIR_OUT)
		on_datagram_sent(slot);
	else if (w->left >= DNS_HEADER &&
		 (w->cursor.len || (w->cursor.vector_len && next_buffer(&w->cursor))))
		on_datagram_received(slot, w->cursor.base, false);
}

// Called for an operation on a socket that has no connection. If it is a stream, there was no room for one.
// work.sk is 0 for a write to a TLS session whose socket is not known.
GLOBAL int tally_unfollowed(u32 slot)
{
	struct work *w = find_work(slot);
	enum transport transport = w && w->generation ? sock_transport(w->sk) : TRANSPORT_OTHER;

	if (!w || (!transport && w->sk))
		return 0;
	if (!w->tls && record_type(&w->cursor)) {
		struct tls_thread *thread = find_tls_thread();

		if (thread)
			thread->unfollowed = w->sk;
		return note_tls_use(w->pid);
	}

	struct opening *o = opening_of(w);
	const u8 *bytes = o->bytes;
	u32 loss = w->sk ? LOST_MAP_FULL : LOST_SOCKET_UNKNOWN;

	start_tally(w);
	*o = (struct opening){ .tls = w->tls };
	peek_opening(slot);
	w->at = w->end = 0;
	if (has_common_method(bytes))
		return tally_requests(slot, TALLY_HTTP1, 0, loss);
	if (STARTS_WITH(bytes, "PRI * HTTP/2.0\r\n"))
		return tally_requests(slot, TALLY_HTTP2, PREFACE_LEN, loss);

	enum role role = w->sk ? socket_role(w->sk, transport, false) : ROLE_CLIENT;

	if (role != (w->direction == DIR_IN ? ROLE_SERVER : ROLE_CLIENT))
		return 0;

	int protocol = find_protocol(slot, role == ROLE_SERVER ? SERVERS : CLIENTS);

	if (protocol == TALLY_REDIS || (protocol >= TALLY_POSTGRES && protocol <= TALLY_KAFKA))
		return tally_requests(slot, protocol, 0, loss);
	if (protocol > 0)
		count(loss);
	else if (o->len >= FRAME_HEADER_LEN &&
		 is_usual_frame(frame_len(bytes), bytes[3], bytes[4], number_at(bytes + 5)))
		tally_requests(slot, TALLY_HTTP2, 0, loss);
	return 0;
}
