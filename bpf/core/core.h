// What the front ends call. Each has filled in a struct work with the socket, the direction and the bytes.
#pragma once

#include "core/sessions.h"
#include "inject/membership.h"
#include "lib/warm.h"
#include "protocols/http1.h"
#include "protocols/http2.h"
#include "protocols/messages.h"
#include "protocols/tally.h"

// One operation gets STEPS * STEPS steps, each of which takes a line or more.
#define STEPS 256

GLOBAL int run_steps(u32 slot)
{
	struct work *w = find_work(slot);
	enum step next = STEP_ON;

	if (!w)
		return STEP_STOP;
#pragma nounroll
	for (u32 i = 0; i < STEPS && next == STEP_ON; i++)
		next = w->stream.is_http2 ? http2_step(slot) : http1_step(slot);
	return next;
}

INLINE void give_up(struct work *w, struct conn *conn)
{
	w->stream.discarding = true;
	w->stream.in_head = false;
	if (w->seeking) {
		if (conn->mode == MODE_SEEKING)
			rule_out_http(conn);
	} else if (!w->stream.is_http2 && !conn->messages.protocol && w->is_request &&
		   conn->asked != conn->answered) {
		// The responses to earlier requests can still be followed.
		conn->requests_skipped = true;
	} else {
		lose_framing(w->sk);
	}
}

// Brings a stream up to date with the connection's mode. Returns whether its next bytes are to be parsed.
INLINE bool prepare_stream(struct conn *conn, struct stream *s, enum direction direction)
{
	bool turn = conn->last_direction != direction;

	conn->last_direction = direction;
	if (conn->is_http2) {
		if (!s->is_http2)
			http2_reset(s);
		return conn->mode == MODE_FRAMED && !s->discarding;
	}
	if (conn->messages.protocol) {
		if (s->epoch != conn->epoch) {
			s->epoch = conn->epoch;
			s->messages = (struct framing){};
			s->is_http2 = s->in_head = s->discarding = false;
		}
		return conn->mode == MODE_FRAMED && !s->discarding;
	}
	if (s->epoch != conn->epoch || s->is_http2) {
		s->epoch = conn->epoch;
		s->is_http2 = false;
		s->discarding = conn->mode != MODE_FRAMED;
		s->in_head = s->http1.needs_lf = false;
		http1_reset(&s->http1);
	}
	if (conn->mode == MODE_SEEKING && turn && s->discarding && !s->ahead) {
		s->discarding = s->http1.needs_lf = false;
		http1_reset(&s->http1);
	}
	return !s->discarding && conn->mode != MODE_IGNORED;
}

// Parses the bytes that work describes, the first of which has the given position.
INLINE void parse(u32 slot, struct work *w, struct conn *conn, struct stream *s, u32 position)
{
	u32 replayed = 0;

	if (conn->mode == MODE_SEEKING &&
	    (conn->last_direction != w->direction ? !s->ahead : conn->messages.undecided))
		replayed = recognise_messages(slot, position);

	u8 protocol = conn->messages.protocol;
	bool is_request = conn->mode == MODE_SEEKING || !conn->role ||
			  (w->direction == DIR_IN) == (conn->role == ROLE_SERVER);

	if (!prepare_stream(conn, s, w->direction)) {
		s->touched = true;
		if (conn->until_close && !is_request)
			conn->last_time = bpf_ktime_get_boot_ns();
		return;
	}
	w->transport = conn->transport;
	w->is_request = is_request;
	w->seeking = conn->mode == MODE_SEEKING;
	w->now = bpf_ktime_get_boot_ns();
	w->first_buffer = w->cursor.base;
	w->position = position;
	w->at = w->head_from = 0;
	w->end = replayed;
	w->is_http1 = !w->seeking && !protocol && !s->is_http2;
	if (w->is_http1 && at_rest(s))
		copy_resting(&w->stream, s);
	else
		w->stream = *s;
	__builtin_memcpy(__builtin_assume_aligned(w->look_back, 8), __builtin_assume_aligned(s->look_back, 8),
			 LOOK_BACK);
	if (!is_request)
		conn->last_time = w->now;

	enum step next = protocol || w->stream.is_http2 ? STEP_ON : http1_step(slot);

#pragma nounroll
	for (u32 i = 0; i < STEPS && next == STEP_ON; i++)
		next = protocol ? run_messages(slot, protocol) : run_steps(slot);
	if (next == STEP_ABANDONED) {
		abort_requests(w->sk, conn, CAUSE_FRAMING_LOST, LOST_FRAMING);
		if (conn->overflowed)
			tally_requests(slot, TALLY_HTTP1, 0, LOST_FRAMING);
	} else if (next != STEP_STOP) {
		give_up(w, conn);
	}
	keep_look_back(w, w->stream.look_back);
	if (w->ahead && !w->stream.discarding)
		w->stream.ahead += parse_position(w) - position;
	w->stream.touched |= parse_position(w) != position || !w->ahead;
	if (w->is_http1 && at_rest(&w->stream))
		copy_resting(s, &w->stream);
	else
		*s = w->stream;
}

