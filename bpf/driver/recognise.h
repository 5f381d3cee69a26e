// Recognises a protocol other than HTTP by its opening: the first bytes after a change of direction. They are
// only looked at, so HTTP's parser gets them too for as long as it is too soon to tell.
#pragma once

#include "driver/endings.h"
#include "driver/framers.h"
#include "protocols/http1_lines.h"
#include "protocols/opening.h"

// Counts an opening that is of no known protocol.
INLINE void fail_opening(struct conn *conn)
{
	// A connection that opens with something else speaks something else.
	if (conn->mode == MODE_SEEKING && (conn->proven || ++conn->failed_openings >= MAX_FAILED_OPENINGS))
		stop_framing(conn, MODE_IGNORED);
}

// Called when an opening has proved not to be HTTP.
INLINE void rule_out_http(struct conn *conn)
{
	protocol_conn(conn)->not_http = true;
	inject_conn(conn)->wants_header = false;
	if (!conn->undecided)
		fail_opening(conn);
}

INLINE void rule_out_messages(struct conn *conn)
{
	if (conn->undecided && protocol_conn(conn)->not_http)
		fail_opening(conn);
	conn->undecided = false;
}

// A client that takes longer to speak on a new connection has had other things to do, as a pool that dials
// ahead.
#define PROMPT_NS 10000000

// Returns when the client whose first bytes are passing began to wait for the server.
INLINE u64 waiting_since(const struct work *w, const struct conn *conn)
{
	u64 now = w->now, dialed = conn->last_time;
	bool greeted = w->direction == DIR_IN;

	return dialed && (greeted || now - dialed < conn->connect_us * 1000ULL + PROMPT_NS) ? dialed : now;
}

INLINE void begin_messages(struct work *w, struct conn *conn, u8 protocol, enum role role)
{
	if (!conn->asked && !protocol_conn(conn)->opened_at)
		protocol_conn(conn)->opened_at = waiting_since(w, conn);
	// HTTP's parser may have reported the first bytes as a head.
	abort_requests(w->sk, conn, CAUSE_FRAMING_LOST, LOST_FRAMING);
	__builtin_memset(protocol_conn(conn)->state, 0, sizeof(protocol_conn(conn)->state));
	__builtin_memset(__builtin_assume_aligned(conn->pending, 4), 0, sizeof(conn->pending));
	request_conn(conn)->clients_only = !(traits_of(protocol) & SERVERS);
	conn->protocol = protocol;
	conn->role = role;
	conn->failed_openings = 0;
	inject_conn(conn)->wants_header = false;
	pick_up(conn);
}

// Looks at an operation that starts an opening or continues an undecided one, whose first byte has this
// position. If a protocol is found, the bytes of its earlier operations are put in the window. Returns how
// many.
GLOBAL int recognise_messages(u32 slot, u32 position)
{
	struct work *w = find_work(slot);
	struct conn *conn = w ? find_conn(w->sk) : NULL;

	if (!conn)
		return 0;

	struct protocol_conn *m = protocol_conn(conn);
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
	conn->undecided = true;
	m->opening_len = o->len;
	bpf_probe_read_kernel(m->opening.bytes, OPENING, o->bytes);
	return 0;
}
