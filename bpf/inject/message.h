// Reading and growing a message on its way into a socket.
//
// A gap may be opened only if the socket has room up to the gap's end. If it stopped short of that, the
// kernel would tell the application a wrong count, and bytes would be sent twice.
#pragma once

#include "inject/format.h"

// Returns len bytes of the message, from offset on, for reading and writing.
INLINE u8 *message_at(struct sk_msg_md *msg, u32 offset, const u32 len)
{
	if (bpf_msg_pull_data(msg, offset, offset + len, 0))
		return NULL;

	u8 *data = msg->data;

	return (void *)(data + len) <= msg->data_end ? data : NULL;
}

// Some kernels split a buffer at the wrong place unless it is the message's first, so that is made to reach
// past the offset.
INLINE bool prepare_gap(struct sk_msg_md *msg, u32 offset)
{
	return !bpf_msg_pull_data(msg, 0, offset + 1, 0);
}

// Copies a part of what format_context has made.
INLINE bool copy_formatted(struct sk_msg_md *msg, struct work *w, u64 at, const u32 size)
{
	u8 *to = msg->data + at;

	if ((void *)(to + size) > msg->data_end)
		return false;
	if (size < 8)
		__builtin_memcpy(to, w->event_data + at, size);
#pragma unroll
	for (u32 i = 0; i < size / 8; i++)
		((u64 *)to)[i] = word_at(w->event_data + at + 8 * i);
	return true;
}

// Copies the piece of the given size, a power of two, if the length of the whole has that bit.
INLINE bool copy_piece(struct sk_msg_md *msg, struct work *w, const u32 size)
{
	// Read anew each time, so that the verifier need not remember which bits it has.
	u32 len = *(volatile u32 *)&inject_work(w)->formatted;

	return !(len & size) || copy_formatted(msg, w, BOUND(len, (MAX_FORMATTED - 1) & -(2 * size)), size);
}

#define LONG_PART 512

// Copies what comes before those pieces, which only a long baggage makes.
INLINE bool copy_long_start(struct sk_msg_md *msg, struct work *w)
{
	if (!extra_baggage)
		return true;
#pragma nounroll
	for (u32 at = 0; at < LONGEST_BAGGAGE; at += LONG_PART) {
		if (at >= (*(volatile u32 *)&inject_work(w)->formatted & -USUAL_FORMATTED))
			break;
		if (!copy_formatted(msg, w, BOUND(at, LONGEST_BAGGAGE - LONG_PART), LONG_PART))
			return false;
	}
	return true;
}

// Copies that over the message's bytes from offset on. A loop would be too much for the verifier.
INLINE bool fill_gap(struct sk_msg_md *msg, struct work *w, u32 offset)
{
	return !bpf_msg_pull_data(msg, offset, offset + inject_work(w)->formatted, 0) &&
	       copy_long_start(msg, w) && copy_piece(msg, w, 1024) && copy_piece(msg, w, 512) &&
	       copy_piece(msg, w, 256) && copy_piece(msg, w, 128) && copy_piece(msg, w, 64) &&
	       copy_piece(msg, w, 32) && copy_piece(msg, w, 16) && copy_piece(msg, w, 8) &&
	       copy_piece(msg, w, 4) && copy_piece(msg, w, 2) && copy_piece(msg, w, 1);
}