// Takes work.left bytes that have moved or, if work.ahead is set, those about to be sent.
GLOBAL int feed(u32 slot)
{
	struct work *w = find_work(slot);
	struct conn *conn = w ? find_conn(w->sk) : NULL;

	if (!conn || conn->tls != w->tls)
		return 0;

	u32 direction = BOUND(w->direction, 1), position = conn->position[direction];
	struct stream *s = direction ? &conn->streams[DIR_OUT] : &conn->streams[DIR_IN];
	u64 parsed = min(s->ahead, w->left);

	if (!w->ahead) {
		conn->position[direction] += w->left;
		s->ahead -= parsed;
	}
	w->skip += parsed;
	w->left -= parsed;
	if (!w->left)
		return 0;
	if (direction == DIR_OUT && conn->role == ROLE_SERVER && conn->mode == MODE_FRAMED)
		runtime_responds(slot, w, conn);
	else if (direction == DIR_OUT)
		ask_runtime(slot, false);
	w->began_count = 0;
	parse(slot, w, conn, s, position + parsed);
	if (w->began_count)
		tell_runtime(slot);
	warm_ring(&w->warmed);
	return 0;
}

// Accounts for bytes that moved on a TCP socket with no hook seeing them, up to the given position. That is
// harmless inside a body.
INLINE void catch_up(u32 slot, struct work *w, struct conn *conn, const enum direction direction,
		     u32 position)
{
	s32 gap = conn->position_known[direction] ? position - conn->position[direction] : 0;

	if (gap < 0) {
		lose_framing(w->sk);
	} else if (gap) {
		w->held = w->cursor;
		w->held_left = w->left;
		w->direction = direction;
		w->cursor = (struct cursor){ .opaque = true };
		w->skip = 0;
		w->left = gap;
		w->ahead = false;
		feed(slot);
		w->cursor = w->held;
		w->skip = 0;
		w->left = w->held_left;
	}
	conn->position[direction] = position;
	conn->position_known[direction] = true;
}

// Returns the connection that work is about, or NULL if it is of no interest. Sets *opened if it is new.
// tallies is unset for bytes that have been here before.
INLINE struct conn *conn_of(u32 slot, struct work *w, bool *opened, const bool tallies)
{
	struct conn *conn = find_conn(w->sk);

	*opened = false;
	if (!conn || conn->generation != w->generation) {
		*opened = w->generation && open_conn(w->sk, w->generation);
		conn = find_conn(w->sk);
	}
	if (!conn || conn->generation != w->generation) {
		if (tallies)
			tally_unfollowed(slot);
		return NULL;
	}
	if (w->tls && !conn->tls) {
		// On a connection that is older than the agent, plaintext comes before any ciphertext.
		note_tls_use(w->pid);
		begin_tls(w->sk);
	} else if (!w->tls && (conn->tls || conn->mode != MODE_FRAMED)) {
		note_ciphertext(slot);
	}
	if (conn->mode != MODE_IGNORED)
		return conn->tls == w->tls ? conn : NULL;
	if (conn->overflowed && tallies)
		tally_overflowed(slot, w, conn);
	return NULL;
}

// Called before the bytes at work.cursor are sent. A request is parsed now: its context must be ready when
// it leaves, and the response may be read before the write returns. Returns whether to call core_sent.
INLINE bool core_sending(u32 slot, struct work *w)
{
	w->direction = DIR_OUT;
	w->skip = 0;

	bool opened;
	struct conn *conn = conn_of(slot, w, &opened, true);

	if (!conn)
		return false;
	if (conn->transport == TRANSPORT_TCP && !w->tls) {
		if (!tcp_can_send(w->sk))
			return false;

		u32 position = FIELD(tcp_sock, w->sk, write_seq);

		// The first bytes went unseen, as with TCP Fast Open, so these may be a body's.
		if (conn->dialed && !conn->position_known[DIR_OUT] &&
		    position != tcp_first_sent_position(w->sk) && conn->mode == MODE_SEEKING) {
			set_mode(conn, MODE_SEEKING);
			if (conn->last_direction == DIR_NONE)
				conn->last_direction = DIR_OUT;
		}
		catch_up(slot, w, conn, DIR_OUT, position);
	}
	if (!w->cursor.opaque && (conn->mode == MODE_SEEKING || conn->role != ROLE_SERVER)) {
		w->left = ~0ULL;
		w->ahead = true;
		feed(slot);
		before_client_send(w, conn);
	}
	return true;
}

// Called when work.left bytes have been sent, after the first work.skip at work.cursor.
INLINE void core_sent(u32 slot, struct work *w)
{
	w->direction = DIR_OUT;
	w->ahead = false;
	feed(slot);
}

// Called when work.left bytes have been received at work.cursor.
INLINE void core_received(u32 slot, struct work *w)
{
	w->direction = DIR_IN;
	w->skip = 0;

	bool opened;
	struct conn *conn = conn_of(slot, w, &opened, true);

	if (!conn)
		return;
	if (conn->transport == TRANSPORT_TCP && !w->tls &&
	    (opened || FIELD(tcp_sock, w->sk, copied_seq) - (u32)w->left != conn->position[DIR_IN])) {
		u32 position = tcp_read_position(w->sk) - w->left;

		if (opened && !FIELD(tcp_sock, w->sk, data_segs_out))
			conn->proven = position == tcp_first_position(w->sk);
		catch_up(slot, w, conn, DIR_IN, position);
	}
	after_client_read(w, conn);
	w->ahead = false;
	feed(slot);
}
