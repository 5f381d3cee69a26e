// The state of a connection, and the scratch space of a running hook.
#pragma once

#include "core/ended.h"
#include "lib/dice.h"
#include "lib/process.h"
#include "lib/sock.h"
#include "protocols/http1_state.h"
#include "protocols/http2_state.h"
#include "protocols/messages_state.h"

// How many requests can wait for their responses on one connection.
#define MAX_PENDING 128
// How much of a request head goes to the agent.
#define MAX_HEAD 16384
// How much is copied from the application at once.
#define WINDOW 4096
// How much of what came before the window stays readable.
#define LOOK_BACK 16

enum direction : u8 {
	DIR_IN,
	DIR_OUT,
	DIR_NONE
};

enum mode : u8 {
	// The protocol or the next message's start is unknown. Only the first bytes of a turn are looked at.
	MODE_SEEKING,
	MODE_FRAMED,
	// For good: another protocol, or a tunnel.
	MODE_IGNORED,
};

// One direction of a connection. Only the thread that moves bytes that way changes it.
struct stream {
	union {
		// The next two begin with it.
		struct line line;
		struct http1 http1;
		struct http2 http2;
		struct framing messages;
	};
	u8 look_back[LOOK_BACK];
	// How many bytes were parsed before they were sent, and are still unsent.
	u64 ahead;
	// Differs from the connection's when the other direction has changed the mode.
	u8 epoch;
	// Nothing more is parsed until the mode changes or, while seeking, until the next turn.
	bool discarding;
	// Which of the union is in use. It follows the connection's.
	bool is_http2;
	// Some bytes have passed.
	bool touched;
	bool in_head;

	// The rest is about the head that is passing, and begin_head sets it. First when and where that
	// began.
	u64 head_time;
	u32 head_position;
	// How much of it the agent has.
	u16 head_reported;
	bool head_lost;
	// The head is a response's.
	bool of_response;
	// The context that the head names, and whether it tries to name one.
	struct context header;
	struct fields fields;
	u8 headers_seen;
};

// Whether an HTTP/1 stream is in neither a head nor a line.
INLINE bool at_rest(const struct stream *s)
{
	return !s->in_head && !s->line.len;
}

INLINE void copy_part(void *to, const void *from, const u32 start, const u32 end)
{
	__builtin_memcpy(__builtin_assume_aligned(to + start, 8), __builtin_assume_aligned(from + start, 8),
			 end - start);
}

// Copies all that matters of a stream at rest, which is a sixth of it.
INLINE void copy_resting(struct stream *to, const struct stream *from)
{
	copy_part(to, from, offsetof(struct stream, line.len), sizeof(struct http1));
	copy_part(to, from, offsetof(struct stream, look_back), offsetof(struct stream, head_time));
}

// A request in flight. Its stream is 0 if it is an HTTP/1 connection's only one.
struct request_id {
	u64 sk, stream;
};

// What a runtime says of the code that is running.
struct claim {
	struct request_id request;
	// That request's span ID, or 0 for whichever request is in flight there now.
	u64 span;
	enum source source;
	// The runtime is certain, if only that the code works for no request.
	bool known;
	// For an explicit reference: the request's name, by which it is found once it has ended.
	u64 name;
};

enum runner_kind : u32 {
	RUNNER_NONE,
	RUNNER_THREAD,
	RUNNER_GOROUTINE,
	RUNNER_GO_CONTEXT,
	RUNNER_HEADER
};

// Something that can be traced back to a server request: the code that runs for it, or a value it was given.
struct runner {
	u64 id;
	u32 pid;
	enum runner_kind kind;
};

// How calls find a server request while it is in flight.
struct service {
	struct runner runner;
	u64 header_id;
	u32 life;
	bool in_flight;
};

enum plan_kind : u8 {
	PLAN_NONE,
	PLAN_INSERT,
	PLAN_REWRITE,
	PLAN_OPTION,
	// The streams from the one whose ID is the position have a plan each.
	PLAN_STREAMS,
};

// How the latest request's context is to leave. Positions are TCP sequence numbers.
struct plan {
	// For PLAN_REWRITE, the parent ID that the application wrote.
	u64 old_id;
	u32 position;
	enum plan_kind kind;
	// For PLAN_REWRITE, as in struct fields. The position is then the head's.
	u16 traceparent_at, id_at[OTHER_IDS];
};

// Nanoseconds for which a thread has run, and has waited for a CPU.
struct thread_clock {
	u64 ran, waited;
};

