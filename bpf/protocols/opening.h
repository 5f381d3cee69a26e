// Recognises a protocol other than HTTP by the first bytes of a turn. They are only looked at, so HTTP's
// framer gets them too for as long as it is too soon to tell.
#pragma once

#include "protocols/dispatch.h"
#include "protocols/http1_lines.h"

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

// Counts a turn that began with nothing known.
INLINE void fail_turn(struct conn *conn)
{
	// A connection that opens with something else speaks something else.
	if (conn->mode == MODE_SEEKING && (conn->proven || ++conn->failed_turns >= MAX_FAILED_TURNS))
		set_mode(conn, MODE_IGNORED);
}

// Called when a turn has proved not to be HTTP.
INLINE void rule_out_http(struct conn *conn)
{
	conn->messages.not_http = true;
	conn->wants_header = false;
	if (!conn->messages.undecided)
		fail_turn(conn);
}

INLINE void rule_out_messages(struct conn *conn)
{
	if (conn->messages.undecided && conn->messages.not_http)
		fail_turn(conn);
	conn->messages.undecided = false;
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

	struct {
		struct opening opening;
		struct cursor cursor;
		u64 skip, left;
	} *held = (void *)w->scratch;

	held->cursor = w->cursor;
	held->skip = w->skip;
	held->left = w->left;
	w->seeking = true;
#pragma nounroll
	for (u32 i = 0; i < 2 * OPENING && extend_opening(slot); i++)
		;
	w->cursor = held->cursor;
	w->skip = held->skip;
	w->left = held->left;
	return 0;
}

// Returns the trait that a protocol must have for this turn to open it, or 0.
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

// A client that takes longer to speak on a new connection has had other things to do, as a pool that dials
// ahead.
#define PROMPT_NS 10000000

// Returns when the client whose first bytes are passing began to wait for the server.
INLINE u64 waiting_since(const struct work *w, const struct conn *conn)
{
	u64 now = bpf_ktime_get_boot_ns(), dialed = conn->last_time;
	bool greeted = w->direction == DIR_IN;

	return dialed && (greeted || now - dialed < conn->connect_us * 1000ULL + PROMPT_NS) ? dialed : now;
}

INLINE void begin_messages(struct work *w, struct conn *conn, u8 protocol, enum role role)
{
	if (!conn->asked && !conn->messages.opened_at)
		conn->messages.opened_at = waiting_since(w, conn);
	// HTTP's framer may have reported the first bytes as a head.
	abort_requests(w->sk, conn, CAUSE_FRAMING_LOST, LOST_FRAMING);
	__builtin_memset(conn->messages.state, 0, sizeof(conn->messages.state));
	__builtin_memset(__builtin_assume_aligned(conn->pending, 4), 0, sizeof(conn->pending));
	conn->messages.clients_only = !(traits_of(protocol) & SERVERS);
	conn->messages.protocol = protocol;
	conn->role = role;
	conn->failed_turns = 0;
	conn->wants_header = false;
	pick_up(conn);
	set_mode(conn, MODE_FRAMED);
}

// Looks at an operation that starts a turn or continues an undecided one, whose first byte has this position.
// If a protocol is found, the bytes of the turn's earlier operations are put in the window. Returns how many.
GLOBAL int recognise_messages(u32 slot, u32 position)
{
	struct work *w = find_work(slot);
	struct conn *conn = w ? find_conn(w->sk) : NULL;

	if (!conn)
		return 0;

	struct message_conn *m = &conn->messages;
	struct opening *o = opening_of(w);

	if (conn->last_direction != w->direction) {
		rule_out_messages(conn);
		m->not_http = false;
		m->opening_len = 0;
		m->opening.position = position;
	}

	// Bytes that were looked at before they were sent come again.
	u32 earlier = position - m->opening.position;

	if (conn->mode != MODE_SEEKING || earlier > m->opening_len) {
		rule_out_messages(conn);
		return 0;
	}
	*o = (struct opening){ .len = earlier, .proven = conn->proven, .tls = w->tls };
	bpf_probe_read_kernel(o->bytes, BOUND(earlier, 31), m->opening.bytes);
	peek_opening(slot);

	enum role role = has_common_method(o->bytes) ? 0 : socket_role(w->sk, conn->transport, conn->dialed);
	u32 trait = opening_trait(w, conn, role);

	o->greeting = trait == SERVER_GREETS;

	int protocol = !trait ? 0 : o->len ? find_protocol(slot, trait) : -1;

	if (protocol > 0) {
		bpf_probe_read_kernel(w->window, OPENING, o->bytes);
		begin_messages(w, conn, protocol, role);
		return earlier;
	}
	if (!protocol || o->len >= OPENING) {
		rule_out_messages(conn);
		return 0;
	}
	m->undecided = true;
	m->opening_len = o->len;
	bpf_probe_read_kernel(m->opening.bytes, OPENING, o->bytes);
	return 0;
}
