// Questions about a socket. A socket is known by the address of its struct sock.
#pragma once

#include "lib/kernel.h"
#include "lib/shared.h"

enum transport : u8 {
	TRANSPORT_OTHER,
	TRANSPORT_TCP,
	TRANSPORT_UNIX
};

INLINE enum transport sock_transport(u64 sk)
{
	u16 family = FIELD(sock_common, sk, skc_family);

	if (FIELD(sock, sk, sk_type) != SOCK_STREAM)
		return TRANSPORT_OTHER;
	if (family == AF_UNIX)
		return TRANSPORT_UNIX;
	if ((family == AF_INET || family == AF_INET6) && FIELD(sock, sk, sk_protocol) == IPPROTO_TCP)
		return TRANSPORT_TCP;
	return TRANSPORT_OTHER;
}

// Tells apart sockets that had the same address, by their inode number.
INLINE u32 socket_generation(u64 socket)
{
	return socket ? FIELD(inode, FIELD_ADDRESS(socket_alloc, socket, vfs_inode), i_ino) : 0;
}

// Returns 0 once the socket is closed.
INLINE u32 sock_generation(u64 sk)
{
	return socket_generation((u64)FIELD(sock, sk, sk_socket));
}

INLINE u64 sock_file(u64 sk)
{
	struct socket *socket = FIELD(sock, sk, sk_socket);

	return (u64)FIELD(socket, socket, file);
}

INLINE bool sock_blocks(u64 sk)
{
	return !(FIELD(file, sock_file(sk), f_flags) & O_NONBLOCK);
}

INLINE bool sock_has_reader(u64 sk)
{
	return FIELD(socket, FIELD(sock, sk, sk_socket), wq.flags) & SOCKWQ_WAITDATA_BIT;
}

// Returns the link of the socket's entry in the epoll set that it last joined, or 0 if it is in none.
INLINE u64 epoll_link(u64 sk)
{
	u64 file = sock_file(sk);

	if (HAS_FIELD(file, f_ep))
		return (u64)FIELD(hlist_head___of_epoll, FIELD(file, file, f_ep), first);

	u64 links = FIELD_ADDRESS(file___before_5_11, file, f_ep_links),
	    first = (u64)FIELD(list_head, links, next);

	return first == links ? 0 : first;
}

INLINE bool sock_in_epoll(u64 sk)
{
	return epoll_link(sk);
}

// Returns the word that epoll_wait hands the application for the socket, or 0.
INLINE u64 epoll_data(u64 sk)
{
	u64 link = epoll_link(sk);

	return link ? FIELD(epitem, link - FIELD_OFFSET(epitem, fllink), event.data) : 0;
}

INLINE bool tcp_can_send(u64 sk)
{
	u8 state = FIELD(sock_common, sk, skc_state);

	return state == BPF_TCP_ESTABLISHED || state == BPF_TCP_CLOSE_WAIT;
}

// Returns the sequence number after the last byte that the application has read.
INLINE u32 tcp_read_position(u64 sk)
{
	u32 copied = FIELD(tcp_sock, sk, copied_seq);

	// A FIN takes a number too.
	if ((FIELD(sock_common, sk, skc_flags) & SOCK_DONE_BIT) && copied == FIELD(tcp_sock, sk, rcv_nxt))
		return copied - 1;
	return copied;
}

// Returns the sequence number of the first byte that the peer sent.
INLINE u32 tcp_first_position(u64 sk)
{
	u32 next = FIELD(tcp_sock, sk, rcv_nxt), first = next - FIELD(tcp_sock, sk, bytes_received);

	// The socket may not be locked, so a segment can arrive between the two reads.
	if (next != FIELD(tcp_sock, sk, rcv_nxt))
		return FIELD(tcp_sock, sk, rcv_nxt) - FIELD(tcp_sock, sk, bytes_received);
	return first;
}

// For a socket that has connected out, returns the sequence number of the first byte that it sent.
INLINE u32 tcp_first_sent_position(u64 sk)
{
	u32 unacked = FIELD(tcp_sock, sk, snd_una), syn = unacked - FIELD(tcp_sock, sk, bytes_acked);

	if (unacked != FIELD(tcp_sock, sk, snd_una))
		syn = FIELD(tcp_sock, sk, snd_una) - FIELD(tcp_sock, sk, bytes_acked);
	return syn + 1;
}

// Covers the kernel's bookkeeping for the first buffers of a message.
#define SEND_OVERHEAD 4096

// Whether the socket is sure to accept len bytes now.
INLINE bool tcp_has_room(u64 sk, u64 len)
{
	u64 unsent = FIELD(tcp_sock, sk, write_seq) - FIELD(tcp_sock, sk, snd_nxt);
	u32 low_water = FIELD(tcp_sock, sk, notsent_lowat);
	struct proto *tcp = FIELD(sock_common, sk, skc_prot);
	u64 pressure = kernel_value((u64)FIELD(proto, tcp, memory_pressure), 8);

	if (!low_water) {
		struct net *net = FIELD(sock_common, sk, skc_net.net);

		low_water = FIELD(net, net, ipv4.sysctl_tcp_notsent_lowat);
	}
	return !pressure && unsent + len < low_water &&
	       (s64)FIELD(sock, sk, sk_wmem_queued) + 2 * len + SEND_OVERHEAD < FIELD(sock, sk, sk_sndbuf);
}

// Unix sockets can be a module, whose types the kernel's BTF then lacks.
INLINE u64 unix_peer(u64 sk)
{
	return HAS_FIELD(unix_sock, peer) ? (u64)FIELD(unix_sock, sk, peer) : 0;
}

// Copies a Unix socket's name into at least 128 bytes, and returns its length.
INLINE u32 unix_path(u64 sk, void *path)
{
	if (!HAS_FIELD(unix_sock, addr))
		return 0;

	struct unix_address *address = FIELD(unix_sock, sk, addr);
	u32 len = FIELD(unix_address, address, len) - sizeof(u16);

	if (len > sizeof(struct sockaddr_un))
		return 0;
	bpf_probe_read_kernel(path, BOUND(len, 127),
			      (void *)FIELD_ADDRESS(unix_address, address, name) + sizeof(u16));
	return len;
}

INLINE void tcp_endpoints(u64 sk, struct endpoints *ends)
{
	struct sock_common *common = (void *)sk;

	ends->family = FIELD(sock_common, sk, skc_family);
	ends->local_port = FIELD(sock_common, sk, skc_num);
	ends->remote_port = bpf_ntohs(FIELD(sock_common, sk, skc_dport));
	if (ends->family == AF_INET) {
		*(u32 *)ends->local = FIELD(sock_common, sk, skc_rcv_saddr);
		*(u32 *)ends->remote = FIELD(sock_common, sk, skc_daddr);
	} else if (HAS_FIELD(sock_common, skc_v6_daddr)) {
		bpf_core_read(ends->local, 16, &common->skc_v6_rcv_saddr);
		bpf_core_read(ends->remote, 16, &common->skc_v6_daddr);
	}
}
