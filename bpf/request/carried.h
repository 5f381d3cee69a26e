// Keeps the tracestate and the baggage that a request came with, for its calls.
#pragma once

#include "request/line.h"

#define MAX_TRACESTATE 512
// Servers refuse much more than the first. W3C allows the second.
#define USUAL_BAGGAGE 1024
#define LONGEST_BAGGAGE 8192
#define MAX_BAGGAGE (USUAL_BAGGAGE + extra_baggage)
// The limits of W3C Trace Context.
#define MAX_MEMBERS 32
#define MAX_KEY 256
#define MAX_VALUE 256
#define CARRY_BATCH 128

// Fixed before the programs load. The agent makes the entries of us_carried longer by as much.
volatile const u64 extra_baggage;

enum carried_kind {
	CARRIED_TRACESTATE,
	CARRIED_BAGGAGE,
	CARRIED_KINDS
};

struct carried_list {
	// How many bytes have come, with a comma between two headers' values.
	u16 len;
	// The part that is passed on, once it has been checked.
	u16 from, to;
	// Where that ends if a call has room for no more than USUAL_BAGGAGE.
	u16 usual_to;
	// More came than there was room for.
	bool cut;
	u8 pad;
};

struct carried {
	struct carried_list lists[CARRIED_KINDS];
	// An HPACK table refers to it, so it outlives its request.
	bool indexed;
	u8 pad[3];
	// Each list has room for the comma after its longest form. The rest is for the verifier. It goes on
	// for extra_baggage more bytes.
	u8 text[MAX_TRACESTATE + 1 + USUAL_BAGGAGE + 1 + CARRY_BATCH + 6];
};

// An entry goes with its request's response. The oldest of the others make room.
MAP(us_carried, LRU_HASH, u32, struct carried, 3072);

INLINE struct carried *find_carried(u32 key)
{
	return key ? bpf_map_lookup_elem(&us_carried, &key) : NULL;
}

INLINE struct carried_list *list_of(struct carried *carried, u32 kind)
{
	return &carried->lists[BOUND(kind, 1)];
}

INLINE u32 list_start(u32 kind)
{
	return kind * (MAX_TRACESTATE + 1);
}

INLINE u32 list_limit(u32 kind)
{
	return MAX_TRACESTATE + kind * (MAX_BAGGAGE - MAX_TRACESTATE);
}

INLINE u64 list_address(const struct carried *carried, u32 kind, u32 index)
{
	return address_of(carried) + offsetof(struct carried, text) + list_start(kind) + index;
}

INLINE u8 *carried_byte(struct carried *carried, u32 index)
{
	u64 at = BOUND(index, 2 * LONGEST_BAGGAGE - 1);

	return at < sizeof(carried->text) - CARRY_BATCH + extra_baggage ? carried->text + at : NULL;
}

// Adds len bytes at a kernel address to the value of the line, which is a header of the given kind.
GLOBAL int carry(u32 slot, u32 kind, u64 from, u32 len)
{
	struct work *w = find_work(slot);

	if (!w || !len)
		return 0;

	struct line *line = line_of(w);
	u32 *key = &head_of(w)->fields.carried;

	if (!*key) {
		*key = bpf_get_prandom_u32() | 1;
		__builtin_memset(w->event_data, 0, offsetof(struct carried, text));
		if (bpf_map_update_elem(&us_carried, key, w->event_data, BPF_NOEXIST)) {
			*key = 0;
			count(FAULT_CARRIED_CUT);
		}
	}

	struct carried *carried = find_carried(*key);
	struct carried_list *list = carried ? list_of(carried, kind) : NULL;

	if (!list || list->cut)
		return 0;
	if (!line->carried_len) {
		u8 *comma = carried_byte(carried, list_start(kind) + list->len);

		if (comma && list->len && list->len <= list_limit(kind)) {
			*comma = ',';
			list->len++;
		}
		line->carried_at = list->len;
	}
	list->cut = list->len + len > list_limit(kind);
	request_work(w)->carrying = min(len, list_limit(kind) + 1 - list->len);
#pragma nounroll
	for (u32 at = 0; at <= MAX_BAGGAGE && at < *(volatile u64 *)&request_work(w)->carrying;
	     at += CARRY_BATCH) {
		u8 *to = carried_byte(carried, list_start(kind) + list->len + at);

		if (to)
			bpf_probe_read_kernel(
				to,
				BOUND(min(request_work(w)->carrying - at, CARRY_BATCH) - 1, CARRY_BATCH - 1) +
					1,
				(void *)from + at);
	}
	list->len += request_work(w)->carrying;
	line->carried_len += request_work(w)->carrying;
	return 0;
}

