// Counts the requests on a connection that has no state, so that they are lost but not silently. Each read or
// write stands alone: it counts if it starts with a request, and so do those that follow in it.
#pragma once

#include "protocols/http2.h"
#include "protocols/kafka.h"
#include "protocols/mysql.h"

// One operation gets TALLY_STEPS * TALLY_STEPS steps. Each looks at a byte, or passes over many.
#define TALLY_STEPS 128

INLINE struct tally *tally_of(struct work *w)
{
	return &protocol_work(w)->tally;
}

INLINE void tally_line(struct tally *t, u8 byte)
{
	if (t->protocol == TALLY_HTTP1) {
		t->mark |= (u16)t->recent == (':' << 8 | ' ');
		// "TTP/1.0" or "TTP/1.1", and a line's end.
		t->requests += !t->mark && t->recent >> 9 == 0x5454502f312e30 >> 1 && is_line_end(byte);
	} else if (t->have == 1) {
		t->mark = byte;
		t->requests += byte == '*' || byte == 'P';
	} else if ((u8)(byte - '0') <= 9) {
		t->number = t->number * 10 + byte - '0';
	}
	if (byte != '\n')
		return;
	t->skip = t->mark == '$' ? t->number + 2 : 0;
	t->have = t->number = t->mark = 0;
}

// Takes the start of a message that has a length.
INLINE void tally_header(struct tally *t)
{
	u8 last = t->recent, first = t->recent >> 32;

	if (t->protocol == TALLY_HTTP2 && t->have == 4) {
		t->requests += last == FRAME_HEADERS;
		t->skip = ((u32)t->recent >> 8) + FRAME_HEADER_LEN - 4;
	} else if (t->protocol == TALLY_POSTGRES && t->have == 5) {
		t->requests += !first || first == 'Q' || first == 'E' || (first == 'S' && !t->called);
		t->called = first == 'E' || (t->called && first != 'S');
		t->skip = first ? (u32)t->recent - 4 : ~0U;
	} else if (t->protocol == TALLY_MYSQL && t->have == 5) {
		t->requests += last != MYSQL_CLOSE && last != MYSQL_QUIT && last != MYSQL_LONG_DATA;
		t->skip = (bpf_ntohl(t->recent >> 8) & MYSQL_FULL) - 1;
	} else if (t->protocol == TALLY_KAFKA && t->have == 6) {
		// Whether a Fetch would have had a span is not known.
		t->requests += (u16)t->recent == KAFKA_API_PRODUCE;
		t->skip = (u32)(t->recent >> 16) - 2;
	} else {
		return;
	}
	t->have = 0;
}

GLOBAL int tally_step(u32 slot)
{
	struct work *w = find_work(slot);

	if (!w)
		return STEP_STOP;

	struct tally *t = tally_of(w);

	if (t->skip)
		return skip_bytes(slot, w, &t->skip);
	if (w->at == w->end)
		return refill_window(slot, WINDOW);

	u8 byte = *window_at(w, w->at++);

	t->recent = t->recent << 8 | byte;
	t->have++;
	if (t->protocol == TALLY_HTTP1 || t->protocol == TALLY_REDIS)
		tally_line(t, byte);
	else
		tally_header(t);
	return STEP_ON;
}

GLOBAL int tally_steps(u32 slot)
{
	enum step next = STEP_ON;

#pragma nounroll
	for (u32 i = 0; i < TALLY_STEPS && next == STEP_ON; i++)
		next = tally_step(slot);
	return next;
}

// Counts the requests in the rest of the operation, after skip bytes.
GLOBAL int tally_requests(u32 slot, u32 protocol, u32 skip, u32 loss)
{
	struct work *w = find_work(slot);

	if (!w)
		return 0;
	*tally_of(w) = (struct tally){ .protocol = protocol, .skip = skip };
	w->stream.in_head = false;
#pragma nounroll
	for (u32 i = 0; i < TALLY_STEPS && tally_steps(slot) == STEP_ON; i++)
		;
	count_many(loss, tally_of(w)->requests);
	return 0;
}
