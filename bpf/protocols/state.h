// The parsers' parts of a connection and of a running hook.
#pragma once

#include "conn/window.h"
#include "protocols/http1_state.h"
#include "protocols/http2_state.h"
#include "protocols/messages_state.h"
#include "request/line.h"

// One direction's. Each begins with a struct line.
union parser {
	struct line line;
	struct http1 http1;
	struct http2 http2;
	struct framing messages;
};

struct protocol_conn {
	// For HTTP/1: it is ignored because its pipeline was too deep, so its requests are counted as lost.
	bool overflowed;
	// The request side stopped parsing, so the next request must be sought once those pending are
	// answered.
	bool requests_skipped;
	bool body_open, upgrading;
	// The latest request to change protocols was for HTTP/2.
	bool offers_h2c;
	// One more than the number of the latest request whose body is read.
	u16 json_request;
	// For HTTP/2.
	bool saw_preface;
	// While the protocol is unknown: enough has come since the direction changed to tell that it is not
	// HTTP.
	bool not_http;
	u8 opening_len;
	union {
		// A framer's own, for both directions. See CONN_STATE.
		u32 state[7];
		// While the protocol is unknown: those bytes, and the position of the first.
		struct {
			u8 bytes[OPENING];
			u32 position;
		} opening;
	};
	// When the client began to wait for the connection, or 0.
	u64 opened_at;
	union parser parsers[2];
};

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

// See protocols/tally.h.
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

struct protocol_work {
	// A copy of the connection's.
	union parser parser;

	// With STEP_REQUEST in HTTP/1: the position of the empty line that ends the head.
	u32 blank_line;
	// With STEP_RESPONSE in HTTP/2.
	struct http2_ending ending;
	// With STEP_FIELD_PART: the kernel address of the bytes, and how many.
	u64 field_at, field_len;

	struct opening opening;
	// The operation's bytes, while the opening is read from them.
	struct {
		struct cursor cursor;
		u64 skip, left;
	} unread;
	struct tally tally;
	// For HPACK: the field that is being added to the table, and what Huffman's code has given.
	struct entry entry;
	u64 decoded_len;
	u8 decoded[64];
};

PART(conn, protocol);
PART(work, protocol);

INLINE struct line *line_of(const struct work *w)
{
	return &protocol_work(w)->parser.line;
}

INLINE struct http1 *http1_of(const struct work *w)
{
	return &protocol_work(w)->parser.http1;
}

INLINE struct http2 *http2_of(const struct work *w)
{
	return &protocol_work(w)->parser.http2;
}

INLINE struct framing *framing_of(const struct work *w)
{
	return &protocol_work(w)->parser.messages;
}
