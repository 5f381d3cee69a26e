// What is remembered of a request's header fields, in either version of HTTP.
#pragma once

#include "lib/shared.h"

// How much of a line is kept. Every field that matters shows all it has to within this, unless it is carried.
#define LINE_KEPT 96

// A line of HTTP/1, or a field of HTTP/2 that is spelled as one.
struct line {
	u8 text[LINE_KEPT];
	u32 len;
	// Where its value lies in a struct carried.
	u16 carried_at, carried_len;
};

enum field {
	FIELD_OTHER,
	FIELD_TRACESTATE,
	FIELD_BAGGAGE,
	FIELD_METHOD,
	FIELD_PATH,
	// Those from here on name a span.
	FIELD_TRACEPARENT,
	FIELD_B3,
	FIELD_B3_TRACE,
	FIELD_B3_SPAN,
	FIELD_B3_SAMPLED,
	FIELD_B3_FLAGS,
	FIELD_JAEGER,
};

#define OTHER_IDS 3

struct fields {
	// The sampling rules that the method or the path does not meet.
	u64 unmet;
	// B3 in several headers, as far as it has come.
	u64 b3_trace[2], b3_id;
	// The key in us_carried.
	u32 carried;
	// In HTTP/1: where a traceparent's value starts, and the span IDs of other formats. Each is counted
	// from the head's start, or is 0.
	u16 traceparent_at, id_at[OTHER_IDS];
	// A bit for each enum field.
	u16 seen;
	// The rank of the format that head.header came in.
	u8 rank;
	// B3's decision, as FLAG_ bits, which counts without IDs too.
	u8 b3_flags;
	// A bit for each header test that is met.
	u8 tests_met;
	bool has_traceparent;
};

// Where the check of a list has got to.
struct list_check {
	u16 at, members;
	// The lengths of the member's key and of its value, and the index after its last byte that is no
	// blank.
	u16 key, value, end;
	bool in_value, has_value, bad;
};

// Where the test of a request against the sampling rules has got to.
struct rule_test {
	// The method, or 0; and the index in the line at which the path starts, or 0.
	u64 method, path;
	// The index in the rule's path, and the request's byte that is compared with it.
	u64 at, byte;
	// Some rule tests the line's name.
	u64 named;
};

// The head that is passing in one direction, or the start of another protocol's request.
struct head {
	// When and where it began.
	u64 time;
	u32 position;
	// How much of it the agent has.
	u16 reported;
	bool lost;
	// It is a response's.
	bool of_response;
	// The context that it names, and whether it tries to name one.
	struct context header;
	struct fields fields;
	u8 headers_seen;
};
