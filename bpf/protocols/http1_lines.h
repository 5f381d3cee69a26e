// What single lines of an HTTP/1 message say (RFC 9112). Each function looks at the line at hand.
#pragma once

#include "lib/text.h"
#include "protocols/heads.h"

#define MAX_METHOD 24
// Enough for 999 petabytes, and no overflow.
#define MAX_DECIMAL_DIGITS 18
#define MAX_HEX_DIGITS 15

enum verdict {
	VERDICT_NO,
	VERDICT_MAYBE,
	VERDICT_YES
};

// Whether the line so far starts with a method and a space.
GLOBAL int starts_with_method(u32 slot)
{
	struct work *w = find_work(slot);

	if (!w)
		return VERDICT_NO;

	struct http1 *h = http1_of(w);

#pragma nounroll
	for (u32 i = 0; i <= MAX_METHOD; i++) {
		if (i == h->line.len)
			return VERDICT_MAYBE;

		u8 c = h->line.text[i];

		if (c == ' ')
			return i ? VERDICT_YES : VERDICT_NO;
		// A new connection must look like HTTP. After that a method may be any token.
		if ((u8)(c - 'A') > 'Z' - 'A' && c != '-' && c != '_' &&
		    (w->seeking || (u8)(c - '!') > '~' - '!'))
			break;
	}
	return VERDICT_NO;
}

// Without proof that a line starts here, "OST" could be a method.
INLINE bool has_common_method(const u8 *line)
{
	return STARTS_WITH(line, "GET ") || STARTS_WITH(line, "POST ") || STARTS_WITH(line, "PUT ") ||
	       STARTS_WITH(line, "HEAD ") || STARTS_WITH(line, "DELETE ") || STARTS_WITH(line, "PATCH ") ||
	       STARTS_WITH(line, "OPTIONS ") || STARTS_WITH(line, "CONNECT ") ||
	       STARTS_WITH(line, "TRACE ") || STARTS_WITH(line, "QUERY ");
}

// Returns the last bytes of the line that has just ended, without its line break. Up to 14 can be had.
INLINE const u8 *line_ending(struct work *w, u32 len)
{
	const u8 *after = w->look_back + LOOK_BACK + BOUND(w->at, 2 * WINDOW - 1);

	return after[-2] == '\r' ? after - 2 - len : after - 1 - len;
}

INLINE bool ends_with_version(struct work *w)
{
	const u8 *version = line_ending(w, 9);

	return http1_of(w)->line.len >= sizeof("A / HTTP/1.1") && STARTS_WITH(version, " HTTP/1.") &&
	       (u8)(version[8] - '0') <= 1;
}

INLINE void test_request_line(u32 slot, const struct line *line)
{
	u32 method_len = index_in_word(word_at(line->text), ' ');

	if (POLICY(has_rules) && *line_at(line, method_len) == ' ')
		test_rules(slot, 0, method_len, method_len + 1);
}

// Returns the status, or 0 if the line is no status line.
INLINE u16 parse_status_line(const struct http1 *h)
{
	const u8 *line = h->line.text;
	u8 hundreds = line[9] - '0', tens = line[10] - '0', ones = line[11] - '0';

	if (h->line.len < sizeof("HTTP/1.1 200") || !STARTS_WITH(line, "HTTP/1.") || line[8] != ' ' ||
	    !hundreds || hundreds > 9 || tens > 9 || ones > 9 || !(line[12] == ' ' || is_line_end(line[12])))
		return 0;
	return hundreds * 100 + tens * 10 + ones;
}

INLINE void parse_content_length(u32 slot, struct http1 *h)
{
	u32 start = sizeof("content-length: ") - 1, digits;
	u64 length = 0;

	if (h->line.text[start - 1] != ' ' || is_blank(h->line.text[start]))
		start = skip_blanks(slot, start - 1);
#pragma nounroll
	for (digits = 0; digits < MAX_DECIMAL_DIGITS; digits++) {
		u8 digit = *line_at(&h->line, start + digits) - '0';

		if (digit > 9)
			break;
		length = length * 10 + digit;
	}
	if (!digits || !ends_at(slot, &h->line, start + digits) ||
	    ((h->seen & SEEN_LENGTH) && length != h->remaining))
		h->seen |= SEEN_BAD_LENGTH;
	h->seen |= SEEN_LENGTH;
	h->remaining = length;
}

