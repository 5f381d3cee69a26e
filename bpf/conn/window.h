// Copies an operation's bytes from the application, a window at a time.
#pragma once

#include "conn/work.h"

#define PAGE 4096
// Enough where most of what follows will be skipped.
#define SMALL_WINDOW 512

// What a step of a parser returns.
enum step {
	STEP_STOP,
	STEP_ON,
	// Bytes have turned up that it cannot follow.
	STEP_LOST,

	// The rest are actions, which the driver carries out.

	// A request's head has passed.
	STEP_REQUEST,
	// A header block of an HTTP/2 response has passed.
	STEP_RESPONSE_HEAD,
	// A response is over, or its stream has been reset.
	STEP_RESPONSE,
	// A response has made the connection a tunnel, or changed its protocol.
	STEP_SWITCHES,
	// A part of an HTTP/2 frame has passed.
	STEP_FRAME_PART,
	// The rest of the connection cannot be followed; or not until TLS shows its plaintext.
	STEP_ENDS,
	STEP_ENCRYPTS,
	// Some of a header's value has passed in another protocol than HTTP; all of it has; all headers have.
	STEP_FIELD_PART,
	STEP_FIELD,
	STEP_FIELDS_END,
	// A message, or a part of one, is due to go to the agent.
	STEP_REPORT,
};

INLINE void keep_look_back(struct work *w, u8 *into)
{
	u8 *last = w->look_back + BOUND(w->end, 2 * WINDOW - 1);
	u64 first = *(u64 *)last, second = *(u64 *)(last + 8);

	*(u64 *)into = first;
	*(u64 *)(into + 8) = second;
}

INLINE bool next_buffer(struct cursor *cursor)
{
	struct iovec next;
	long err = cursor->vector_in_kernel
			   ? bpf_probe_read_kernel(&next, sizeof(next), (void *)cursor->vector)
			   : bpf_probe_read_user(&next, sizeof(next), (void *)cursor->vector);

	cursor->base = next.base;
	cursor->len = next.len;
	cursor->vector += sizeof(next);
	cursor->vector_len--;
	return !err;
}

INLINE enum step unreadable(struct work *w)
{
	// The kernel's own copy will fault the page in, and then there is a second chance.
	if (w->ahead)
		return STEP_STOP;
	if (!w->cursor.opaque && !w->seeking)
		count(FAULT_UNREADABLE);
	return STEP_LOST;
}

// Replaces a window that is used up with at most limit more bytes. It may take several steps.
GLOBAL int refill_window(u32 slot, u32 limit)
{
	struct work *w = find_work(slot);

	if (!w)
		return STEP_STOP;
	if (!w->left)
		return STEP_STOP;

	struct cursor *cursor = &w->cursor;

	if (!cursor->len) {
		if (cursor->opaque || !cursor->vector_len || !next_buffer(cursor))
			return unreadable(w);
		if (!w->first_buffer)
			w->first_buffer = cursor->base;
	}

	u64 len = min(w->skip, cursor->len);

	cursor->base += len;
	cursor->len -= len;
	w->skip -= len;
	len = min(min(cursor->len, w->left), limit);
	if (!len)
		return STEP_ON;

	keep_look_back(w, w->look_back);
	w->at = w->end = w->head_from = 0;
	if (bpf_probe_read_user(w->window, BOUND(len, 2 * WINDOW - 1), (void *)cursor->base)) {
		len = min(len, PAGE - cursor->base % PAGE);
		if (bpf_probe_read_user(w->window, BOUND(len, 2 * WINDOW - 1), (void *)cursor->base))
			return unreadable(w);
	}
	w->end = len;
	cursor->base += len;
	cursor->len -= len;
	w->left -= len;
	w->position += len;
	return STEP_ON;
}

// Adds the start of the next buffer to a window that holds the end of one. Returns whether it has grown.
GLOBAL int extend_window(u32 slot)
{
	struct work *w = find_work(slot);

	if (!w || w->cursor.len || !w->cursor.vector_len || w->skip || w->end > WINDOW - SMALL_WINDOW ||
	    !next_buffer(&w->cursor))
		return false;

	u64 len = min(min(w->cursor.len, w->left), SMALL_WINDOW);

	if (!len || bpf_probe_read_user(w->window + BOUND(w->end, WINDOW - 1), BOUND(len, WINDOW - 1),
					(void *)w->cursor.base))
		return false;
	w->end += len;
	w->cursor.base += len;
	w->cursor.len -= len;
	w->left -= len;
	w->position += len;
	return true;
}

// Whether refill_window would have nothing to do.
INLINE bool is_drained(const struct work *w)
{
	return w->at == w->end && !w->stream.in_head &&
	       (!w->left || (w->ahead && !w->cursor.len && !w->cursor.vector_len));
}

// Passes over at most *remaining bytes without reading them, and counts them off.
INLINE enum step skip_bytes(u32 slot, struct work *w, u64 *remaining)
{
	u64 len = min(*remaining, w->end - w->at);

	if (len) {
		w->at += len;
	} else if (!w->ahead) {
		len = min(*remaining, w->left);
		w->skip += len;
		w->left -= len;
		w->position += len;
	} else if (w->cursor.len && !w->skip) {
		// The length of a write that has yet to happen is known only buffer by buffer.
		len = min(*remaining, w->cursor.len);
		w->cursor.base += len;
		w->cursor.len -= len;
		w->position += len;
	} else {
		return refill_window(slot, SMALL_WINDOW);
	}
	*remaining -= len;
	return len ? STEP_ON : STEP_STOP;
}
