// Follows HTTP/2 frames through a stream that may be cut anywhere (RFC 9113). Data is counted off, never
// read.
#pragma once

#include "protocols/bodies.h"
#include "protocols/hpack.h"
#include "request/http2_stream.h"

#define PREFACE_LEN 24
#define FRAME_HEADER_LEN 9
// The largest frame that every peer accepts.
#define DEFAULT_MAX_FRAME 16384
// How many frames are looked at to decide whether bytes are HTTP/2.
#define MAX_SNIFFED 16
#define REFUSED_STREAM 7

enum frame_type {
	FRAME_DATA,
	FRAME_HEADERS,
	FRAME_PRIORITY,
	FRAME_RST_STREAM,
	FRAME_SETTINGS,
	FRAME_PUSH_PROMISE,
	FRAME_PING,
	FRAME_GOAWAY,
	FRAME_WINDOW_UPDATE,
	FRAME_CONTINUATION,
};

#define END_STREAM 0x01
#define END_HEADERS 0x04
#define PADDED 0x08
#define HAS_PRIORITY 0x20

INLINE u32 frame_len(const u8 *header)
{
	return header[0] << 16 | header[1] << 8 | header[2];
}

INLINE u32 number_at(const u8 *bytes)
{
	return bpf_ntohl(*(const u32 *)bytes);
}

// Whether a frame header is one that a well-behaved peer would send.
GLOBAL int is_usual_frame(u32 len, u32 type, u32 flags, u32 stream)
{
	if (stream >> 31 || len > 1 << 20)
		return false;
	switch (type) {
	case FRAME_DATA:
		return stream && !(flags & ~(END_STREAM | PADDED));
	case FRAME_HEADERS:
		return stream && len && !(flags & ~(END_STREAM | END_HEADERS | PADDED | HAS_PRIORITY));
	case FRAME_PRIORITY:
		return stream && !flags && len == 5;
	case FRAME_RST_STREAM:
		return stream && !flags && len == 4;
	case FRAME_SETTINGS:
		return !stream && (flags ? flags == 1 && !len : len % 6 == 0);
	case FRAME_PING:
		return !stream && flags <= 1 && len == 8;
	case FRAME_GOAWAY:
		return !stream && !flags && len >= 8;
	case FRAME_WINDOW_UPDATE:
		return !flags && len == 4;
	default:
		return false;
	}
}

// Whether the window starts with frames: some that end just where it does, several or a stream's whole header
// block with more to come, or one header alone, as Go reads them.
GLOBAL int starts_with_frames(u32 slot)
{
	struct work *w = find_work(slot);

	if (!w)
		return false;

	u32 at = w->at, frames;

#pragma nounroll
	for (frames = 0; frames < MAX_SNIFFED && at + FRAME_HEADER_LEN <= w->end; frames++) {
		const u8 *header = window_at(w, at);

		if (!is_usual_frame(frame_len(header), header[3], header[4], number_at(header + 5)))
			return false;
		at += FRAME_HEADER_LEN + frame_len(header);
		// What follows it may be a long message, or go on in another buffer.
		if (header[3] == FRAME_HEADERS && (header[4] & END_HEADERS) && (header[8] & 1) &&
		    at <= w->end) {
			header = window_at(w, at);
			return at + FRAME_HEADER_LEN > w->end ||
			       is_usual_frame(frame_len(header), header[3], header[4], number_at(header + 5));
		}
	}
	return frames >= 3 || (frames && (at == w->end || w->end - w->at == FRAME_HEADER_LEN));
}

// A read's first buffer can be what an earlier read left of it, and so end anywhere.
INLINE bool operation_starts_with_frames(u32 slot)
{
	return starts_with_frames(slot) || (extend_window(slot) && starts_with_frames(slot));
}

INLINE void expect(struct http2 *h, enum http2_phase phase, u8 bytes)
{
	h->phase = phase;
	h->have = 0;
	h->want = bytes;
}

INLINE void skip_payload(struct http2 *h, u32 len)
{
	h->phase = HTTP2_SKIP;
	h->remaining = len;
}

INLINE void http2_reset(struct stream *s, struct http2 *h)
{
	*h = (struct http2){};
	s->is_http2 = true;
	s->in_head = s->discarding = false;
}

