// Finds the fields that matter in a header block that may be cut anywhere (RFC 7541), and hands them on as
// lines. The agent decodes the rest.
//
// Of the dynamic table only those fields are kept. Entries are numbered from the newest, so that needs no
// knowledge of evictions.
#pragma once

#include "protocols/heads.h"

#define STATIC_ENTRIES 61
#define LAST_REQUEST_ENTRY 7
#define LAST_STATUS_ENTRY 14
// How many bytes of a string one step decodes. They give at most 8/5 as many.
#define DECODE_BATCH 32
#define LONGEST_NAME 48

// The Huffman code as a machine that takes four bits at a time. The agent fills it in.
struct huffman_move {
	u8 node, symbol;
	// 1 if the symbol was completed.
	u8 emits;
	u8 pad;
};

struct huffman_table {
	struct huffman_move moves[256 * 16];
};

MAP(us_huffman, ARRAY, u32, struct huffman_table, 1);

struct entry_key {
	u64 sk;
	u32 generation;
	// How many entries had been added before it.
	u32 ordinal;
};

// Only requests are scanned, so there is one table for each connection. The oldest entries make room.
MAP(us_indexed, LRU_HASH, struct entry_key, struct entry, 8192);

#define SET_LINE(line, literal)                                               \
	({                                                                    \
		__builtin_memcpy((line)->text, literal, sizeof(literal) - 1); \
		(line)->len = sizeof(literal) - 1;                            \
	})

// Adds the next len bytes of the window to the line, decoded.
GLOBAL int decode_string(u32 slot, u32 len)
{
	struct work *w = find_work(slot);
	struct huffman_table *table = bpf_map_lookup_elem(&us_huffman, &(u32){ 0 });

	if (!w || !table)
		return 0;

	struct hpack *h = &http2_of(w)->hpack;
	const u8 *text = w->window + BOUND(w->at, WINDOW - 1);

	if (h->huffman) {
		// In memory, so that the verifier does not follow each value that it can have.
		volatile u64 *decoded = &protocol_work(w)->decoded_len;

		*decoded = 0;
#pragma nounroll
		for (u32 i = 0; i < 2 * DECODE_BATCH && i < 2 * len; i++) {
			struct huffman_move *move =
				&table->moves[BOUND(h->node << 4 | (text[i / 2] >> (~i & 1) * 4 & 15), 4095)];

			protocol_work(w)->decoded[BOUND(*decoded, 63)] = move->symbol;
			*decoded += move->emits;
			h->node = move->node;
		}
		text = protocol_work(w)->decoded;
		len = *decoded;
	}
	extend_line(&h->line, text, len);
	if (h->name == NAME_NOTED)
		carry_field(slot, address_of(text), len, 0);
	return 0;
}

// Called when the line holds a name and its colon.
INLINE enum hpack_name classify_name(u32 slot)
{
	u8 field = name_field(slot);

	if (field >= FIELD_TRACEPARENT)
		return NAME_OF_SPAN;
	return field || (POLICY(has_rules) && test_header(slot, false)) ? NAME_NOTED : NAME_OTHER;
}

// Puts an entry of the static table in the line, or only its name, if it matters.
GLOBAL int recall_static_entry(u32 slot, u32 index, u32 whole)
{
	struct work *w = find_work(slot);

	if (!w)
		return NAME_OTHER;

	struct hpack *h = &http2_of(w)->hpack;
	struct line *line = &h->line;

	h->seen |= index <= LAST_REQUEST_ENTRY	? SEEN_REQUEST_FIELD
		   : index <= LAST_STATUS_ENTRY ? SEEN_STATUS
						: 0;
	if (index >= 2 && index <= 5) {
		if (index == 2)
			SET_LINE(line, ":method:GET\n");
		else if (index == 3)
			SET_LINE(line, ":method:POST\n");
		else if (index == 4)
			SET_LINE(line, ":path:/\n");
		else
			SET_LINE(line, ":path:/index.html\n");
		h->name_len = index <= 3 ? sizeof(":method") : sizeof(":path");
		if (!whole)
			line->len = h->name_len;
		return NAME_NOTED;
	}
	if (whole || !POLICY(has_rules))
		return NAME_OTHER;
#pragma nounroll
	for (u32 i = 0; i < MAX_HEADER_TESTS; i++) {
		struct header_test *test = find_header_test(i);

		if (test && test->static_index == index) {
			__builtin_memcpy(__builtin_assume_aligned(line->text, 8), test->name.words,
					 sizeof(test->name.words));
			line->len = h->name_len = test->name_len;
			return NAME_NOTED;
		}
	}
	return NAME_OTHER;
}

