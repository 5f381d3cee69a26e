// The attempts to connect that TCP's states do not show: those of Unix sockets, and those that fail at once.
// Both front ends call this, with the syscall's registers in work.regs.
#pragma once

#include "conn/files.h"
#include "driver/connects.h"

#define EPERM 1
#define ENOENT 2
#define EAGAIN 11
#define EACCES 13
#define ENOTDIR 20
#define EINVAL 22
#define EPROTOTYPE 91
#define ENETDOWN 100
#define ENETUNREACH 101
#define ECONNREFUSED 111
#define EHOSTUNREACH 113

// Whether a connect can end so.
INLINE bool may_be_refusal(s64 result)
{
	const u64 low = 1 << EPERM | 1 << ENOENT | 1 << EAGAIN | 1 << EACCES | 1 << ENOTDIR | 1 << EINVAL;
	const u64 high = 1ULL << (EPROTOTYPE - 64) | 1ULL << (ENETDOWN - 64) | 1ULL << (ENETUNREACH - 64) |
			 1ULL << (ECONNREFUSED - 64) | 1ULL << (EHOSTUNREACH - 64);
	u64 error = -result;

	return error < 128 && ((error < 64 ? low : high) >> (error & 63) & 1);
}

// Returns the transport of the socket that is connecting.
INLINE enum transport connecting_socket(struct work *w)
{
	return w->regs.syscall == SYS_CONNECT && !IS_32_BIT(&w->regs) &&
			       resolve_socket(w, SYSCALL_ARG1(&w->regs))
		       ? sock_transport(w->sk)
		       : TRANSPORT_OTHER;
}

GLOBAL int before_connect(u32 slot)
{
	struct work *w = find_work(slot);

	if (!w || connecting_socket(w) != TRANSPORT_UNIX || unix_peer(w->sk))
		return 0;
	open_conn(w->sk, w->generation);

	struct conn *conn = find_conn(w->sk);

	if (conn) {
		conn->pid = w->pid;
		conn->placed = true;
		conn->last_time = bpf_ktime_get_boot_ns();
	}
	return 0;
}

// Fills in the endpoints of work.event from the syscall's address. Returns whether that is one.
INLINE bool describe_address(struct work *w, enum transport transport)
{
	struct endpoints *ends = &w->event.endpoints;
	u32 len = ARG3(&w->regs);
	u8 *address = w->window;

	if (len <= sizeof(u16) || len > 128 ||
	    bpf_probe_read_user(address, BOUND(len, 255), (void *)ARG2(&w->regs)))
		return false;
	*ends = (struct endpoints){ .family = *(u16 *)address };
	if (transport == TRANSPORT_UNIX) {
		ends->path_len = len - sizeof(u16);
		bpf_probe_read_kernel(w->event_data, 128, address + sizeof(u16));
		return ends->family == AF_UNIX;
	}
	ends->remote_port = bpf_ntohs(*(u16 *)(address + 2));
	bpf_probe_read_kernel(ends->remote, sizeof(ends->remote),
			      address + (ends->family == AF_INET ? 4 : 8));
	return ends->family == AF_INET ? len >= 16 : ends->family == AF_INET6 && len >= 24;
}

GLOBAL int after_failed_connect(u32 slot, u32 error)
{
	struct work *w = find_work(slot);
	enum transport transport = w ? connecting_socket(w) : TRANSPORT_OTHER;

	if (!transport)
		return 0;

	struct conn *conn = find_conn(w->sk);

	if (conn && conn->generation != w->generation)
		conn = NULL;
	// What has got as far as a SYN has been reported.
	if (transport == TRANSPORT_TCP && (conn ? conn->dialed : error == ECONNREFUSED))
		return 0;
	if (describe_address(w, transport))
		report_refusal(slot, w, conn, error);
	return 0;
}
