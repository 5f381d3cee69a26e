// Reads a line of words that may be longer than what can be gathered at once, for the framers of text
// protocols.
#pragma once

#include "protocols/framer.h"

// Stands for a word that is no number, or too large a one.
#define NO_NUMBER 0x80000000

// What the pieces of a line have shown so far. It is the framer's STREAM_STATE.
struct words {
	// The last bytes before the line's end, with the latest lowest.
	u64 recent;
	// As numbers: the last word, the one before, and the one whose index is pick.
	u32 last, previous, picked;
	u8 index, pick;
	// A word after the second is just q.
	bool has_q;
};

INLINE struct words *words_of(struct framing *f)
{
	return STREAM_STATE(struct words, f);
}

// Takes one of the gathered bytes. It is a function of its own, so that its branches are verified once.
GLOBAL int take_letter(u32 slot, u32 at)
{
	struct work *w = find_work(slot);

	if (!w)
		return 0;

	struct words *s = words_of(framing_of(w));
	u8 c = framing_of(w)->gathered[BOUND(at, GATHERED - 1)], digit = c - '0';

	if (is_line_end(c) || is_blank(c))
		s->has_q |= s->index > 1 && (u16)s->recent == (' ' << 8 | 'q');
	if (is_line_end(c))
		return 0;
	if (!is_blank(c)) {
		if (is_blank(s->recent)) {
			s->index += s->index < 0xff;
			s->previous = s->last;
			s->last = 0;
		}
		s->last = digit > 9 || s->last >= NO_NUMBER / 10 ? NO_NUMBER : s->last * 10 + digit;
		if (s->index == s->pick)
			s->picked = s->last;
	}
	s->recent = s->recent << 8 | c;
	return 0;
}

// Takes a piece that gather_piece has brought, and returns whether the line ends with it.
INLINE bool read_words(struct framing *f)
{
#pragma nounroll
	for (u32 i = 0; i < GATHERED && i < f->have; i++)
		take_letter(f->slot, i);
	return f->gathered[BOUND(f->have - 1, GATHERED - 1)] == '\n';
}

INLINE void begin_words(struct framing *f, u8 pick)
{
	*words_of(f) = (struct words){ .picked = NO_NUMBER, .pick = pick };
}