// Carries the value of an entry once more, for the request at hand.
INLINE void carry_again(u32 slot, struct work *w, struct entry *entry)
{
	u32 kind = carried_kind_of(w, name_field(slot));

	if (kind == CARRIED_KINDS)
		return;
	if (!entry->carried) {
		carry(slot, kind, address_of(line_of(w)->text) + entry->name_len,
		      min(entry->line.len, LINE_KEPT) - 1 - entry->name_len);
		return;
	}

	struct carried *carried = find_carried(entry->carried);

	if (!carried) {
		count(FAULT_CARRIED_CUT);
		return;
	}
	carry(slot, kind, list_address(carried, kind, entry->line.carried_at), entry->line.carried_len);
	carried = entry->cut ? find_carried(head_of(w)->fields.carried) : NULL;
	if (carried)
		list_of(carried, kind)->cut = true;
}

// The same for the dynamic table.
GLOBAL int recall_dynamic_entry(u32 slot, u32 age, u32 whole)
{
	struct work *w = find_work(slot);

	if (!w)
		return NAME_OTHER;

	struct hpack *h = &http2_of(w)->hpack;

	if (age >= min(h->added, HPACK_ENTRIES)) {
		h->seen |= SEEN_UNKNOWN_FIELD;
		// The value's shape will decide.
		SET_LINE(&h->line, "traceparent:");
		h->name_len = h->line.len;
		return whole || !settings.w3c_rank ? NAME_OTHER : NAME_UNKNOWN;
	}

	u64 half = BOUND(age / 64, 1), bit = 1ULL << age % 64;
	enum hpack_name name = h->marks[half] & bit   ? NAME_OF_SPAN
			       : h->notes[half] & bit ? NAME_NOTED
						      : NAME_OTHER;
	struct entry *entry =
		name ? bpf_map_lookup_elem(&us_indexed,
					   &(struct entry_key){ w->sk, w->generation, h->added - 1 - age })
		     : NULL;

	if (!entry) {
		if (name != NAME_OF_SPAN)
			return NAME_OTHER;
		// All that is known is that the request names a span.
		head_of(w)->headers_seen = true;
		SET_LINE(&h->line, "traceparent:\n");
		h->name_len = h->line.len - 1;
	} else {
		h->line = entry->line;
		h->line.carried_len = 0;
		h->name_len = entry->name_len;
		if (whole && name == NAME_NOTED)
			carry_again(slot, w, entry);
	}
	if (!whole)
		h->line.len = h->name_len;
	return name;
}

INLINE enum hpack_name recall_entry(u32 slot, struct hpack *h, bool whole)
{
	return h->number <= STATIC_ENTRIES
		       ? recall_static_entry(slot, h->number, whole)
		       : recall_dynamic_entry(slot, h->number - STATIC_ENTRIES - 1, whole);
}

INLINE void push_bit(u64 *bits, bool bit)
{
	bits[1] = bits[1] << 1 | bits[0] >> 63;
	bits[0] = bits[0] << 1 | bit;
}

// Adds the field that has just ended to the dynamic table.
GLOBAL int add_entry(u32 slot)
{
	struct work *w = find_work(slot);

	if (!w)
		return 0;

	struct hpack *h = &http2_of(w)->hpack;
	struct entry *entry = &protocol_work(w)->entry;

	push_bit(h->marks, h->name == NAME_OF_SPAN);
	push_bit(h->notes, h->name == NAME_NOTED);
	h->added++;
	if (!h->name)
		return 0;
	entry->line = h->line;
	entry->name_len = h->name_len;
	entry->carried = 0;

	struct carried *carried = h->line.len > LINE_KEPT ? find_carried(head_of(w)->fields.carried) : NULL;
	u32 kind = carried ? carried_kind_of(w, name_field(slot)) : CARRIED_KINDS;

	if (carried && kind != CARRIED_KINDS) {
		carried->indexed = true;
		entry->carried = head_of(w)->fields.carried;
		entry->cut = list_of(carried, kind)->cut;
	}
	bpf_map_update_elem(&us_indexed, &(struct entry_key){ w->sk, w->generation, h->added - 1 }, entry,
			    BPF_ANY);
	return 0;
}

