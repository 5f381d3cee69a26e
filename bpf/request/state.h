// The request layer's parts of a connection and of a running hook.
#pragma once

#include "conn/work.h"
#include "request/ended.h"
#include "request/fields_state.h"

// A request in flight. Its stream is 0 if it is an HTTP/1 connection's only one.
struct request_id {
	u64 sk, stream;
};

// A parent reference: what a runtime says of the code that is running.
struct reference {
	struct request_id request;
	// That request's span ID, or 0 for whichever request is in flight there now.
	u64 span;
	enum source source;
	// The runtime is certain, if only that the code works for no request.
	bool known;
	// For an explicit reference: the request's name, by which it is found once it has ended.
	u64 name;
};

enum execution_kind : u32 {
	EXECUTION_NONE,
	EXECUTION_THREAD,
	EXECUTION_GOROUTINE,
	EXECUTION_GO_CONTEXT,
	EXECUTION_HEADER,
	EXECUTION_TASK,
};

// An execution context, which can be traced back to a server request: the code that runs for it, or a value
// it was given.
struct execution {
	u64 id;
	u32 pid;
	enum execution_kind kind;
};

// How calls find a server request while it is in flight.
struct service {
	struct execution execution;
	u64 header_id;
	u32 life;
	bool in_flight;
};

// Nanoseconds for which a thread has run, and has waited for a CPU.
struct thread_clock {
	u64 ran, waited;
};

// What a program holds as a stream's :path.
struct path {
	u64 address;
	u32 len;
	enum protocol protocol;
};

// See request/sharing.h. IDs are cut to their low halves.
struct sharing {
	// The thread or goroutine that last asked, and the parent of the latest call that has an answer due.
	u32 asker, waiting;
	// How many times in a row another has read the answer. In Go that is the goroutine with this ID.
	u32 reader;
	u8 strangers;
	// How many answers their askers have read, up to LENT.
	u8 own_reads;
	// The calls of two requests have been open at once.
	bool overlapped;
	// Clients of its protocol gather calls in a buffer of their own.
	bool buffered;
};

struct request_conn {
	// The latest request.
	struct context context;

	// For a server: whether calls may take that request as their parent, and how they find it.
	bool serving;
	// Its requests have no names.
	bool nameless;
	struct service service;
	// The name that was last kept, and when; in HTTP/2, that of all streams.
	u64 name, named;
	// That of the thread that read the request, at the time.
	struct thread_clock clock;

	// As in struct response_event, for the oldest pending request.
	u64 request_size, response_size, first_byte;
	u16 status;
	// The response under way ends with the connection.
	bool until_close;
	// The agent has the start of a head, and not its end.
	bool head_open;

	// The sequence number of the client's first byte, once it is needed.
	u32 origin;
	// No server has spans in this protocol, so no link is offered.
	bool clients_only;
	// How many calls have come since the last message that asks for an answer.
	u8 round_calls;
	struct sharing sharing;

	// For HTTP/2: the latest stream, how many are open, and how many of those have been counted as lost.
	u32 last_stream;
	s32 open_streams, lost_streams;
	// Every header block has reached the agent, so it knows the HPACK tables.
	bool tables_known;
	// The agent has streams open that the kernel has given up.
	bool endings_lost;
	// A call has carried a traceparent of the application's, which may be in the HPACK table.
	bool own_traceparent;
	// The same for tracestate and baggage, as in context.has_own.
	u8 own_carried;

	struct head heads[2];
};

struct request_work {
	// A copy of the connection's.
	struct head head;
	// For whom the running code works.
	struct reference reference;
	// What a runtime or a carrier has found.
	struct context found;
	// The call has a header that names its own span already, whose context is in found.
	bool prewritten;
	// The request comes from a network whose context does not count.
	bool distrusted;
	// While a lookup is placed: the hash of its first label, unless the main thread sends it. Otherwise
	// 0.
	u32 label;
	struct path path;
	// For the server request that is beginning, and for the one that is being answered.
	struct service service;
	struct request_name name;
	struct ended_request ended;

	// The rest is here, and not in variables, so that the verifier does not follow each value.
	struct list_check check;
	struct rule_test rule;
	// How many bytes are being carried.
	u64 carrying;
	// The digits that read_hex has read, and the index of the next part of Jaeger's header.
	u64 hex[2], jaeger_at;
};

PART(conn, request);
PART(work, request);

INLINE struct head *head_of(const struct work *w)
{
	return &request_work(w)->head;
}

INLINE struct context *found_of(const struct work *w)
{
	return &request_work(w)->found;
}

INLINE struct reference *reference_of(const struct work *w)
{
	return &request_work(w)->reference;
}