// A copy of the part of struct go_layout that leads from a conn to its request's pattern.
struct route_offsets {
	u16 cur_req, request, pattern, text, cancel;
};

// How a client waits for replies on a socket.
enum waiting : u8 {
	WAITS_UNKNOWN,
	// The socket did not block at the latest send, and no read has followed yet; or one has, and did not
	// block.
	WAITS_TO_BE_SEEN,
	WAITS_IN_POLL,
	// From here on there is nothing to learn: it is an event loop's, or can get no header anyway.
	WAITS_IN_LOOP,
	WAITS_UNWATCHED,
};

// Bits of conn.pending.
#define PENDING_LOST 0x01
#define PENDING_NO_BODY 0x02
#define PENDING_CONNECT 0x04
#define PENDING_UPGRADE 0x08
#define PENDING_EXPECTS 0x10

struct conn {
	u32 generation;
	enum transport transport;
	enum mode mode;
	enum role role;
	enum direction last_direction;
	u8 epoch;
	// Turns that began with no request, since the last that did.
	u8 failed_turns;
	// Every byte since the first is accounted for.
	bool proven;
	// See core/position.h. No reply can be due to a request that was not seen, though the above may not
	// hold; and that some may be, once the connection has been picked up.
	bool placed, in_doubt;
	u8 slips;
	// While there is no plaintext: how often TLS records may have held some.
	u8 hidden_records;
	// It is ignored because its pipeline was too deep, so its requests are counted as lost.
	bool overflowed;
	// The request side stopped parsing, so the next request must be sought once those pending are
	// answered.
	bool requests_skipped;
	bool head_open, body_open, upgrading;
	bool dialed, connecting, peer_closed, finished;
	// The response under way ends with the connection.
	bool until_close;
	u16 status;
	u32 error;
	u64 last_time;

	// For TCP: the sequence number of the next byte to move in each direction.
	u32 position[2];
	bool position_known[2];

	// Requests seen and responses ended. The request side owns the one, and the response side the other.
	u32 asked, answered;
	u8 pending[MAX_PENDING];

	// As in struct response_event, for the oldest pending request.
	u64 request_size, response_size, first_byte;

	// The latest request.
	struct context context;
	u32 pid;
	// As in struct request_event, until a request has reported it.
	u32 connect_us;

	// For a server: whether calls may take that request as their parent, and how they find it.
	bool serving;
	bool go_searched;
	struct service service;
	// For net/http: its conn, the context and the goroutine that last as long, and that goroutine's g.
	u64 go_conn, go_context, go_goroutine, go_g;
	struct route_offsets go_route;
	// What the contexts of its requests have in common, or 0 if the program makes no call with a context.
	u64 go_mark;
	// Where a helper keeps the name of its request. The name that was last kept, and when; in HTTP/2,
	// that of all streams.
	u64 name_at, name, named;
	// Its requests have no names.
	bool nameless;
	// That of the thread that read the request, at the time.
	struct thread_clock clock;

	// For a client: its carrier.
	bool wants_header, enrolled, option, no_injection;
	// Whether it may stay in the sockhash past the next send, and whether it has ever been there.
	bool stays, was_enrolled;
	enum waiting waiting;
	u8 option_strikes;
	u32 retransmissions;
	struct plan plan;

	// For HTTP/2: the latest stream, how many are open, and how many of those have been counted as lost.
	bool is_http2, saw_preface;
	// Every header block has reached the agent, so it knows the HPACK tables.
	bool tables_known;
	// The agent has streams open that the kernel has given up.
	bool endings_lost;
	// A call has carried a traceparent of the application's, which may be in the HPACK table.
	bool own_traceparent;
	// The same for tracestate and baggage, as in context.has_own.
	u8 own_carried;
	u32 last_stream;
	// The latest stream whose block was found to have no traceparent while it lay in Go's write buffer.
	u32 last_scanned;
	s32 open_streams, lost_streams;
	// How many bytes have been inserted.
	u32 inserted;

	// For the protocols other than HTTP.
	struct message_conn messages;

	// The socket carries TLS records. Once tls is set, only their plaintext is parsed.
	bool ciphertext, tls;
	// The native library's object for this connection, and its process.
	u64 session;
	u32 session_pid;
	// The sequence number of the client's first byte, once it is needed.
	u32 origin;

	struct stream streams[2];
};

MAP(us_conns, HASH, u64, struct conn, 32768);
// Never written: a struct conn is too large to be zeroed on the stack.
MAP(us_blank_conn, ARRAY, u32, struct conn, 1);

INLINE struct conn *find_conn(u64 sk)
{
	return bpf_map_lookup_elem(&us_conns, &sk);
}

