// Counts the requests on a connection that has no state, so that they are lost but not silently. Each read or
// write stands alone: it counts if it starts with a request, and so do those that follow in it.
#pragma once

#include "core/sessions.h"
#include "protocols/http2.h"
#include "protocols/opening.h"

// One operation gets TALLY_STEPS * TALLY_STEPS steps. Each looks at a byte, or passes over many.
#define TALLY_STEPS 128

// The framers' numbers, of those that matter here, and HTTP.
enum tallied : u8 {
	TALLY_NOTHING,
	TALLY_REDIS = 1,
	TALLY_POSTGRES = 3,
	TALLY_MYSQL,
	TALLY_KAFKA,
	TALLY_HTTP1 = 0xf0,
	TALLY_HTTP2,
};

struct tally {
	// The latest bytes, with the last lowest, and how many belong to the header or the line at hand.
	u64 recent;
	u32 have;
	u32 requests;
	u64 skip, number;
	enum tallied protocol;
	// The first byte of a line. In HTTP/1, whether the line is a header.
	u8 mark;
	// PostgreSQL's group has had a call.
	bool called;
};

INLINE struct tally *tally_of(struct work *w)
{
	return (struct tally *)w->scratch;
}

INLINE void tally_line(struct tally *t, u8 byte)
{
	if (t->protocol == TALLY_HTTP1) {
		t->mark |= (u16)t->recent == (':' << 8 | ' ');
		// "TTP/1.0" or "TTP/1.1", and a line's end.
		t->requests += !t->mark && t->recent >> 9 == 0x5454502f312e30 >> 1 && is_line_end(byte);
	} else if (t->have == 1) {
		t->mark = byte;
		t->requests += byte == '*' || byte == 'P';
	} else if ((u8)(byte - '0') <= 9) {
		t->number = t->number * 10 + byte - '0';
	}
	if (byte != '\n')
		return;
	t->skip = t->mark == '$' ? t->number + 2 : 0;
	t->have = t->number = t->mark = 0;
}

// Takes the start of a message that has a length.
INLINE void tally_header(struct tally *t)
{
	u8 last = t->recent, first = t->recent >> 32;

	if (t->protocol == TALLY_HTTP2 && t->have == 4) {
		t->requests += last == FRAME_HEADERS;
		t->skip = ((u32)t->recent >> 8) + FRAME_HEADER_LEN - 4;
	} else if (t->protocol == TALLY_POSTGRES && t->have == 5) {
		t->requests += !first || first == 'Q' || first == 'E' || (first == 'S' && !t->called);
		t->called = first == 'E' || (t->called && first != 'S');
		t->skip = first ? (u32)t->recent - 4 : ~0U;
	} else if (t->protocol == TALLY_MYSQL && t->have == 5) {
		t->requests += last != MYSQL_CLOSE && last != MYSQL_QUIT && last != MYSQL_LONG_DATA;
		t->skip = (bpf_ntohl(t->recent >> 8) & MYSQL_FULL) - 1;
	} else if (t->protocol == TALLY_KAFKA && t->have == 6) {
		// Whether a Fetch would have had a span is not known.
		t->requests += (u16)t->recent == KAFKA_API_PRODUCE;
		t->skip = (u32)(t->recent >> 16) - 2;
	} else {
		return;
	}
	t->have = 0;
}

GLOBAL int tally_step(u32 slot)
{
	struct work *w = find_work(slot);

	if (!w)
		return STEP_STOP;

	struct tally *t = tally_of(w);

	if (t->skip)
		return skip_bytes(slot, w, &t->skip);
	if (w->at == w->end)
		return refill_window(slot, WINDOW);

	u8 byte = *window_at(w, w->at++);

	t->recent = t->recent << 8 | byte;
	t->have++;
	if (t->protocol == TALLY_HTTP1 || t->protocol == TALLY_REDIS)
		tally_line(t, byte);
	else
		tally_header(t);
	return STEP_ON;
}

GLOBAL int tally_steps(u32 slot)
{
	enum step next = STEP_ON;

#pragma nounroll
	for (u32 i = 0; i < TALLY_STEPS && next == STEP_ON; i++)
		next = tally_step(slot);
	return next;
}

// Counts the requests in the rest of the operation, after skip bytes.
GLOBAL int tally_requests(u32 slot, u32 protocol, u32 skip, u32 loss)
{
	struct work *w = find_work(slot);

	if (!w)
		return 0;
	*tally_of(w) = (struct tally){ .protocol = protocol, .skip = skip };
	w->stream.in_head = false;
#pragma nounroll
	for (u32 i = 0; i < TALLY_STEPS && tally_steps(slot) == STEP_ON; i++)
		;
	count_many(loss, tally_of(w)->requests);
	return 0;
}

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

// Called for an operation on a socket that has no connection. If it is a stream, there was no room for one.
GLOBAL int tally_unfollowed(u32 slot)
{
	struct work *w = find_work(slot);
	enum transport transport = w && w->generation ? sock_transport(w->sk) : TRANSPORT_OTHER;

	if (!transport)
		return 0;
	if (!w->tls && record_type(&w->cursor)) {
		struct tls_thread *thread = find_tls_thread();

		if (thread)
			thread->unfollowed = w->sk;
		return note_tls_use(w->pid);
	}

	struct opening *o = opening_of(w);
	const u8 *bytes = o->bytes;

	start_tally(w);
	*o = (struct opening){ .tls = w->tls };
	peek_opening(slot);
	w->at = w->end = 0;
	if (has_common_method(bytes))
		return tally_requests(slot, TALLY_HTTP1, 0, LOST_MAP_FULL);
	if (STARTS_WITH(bytes, "PRI * HTTP/2.0\r\n"))
		return tally_requests(slot, TALLY_HTTP2, PREFACE_LEN, LOST_MAP_FULL);

	enum role role = socket_role(w->sk, transport, false);

	if (role != (w->direction == DIR_IN ? ROLE_SERVER : ROLE_CLIENT))
		return 0;

	int protocol = find_protocol(slot, role == ROLE_SERVER ? SERVERS : CLIENTS);

	if (protocol == TALLY_REDIS || (protocol >= TALLY_POSTGRES && protocol <= TALLY_KAFKA))
		return tally_requests(slot, protocol, 0, LOST_MAP_FULL);
	if (protocol > 0)
		count(LOST_MAP_FULL);
	else if (o->len >= FRAME_HEADER_LEN &&
		 is_usual_frame(frame_len(bytes), bytes[3], bytes[4], number_at(bytes + 5)))
		tally_requests(slot, TALLY_HTTP2, 0, LOST_MAP_FULL);
	return 0;
}