// The other direction notices by itself, so that no epoch disturbs one that has got here too.
INLINE void http2_begin(struct work *w, struct conn *conn)
{
	http2_reset(&w->stream, http2_of(w));
	w->seeking = false;
	conn->is_http2 = true;
	conn->mode = MODE_FRAMED;
}

// Called when len bytes of the client's preface have passed.
INLINE void pass_preface(struct work *w, struct conn *conn, u32 len)
{
	conn->role = w->direction == DIR_IN ? ROLE_SERVER : ROLE_CLIENT;
	protocol_conn(conn)->saw_preface = request_conn(conn)->tables_known = true;
	skip_payload(http2_of(w), PREFACE_LEN - len);
}

INLINE void http2_begin_at_preface(struct work *w, struct conn *conn, u32 len)
{
	http2_begin(w, conn);
	pass_preface(w, conn, len);
}

// Called when a server has accepted an upgrade. Stream 1 has the rest of its response.
INLINE void http2_begin_at_upgrade(struct work *w, struct conn *conn)
{
	http2_begin(w, conn);
	w->is_http1 = false;
	request_conn(conn)->last_stream = 1;
	expect(http2_of(w), HTTP2_FRAME_HEADER, FRAME_HEADER_LEN);
}

// For a server that speaks first, and for a connection that is older than the agent. Returns whether the
// window holds frames.
GLOBAL int http2_begin_at_frame(u32 slot)
{
	struct work *w = find_work(slot);
	struct conn *conn = w ? find_conn(w->sk) : NULL;

	if (!conn || !operation_starts_with_frames(slot) || (conn->proven && w->window[3] != FRAME_SETTINGS))
		return false;
	http2_begin(w, conn);
	expect(http2_of(w), HTTP2_FRAME_HEADER, FRAME_HEADER_LEN);
	return true;
}

// Finds the first frame of a direction after the other has shown the protocol.
GLOBAL int http2_seek(u32 slot)
{
	struct work *w = find_work(slot);
	struct conn *conn = w ? find_conn(w->sk) : NULL;

	if (!conn)
		return STEP_STOP;

	const u8 *text = window_at(w, w->at);
	bool at_start = !w->stream.touched && (protocol_conn(conn)->saw_preface || conn->proven);

	if (at_start ? text[0] == 'P' : w->end - w->at >= 16 && STARTS_WITH(text, "PRI * HTTP/2.0\r\n")) {
		pass_preface(w, conn, 0);
	} else if (at_start || operation_starts_with_frames(slot)) {
		expect(http2_of(w), HTTP2_FRAME_HEADER, FRAME_HEADER_LEN);
	} else {
		// The next operation may start at a frame, unless this one holds the end of a stream.
		request_conn(conn)->tables_known = false;
		return request_conn(conn)->open_streams || ++conn->failed_openings >= MAX_FAILED_OPENINGS
			       ? STEP_LOST
			       : STEP_STOP;
	}
	return STEP_ON;
}

INLINE bool from_server(const struct work *w, const struct conn *conn)
{
	return conn->role && (w->direction == DIR_OUT) == (conn->role == ROLE_SERVER);
}

// Whether the block that has just ended opens a stream. On a connection that was not seen from its start,
// this is also how its role is found.
INLINE bool opens_stream(struct work *w, struct conn *conn)
{
	struct http2 *h = http2_of(w);
	u8 kind = h->hpack.seen & (SEEN_REQUEST_FIELD | SEEN_STATUS);

	if (!(h->block_stream & 1))
		return false;
	if (!conn->role && (kind == SEEN_REQUEST_FIELD || kind == SEEN_STATUS))
		conn->role =
			(kind == SEEN_REQUEST_FIELD) == (w->direction == DIR_IN) ? ROLE_SERVER : ROLE_CLIENT;
	return conn->role && !from_server(w, conn) && h->block_stream > request_conn(conn)->last_stream &&
	       (protocol_conn(conn)->saw_preface || kind == SEEN_REQUEST_FIELD);
}

// Adds a frame to the size of a stream's request or response.
GLOBAL int count_data(u64 sk, u32 stream, u32 of_response, u32 len, u32 flags)
{
	struct http2_stream *x = find_http2_stream(sk, stream);

	if (!x)
		return 0;
	x->sizes[BOUND(of_response, 1)] += len;
	if (flags & PADDED)
		x->padded = true;
	if (!of_response && (flags & END_STREAM))
		x->request_ended = true;
	return 0;
}