INLINE void end_line_with(struct line *line, u8 byte)
{
	if (line->len < LINE_KEPT)
		*(u8 *)line_at(line, line->len) = byte;
	line->len++;
}

INLINE void end_string(u32 slot, struct hpack *h)
{
	if (h->part == HPACK_NAME) {
		end_line_with(&h->line, ':');
		h->name_len = h->line.len;
		h->name = h->keeps ? classify_name(slot) : NAME_OTHER;
		h->part = HPACK_VALUE_LEN;
		return;
	}
	end_line_with(&h->line, '\n');
	if (h->name == NAME_UNKNOWN)
		h->name = read_traceparent(slot, h->name_len) ? NAME_OF_SPAN : NAME_OTHER;
	if (h->name)
		take_field(slot);
	if (h->adds)
		add_entry(slot);
	h->part = HPACK_FIELD;
}

// Acts on the integer in hpack.number. Returns whether a string follows.
INLINE bool end_integer(u32 slot, struct hpack *h)
{
	h->node = 0;
	switch (h->part) {
	case HPACK_INDEX:
		clear_line(&h->line);
		if (recall_entry(slot, h, true))
			take_field(slot);
		break;
	case HPACK_NAME_INDEX:
		clear_line(&h->line);
		h->name = h->number ? recall_entry(slot, h, false) : NAME_OTHER;
		h->part = h->number ? HPACK_VALUE_LEN : HPACK_NAME_LEN;
		return false;
	case HPACK_NAME_LEN:
		h->keeps = h->number <= LONGEST_NAME;
		h->part = HPACK_NAME;
		return true;
	case HPACK_VALUE_LEN:
		h->keeps = h->name;
		h->part = HPACK_VALUE;
		return true;
	default:
		break;
	}
	h->part = HPACK_FIELD;
	return false;
}

// Takes one byte of an integer, or of a field's start. Returns whether the integer is whole.
INLINE bool take_integer_byte(struct hpack *h, u8 byte)
{
	u8 mask = 0x7f;

	if (h->in_integer) {
		// A number too large for this is also too large for the peer, which ends the connection.
		h->number += h->shift < 28 ? (u32)(byte & 0x7f) << (h->shift & 31) : 0;
		h->shift += h->shift < 28 ? 7 : 0;
		h->in_integer = byte & 0x80;
		return !h->in_integer;
	}
	if (h->part != HPACK_FIELD) {
		h->huffman = byte & 0x80;
	} else if (byte & 0x80) {
		h->part = HPACK_INDEX;
	} else {
		h->adds = byte & 0x40;
		h->part = (byte & 0x60) == 0x20 ? HPACK_TABLE_SIZE : HPACK_NAME_INDEX;
		mask = byte & 0x40 ? 0x3f : byte & 0x20 ? 0x1f : 0x0f;
	}
	h->number = byte & mask;
	h->shift = 0;
	h->in_integer = h->number == mask;
	return !h->in_integer;
}

// Takes at least one and at most available bytes of the window, and returns how many.
INLINE u32 hpack_step(u32 slot, struct work *w, u32 available)
{
	struct hpack *h = &http2_of(w)->hpack;
	u32 len = 1;

	if (h->part == HPACK_NAME || h->part == HPACK_VALUE) {
		len = min(available, h->number);
		// No more than this can be carried.
		if (h->keeps && h->line.len <= MAX_BAGGAGE + LINE_KEPT) {
			len = min(len, DECODE_BATCH);
			decode_string(slot, len);
		}
		h->number -= len;
	} else if (!take_integer_byte(h, *window_at(w, w->at)) || !end_integer(slot, h)) {
		return len;
	}
	if (!h->number)
		end_string(slot, h);
	return len;
}
