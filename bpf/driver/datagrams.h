// Follows DNS over UDP. A socket on which a query has been sent is a connection to the agent, with the
// messages of protocols/dns.h.
#pragma once

#include "driver/current_request.h"
#include "protocols/dns.h"
#include "protocols/messages.h"
#include "request/spans.h"

#define SOCK_DGRAM 2
#define IPPROTO_UDP 17

// The generation of each such socket. The close of one may be missed, so the oldest make room.
MAP(us_resolvers, LRU_HASH, u64, u32, 2048);

INLINE bool is_udp(u64 sk)
{
	return FIELD(sock, sk, sk_type) == SOCK_DGRAM && FIELD(sock, sk, sk_protocol) == IPPROTO_UDP;
}

INLINE struct message_event *describe_datagram(struct work *w, enum event_kind kind, u16 len)
{
	struct message_event *event = message_event_of(w);

	*event = (struct message_event){
		.traffic = { .kind = kind,
			     .pid = w->pid,
			     .time = bpf_ktime_get_boot_ns(),
			     .sk = w->sk,
			     .generation = w->generation,
			     .len = len },
		.key = big_endian16(kept_at(w, 0)),
		.protocol = DNS_FRAMER,
		.role = ROLE_CLIENT,
		.reply = kind == EVENT_MESSAGE,
		.first = true,
		.alone = true,
	};
	return event;
}

// Whether the datagram at work.cursor is a query, and then leaves it where its event has it. Returns its
// length.
GLOBAL int read_query(u32 slot)
{
	struct work *w = find_work(slot);

	if (!w || w->cursor.opaque ||
	    (!w->cursor.len && (!w->cursor.vector_len || !next_buffer(&w->cursor))) ||
	    w->cursor.len <= DNS_HEADER + 4 || w->cursor.len > DNS_MAX_QUERY)
		return 0;

	u64 len = BOUND(min(w->cursor.len, DNS_HEADER + DNS_QUESTION), 511);

	return !bpf_probe_read_user(kept_at(w, 0), len, (void *)w->cursor.base) && is_dns_query(kept_at(w, 0))
		       ? len
		       : 0;
}

GLOBAL int report_query(u32 slot, u32 len)
{
	struct work *w = find_work(slot);

	if (!w)
		return 0;
	bpf_map_update_elem(&us_resolvers, &w->sk, &w->generation, BPF_ANY);
	start_span(&w->event.context, found_of(w), random_of(slot, w));
	if (w->event.context.flags & FLAG_UNDECIDED)
		sample(&w->event.context, w->pid, NULL);
	w->event.traffic = describe_datagram(w, EVENT_MESSAGE_CALL, len)->traffic;
	w->event.began = w->event.traffic.time;
	w->event.protocol = PROTOCOL_TCP;
	w->event.role = ROLE_CLIENT;
	w->event.endpoints = (struct endpoints){};
	w->event.doubt.flags = w->event.state_len = w->event.connect_us = 0;
	tcp_endpoints(w->sk, &w->event.endpoints);
	if (!report_traffic(&w->event, sizeof(w->event) + sizeof(struct message_event) + BOUND(len, 511)))
		count(LOST_RING_FULL);
	return 0;
}

// Returns the hash of the query's first label, as Node's helper makes it.
GLOBAL int hash_label(u32 slot)
{
	struct work *w = find_work(slot);
	u32 hash = 0;

	if (!w)
		return 0;

	const u8 *label = kept_at(w, 0) + DNS_HEADER;

#pragma nounroll
	for (u32 i = 1; i < 64 && i <= label[0]; i++)
		hash = hash * 31 + (label[i] | 0x20);
	return hash | 2;
}

// Called as the bytes at work.cursor are sent on a socket that is no stream. A lookup comes before a connect,
// and finds its request in the same way.
GLOBAL int on_datagram_sent(u32 slot)
{
	struct work *w = find_work(slot);
	int len = w && is_udp(w->sk) ? read_query(slot) : 0;

	if (!w || !len)
		return 0;

	u64 ids = bpf_get_current_pid_tgid();

	request_work(w)->label = (u32)ids == ids >> 32 ? 0 : hash_label(slot);
	current_request(slot, w, AT_CONNECT);
	request_work(w)->label = 0;
	return report_query(slot, len);
}

INLINE bool has_queries(const struct work *w)
{
	u32 *generation = bpf_map_lookup_elem(&us_resolvers, &w->sk);

	return generation && *generation == w->generation;
}

// Called as a datagram is received, which lies at an address in the application or in the kernel.
GLOBAL int on_datagram_received(u32 slot, u64 address, u32 in_kernel)
{
	struct work *w = find_work(slot);

	if (!w || !has_queries(w) ||
	    (in_kernel ? bpf_probe_read_kernel(kept_at(w, 0), DNS_HEADER, (void *)address)
		       : bpf_probe_read_user(kept_at(w, 0), DNS_HEADER, (void *)address)))
		return 0;
	// If this is lost, the lookup would seem to have timed out. The agent counts one whose socket is
	// unknown here.
	if (is_dns_response(kept_at(w, 0)) && !report_traffic(describe_datagram(w, EVENT_MESSAGE, DNS_HEADER),
							      sizeof(struct message_event) + DNS_HEADER))
		bpf_map_delete_elem(&us_resolvers, &w->sk);
	return 0;
}

// Called as a socket that is no stream is closed. work.generation need not be set.
GLOBAL int on_datagrams_end(u32 slot)
{
	struct work *w = find_work(slot);
	u32 *generation = w ? bpf_map_lookup_elem(&us_resolvers, &w->sk) : NULL;

	if (!w || !generation)
		return 0;
	w->generation = *generation;
	bpf_map_delete_elem(&us_resolvers, &w->sk);

	struct message_event *event = describe_datagram(w, EVENT_MESSAGES_END, 0);

	event->traffic.cause = CAUSE_LOCAL_CLOSED;
	report_traffic(event, sizeof(*event));
	return 0;
}
