// What the HTTP/1 framer remembers between two pieces of a stream.
#pragma once

#include "request/fields_state.h"

enum http1_phase : u8 {
	HTTP1_START_LINE,
	HTTP1_HEADERS,
	HTTP1_BODY,
	HTTP1_CHUNK_SIZE,
	HTTP1_CHUNK_DATA,
	HTTP1_CHUNK_END,
	HTTP1_TRAILERS,
};

// Bits of http1.seen.
#define SEEN_LENGTH 0x01
#define SEEN_ENCODING 0x02
#define SEEN_CHUNKED 0x04
#define SEEN_BAD_LENGTH 0x08
#define SEEN_SIGNATURE 0x10
#define SEEN_H2C 0x20

struct http1 {
	struct line line;
	// What is left of the body or the chunk.
	u64 remaining;
	u64 body_size;
	u16 status;
	enum http1_phase phase;
	u8 seen;
	// PENDING_ bits of the request whose head is passing.
	u8 traits;
	// An empty line has been acted on at its CR.
	bool needs_lf;
};