// Only the last coding decides how the body is framed.
GLOBAL int parse_transfer_encoding(u32 slot)
{
	struct work *w = find_work(slot);

	if (!w)
		return 0;

	struct http1 *h = http1_of(w);
	u32 value = skip_blanks(slot, sizeof("transfer-encoding:") - 1);
	const u8 *ending = line_ending(w, 8);
	bool alone =
		STARTS_WITH_FOLDED(line_at(&h->line, value), "chunked") && ends_at(slot, &h->line, value + 7);
	bool last = STARTS_WITH_FOLDED(ending + 1, "chunked") && (ending[0] == ',' || is_blank(ending[0]));

	h->seen = (h->seen & ~SEEN_CHUNKED) | SEEN_ENCODING | (alone || last ? SEEN_CHUNKED : 0);
	return 0;
}

// Whether parse_header can have a use for a line that starts so.
INLINE bool header_may_matter(const struct work *w, const u8 *text)
{
	if (STARTS_WITH_FOLDED(text, "content-l") || STARTS_WITH_FOLDED(text, "tran"))
		return true;
	return w->is_request &&
	       (STARTS_WITH_FOLDED(text, "upgr") || STARTS_WITH_FOLDED(text, "expe") ||
		STARTS_WITH_FOLDED(text, "sign") || STARTS_WITH_FOLDED(text, "auth") || may_be_named(text));
}

// Returns whether the line is a request's that take_field may have a use for.
GLOBAL int parse_header(u32 slot)
{
	struct work *w = find_work(slot);

	if (!w)
		return false;

	struct http1 *h = http1_of(w);
	const u8 *line = h->line.text;

	if (STARTS_WITH_FOLDED(line, "content-length:")) {
		parse_content_length(slot, h);
		return false;
	}
	if (STARTS_WITH_FOLDED(line, "transfer-encoding:")) {
		parse_transfer_encoding(slot);
		return false;
	}
	if (!w->is_request)
		return false;
	if (STARTS_WITH_FOLDED(line, "upgrade:")) {
		h->traits |= PENDING_UPGRADE;
		if (STARTS_WITH_FOLDED(line, "upgrade: h2c"))
			h->seen |= SEEN_H2C;
	} else if (STARTS_WITH_FOLDED(line, "expect:")) {
		h->traits |= PENDING_EXPECTS;
	} else if (STARTS_WITH_FOLDED(line, "signature:") || STARTS_WITH_FOLDED(line, "signature-input:")) {
		h->seen |= SEEN_SIGNATURE;
	} else if (STARTS_WITH_FOLDED(line, "authorization:")) {
		const u8 *scheme = line_at(&h->line, skip_blanks(slot, sizeof("authorization:") - 1));

		// Any other scheme may sign headers.
		if (!STARTS_WITH_FOLDED(scheme, "basic ") && !STARTS_WITH_FOLDED(scheme, "bearer "))
			h->seen |= SEEN_SIGNATURE;
	}
	return true;
}

// Sets http1.remaining, and returns whether the line holds a size.
GLOBAL int parse_chunk_size(u32 slot)
{
	struct work *w = find_work(slot);

	if (!w)
		return false;

	struct http1 *h = http1_of(w);
	u64 size = 0;

#pragma nounroll
	for (u32 i = 0; i < 2 * MAX_HEX_DIGITS; i++) {
		u8 c = h->line.text[i], digit = hex_values[BOUND(c | (c >> 1 & 0x20), 0xff)];

		if (digit & NOT_HEX) {
			h->remaining = size;
			return i && (is_line_end(c) || c == ';' || is_blank(c));
		}
		if (size >> 4 * (MAX_HEX_DIGITS - 1))
			break;
		size = size << 4 | digit;
	}
	return false;
}
