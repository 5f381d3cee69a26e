// Reads the line that a parser has at hand.
#pragma once

#include "lib/text.h"
#include "request/state.h"

// It lies at the start of each parser's state, so protocols/state.h defines this.
INLINE struct line *line_of(const struct work *w);

// The line is followed by more of a hook's state, so a read past its end is safe, if meaningless.
INLINE const u8 *line_at(const struct line *line, u32 index)
{
	return line->text + BOUND(index, 127);
}

INLINE void clear_line(struct line *line)
{
	line->len = line->carried_len = 0;
}

// Adds len bytes, of which those are kept that fit.
INLINE void extend_line(struct line *line, const u8 *text, u32 len)
{
	if (line->len < LINE_KEPT)
		bpf_probe_read_kernel((u8 *)line_at(line, line->len),
				      BOUND(min(len, LINE_KEPT - line->len), 127), text);
	line->len += len;
}

// The same for an empty line. The text must be readable for LINE_KEPT bytes.
INLINE void begin_line(struct line *line, const u8 *text, u32 len)
{
#pragma unroll
	for (u32 i = 0; i < LINE_KEPT; i += 8)
		*(u64 *)(line->text + i) = word_at(text + i);
	line->len = len;
}

// Returns the index of the first byte from index on that is no space or tab, or LINE_KEPT.
GLOBAL int skip_blanks(u32 slot, u32 index)
{
	struct work *w = find_work(slot);

	if (!w)
		return LINE_KEPT;
#pragma nounroll
	for (u32 i = 0; i < LINE_KEPT && index < LINE_KEPT; i++, index++)
		if (!is_blank(*line_at(line_of(w), index)))
			return index;
	return LINE_KEPT;
}

// Whether only blanks stand between index and the line's end.
INLINE bool ends_at(u32 slot, const struct line *line, u32 index)
{
	if (is_blank(*line_at(line, index)))
		index = skip_blanks(slot, index);
	return index < LINE_KEPT && is_line_end(*line_at(line, index));
}
