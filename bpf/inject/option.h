// Carries context in a TCP header option, on the first segment of a request. Needs 5.10.
#pragma once

#include "inject/callbacks.h"
#include "inject/drops.h"
#include "inject/state.h"
#include "request/links.h"

// An experimental option (RFC 6994). With timestamps it fills the header, so the sampling decision is the
// last bit of the experiment's ID.
#define OPTION_KIND 253
#define OPTION_ID 0x5552

struct option {
	u8 kind, len;
	u16 id;
	u64 trace[2], span;
} __attribute__((packed, aligned(4)));

// Returns the sequence number of the segment at hand, or 0.
INLINE u32 segment_position(struct bpf_sock_ops *ops)
{
	u32 *header = ops->skb_data;

	return (void *)(header + 2) <= ops->skb_data_end ? bpf_ntohl(header[1]) : 0;
}

INLINE bool load_option(struct bpf_sock_ops *ops, struct option *option, u16 id)
{
	*option = (struct option){ .kind = OPTION_KIND, .len = 4, .id = bpf_htons(id) };
	return bpf_load_hdr_opt(ops, option, sizeof(*option), 0) == sizeof(*option);
}

INLINE void add_link(const struct link_key *key, const struct context *link)
{
	struct context *known = bpf_map_lookup_elem(&us_links, key);

	// A client on this node has made the entry already.
	if (!known || known->id != link->id)
		put_link(key, link, bpf_ktime_get_boot_ns());
}

INLINE void receive_option(struct bpf_sock_ops *ops, u64 sk)
{
	struct option option;
	struct endpoints ends = {};
	bool sampled = load_option(ops, &option, OPTION_ID | 1);

	if (!(sampled || load_option(ops, &option, OPTION_ID)) || !(option.trace[0] | option.trace[1]) ||
	    !option.span)
		return;
	tcp_endpoints(sk, &ends);

	struct link_key key = tcp_link_key(&ends, ROLE_SERVER, LINK_POSITION, segment_position(ops));
	struct context link = {
		.trace = { option.trace[0], option.trace[1] },
		.id = option.span,
		.parent = 1,
		.flags = sampled ? FLAG_SAMPLED : 0,
		.source = SOURCE_TCP_OPTION,
	};
	struct conn *conn = find_conn(sk);

	// Until the server has read a request, either kind of key may be wanted.
	if (!conn || !(conn->is_http2 || conn->ciphertext))
		add_link(&key, &link);
	if (!conn || conn->is_http2 || conn->ciphertext || conn->mode != MODE_FRAMED) {
		key.kind = LINK_STREAM;
		key.position = tcp_first_position(sk) + ((option.span ^ option.trace[0]) & STREAM_BITS);
		add_link(&key, &link);
	}
}

// Only a first transmission gets the option, so a middlebox that drops such segments costs one
// retransmission and the link.
INLINE bool option_due(struct bpf_sock_ops *ops, const struct conn *conn)
{
	return inject_conn(conn)->plan.kind == PLAN_OPTION &&
	       inject_conn(conn)->plan.position == ops->snd_nxt;
}

INLINE void send_option(struct bpf_sock_ops *ops, u64 sk, struct conn *conn)
{
	struct option option = {
		.kind = OPTION_KIND,
		.len = sizeof(option),
		.id = bpf_htons(OPTION_ID | (request_conn(conn)->context.flags & FLAG_SAMPLED)),
		.trace = { request_conn(conn)->context.trace[0], request_conn(conn)->context.trace[1] },
		.span = request_conn(conn)->context.id,
	};

	if (segment_position(ops) != inject_conn(conn)->plan.position)
		return;
	if (bpf_store_hdr_opt(ops, &option, sizeof(option), 0))
		return;
	inject_conn(conn)->plan.kind = PLAN_NONE;
	inject_conn(conn)->option_position = inject_conn(conn)->plan.position;
	inject_conn(conn)->option_sent = true;
	note_carrier(sk, inject_conn(conn)->plan.stream, CARRIER_OPTION);
}

SEC("sockops")
int us_tcp_option(struct bpf_sock_ops *ops)
{
	u32 op = ops->op;
	u64 sk = address_of(ops->sk);

	if (op == BPF_SOCK_OPS_PASSIVE_ESTABLISHED_CB)
		add_callbacks(ops, SERVER_CALLBACKS);
	// The segment that completes the handshake can be the request.
	if (op == BPF_SOCK_OPS_PASSIVE_ESTABLISHED_CB || op == BPF_SOCK_OPS_PARSE_HDR_OPT_CB) {
		receive_option(ops, sk);
		return 1;
	}
	if (op != BPF_SOCK_OPS_ACTIVE_ESTABLISHED_CB && op != BPF_SOCK_OPS_HDR_OPT_LEN_CB &&
	    op != BPF_SOCK_OPS_WRITE_HDR_OPT_CB && op != BPF_SOCK_OPS_RETRANS_CB)
		return 1;

	struct conn *conn = find_conn(sk);

	if (!conn)
		return 1;
	if (op == BPF_SOCK_OPS_ACTIVE_ESTABLISHED_CB) {
		if (settings.option)
			add_callbacks(ops, CLIENT_CALLBACKS);
	} else if (op == BPF_SOCK_OPS_RETRANS_CB) {
		if (inject_conn(conn)->option_sent && inject_conn(conn)->option_position == ops->args[0]) {
			inject_conn(conn)->option_sent = false;
			note_drop(sk);
		}
	} else if (!option_due(ops, conn)) {
		return 1;
	} else if (op == BPF_SOCK_OPS_WRITE_HDR_OPT_CB) {
		send_option(ops, sk, conn);
	} else if (ops->skb_len || ops->args[0] == BPF_WRITE_HDR_TCP_CURRENT_MSS) {
		if (bpf_reserve_hdr_opt(ops, sizeof(struct option), 0)) {
			count(FAULT_INJECT);
			inject_conn(conn)->plan.kind = PLAN_NONE;
		}
	}
	return 1;
}
