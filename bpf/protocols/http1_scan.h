// Finds the lines of an HTTP/1 message in the window.
#pragma once

#include "protocols/http1_lines.h"

// How far one step looks for the end of a line.
#define SCAN_WORDS 16
// How many headers that matter one step takes, and how far it passes over others before each.
#define STEP_HEADERS 4
#define SKIP_WORDS 48

// Takes bytes up to and including the next line break. Returns whether it found one.
GLOBAL int http1_take_line(u32 slot)
{
	struct work *w = find_work(slot);

	if (!w)
		return false;

	struct http1 *h = http1_of(w);
	const u8 *text = w->window + BOUND(w->at, WINDOW - 1);
	u32 available = w->end - w->at, len = 0;
	bool ended = false;

#pragma nounroll
	for (u32 i = 0; i < SCAN_WORDS && len < available && !ended; i++) {
		u32 index = index_in_word(word_at(text + 8 * i), '\n');

		ended = index < 8;
		len = 8 * i + index + ended;
	}
	if (len > available) {
		len = available;
		ended = false;
	}

	if (h->line.len)
		extend_line(&h->line, text, len);
	else
		begin_line(&h->line, text, len);
	if (h->phase == HTTP1_HEADERS && w->is_request && w->direction == DIR_IN) {
		const u8 *last = w->window + BOUND(w->at + len - ended, 2 * WINDOW - 1) - 1;

		carry_field(slot, address_of(text), len, ended + (*last == '\r'));
	}
	w->at += len;
	return ended;
}

// At the start of a header line, passes over the whole lines that cannot matter.
GLOBAL int http1_skip_headers(u32 slot)
{
	struct work *w = find_work(slot);

	if (!w)
		return 0;

	u32 at = w->at;

#pragma nounroll
	for (u32 i = 0; i < SKIP_WORDS && at < w->end; i++) {
		const u8 *text = window_at(w, at);

		if (at == w->at && (is_line_end(text[0]) || header_may_matter(w, text)))
			break;

		u32 index = index_in_word(word_at(text), '\n');

		at += index;
		if (index < 8 && at < w->end)
			w->at = ++at;
	}
	return 0;
}

INLINE bool at_empty_line(struct work *w)
{
	return w->at != w->end && !line_of(w)->len && is_line_end(*window_at(w, w->at));
}

INLINE void take_headers(u32 slot, struct work *w)
{
	struct line *line = line_of(w);

#pragma nounroll
	for (u32 i = 0; i < STEP_HEADERS; i++) {
		if (!line->len)
			http1_skip_headers(slot);
		if (w->at == w->end || at_empty_line(w))
			return;
		if (http1_take_line(slot)) {
			if (parse_header(slot))
				take_field(slot);
			clear_line(line);
		}
	}
}
