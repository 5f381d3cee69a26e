// Which request HAProxy, from 2.6 on, holds an upstream connection for. The chain is
//
//   descriptor, connection, h1c, h1s, sedesc, stconn, stream
//
// and then back down the stream's other side to the client's descriptor.
#ifndef HAPROXY_H
#define HAPROXY_H

#include "runtimes/proxy.h"

// Offsets of connection.ctx, h1s.sd, sedesc.conn and sedesc.sc.
#define HAPROXY_CONNECTION_MUX 40
#define HAPROXY_H1S_SEDESC 8
#define HAPROXY_SEDESC_CONNECTION 8
#define HAPROXY_SEDESC_STCONN 16

// How many words of anything but a stream are searched.
#define HAPROXY_WORDS 32

// By socket: the descriptor with which it connected. Under TLS no syscall is at hand to name it.
MAP(us_haproxy_fds, LRU_HASH, u64, u32, 16384);

INLINE u32 haproxy_descriptor(u64 sk)
{
	u32 *noted = bpf_map_lookup_elem(&us_haproxy_fds, &sk);

	if (noted && socket_of(*noted) == sk)
		return *noted;

	// The connection is older than the agent, or was forgotten.
	u32 fd = REGISTER(SYSCALL_ARG1, user_regs());

	return socket_of(fd) == sk ? fd : epoll_data(sk);
}

// Returns the sedesc of a connection that carries one stream at a time, or 0.
INLINE u64 haproxy_endpoint(u32 pid, u64 connection)
{
	u64 owner = user_word(connection + HAPROXY_CONNECTION_MUX), endpoint = user_word(owner);

	// An h1c begins with its connection. In TCP mode the sedesc is there instead.
	if (endpoint == connection) {
		u32 offset = find_link(pid, LINK_HAPROXY_H1S, owner, HAPROXY_WORDS, 0);

		if (!offset)
			return 0;
		owner = user_word(owner + offset);
		endpoint = user_word(owner + HAPROXY_H1S_SEDESC);
	}
	return user_word(endpoint) == owner && user_word(endpoint + HAPROXY_SEDESC_CONNECTION) == connection
		       ? endpoint
		       : 0;
}

// Crosses a stream, from the server's sedesc to the client's. Returns 0 for a health check.
INLINE u64 haproxy_client_endpoint(u32 pid, u64 endpoint)
{
	u64 back = user_word(endpoint + HAPROXY_SEDESC_STCONN);
	u32 sedesc = find_link(pid, LINK_HAPROXY_SEDESC, back, HAPROXY_WORDS, endpoint);

	if (!sedesc)
		return 0;

	// stconn.app follows stconn.sedesc, and stream.scb follows stream.scf.
	u64 stream = user_word(back + sedesc + 8);
	u32 scb = find_link(pid, LINK_HAPROXY_SCB, stream, MAX_LINK_WORDS, back);

	if (!scb)
		return 0;

	u64 front = user_word(stream + scb - 8), client = user_word(front + sedesc);

	return front != back && user_word(front + sedesc + 8) == stream &&
			       user_word(client + HAPROXY_SEDESC_STCONN) == front
		       ? client
		       : 0;
}

GLOBAL int haproxy_refer(u32 slot, u32 dialing)
{
	struct work *w = find_work(slot);
	struct proxy *proxy = w ? find_proxy(w->pid) : NULL;

	if (!w)
		return 0;
	refer_to_nothing(w);
	if (!proxy || !w->sk)
		return 0;

	u32 fd = haproxy_descriptor(w->sk);

	// The table learns of a descriptor only once connect has returned.
	if (dialing)
		bpf_map_update_elem(&us_haproxy_fds, &w->sk, &fd, BPF_ANY);
	if (dialing || socket_of(fd) != w->sk)
		return 0;

	u64 table = user_word(code_start() + proxy->fdtab);
	u64 endpoint = haproxy_endpoint(w->pid, haproxy_owner(table, fd));

	endpoint = endpoint ? haproxy_client_endpoint(w->pid, endpoint) : 0;

	u64 client = user_word(endpoint + HAPROXY_SEDESC_CONNECTION);
	u32 handle = find_link(w->pid, LINK_HAPROXY_HANDLE, client, HAPROXY_WORDS, table);
	u64 sk = handle ? socket_of(user_word(client + handle)) : 0;

	if (!refer_unless_http2(w, sk))
		return 0;

	// A sedesc begins with its h2s, which begins with the sedesc.
	u64 h2s = user_word(endpoint);
	u32 id = find_link(w->pid, LINK_HAPROXY_ID, h2s, HAPROXY_WORDS / 2, 0);

	if (id && user_word(h2s) == endpoint)
		reference_of(w)->request = (struct request_id){ sk, user_word(h2s + id) >> 32 };
	return 0;
}

#endif

REGISTER_RUNTIME(7, HAPROXY, .traits = NEVER_PIPELINES, .refer = haproxy_refer)