INLINE enum step stream_ends(struct work *w, u32 stream, enum cause cause, u32 code)
{
	protocol_work(w)->ending = (struct http2_ending){ stream, code, cause };
	return STEP_RESPONSE;
}

// Goes on after STEP_RESPONSE_HEAD.
INLINE enum step http2_after_response_head(struct work *w)
{
	const struct http2 *h = http2_of(w);

	return h->block_ends_stream ? stream_ends(w, h->block_stream, 0, 0) : STEP_ON;
}

INLINE enum step end_block(u32 slot, struct work *w, struct conn *conn)
{
	struct http2 *h = http2_of(w);

	h->in_block = false;
	if (opens_stream(w, conn))
		return STEP_REQUEST;
	report_head(slot, EVENT_BLOCK, true);
	if (from_server(w, conn))
		return STEP_RESPONSE_HEAD;
	count_data(w->sk, h->block_stream, false, 0, h->block_ends_stream);
	return STEP_ON;
}

// Called when the part of a header block that one frame holds has passed.
INLINE enum step end_fragment(u32 slot, struct work *w, struct conn *conn)
{
	struct http2 *h = http2_of(w);

	if (!(h->flags & END_HEADERS))
		report_unfinished_head(slot, w);
	w->stream.in_head = false;
	skip_payload(h, h->padding);
	return h->flags & END_HEADERS ? end_block(slot, w, conn) : STEP_ON;
}

INLINE void begin_fragment(struct work *w, struct http2 *h)
{
	h->phase = HTTP2_BLOCK;
	w->stream.in_head = true;
	w->head_from = w->at;
}

INLINE enum step end_prefix(struct work *w, struct conn *conn)
{
	struct http2 *h = http2_of(w);
	enum cause sender = w->direction == DIR_OUT ? CAUSE_LOCAL_CLOSED : CAUSE_PEER_CLOSED;

	h->remaining -= h->want;
	h->phase = HTTP2_SKIP;
	if (h->type == FRAME_RST_STREAM)
		return stream_ends(w, h->stream, sender, number_at(h->gathered));
	if (h->type == FRAME_GOAWAY) {
		h->stream = number_at(h->gathered) & ~(1U << 31);
		h->refusing = request_conn(conn)->last_stream;
		if (from_server(w, conn))
			h->phase = HTTP2_REFUSING;
	} else {
		h->padding = h->flags & PADDED ? h->gathered[0] : 0;
		if (h->padding > h->remaining)
			return STEP_LOST;
		h->remaining -= h->padding;
		begin_fragment(w, h);
	}
	return STEP_ON;
}

INLINE enum step end_frame_header(struct work *w, struct conn *conn)
{
	struct http2 *h = http2_of(w);
	u8 prefix = 0;

	h->remaining = h->frame_len = frame_len(h->gathered);
	h->type = h->gathered[3];
	h->flags = h->gathered[4];
	h->stream = number_at(h->gathered + 5) & ~(1U << 31);
	h->frame_position = parse_position(w) - FRAME_HEADER_LEN;
	h->padding = 0;
	if (h->in_block != (h->type == FRAME_CONTINUATION))
		return STEP_LOST;

	switch (h->type) {
	case FRAME_CONTINUATION:
		begin_fragment(w, h);
		return STEP_ON;
	case FRAME_HEADERS:
	case FRAME_PUSH_PROMISE:
		begin_head(w);
		w->stream.in_head = h->block_begun = false;
		h->in_block = true;
		h->hpack.seen = 0;
		h->hpack.part = HPACK_FIELD;
		h->hpack.in_integer = false;
		h->block_stream = h->type == FRAME_HEADERS ? h->stream : 0;
		h->block_ends_stream = h->flags & END_STREAM;
		prefix = !!(h->flags & PADDED) + (h->type == FRAME_PUSH_PROMISE ? 4
						  : h->flags & HAS_PRIORITY	? 5
										: 0);
		break;
	case FRAME_RST_STREAM:
	case FRAME_GOAWAY:
		prefix = 4;
		break;
	default:
		// Extensions may add types, but without the preface an odd frame is more likely no frame at
		// all.
		if (!protocol_conn(conn)->saw_preface && !conn->proven &&
		    !is_usual_frame(h->frame_len, h->type, h->flags, h->stream))
			return STEP_LOST;
		if (h->type == FRAME_DATA)
			count_data(w->sk, h->stream, from_server(w, conn), h->frame_len, h->flags);
		h->phase = HTTP2_SKIP;
		return STEP_ON;
	}
	expect(h, HTTP2_PREFIX, prefix);
	return prefix > h->remaining || (!h->stream && h->type != FRAME_GOAWAY) ? STEP_LOST : STEP_ON;
}

