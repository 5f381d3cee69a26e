// Spells a call's context as header lines or HPACK fields, in the formats that are asked for.
#pragma once

#include "inject/state.h"
#include "request/carried.h"
#include "request/traceparent.h"

#define B3_LEN 51
#define JAEGER_LEN 53
// No context takes more than the first, unless its baggage is longer than usual. None takes more than the
// second. Only the sk_msg program asks for that, as it reaches past work.event_data into the window.
#define USUAL_FORMATTED 2048
#define MAX_FORMATTED 16384
_Static_assert(offsetof(struct work, event_data) + MAX_FORMATTED + 2 <= sizeof(struct work), "too long");

// What a field takes in HPACK, if its value is short: a kind, two lengths, the name and the value.
#define FIELD_LEN(name, value_len) (3 + sizeof(name) - 1 + (value_len))

// The most that the IDs take in HPACK.
INLINE u32 id_fields_len(void)
{
	u8 on = settings.propagators;

	return (on & PROPAGATE_TRACECONTEXT ? FIELD_LEN("traceparent", TRACEPARENT_LEN) : 0) +
	       (on & PROPAGATE_B3 ? FIELD_LEN("b3", B3_LEN) : 0) +
	       (on & PROPAGATE_B3MULTI ? FIELD_LEN("x-b3-traceid", 32) + FIELD_LEN("x-b3-spanid", 16) +
						 FIELD_LEN("x-b3-sampled", 1)
				       : 0) +
	       (on & PROPAGATE_JAEGER ? FIELD_LEN("uber-trace-id", JAEGER_LEN) : 0);
}

// Whether the calls of a process may be given context.
INLINE bool may_inject(const struct process *process)
{
	return process && !process->has_sdk && !POLICY(no_injection);
}

// Baggage comes last, so every field and every value starts within the usual length.
INLINE u8 *formatted_at(struct work *w, u32 index)
{
	return w->event_data + BOUND(index, USUAL_FORMATTED - 1);
}

// Adds all of a field but its value, and returns the place for that. In HPACK it is a literal that leaves the
// peer's table alone.
INLINE u8 *add_field(struct work *w, bool hpack, const char *name, const u32 name_len, u32 len)
{
	u8 *text = formatted_at(w, inject_work(w)->formatted);
	u32 value = inject_work(w)->formatted + name_len + 2;

	if (hpack) {
		text[0] = 0;
		text[1] = name_len;
		__builtin_memcpy(text + 2, name, name_len);
		text += 2 + name_len;
		text[0] = min(len, 127);
		text[1] = (len - 127) % 128 | (len >= 127 + 128) << 7;
		text[2] = (len - 127) / 128;
		value += 1 + (len >= 127) + (len >= 127 + 128);
		inject_work(w)->formatted = value + len;
	} else {
		__builtin_memcpy(text, name, name_len);
		text[name_len] = ':';
		text[name_len + 1] = ' ';
		text = w->event_data + BOUND(value + len, MAX_FORMATTED - 1);
		text[0] = '\r';
		text[1] = '\n';
		inject_work(w)->formatted = value + len + 2;
	}
	return formatted_at(w, value);
}

#define ADD_FIELD(name, len) add_field(w, hpack, name, sizeof(name) - 1, len)

// Writes 32 digits, the separator and 16 more.
INLINE void put_ids(u8 *text, const struct context *context, u8 separator)
{
	put_hex(text, context->trace[0]);
	put_hex(text + 16, context->trace[1]);
	text[32] = text[49] = separator;
	put_hex(text + 33, context->id);
}

GLOBAL int format_other_ids(u32 slot, u32 hpack)
{
	struct work *w = find_work(slot);

	if (!w)
		return 0;

	const struct context *context = found_of(w);
	u8 sampled = '0' + (context->flags & FLAG_SAMPLED), *text;
	bool debug = context->flags & FLAG_DEBUG;

	if (settings.propagators & PROPAGATE_B3) {
		text = ADD_FIELD("b3", B3_LEN);
		put_ids(text, context, '-');
		text[50] = debug ? 'd' : sampled;
	}
	if (settings.propagators & PROPAGATE_B3MULTI) {
		text = ADD_FIELD("x-b3-traceid", 32);
		put_hex(text, context->trace[0]);
		put_hex(text + 16, context->trace[1]);
		put_hex(ADD_FIELD("x-b3-spanid", 16), context->id);
		*(debug ? ADD_FIELD("x-b3-flags", 1) : ADD_FIELD("x-b3-sampled", 1)) = sampled;
	}
	if (settings.propagators & PROPAGATE_JAEGER) {
		text = ADD_FIELD("uber-trace-id", JAEGER_LEN);
		put_ids(text, context, ':');
		text[50] = '0';
		text[51] = ':';
		text[52] = debug ? '3' : sampled;
	}
	return 0;
}

INLINE bool list_fits(const struct work *w, u32 len, u32 room)
{
	return inject_work(w)->formatted + FIELD_LEN("tracestate", len) + 2 <= room;
}

GLOBAL int format_carried(u32 slot, u32 hpack, u32 room, u32 kind)
{
	struct work *w = find_work(slot);

	if (!w || found_of(w)->has_own >> kind & 1)
		return 0;

	struct carried *carried = find_carried(found_of(w)->carried);
	u32 len = carried ? list_of(carried, kind)->to - list_of(carried, kind)->from : 0;

	if (extra_baggage && carried && len > USUAL_BAGGAGE && !list_fits(w, len, room)) {
		struct carried_list *list = list_of(carried, kind);

		len = list->usual_to > list->from ? list->usual_to - list->from : 0;
		count(FAULT_CARRIED_CUT);
	}
	if (!carried || (len && !list_fits(w, len, room))) {
		count(FAULT_CARRIED_CUT);
		// Once is enough.
		found_of(w)->has_own |= carried ? 0 : 0xff;
	} else if (len) {
		bpf_probe_read_kernel(kind == CARRIED_BAGGAGE ? ADD_FIELD("baggage", len)
							      : ADD_FIELD("tracestate", len),
				      BOUND(len - 1, LONGEST_BAGGAGE - 1) + 1,
				      (void *)list_address(carried, kind, list_of(carried, kind)->from));
	}
	return 0;
}

// Spells found_of(w) in the first inject_work.formatted bytes of work.event_data. Returns whether the IDs fit
// in room bytes. Tracestate and baggage are left out if they do not.
GLOBAL int format_context(u32 slot, u32 hpack, u32 room)
{
	struct work *w = find_work(slot);

	if (!w)
		return false;
	inject_work(w)->formatted = 0;
	if (settings.propagators & PROPAGATE_TRACECONTEXT)
		format_traceparent(ADD_FIELD("traceparent", TRACEPARENT_LEN), found_of(w));
	if (settings.b3_rank || settings.jaeger_rank)
		format_other_ids(slot, hpack);
	if (inject_work(w)->formatted > room)
		return false;
	if (found_of(w)->carried) {
		format_carried(slot, hpack, room, CARRIED_TRACESTATE);
		format_carried(slot, hpack, room, CARRIED_BAGGAGE);
	}
	return true;
}

// Returns inject_work.formatted, unless that is 0 or more than usual. Before 6.8 a test for 0 does not tell
// the verifier that a size is above it.
INLINE u64 formatted_len(const struct work *w)
{
	return BOUND(inject_work(w)->formatted - 1, USUAL_FORMATTED - 1) + 1;
}
