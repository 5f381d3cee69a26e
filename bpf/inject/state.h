// The carriers' parts of a connection, an HTTP/2 stream and a running hook.
#pragma once

#include "request/http2_stream.h"

enum plan_kind : u8 {
	PLAN_NONE,
	PLAN_INSERT,
	PLAN_REWRITE,
	PLAN_OPTION,
	// The streams from the one whose ID is the position have a plan each.
	PLAN_STREAMS,
};

// How the latest request's context is to leave. Positions are TCP sequence numbers.
struct plan {
	// For PLAN_REWRITE, the parent ID that the application wrote.
	u64 old_id;
	u32 position;
	enum plan_kind kind;
	// For PLAN_REWRITE, as in struct fields. The position is then the head's.
	u16 traceparent_at, id_at[OTHER_IDS];
	// For PLAN_OPTION: the call's stream, or 0 in HTTP/1.
	u32 stream;
};

// How a client waits for replies on a socket.
enum waiting : u8 {
	WAITS_UNKNOWN,
	// The socket did not block at the latest send, and no read has followed yet; or one has, and did not
	// block.
	WAITS_TO_BE_SEEN,
	WAITS_IN_POLL,
	// From here on there is nothing to learn: it is an event loop's, or can get no header anyway.
	WAITS_IN_LOOP,
	WAITS_UNWATCHED,
};

// For a client.
struct inject_conn {
	bool wants_header, in_sockhash, no_injection;
	// Whether it may be in the sockhash from this send to the next, and whether it may once the reply has
	// been read without blocking.
	bool stays, on_trial;
	enum waiting waiting;

	// See inject/joining.h. The agent has been asked to add it, and how often.
	bool joining;
	u8 asks;
	// A sockops program has been called during a send, so one can take it out in time.
	bool called_back;
	// Its descriptor in the process of the latest call, plus one; or 0.
	u32 fd;
	u64 next_ask;

	// For one that was picked up midway: how many calls have begun since, and whether it is known by now
	// that they begin where the parser says.
	u32 calls;
	bool aligned;
	// For HTTP/2: no entry that the peer's table had before holds context.
	bool table_is_clear;
	// A run of streams for which the runtime vouches for both.
	u32 first_vouched, last_vouched;

	// The sequence number of the latest segment that had the TCP option, until that is sent again.
	u32 option_position;
	bool option_sent;
	// For HTTP/2: how many bytes have been inserted.
	u32 inserted;
	struct plan plan;
};

struct inject_http2_stream {
	// Where its last header frame starts and where a field can be added. Both leave out all that has been
	// inserted into the connection.
	u32 frame_position, field_position;
	u16 frame_len;
	bool planned;
};

struct inject_work {
	// How much of work.event_data holds a call's context as headers.
	u32 formatted;
	// The last byte of a header block, while a gap is opened before it.
	u8 last_byte;
	// What the call that is beginning has, as the application wrote it.
	enum carrier carrier;
};

PART(conn, inject);
PART(http2_stream, inject);
PART(work, inject);

INLINE bool is_aligned(const struct conn *conn)
{
	return conn->proven || inject_conn(conn)->aligned;
}

// Called when it is no longer known where a connection's messages start.
INLINE void stop_injecting(struct conn *conn)
{
	struct inject_conn *own = inject_conn(conn);

	own->wants_header = own->aligned = own->table_is_clear = false;
	own->calls = 0;
	own->plan.kind = PLAN_NONE;
}

INLINE bool plans_header(const struct conn *conn)
{
	return inject_conn(conn)->plan.kind && inject_conn(conn)->plan.kind != PLAN_OPTION;
}

// Notes what a stream has left with or, if that is 0, the latest HTTP/1 call. The event that ends it says so.
GLOBAL int note_carrier(u64 sk, u32 stream, u32 carrier)
{
	if (stream) {
		struct http2_stream *x = find_http2_stream(sk, stream);

		if (x)
			x->carrier = carrier;
		return 0;
	}

	struct conn *conn = find_conn(sk);

	if (conn) {
		u8 *traits = pending_request(conn, conn->asked - 1);

		*traits = *traits % PENDING_CARRIER + carrier * PENDING_CARRIER;
	}
	return 0;
}
