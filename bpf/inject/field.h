// Inserts context into HTTP/2 header blocks.
#pragma once

#include "inject/message.h"
#include "protocols/http2.h"

// How many streams one run looks at. It can run 33 times for one message.
#define STREAMS_PER_RUN 32

// Holds the sk_msg program, so that it can go on where a loop would be too long for the verifier. A global
// function cannot take the message on a kernel without BTF of its own.
MAP(us_again, PROG_ARRAY, u32, u32, 1);

// Takes offsets in the message: that of the block's last frame, and that of the block's end.
INLINE bool insert_field(struct sk_msg_md *msg, struct work *w, const struct http2_stream *x, u32 frame,
			 u32 end)
{
	if (!prepare_gap(msg, end - 1))
		return false;

	// The plan was made from the application's memory, which may have changed since.
	u8 *header = message_at(msg, frame, FRAME_HEADER_LEN);

	if (!header || (header[3] != FRAME_HEADERS && header[3] != FRAME_CONTINUATION) ||
	    !(header[4] & END_HEADERS) || number_at(header + 5) != x->id.stream)
		return false;

	u32 len = frame_len(header) + inject_work(w)->formatted;
	u8 *last = message_at(msg, end - 1, 1);

	if (len > DEFAULT_MAX_FRAME || !last)
		return false;
	// Before 6.13 no gap can be opened at a message's very end. So it is opened one byte early, and that
	// byte moves to the front.
	inject_work(w)->last_byte = *last;
	if (bpf_msg_push_data(msg, end - 1, inject_work(w)->formatted, 0))
		return false;
	last = bpf_msg_pull_data(msg, 0, end + inject_work(w)->formatted, 0) ? NULL
									     : message_at(msg, end - 1, 1);
	if (!last) {
		bpf_msg_pop_data(msg, end - 1, inject_work(w)->formatted, 0);
		return false;
	}
	*last = inject_work(w)->last_byte;

	header = fill_gap(msg, w, end) ? message_at(msg, frame, FRAME_HEADER_LEN) : NULL;
	if (!header) {
		bpf_msg_pop_data(msg, end, inject_work(w)->formatted, 0);
		return false;
	}
	header[1] = len >> 8;
	header[2] = len;
	return true;
}

// These two are global so that the verifier need not follow their branches at each turn of the loop below.
GLOBAL int count_inject_fault(u32 failed)
{
	if (failed)
		count(FAULT_INJECT);
	return 0;
}

GLOBAL int has_room(u64 sk, u32 len)
{
	return tcp_has_room(sk, len);
}

// Returns how much context may be inserted at an offset. A long baggage for which the socket has no room
// would cost the call its IDs too.
INLINE u32 insert_room(u64 sk, u32 offset)
{
	return extra_baggage && has_room(sk, offset + USUAL_FORMATTED + extra_baggage) ? MAX_FORMATTED
										       : USUAL_FORMATTED;
}

// Carries out the plans of the streams whose blocks this message holds. Returns whether there may be more.
INLINE bool insert_fields(struct sk_msg_md *msg, u32 slot, struct work *w, struct conn *conn)
{
	u64 sk = w->sk;
	u32 start = FIELD(tcp_sock, sk, write_seq);

#pragma nounroll
	for (u32 i = 0; i < STREAMS_PER_RUN; i++, inject_conn(conn)->plan.position += 2) {
		if (inject_conn(conn)->plan.position > request_conn(conn)->last_stream) {
			inject_conn(conn)->plan.kind = PLAN_NONE;
			return false;
		}

		struct http2_stream *x = find_http2_stream(sk, inject_conn(conn)->plan.position);

		if (!x || !inject_http2_stream(x)->planned)
			continue;

		s32 frame = inject_http2_stream(x)->frame_position + inject_conn(conn)->inserted - start;
		u32 end = inject_http2_stream(x)->field_position + inject_conn(conn)->inserted - start;

		// If it is not sent now, the application offers it again.
		if ((s32)end > (s32)msg->size)
			return false;

		u32 room = insert_room(sk, end);

		*found_of(w) = x->context;
		format_context(slot, true, min(room, DEFAULT_MAX_FRAME - inject_http2_stream(x)->frame_len));
		if (frame < 0) {
			inject_http2_stream(x)->planned = false;
			count_inject_fault(inject_work(w)->formatted);
			continue;
		}
		if (!has_room(sk, end + inject_work(w)->formatted))
			return false;
		inject_http2_stream(x)->planned = false;
		if (!inject_work(w)->formatted)
			continue;
		if (!insert_field(msg, w, x, frame, end)) {
			count_inject_fault(true);
			continue;
		}
		x->carrier = CARRIER_INSERTED;
		inject_conn(conn)->inserted += inject_work(w)->formatted;
		conn->position[DIR_OUT] += inject_work(w)->formatted;
	}
	return true;
}
