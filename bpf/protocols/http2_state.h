// What the HTTP/2 framer remembers between two pieces of a stream.
#pragma once

#include "request/fields_state.h"

// How many entries of the dynamic table are followed. One of the default size has no more.
#define HPACK_ENTRIES 128

enum hpack_part : u8 {
	HPACK_FIELD,
	HPACK_INDEX,
	HPACK_NAME_INDEX,
	HPACK_TABLE_SIZE,
	HPACK_NAME_LEN,
	HPACK_NAME,
	HPACK_VALUE_LEN,
	HPACK_VALUE,
};

// What a field's name says of it.
enum hpack_name : u8 {
	NAME_OTHER,
	// It is carried, or a sampling rule may ask about it.
	NAME_NOTED,
	NAME_OF_SPAN,
	NAME_UNKNOWN
};

// Bits of hpack.seen.
#define SEEN_REQUEST_FIELD 0x01
#define SEEN_STATUS 0x02
#define SEEN_UNKNOWN_FIELD 0x04

struct hpack {
	struct line line;
	// A bit for each entry whose name is NAME_OF_SPAN, and for each that is NAME_NOTED, newest lowest.
	u64 marks[HPACK_ENTRIES / 64], notes[HPACK_ENTRIES / 64];
	// The integer being read, and then what is left of the string.
	u32 number;
	// How many entries have been seen to be added.
	u32 added;
	u8 shift, name_len;
	// Where the Huffman decoder is in its tree.
	u8 node;
	enum hpack_part part;
	enum hpack_name name;
	bool in_integer, huffman, adds, keeps;
	u8 seen;
};

enum http2_phase : u8 {
	// It is not known where a frame starts.
	HTTP2_SEEKING,
	HTTP2_FRAME_HEADER,
	// The fields of fixed size at the start of a payload.
	HTTP2_PREFIX,
	HTTP2_BLOCK,
	HTTP2_SKIP,
	// After a GOAWAY, the streams that it refuses are ended one by one.
	HTTP2_REFUSING,
};

struct http2 {
	struct hpack hpack;
	// The frame header or the prefix, as it is gathered. Nine bytes are written at a time.
	u8 gathered[24];
	u32 frame_position, frame_len, stream;
	// What is left of the payload, without the padding of a header block.
	u32 remaining;
	// The stream of the header block that is passing, and the next one to refuse.
	u32 block_stream, refusing;
	u16 serial;
	enum http2_phase phase;
	u8 type, flags, padding, have, want;
	bool in_block, block_ends_stream, block_begun;
};

// A field in the dynamic table.
struct entry {
	struct line line;
	// For a value that is carried and longer than the line: the key in us_carried, and whether it was cut
	// there.
	u32 carried;
	bool cut;
	u8 name_len;
	u8 pad[2];
};

// The stream that is over: with a response if cause is 0, and otherwise by a reset with that code.
struct http2_ending {
	u32 stream, code;
	enum cause cause;
};
