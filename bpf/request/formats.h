// Reads the formats of context from the line at hand: W3C Trace Context, B3 and Jaeger's.
#pragma once

#include "request/line.h"
#include "request/traceparent.h"

// Returns where an index of the line lies in its head, or 0 if that is too far or the head is HTTP/2's.
INLINE u16 place_in_head(const struct work *w, u32 index)
{
	u32 at = parse_position(w) - line_of(w)->len + index - head_of(w)->position;

	return at > 0xffff || w->stream.is_http2 ? 0 : at;
}

// Makes found_of(w) the head's context, unless that came in a stronger format. Of two that name the same
// trace, either can add a flag that the other has no room for.
INLINE void offer_header(struct work *w, u8 rank)
{
	struct head *head = head_of(w);

	if (!(found_of(w)->trace[0] | found_of(w)->trace[1]) || !found_of(w)->id)
		return;

	u8 shared = head->header.source && same_trace(&head->header, found_of(w))
			    ? head->header.flags | found_of(w)->flags
			    : 0;

	if (rank >= head->fields.rank) {
		head->header = *found_of(w);
		head->header.source = SOURCE_HEADER;
		head->fields.rank = rank;
	}
	head->header.flags |= shared & (FLAG_RANDOM | FLAG_DEBUG);
}

// Reads a traceparent's value into found_of(w), and returns whether it is valid.
GLOBAL int read_traceparent(u32 slot, u32 start)
{
	struct work *w = find_work(slot);
	u32 end = start + TRACEPARENT_LEN;

	if (!w || end >= min(LINE_KEPT, line_of(w)->len))
		return false;
	*found_of(w) = (struct context){};

	int version = parse_traceparent(line_at(line_of(w), start), found_of(w));

	// Later versions may add fields.
	return version >= 0 &&
	       (ends_at(slot, line_of(w), end) || (version && *line_at(line_of(w), end) == '-'));
}

INLINE void take_traceparent(u32 slot, struct work *w, u32 start)
{
	struct fields *fields = &head_of(w)->fields;

	// Two values are one too many.
	fields->has_traceparent = !(fields->seen & 1 << FIELD_TRACEPARENT) && read_traceparent(slot, start);
	fields->traceparent_at = fields->has_traceparent ? place_in_head(w, start) : 0;
	if (fields->has_traceparent)
		offer_header(w, settings.w3c_rank);
	else if (fields->rank == settings.w3c_rank)
		head_of(w)->header.source = fields->rank = 0;
}

// Reads up to 32 hex digits into request_work.hex, as the bytes of a trace ID. Returns how
// many.
GLOBAL int read_hex(u32 slot, u32 start)
{
	struct work *w = find_work(slot);
	u64 high = 0, low = 0;
	u32 i;

	if (!w)
		return 0;
#pragma nounroll
	for (i = 0; i < 32 && start + i < LINE_KEPT; i++) {
		u64 digit = hex_values[*line_at(line_of(w), start + i)];

		if (digit & NOT_HEX)
			break;
		high = high << 4 | low >> 60;
		low = low << 4 | digit;
	}
	request_work(w)->hex[0] = bpf_cpu_to_be64(high);
	request_work(w)->hex[1] = bpf_cpu_to_be64(low);
	return i;
}

// Reads a trace ID of B3's, and returns the index after it, or 0.
INLINE u32 read_b3_trace(u32 slot, struct work *w, u32 start, u64 *trace)
{
	u32 digits = read_hex(slot, start);

	trace[0] = request_work(w)->hex[0];
	trace[1] = request_work(w)->hex[1];
	return digits == 16 || digits == 32 ? start + digits : 0;
}

INLINE u8 b3_state_flags(u8 state)
{
	return state == '0'   ? 0
	       : state == '1' ? FLAG_SAMPLED
	       : state == 'd' ? FLAG_SAMPLED | FLAG_DEBUG
			      : FLAG_UNDECIDED;
}

