// Inserts context into a request as it is sent, on sockets that are in a sockhash.
#pragma once

#include "inject/callbacks.h"
#include "inject/destinations.h"
#include "inject/field.h"
#include "inject/joining.h"
#include "request/traceparent.h"

#define ID_DIGITS 16
// Messages up to this size are sent in one piece.
#define MAX_JOINED 65536

MAP(us_sockhash, SOCKHASH, u64, u32, 32768);

INLINE void add_to_sockhash(struct bpf_sock_ops *ops, u64 sk, struct conn *conn)
{
	// One that does not join now needs them to join later.
	bool too_late = add_callbacks(ops, CLIENT_CALLBACKS);

	if (!inject_conn(conn)->wants_header || inject_conn(conn)->in_sockhash ||
	    (too_late && !inject_conn(conn)->stays))
		return;
	// A kernel older than 5.10 calls back only when the request is acknowledged.
	add_callbacks(ops, BPF_SOCK_OPS_RTT_CB_FLAG);
	// This fails if another sockmap user owns the socket.
	if (bpf_sock_hash_update(ops, &us_sockhash, &sk, BPF_ANY))
		count(FAULT_SOCKHASH);
	else
		inject_conn(conn)->in_sockhash = true;
}

INLINE void withdraw(u64 sk, struct conn *conn)
{
	inject_conn(conn)->joining = inject_conn(conn)->in_sockhash = false;
	bpf_map_delete_elem(&us_sockhash, &sk);
	// It was expected to open with a plaintext request.
	if (inject_conn(conn)->waiting != WAITS_IN_LOOP && !FIELD(tcp_sock, sk, data_segs_out) &&
	    (conn->ciphertext || protocol_conn(conn)->not_http || conn->protocol ||
	     conn->position_known[DIR_IN]))
		note_habits(sk, conn->pid, HABIT_VARIES);
}

// Adds a connection to the sockhash as it is established, and withdraws it as soon as it will get no more
// headers.
SEC("sockops")
int us_membership(struct bpf_sock_ops *ops)
{
	u32 op = ops->op;

	if (op != BPF_SOCK_OPS_ACTIVE_ESTABLISHED_CB && op != BPF_SOCK_OPS_STATE_CB &&
	    op != BPF_SOCK_OPS_RTT_CB &&
	    !(op == BPF_SOCK_OPS_HDR_OPT_LEN_CB && ops->args[0] == BPF_WRITE_HDR_TCP_CURRENT_MSS))
		return 1;

	u64 sk = address_of(ops->sk);
	struct conn *conn = find_conn(sk);

	if (!conn)
		return 1;
	if (op == BPF_SOCK_OPS_ACTIVE_ESTABLISHED_CB) {
		add_to_sockhash(ops, sk, conn);
		return 1;
	}
	if ((inject_conn(conn)->in_sockhash || inject_conn(conn)->joining) &&
	    (op == BPF_SOCK_OPS_STATE_CB || !inject_conn(conn)->stays || sock_blocks(sk) ||
	     (!inject_conn(conn)->wants_header && !plans_header(conn))))
		withdraw(sk, conn);
	if (op == BPF_SOCK_OPS_HDR_OPT_LEN_CB && !inject_conn(conn)->called_back) {
		inject_conn(conn)->called_back = true;
		ask_to_join(sk);
	}
	return 1;
}

INLINE bool insert_header(struct sk_msg_md *msg, u32 slot, struct work *w, struct conn *conn, u32 offset)
{
	*found_of(w) = request_conn(conn)->context;
	format_context(slot, false, insert_room(w->sk, offset));
	if (!inject_work(w)->formatted)
		return true;
	if (!tcp_has_room(w->sk, offset + inject_work(w)->formatted) || !prepare_gap(msg, offset))
		return false;

	// The plan was made from the application's memory, which may have changed since.
	u8 *seam = offset ? message_at(msg, offset - 1, 2) : NULL;

	if (offset && !(seam && seam[0] == '\n' && is_line_end(seam[1])))
		return false;
	seam = message_at(msg, offset, 1);
	if (!seam || !is_line_end(seam[0]) || bpf_msg_push_data(msg, offset, inject_work(w)->formatted, 0))
		return false;
	if (!fill_gap(msg, w, offset)) {
		bpf_msg_pop_data(msg, offset, inject_work(w)->formatted, 0);
		return false;
	}
	conn->position[DIR_OUT] += inject_work(w)->formatted;
	note_carrier(w->sk, 0, CARRIER_INSERTED);
	return true;
}

INLINE bool is_old_id(const u8 *id, const struct conn *conn)
{
	return word_at(id) == to_hex(inject_conn(conn)->plan.old_id) &&
	       word_at(id + 8) == to_hex(inject_conn(conn)->plan.old_id >> 32);
}

// Puts the call's own context in the place of the one that it passes on. Returns whether any was replaced.
INLINE bool rewrite_context(struct sk_msg_md *msg, const struct conn *conn, s32 head)
{
	const struct plan *plan = &inject_conn(conn)->plan;
	u8 *value = plan->traceparent_at && head + plan->traceparent_at >= 0
			    ? message_at(msg, head + plan->traceparent_at, TRACEPARENT_LEN)
			    : NULL;
	bool done = value && is_old_id(value + TRACEPARENT_ID_AT, conn);

	if (done)
		put_traceparent_fields(value, &request_conn(conn)->context);
	if (!settings.b3_rank && !settings.jaeger_rank)
		return done;
#pragma nounroll
	for (u32 i = 0; i < OTHER_IDS; i++) {
		u8 *id = plan->id_at[i] && head + plan->id_at[i] >= 0
				 ? message_at(msg, head + plan->id_at[i], ID_DIGITS)
				 : NULL;

		if (id && is_old_id(id, conn)) {
			put_hex(id, request_conn(conn)->context.id);
			done = true;
		}
	}
	return done;
}

INLINE void carry_out_plan(struct sk_msg_md *msg, u32 slot, struct work *w, struct conn *conn)
{
	// A long write comes here in several messages, each after the one before is queued.
	s32 offset = inject_conn(conn)->plan.position - FIELD(tcp_sock, w->sk, write_seq);

	if (offset + inject_conn(conn)->plan.traceparent_at >= (s64)msg->size)
		return;
	if (!(inject_conn(conn)->plan.kind == PLAN_INSERT
		      ? offset >= 0 && insert_header(msg, slot, w, conn, offset)
		      : rewrite_context(msg, conn, offset)))
		count(FAULT_INJECT);
	else if (inject_conn(conn)->plan.kind == PLAN_REWRITE)
		note_carrier(w->sk, 0, CARRIER_REWRITTEN);
	inject_conn(conn)->plan.kind = PLAN_NONE;
}

SEC("sk_msg")
int us_inject(struct sk_msg_md *msg)
{
	u64 sk = address_of(msg->sk);
	u32 slot;
	struct conn *conn = find_conn(sk);
	struct work *w = conn && plans_header(conn) ? acquire_work(&slot) : NULL;

	if (w) {
		bool again = false;

		w->sk = sk;
		if (inject_conn(conn)->plan.kind == PLAN_STREAMS)
			again = insert_fields(msg, slot, w, conn);
		else
			carry_out_plan(msg, slot, w, conn);
		release_work(w);
		if (again)
			bpf_tail_call(msg, &us_again, 0);
	}
	// Each buffer of a message is sent by itself, and Nagle's algorithm would hold back the second.
	if (msg->size <= MAX_JOINED)
		bpf_msg_pull_data(msg, 0, msg->size, 0);
	return SK_PASS;
}
