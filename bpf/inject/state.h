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
	bool wants_header, in_sockhash, option, no_injection;
	// Whether it may stay in the sockhash past the next send, and whether it has ever been there.
	bool stays, was_member;
	enum waiting waiting;
	u8 option_strikes;
	u32 retransmissions;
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
};

PART(conn, inject);
PART(http2_stream, inject);
PART(work, inject);
