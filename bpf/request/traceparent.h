// W3C trace context: reading it, writing it and making it.
#pragma once

#include "lib/random.h"
#include "lib/shared.h"
#include "lib/text.h"

#define TRACEPARENT_LEN 55
#define TRACEPARENT_ID_AT 36

// Reads the first TRACEPARENT_LEN bytes of a value into context, with the parent ID as its id, and returns
// the version. If they are invalid it returns -1.
INLINE int parse_traceparent(const u8 *text, struct context *context)
{
	u32 seen = 0;
	u8 version = from_hex(text, 1, &seen);

	context->trace[0] = from_hex(text + 3, 8, &seen);
	context->trace[1] = from_hex(text + 19, 8, &seen);
	context->id = from_hex(text + TRACEPARENT_ID_AT, 8, &seen);
	context->flags = from_hex(text + 53, 1, &seen) & (FLAG_SAMPLED | FLAG_RANDOM);
	if ((seen & NOT_HEX) || version == 0xff || text[2] != '-' || text[35] != '-' || text[52] != '-')
		return -1;
	return (context->trace[0] | context->trace[1]) && context->id ? version : -1;
}

INLINE void put_hex(u8 *text, u64 bytes)
{
	*(u64 *)text = to_hex(bytes);
	*(u64 *)(text + 8) = to_hex(bytes >> 32);
}

// Writes the IDs and the flags, and leaves the version and the dashes.
INLINE void put_traceparent_fields(u8 *text, const struct context *context)
{
	put_hex(text + 3, context->trace[0]);
	put_hex(text + 19, context->trace[1]);
	put_hex(text + TRACEPARENT_ID_AT, context->id);
	text[53] = '0';
	text[54] = '0' + (context->flags & (FLAG_SAMPLED | FLAG_RANDOM));
}

// Writes TRACEPARENT_LEN bytes.
INLINE void format_traceparent(u8 *text, const struct context *context)
{
	text[0] = text[1] = '0';
	text[2] = text[35] = text[52] = '-';
	put_traceparent_fields(text, context);
}

INLINE bool same_trace(const struct context *a, const struct context *b)
{
	return a->trace[0] == b->trace[0] && a->trace[1] == b->trace[1];
}

// Whether a span can be beneath the request that came with a header.
INLINE bool continues(const struct context *span, const struct context *header)
{
	return same_trace(span, header) || (span->flags & FLAG_RESTARTED);
}

// Makes a new span beneath parent or, if parent has no source, in a new trace that has yet to be sampled.
INLINE void start_span(struct context *span, const struct context *parent, struct random_source *random)
{
	if (parent->source) {
		span->trace[0] = parent->trace[0];
		span->trace[1] = parent->trace[1];
		span->parent = parent->id;
		span->flags = parent->flags;
		span->carried = parent->carried;
	} else {
		span->trace[0] = random_id(random);
		span->trace[1] = random_id(random);
		span->parent = 0;
		// Not FLAG_RANDOM: libraries that predate it, OpenTelemetry's for Go among them, drop such a
		// header.
		span->flags = FLAG_UNDECIDED;
		span->carried = 0;
	}
	span->has_own = span->owns_carried = 0;
	span->source = parent->source;
	span->id = random_id(random);
}
