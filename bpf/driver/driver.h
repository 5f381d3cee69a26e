// What the hooks call. Each has filled in a struct work with the socket, the direction and the bytes.
#pragma once

#include "driver/membership.h"
#include "driver/parse.h"
#include "driver/tls.h"
#include "driver/unfollowed.h"
#include "lib/warm.h"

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
	w->now = bpf_ktime_get_boot_ns();
	if (direction == DIR_OUT && conn->role == ROLE_SERVER && conn->mode == MODE_FRAMED)
		before_response(slot, w, conn);
	else if (direction == DIR_OUT)
		ask_runtime(slot, w, false);
	driver_work(w)->reader = RUNS_UNKNOWN;
	parse(slot, w, conn, s, position + parsed);
	ASK(driver_work(w)->reader, 0, has_read, slot);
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
		driver_work(w)->held = w->cursor;
		driver_work(w)->held_left = w->left;
		w->direction = direction;
		w->cursor = (struct cursor){ .opaque = true };
		w->skip = 0;
		w->left = gap;
		w->ahead = false;
		feed(slot);
		w->cursor = driver_work(w)->held;
		w->skip = 0;
		w->left = driver_work(w)->held_left;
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
		// It may never have a request to say whose it is.
		if (conn && *opened)
			conn->pid = w->pid;
	}
	if (!conn || conn->generation != w->generation) {
		if (tallies && !w->tls && is_udp(w->sk))
			on_datagram(slot, w);
		else if (tallies)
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
	if (protocol_conn(conn)->overflowed && tallies)
		tally_overflowed(slot, w, conn);
	return NULL;
}

// Called before the bytes at work.cursor are sent. A request is parsed now: its context must be ready when
// it leaves, and the response may be read before the write returns. Returns whether to call drive_sent.
INLINE bool drive_sending(u32 slot, struct work *w)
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
			stop_framing(conn, MODE_SEEKING);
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
INLINE void drive_sent(u32 slot, struct work *w)
{
	w->direction = DIR_OUT;
	w->ahead = false;
	feed(slot);
}

// Called when work.left bytes have been received at work.cursor.
INLINE void drive_received(u32 slot, struct work *w)
{
	w->direction = DIR_IN;
	w->skip = 0;

	bool opened;
	struct conn *conn = conn_of(slot, w, &opened, true);

	if ((!conn || conn->mode == MODE_SEEKING) && has_pooler())
		ASK(current_model(w->pid), 0, reads, slot);
	if (!conn)
		return;
	if (conn->transport == TRANSPORT_TCP && !w->tls &&
	    (opened || FIELD(tcp_sock, w->sk, copied_seq) - (u32)w->left != conn->position[DIR_IN])) {
		u32 position = tcp_read_position(w->sk) - w->left;

		if (opened && !FIELD(tcp_sock, w->sk, data_segs_out))
			conn->proven = position == tcp_first_position(w->sk);
		catch_up(slot, w, conn, DIR_IN, position);
	}
	w->ahead = false;
	feed(slot);
	after_client_read(w, conn);
}