// Goes on after STEP_FRAME_PART.
INLINE enum step http2_end_part(u32 slot, struct work *w, struct conn *conn)
{
	struct http2 *h = http2_of(w);

	switch (h->phase) {
	case HTTP2_FRAME_HEADER:
		return end_frame_header(w, conn);
	case HTTP2_PREFIX:
		return end_prefix(w, conn);
	case HTTP2_BLOCK:
		return end_fragment(slot, w, conn);
	case HTTP2_REFUSING:
		if ((s32)h->refusing > (s32)h->stream && request_conn(conn)->open_streams > 0 &&
		    request_conn(conn)->last_stream - h->refusing < 2 * STREAM_BATCH * STREAM_BATCH) {
			h->refusing -= 2;
			return stream_ends(w, h->refusing + 2,
					   w->direction == DIR_OUT ? CAUSE_LOCAL_CLOSED : CAUSE_PEER_CLOSED,
					   REFUSED_STREAM);
		}
		h->phase = HTTP2_SKIP;
		return STEP_ON;
	default:
		expect(h, HTTP2_FRAME_HEADER, FRAME_HEADER_LEN);
		if (h->type == FRAME_DATA && (h->flags & END_STREAM) && from_server(w, conn))
			return stream_ends(w, h->stream, 0, 0);
		return STEP_ON;
	}
}

INLINE bool is_gathering(const struct http2 *h)
{
	return h->phase == HTTP2_FRAME_HEADER || h->phase == HTTP2_PREFIX;
}

INLINE bool part_has_passed(const struct http2 *h)
{
	return h->phase != HTTP2_SEEKING &&
	       (is_gathering(h) ? h->have == h->want : h->phase == HTTP2_REFUSING || !h->remaining);
}

// Takes more of a frame's part: one piece of a header field, or what the window has of any other.
INLINE enum step take_part(u32 slot, struct work *w)
{
	struct http2 *h = http2_of(w);

	if (h->phase == HTTP2_SKIP) {
		u64 remaining = h->remaining;
		enum step next = h->type == FRAME_DATA ? pass_body(slot, w, &remaining)
						       : skip_bytes(slot, w, &remaining);

		h->remaining = remaining;
		return next;
	}
	if (w->at == w->end)
		return refill_in_head(slot, w, WINDOW);
	if (h->phase == HTTP2_SEEKING)
		return http2_seek(slot);

	u32 len = min(w->end - w->at, is_gathering(h) ? h->want - h->have : h->remaining);

	if (is_gathering(h)) {
		const u8 *from = window_at(w, w->at);
		u8 *to = h->gathered + BOUND(h->have, 15);

		// What lies past len is overwritten before it counts.
		*(u64 *)to = word_at(from);
		to[8] = from[8];
		h->have += len;
	} else {
		// A response's blocks go to the agent, but nothing here needs their fields.
		if (w->is_request)
			len = hpack_step(slot, w, len);
		h->remaining -= len;
	}
	w->at += len;
	return STEP_ON;
}

// Says whether there is more to do in this operation.
INLINE enum step http2_go_on(struct work *w)
{
	return !part_has_passed(http2_of(w)) && is_drained(w) ? STEP_STOP : STEP_ON;
}

// It needs no lookup of the connection, as most steps take a single byte of a header block.
GLOBAL int http2_step(u32 slot)
{
	struct work *w = find_work(slot);

	if (!w)
		return STEP_STOP;

	const struct http2 *h = http2_of(w);
	enum step next = part_has_passed(h) ? STEP_ON : take_part(slot, w);

	if (next != STEP_ON)
		return next;
	return part_has_passed(h) ? STEP_FRAME_PART : http2_go_on(w);
}