// TRACE-SPAN[-STATE][-PARENT], or STATE alone.
GLOBAL int take_b3(u32 slot, u32 start)
{
	struct work *w = find_work(slot);

	if (!w)
		return 0;

	struct line *line = line_of(w);

	if (ends_at(slot, line, start + 1)) {
		head_of(w)->fields.b3_flags = b3_state_flags(*line_at(line, start));
		return 0;
	}
	*found_of(w) = (struct context){ .flags = FLAG_UNDECIDED };

	u32 id = read_b3_trace(slot, w, start, found_of(w)->trace) + 1, at = id + 16;

	if (id == 1 || *line_at(line, id - 1) != '-' || read_hex(slot, id) != 16)
		return 0;
	found_of(w)->id = request_work(w)->hex[1];
	if (*line_at(line, at) == '-' && read_hex(slot, at + 1) == 1) {
		found_of(w)->flags = b3_state_flags(*line_at(line, at + 1));
		at += found_of(w)->flags == FLAG_UNDECIDED ? 0 : 2;
	}
	if (*line_at(line, at) == '-' && read_hex(slot, at + 1) == 16)
		at += 17;
	if (!ends_at(slot, line, at))
		return 0;
	head_of(w)->fields.id_at[0] = place_in_head(w, id);
	// It is stronger than the same in several headers.
	offer_header(w, settings.b3_rank + 1);
	return 0;
}

GLOBAL int take_b3_part(u32 slot, u32 field, u32 start)
{
	struct work *w = find_work(slot);

	if (!w)
		return 0;

	struct fields *fields = &head_of(w)->fields;
	struct line *line = line_of(w);
	const u8 *value = line_at(line, start);

	if (field == FIELD_B3_TRACE) {
		u32 end = read_b3_trace(slot, w, start, fields->b3_trace);

		if (!end || !ends_at(slot, line, end))
			fields->b3_trace[0] = fields->b3_trace[1] = 0;
	} else if (field == FIELD_B3_SPAN) {
		fields->b3_id = read_hex(slot, start) == 16 && ends_at(slot, line, start + 16)
					? request_work(w)->hex[1]
					: 0;
		fields->id_at[1] = place_in_head(w, start);
	} else if (field == FIELD_B3_FLAGS) {
		if (value[0] == '1' && ends_at(slot, line, start + 1))
			fields->b3_flags = FLAG_SAMPLED | FLAG_DEBUG;
	} else if (!(fields->b3_flags & FLAG_DEBUG)) {
		// Early tracers wrote words.
		fields->b3_flags = STARTS_WITH_FOLDED(value, "true")	? FLAG_SAMPLED
				   : STARTS_WITH_FOLDED(value, "false") ? 0
				   : ends_at(slot, line, start + 1)	? b3_state_flags(value[0])
									: FLAG_UNDECIDED;
	}
	return 0;
}

// Reads a number of at most the given digits and the colon after it, which may be escaped as in a URL.
// Returns the index after that, or LINE_KEPT.
INLINE u32 read_jaeger_part(u32 slot, const struct line *line, u32 start, u32 most)
{
	u32 digits = read_hex(slot, start);
	const u8 *after = line_at(line, start + digits);

	if (!digits || digits > most)
		return LINE_KEPT;
	return after[0] == ':'			  ? start + digits + 1
	       : STARTS_WITH_FOLDED(after, "%3a") ? start + digits + 3
						  : LINE_KEPT;
}

// TRACE:SPAN:PARENT:FLAGS, each without its leading zeros if it likes.
GLOBAL int take_jaeger(u32 slot, u32 start)
{
	struct work *w = find_work(slot);

	if (!w)
		return 0;

	struct line *line = line_of(w);
	volatile u64 *at = &request_work(w)->jaeger_at;

	*at = read_jaeger_part(slot, line, start, 32);
	*found_of(w) = (struct context){ .trace = { request_work(w)->hex[0], request_work(w)->hex[1] } };
	if (read_hex(slot, *at) == 16)
		head_of(w)->fields.id_at[2] = place_in_head(w, *at);
	*at = read_jaeger_part(slot, line, *at, 16);
	found_of(w)->id = request_work(w)->hex[1];
	*at = read_jaeger_part(slot, line, *at, 16);

	u32 digits = read_hex(slot, *at), flags = request_work(w)->hex[1] >> 56;

	if (!digits || digits > 2 || !ends_at(slot, line, *at + digits))
		return 0;
	found_of(w)->flags = flags & 2 ? FLAG_SAMPLED | FLAG_DEBUG : flags & 1;
	offer_header(w, settings.jaeger_rank);
	return 0;
}