INLINE bool is_key_byte(u8 c, bool first)
{
	return (u8)(c - 'a') <= 'z' - 'a' || (u8)(c - '0') <= 9 ||
	       (!first && (c == '_' || c == '-' || c == '*' || c == '/' || c == '@'));
}

// Checks one more byte, or the comma that is taken to end a whole list. Of baggage it asks only that members
// are printable and have a value.
GLOBAL int check_list_byte(u32 slot, u32 key, u32 kind)
{
	struct work *w = find_work(slot);
	struct carried *carried = find_carried(key);

	if (!w || !carried)
		return false;

	struct list_check *check = &request_work(w)->check;
	struct carried_list *list = list_of(carried, kind);
	u8 *byte = carried_byte(carried, list_start(kind) + check->at);

	if (!byte || check->at + list->cut > list->len)
		return false;
	// Not every gRPC library takes a tab.
	if (check->at < list->len && *byte == '\t')
		*byte = ' ';

	u8 c = check->at++ < list->len ? *byte : ',';
	bool strict = kind == CARRIED_TRACESTATE;

	if (c == ',') {
		if (check->key) {
			check->bad |= strict ? !check->has_value || ++check->members > MAX_MEMBERS
					     : !check->in_value;
			list->to = check->end;
			if (check->end <= USUAL_BAGGAGE)
				list->usual_to = check->end;
		}
		check->key = check->value = check->in_value = check->has_value = 0;
	} else if (c == ' ') {
		check->bad |= strict && check->key && !check->in_value;
		check->value += check->in_value;
	} else if ((u8)(c - '!') > '~' - '!') {
		check->bad = true;
	} else if (check->in_value) {
		check->bad |= strict && (c == '=' || ++check->value > MAX_VALUE);
		check->has_value = true;
		check->end = check->at;
	} else if (c == '=') {
		check->bad |= !check->key;
		check->in_value = true;
		check->end = check->at;
	} else {
		if (!check->key && !list->to)
			list->from = check->at - 1;
		check->bad |= strict && (!is_key_byte(c, !check->key) || check->key >= MAX_KEY);
		check->key++;
	}
	return !check->bad;
}

#define CHECK_BATCH 33

GLOBAL int check_list_bytes(u32 slot, u32 key, u32 kind)
{
#pragma nounroll
	for (u32 i = 0; i < CHECK_BATCH; i++)
		if (!check_list_byte(slot, key, kind))
			return false;
	return true;
}

// Finds the part of a list that is passed on: none if it is invalid, and otherwise the members that fit.
INLINE void check_list(u32 slot, struct work *w, struct carried *carried, const u32 kind)
{
	struct list_check *check = &request_work(w)->check;
	struct carried_list *list = &carried->lists[kind];

	*check = (struct list_check){};
#pragma nounroll
	for (u32 i = 0; i * CHECK_BATCH < list_limit(kind) + 2; i++)
		if (!check_list_bytes(slot, head_of(w)->fields.carried, kind))
			break;
	if (check->bad || !list->to)
		list->from = list->to = 0;
	if (list->cut)
		count(FAULT_CARRIED_CUT);
}

// Called when a server request has been answered.
INLINE void release_carried(const struct context *context)
{
	struct carried *carried = context->owns_carried ? find_carried(context->carried) : NULL;

	if (carried && !carried->indexed)
		bpf_map_delete_elem(&us_carried, &context->carried);
}
