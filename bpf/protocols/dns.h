// DNS over TCP. The key is the query's ID. The decoder gets a query's header and question, and the header of
// a response. driver/datagrams.h does the same for UDP.
#ifndef DNS_H
#define DNS_H

#include "protocols/framer.h"

#define DNS_FRAMER 12
#define DNS_HEADER 12
// The longest name, its type and its class.
#define DNS_QUESTION (255 + 4)
#define DNS_MAX_QUERY 512

enum dns_phase {
	DNS_START,
	DNS_LENGTH,
	DNS_HEAD,
};

struct dns_stream {
	u32 left;
};

// Whether a header, and the byte behind it, are those of an ordinary query with one question.
INLINE bool is_dns_query(const u8 *header)
{
	return !(big_endian16(header + 2) & ~0x0130) && STARTS_WITH(header + 4, "\0\x01\0\0\0\0\0") &&
	       header[11] <= 1 && header[DNS_HEADER] < 64;
}

INLINE bool is_dns_response(const u8 *header)
{
	return (header[2] & 0xf8) == 0x80 && big_endian16(header + 4) <= 1;
}

INLINE enum recognition dns_recognise(const struct opening *o)
{
	u32 len = big_endian16(o->bytes);

	if (len > DNS_MAX_QUERY)
		return OPENS_NOT;
	if (o->len <= 2 + DNS_HEADER)
		return OPENS_PERHAPS;
	return len > DNS_HEADER + 4 && is_dns_query(o->bytes + 2) ? OPENS : OPENS_NOT;
}

INLINE enum framed dns_frame(struct conn *conn, struct framing *f, bool reply)
{
	struct dns_stream *s = STREAM_STATE(struct dns_stream, f);

	if (f->phase == DNS_LENGTH) {
		s->left = big_endian16(f->gathered) - DNS_HEADER;
		return s->left >> 16 ? FRAMING_LOST : gather(f, DNS_HEAD, DNS_HEADER);
	}
	if (f->phase == DNS_HEAD) {
		if (f->gathered[2] >> 7 != reply)
			return FRAMING_LOST;
		prove_position(conn);
		f->key = big_endian16(f->gathered);
		keep_gathered(f);
		pass(f, s->left, reply ? 0 : DNS_QUESTION);
		end_message(f, reply ? MESSAGE_RESPONSE : MESSAGE_REQUEST);
	}
	return gather(f, DNS_LENGTH, 2);
}

INLINE enum framed dns_request(struct conn *conn, struct framing *f)
{
	return dns_frame(conn, f, false);
}

INLINE enum framed dns_reply(struct conn *conn, struct framing *f)
{
	return dns_frame(conn, f, true);
}

#endif

REGISTER_FRAMER(12, dns, CLIENTS)
