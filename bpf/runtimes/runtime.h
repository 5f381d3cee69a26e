// What a runtime is written with. See "Adding a runtime" in docs/architecture.md.
#pragma once

#include "request/executions.h"

// Its threads go on to other work while their request is in flight, so the thread rule can only guess.
#define SHARES_THREADS 0x01
// It runs its code on whichever thread is free, and its probes on TLS know the socket.
#define OWN_SCHEDULER 0x02
// It takes the HTTP requests of a connection one at a time.
#define NEVER_PIPELINES 0x04
// A socket that it keeps in an epoll set is its event loop's, whatever that carries.
#define KNOWS_ITS_SOCKETS 0x08

enum reply_timeout {
	TIMEOUT_UNKNOWN,
	TIMEOUT_KEPT,
	TIMEOUT_IN_DOUBT,
};

// What a runtime can tell. Each is optional. Those that take a pointer are INLINE, and the others GLOBAL. All
// calls are resolved by the compiler.
struct runtime_ops {
	u32 traits;

	// These are asked of the current process's runtime.

	// Sets reference_of(w), before a client's bytes are parsed or as it connects. With dialing set,
	// work.sk may be 0. If the reference is not known, the thread rule applies. It has the most room for
	// calls.
	int (*refer)(u32 slot, u32 dialing);
	// Follows that for each call, as one write can hold those of many requests. It may change the
	// reference, or else settle found_of(w) and return true.
	bool (*at_call)(struct work *w, const struct runtime *runtime, bool dialing);
	// As a server's request begins. Returns true if it has seen to request_work.service.execution, which
	// is otherwise the thread.
	bool (*serve)(struct work *w, struct conn *conn, const struct runtime *runtime);
	// On a node with a pooler: as bytes are read that are not parsed, or not yet.
	int (*reads)(u32 slot);
	// After an operation in which such requests began. The last one is in work.event.
	int (*has_read)(u32 slot);
	// As a response leaves, other than in HTTP/2. Returns the name by which a reference finds the request
	// once it has ended, or 0. The request is in request_work.ended.
	u64 (*name)(struct work *w, struct conn *conn);
	// Identifies what runs in a thread's place. Unless unique is set, the result may be reused.
	u64 (*current)(const struct runtime *runtime, bool unique);
	// As the current thread asks for an option of a socket that has a request in flight.
	void (*getsockopt)(u64 sk, const struct conn *conn, u32 level, u32 option);
	// Whether the non-blocking socket that the current thread connects is an event loop's.
	bool (*is_evented)(u64 sk, u32 pid, const struct runtime *runtime);
	// Whether the current thread connects because it has a plaintext HTTP request to send.
	int (*connects_to_send)(u32 pid);
	// Returns the enum reply_timeout for the request that the current thread writes.
	int (*reply_timeout)(u32 pid);

	// These go to every runtime, with no lookup of the process. Each goes by its own state.

	// Whether serve has nothing to add for a connection's next HTTP/1 request.
	bool (*still_serves)(const struct conn *conn);
	// NEVER_PIPELINES, for one connection.
	bool (*never_pipelines)(const struct conn *conn);
	// Before name, for each write of a response. conn's status is 0 at the first.
	void (*responds)(u32 slot, struct work *w, const struct conn *conn);
	// After each header block of an HTTP/2 response.
	void (*stream_responds)(u32 slot, const struct conn *conn, u32 stream);
	// Whether a process that maps a file of this name, cut to 16 bytes, is to be inspected again.
	bool (*is_library)(const u8 *name);
	// As a connection, a stream or a thread ends. With last set, the process ends or runs another
	// program.
	void (*forget_conn)(u64 sk, const struct conn *conn);
	void (*forget_stream)(u64 sk, u32 stream, const struct http2_stream *x);
	void (*forget_thread)(u32 pid, u32 thread, bool last);
};

// A runtime's last line, with the members of its struct runtime_ops. It means something only to
// driver/runtimes.h.
#define REGISTER_RUNTIME(number, name, ...)
