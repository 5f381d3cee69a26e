// CPython: tasks, greenlets, threads and the jobs of executors say which request code works for.
#ifndef PYTHON_H
#define PYTHON_H

#include "runtimes/holders.h"
#include "runtimes/python/probes.h"
#include "runtimes/python/sockets.h"

// Whether it is uvloop or grpcio that connects. gRPC's core sets two options that other native clients do not
// set together.
INLINE bool is_evented_extension(u64 sk)
{
	enum holder holder = find_holder(sk);

	return holder == HOLDER_LIBUV ||
	       (holder == HOLDER_UNKNOWN &&
		BPF_CORE_READ_BITFIELD_PROBED((struct sock_common *)sk, skc_reuse) &&
		BPF_CORE_READ_BITFIELD_PROBED((struct tcp_sock *)sk, nonagle));
}

INLINE bool python_is_evented(u64 sk, u32 pid, const struct runtime *runtime)
{
	return sock_in_epoll(sk) || python_connects_transport(pid) || is_evented_extension(sk);
}

INLINE bool python_begins(struct work *w, struct conn *conn, const struct runtime *runtime)
{
	if (w->stream_id)
		grpc_note_stream(w->pid, w->sk, w->stream_id);
	return false;
}

// A label holds its request's span ID.
INLINE u64 python_request_name(struct work *w, struct conn *conn)
{
	return request_work(w)->ended.context.id;
}

INLINE bool python_is_library(const u8 *name)
{
	return STARTS_WITH(name, "libpython3") || STARTS_WITH(name, "_asyncio.") ||
	       STARTS_WITH(name, "_queue.") || STARTS_WITH(name, "loop.cpython") ||
	       STARTS_WITH(name, "_gevent_c_hub_l") || STARTS_WITH(name, "cygrpc.");
}

#endif

REGISTER_RUNTIME(3, CPYTHON, .refer = python_refer, .serve = python_begins, .has_read = python_serve,
		 .name = python_request_name, .is_evented = python_is_evented,
		 .connects_to_send = python_connects_to_send, .reply_timeout = python_reply_timeout,
		 .is_library = python_is_library, .forget_thread = python_forget)
