// Takes the header fields of a request, which both versions of HTTP hand over as lines.
#pragma once

#include "request/carried.h"
#include "request/formats.h"
#include "request/sampling.h"

#define NAMED(line, name, field)                                                       \
	if ((line)->len >= sizeof(name) - 1 && STARTS_WITH_FOLDED((line)->text, name)) \
	return (field) | (sizeof(name) - 1) << 8

// Returns the line's enum field, and above its low byte the length of the name and its colon.
GLOBAL int name_field(u32 slot)
{
	struct work *w = find_work(slot);

	if (!w)
		return FIELD_OTHER;

	struct line *line = line_of(w);

	if (settings.w3c_rank) {
		NAMED(line, "traceparent:", FIELD_TRACEPARENT);
		NAMED(line, "tracestate:", FIELD_TRACESTATE);
	}
	if (settings.propagators & PROPAGATE_BAGGAGE)
		NAMED(line, "baggage:", FIELD_BAGGAGE);
	if (settings.b3_rank) {
		NAMED(line, "b3:", FIELD_B3);
		NAMED(line, "x-b3-traceid:", FIELD_B3_TRACE);
		NAMED(line, "x-b3-spanid:", FIELD_B3_SPAN);
		NAMED(line, "x-b3-sampled:", FIELD_B3_SAMPLED);
		NAMED(line, "x-b3-flags:", FIELD_B3_FLAGS);
	}
	if (settings.jaeger_rank)
		NAMED(line, "uber-trace-id:", FIELD_JAEGER);
	if (w->stream.is_http2) {
		NAMED(line, ":method:", FIELD_METHOD);
		NAMED(line, ":path:", FIELD_PATH);
	}
	return FIELD_OTHER;
}

// Whether a line that starts so can have one of those names, or one that a rule tests.
INLINE bool may_be_named(const u8 *text)
{
	struct policy *policy = bpf_map_lookup_elem(&us_policy, &(u32){ 0 });

	return STARTS_WITH_FOLDED(text, "trac") || STARTS_WITH_FOLDED(text, "bagg") ||
	       STARTS_WITH_FOLDED(text, "b3:") || STARTS_WITH_FOLDED(text, "x-b3") ||
	       STARTS_WITH_FOLDED(text, "uber") || (policy && policy->tested_letters >> (text[0] & 31) & 1);
}

// Returns the enum carried_kind of a field of a request that is being received, or CARRIED_KINDS.
INLINE u32 carried_kind_of(const struct work *w, u8 field)
{
	return w->direction != DIR_IN || (u8)(field - FIELD_TRACESTATE) >= CARRIED_KINDS
		       ? CARRIED_KINDS
		       : field - FIELD_TRACESTATE;
}

// Called with the last len bytes of the line so far, which lie at a kernel address. Of these, the last end
// bytes are a line break.
GLOBAL int carry_field(u32 slot, u64 from, u32 len, u32 end)
{
	struct work *w = find_work(slot);

	if (!w)
		return 0;

	struct line *line = line_of(w);
	u32 named = name_field(slot), kind = carried_kind_of(w, named);

	if (kind == CARRIED_KINDS)
		return 0;

	u32 value = min(skip_blanks(slot, named >> 8), line->len), before = line->len - len;
	u32 skip = value > before ? value - before : 0;

	return skip + end < len ? carry(slot, kind, from + skip, len - skip - end) : 0;
}

// Called once the line is whole.
GLOBAL int take_field(u32 slot)
{
	struct work *w = find_work(slot);

	if (!w)
		return 0;

	bool has_rules = POLICY(has_rules);

	if (has_rules)
		test_header(slot, true);

	u32 named = name_field(slot);
	u8 field = named;

	if (!field)
		return 0;

	u32 start = skip_blanks(slot, named >> 8);

	if (field == FIELD_METHOD || field == FIELD_PATH) {
		if (has_rules)
			test_rules(slot, start, field == FIELD_METHOD ? line_of(w)->len - start - 1 : 0,
				   field == FIELD_PATH ? start : 0);
		return 0;
	}
	if (field == FIELD_TRACEPARENT)
		take_traceparent(slot, w, start);
	else if (settings.jaeger_rank && field == FIELD_JAEGER)
		take_jaeger(slot, start);
	else if (settings.b3_rank && field == FIELD_B3)
		take_b3(slot, start);
	else if (settings.b3_rank && field > FIELD_B3)
		take_b3_part(slot, field, start);
	head_of(w)->fields.seen |= 1 << (field & 15);
	head_of(w)->headers_seen |= field >= FIELD_TRACEPARENT;
	return 0;
}

INLINE void begin_fields(struct head *head)
{
	head->header.source = SOURCE_NONE;
	head->headers_seen = 0;
	head->fields = (struct fields){ .b3_flags = FLAG_UNDECIDED };
}

// Called once all fields have passed.
GLOBAL int end_fields(u32 slot)
{
	struct work *w = find_work(slot);

	if (!w)
		return 0;

	struct fields *fields = &head_of(w)->fields;

	if (settings.b3_rank) {
		*found_of(w) = (struct context){ { fields->b3_trace[0], fields->b3_trace[1] },
						 fields->b3_id,
						 .flags = fields->b3_flags };
		offer_header(w, settings.b3_rank);
	}

	struct carried *carried = find_carried(fields->carried);

	if (!carried)
		return 0;
	// A tracestate means nothing without its traceparent.
	if (fields->has_traceparent)
		check_list(slot, w, carried, CARRIED_TRACESTATE);
	check_list(slot, w, carried, CARRIED_BAGGAGE);
	return 0;
}

// Returns a bit for each enum carried_kind that the head has a header for.
INLINE u8 own_carried(const struct head *head)
{
	return head->fields.seen >> FIELD_TRACESTATE & ((1 << CARRIED_KINDS) - 1);
}
