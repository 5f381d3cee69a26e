// What a framer of a protocol other than HTTP is written with. See "Adding a protocol" in docs/protocols.md.
//
// A framer looks at the few bytes that it asked for, and says what to do with those that follow. It never
// sees where the application has cut the stream.
#pragma once

#include "protocols/state.h"

enum recognition {
	OPENS_NOT,
	// More bytes are needed.
	OPENS_PERHAPS,
	OPENS,
};

enum framed {
	FRAMED,
	// The bytes make no sense.
	FRAMING_LOST,
	// The rest of the connection cannot be followed, by design.
	FRAMING_ENDS,
	// TLS follows. Its plaintext will be recognised afresh, and goes to the same decoder.
	FRAMING_ENCRYPTS,
};

// Traits of a protocol.
#define CLIENTS 0x01
#define SERVERS 0x02
#define SERVER_GREETS 0x04

// For framing.stop_mask. The second also stops at a few other control characters.
#define LINE_FEED 0xff
#define NUL 0xf5

// A framer's last line. It means something only to driver/framers.h.
#define REGISTER_FRAMER(number, name, traits)

#define OWN_STATE(type, place)                                                   \
	({                                                                       \
		_Static_assert(sizeof(type) <= sizeof(place), "too much state"); \
		(type *)(place);                                                 \
	})
#define STREAM_STATE(type, f) OWN_STATE(type, (f)->state)
#define CONN_STATE(type, conn) OWN_STATE(type, protocol_conn(conn)->state)

// Sends the gathered bytes to the decoder, as a part of the message.
INLINE void keep_gathered(struct framing *f)
{
	f->keeps_gathered = f->have;
}

// The same for the first len bytes of f->gathered, which the framer has written itself.
INLINE void keep_written(struct framing *f, u8 len)
{
	f->keeps_gathered = len;
}

// Passes over len bytes, of which the first keep go to the decoder. The others are not read.
INLINE void pass(struct framing *f, u64 len, u32 keep)
{
	f->remaining = len;
	f->keep = min(len, keep);
}

// The same for the value of a request's header, whose name is the first name_len gathered bytes. If it is one
// of a context format, the span continues that context. It cannot be combined with keep_gathered.
INLINE void pass_header(struct framing *f, u32 name_len, u32 len, u32 keep)
{
	pass(f, len, keep);
	f->gathered[BOUND(name_len, GATHERED - 1)] = ':';
	clear_line(&f->line);
	f->line.len = BOUND(name_len, GATHERED - 1) + 1;
	f->in_header = true;
}

// Ends the message once those have passed. The next one starts with the next byte that is gathered.
INLINE void end_message(struct framing *f, enum ending ending)
{
	f->ending = ending;
}

// Called for a request that shows that no reply can be taken for another's: it opens the connection, or its
// key is its own.
INLINE void prove_position(struct conn *conn)
{
	conn->placed = true;
}

// Has the framer called in this phase, with the next len bytes in f->gathered.
INLINE enum framed gather(struct framing *f, u8 phase, u8 len)
{
	f->phase = phase;
	f->have = 0;
	f->want = len;
	return FRAMED;
}

// The same, but what is there stays, and len is the total.
INLINE enum framed gather_more(struct framing *f, u8 phase, u8 len)
{
	f->phase = phase;
	f->want = len;
	return FRAMED;
}

// The same for all up to and including a line feed, of which the first f->have bytes are in f->gathered.
INLINE enum framed gather_line(struct framing *f, u8 phase)
{
	f->stop_mask = LINE_FEED;
	return gather(f, phase, 0);
}

// The same, but a line or a name that does not fit comes in several pieces. It ends with the byte that stop
// stands for.
INLINE enum framed gather_piece(struct framing *f, u8 phase, u8 stop)
{
	f->stop_mask = stop;
	return gather(f, phase, GATHERED);
}

// The same for a number in base 128, which ends with the first byte that is below 128.
INLINE enum framed gather_varint(struct framing *f, u8 phase)
{
	f->stop_mask = 0x80;
	return gather(f, phase, 0);
}

// Returns the low 32 bits of such a number, which word starts with.
INLINE u32 varint_in(u64 word)
{
	u64 stops = ~word & ONES << 7;

	word &= stops ^ (stops - 1);
	return (word & 0x7f) | (word >> 1 & 0x7f << 7) | (word >> 2 & 0x7f << 14) | (word >> 3 & 0x7f << 21) |
	       (word >> 4 & 0xfULL << 28);
}

INLINE u32 gathered_varint(const struct framing *f)
{
	return varint_in(word_at(f->gathered));
}

INLINE u16 big_endian16(const u8 *bytes)
{
	return bpf_ntohs(*(const u16 *)bytes);
}

INLINE u32 big_endian32(const u8 *bytes)
{
	return bpf_ntohl(*(const u32 *)bytes);
}

// Whether the first len bytes of word, and at most eight, are printable ASCII or white space.
INLINE bool is_text(u64 word, u32 len)
{
	u64 high = len < 8 ? (ONES << 7) & ((1ULL << 8 * len) - 1) : ONES << 7;

	return !((word | ~((word | ONES << 7) - ONES * '\t')) & high);
}
