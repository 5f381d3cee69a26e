// Reads the first bytes after a change of direction, by which a protocol other than HTTP is recognised.
#pragma once

#include "protocols/framer.h"

struct sock___listening {
	u32 sk_max_ack_backlog;
} __attribute__((preserve_access_index));

// Content cannot tell the ends apart: a Redis server's reply can look just like a command. But an accepted
// socket keeps its listener's backlog, or its name.
INLINE enum role socket_role(u64 sk, enum transport transport, bool dialed)
{
	if (transport == TRANSPORT_TCP)
		return !dialed && FIELD(sock___listening, sk, sk_max_ack_backlog) ? ROLE_SERVER : ROLE_CLIENT;
	if (!HAS_FIELD(unix_sock, addr))
		return 0;
	if (FIELD(unix_sock, sk, addr))
		return ROLE_SERVER;
	return FIELD(unix_sock, unix_peer(sk), addr) ? ROLE_CLIENT : 0;
}

INLINE struct opening *opening_of(struct work *w)
{
	return &protocol_work(w)->opening;
}

// Adds the operation's next buffer to the opening. Returns whether to go on.
GLOBAL int extend_opening(u32 slot)
{
	struct work *w = find_work(slot);

	if (!w)
		return false;

	struct opening *o = opening_of(w);

	w->at = w->end = w->head_from = 0;
	if (refill_window(slot, OPENING - o->len) != STEP_ON)
		return false;
	bpf_probe_read_kernel(o->bytes + BOUND(o->len, 31), BOUND(w->end, 31), w->window);
	o->len += w->end;
	return o->len < OPENING;
}

// Fills the opening from the operation's bytes, which stay unread.
GLOBAL int peek_opening(u32 slot)
{
	struct work *w = find_work(slot);

	if (!w)
		return 0;

	struct protocol_work *own = protocol_work(w);

	own->unread.cursor = w->cursor;
	own->unread.skip = w->skip;
	own->unread.left = w->left;
	w->seeking = true;
#pragma nounroll
	for (u32 i = 0; i < 2 * OPENING && extend_opening(slot); i++)
		;
	w->cursor = own->unread.cursor;
	w->skip = own->unread.skip;
	w->left = own->unread.left;
	return 0;
}

// Returns the trait that a protocol must have for these bytes to open it, or 0.
INLINE u32 opening_trait(struct work *w, struct conn *conn, enum role role)
{
	if (role == ROLE_SERVER)
		return w->direction == DIR_IN ? SERVERS : 0;
	if (role != ROLE_CLIENT)
		return 0;
	if (w->direction == DIR_IN)
		return conn->streams[DIR_OUT].touched ? 0 : SERVER_GREETS;
	return CLIENTS;
}