// Where an operation's bytes lie: one buffer, and then a vector of more.
struct cursor {
	u64 base, len;
	u64 vector;
	u32 vector_len;
	bool vector_in_kernel;
	// The bytes move without passing through the application's memory.
	bool opaque;
};

// What a Go program holds as a stream's :path.
struct path {
	u64 address;
	u32 len;
	enum protocol protocol;
};

// One operation on a socket. A hook fills in the first group and calls the core.
struct work {
	u64 sk;
	u32 generation, pid;
	enum direction direction;
	struct cursor cursor;
	// The bytes are the plaintext of a TLS connection.
	bool tls;
	// How many bytes at the cursor to pass over, and how many to parse after that.
	u64 skip, left;

	// They differ by the number of hooks that use this, or are trying to.
	u32 claims, releases;
	struct dice dice;
	// For warm_ring.
	u64 warmed;
	enum transport transport;
	// Set while bytes are parsed before they are sent.
	bool ahead;
	bool is_request, seeking;
	// The stream is known to be HTTP/1.
	bool is_http1;
	u64 now;
	u64 first_buffer;
	// The position of the byte after the window.
	u32 position;
	// Indexes into the window: the next byte, the end, and the first byte of a head not yet reported.
	u32 at, end, head_from;
	// A copy of the connection's, which saves a lookup per line.
	struct stream stream;
	// For whom the bytes are sent.
	struct claim claim;
	// How many server requests have begun in this operation, and the last of them.
	u32 began_count;
	struct request_id began;
	// What a runtime or a carrier has found.
	struct context found;
	// The call has a header that names its own span already, whose context is in found.
	bool prewritten;
	// The request comes from a network whose context does not count.
	bool distrusted;
	// For HTTP/2: the stream that is beginning, or else 0.
	u32 stream_id;
	struct path path;
	struct service service;
	struct request_name name;
	struct ended_request ended;
	u8 text[64];
	u64 value, goid;
	// How much of event_data holds a call's context as headers.
	u32 formatted;
	// Where in a Go program's memory a path has found value.
	u64 value_at;
	// The operation's bytes, while a gap before them is accounted for.
	struct cursor held;
	u64 held_left;
	struct regs regs;
	// For a runtime or a framer, within one call.
	u64 scratch[64];
	struct response_event response;
	struct request_event event;
	u8 event_data[2 * WINDOW + 128];
	u8 look_back[LOOK_BACK];
	// Twice the size and more, so that a masked index plus a masked length stays inside.
	u8 window[2 * WINDOW + 512];
};

// Hooks can preempt each other on one CPU, so each CPU has several. The agent sets the map's size.
#define WORK_PER_CPU 3

struct {
	__uint(type, BPF_MAP_TYPE_ARRAY);
	__type(key, u32);
	__uint(value_size, sizeof(struct work));
	__uint(max_entries, WORK_PER_CPU);
} us_work SEC(".maps");

INLINE struct work *find_work(u32 slot)
{
	return bpf_map_lookup_elem(&us_work, &slot);
}

INLINE void release_work(struct work *w)
{
	barrier();
	*(volatile u32 *)&w->releases += 1;
}

INLINE struct work *claim_work(u32 *slot)
{
	u32 first = bpf_get_smp_processor_id() * WORK_PER_CPU;

	if (!running())
		return NULL;
#pragma nounroll
	for (u32 i = 0; i < WORK_PER_CPU; i++) {
		struct work *w = find_work(first + i);

		if (!w)
			break;

		// Only the user writes this, which so needs no atomic. A stale value can only fail the claim.
		u32 releases = *(volatile u32 *)&w->releases;

		ATOMIC_ADD(w->claims, 1);
		if (*(volatile u32 *)&w->claims == releases + 1) {
			*slot = first + i;
			w->tls = false;
			return w;
		}
		ATOMIC_ADD(w->claims, -1);
	}
	count(FAULT_BUSY);
	return NULL;
}

// Returns the TCP sequence number of the next byte to parse.
INLINE u32 parse_position(const struct work *w)
{
	return w->position - (w->end - w->at);
}

INLINE u8 *window_at(struct work *w, u32 index)
{
	return w->window + BOUND(index, 2 * WINDOW - 1);
}

// What a step of a parser returns.
enum step {
	STEP_STOP,
	STEP_ON,
	// Bytes have turned up that it cannot follow.
	STEP_LOST,
	// It has ignored the connection, and leaves the pending requests to be ended where the stack has
	// room.
	STEP_ABANDONED,
};
