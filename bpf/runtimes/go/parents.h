// Which request a goroutine or a context.Context works for.
#pragma once

#include "request/inherited.h"
#include "runtimes/go/jobs.h"
#include "runtimes/go/state.h"

#define MAX_CONTEXTS 64

// Notes that one probe leaves for a later one. Losing one costs a parent, so the oldest make room.
enum note_kind : u32 {
	// By the address of a transport's write buffer: the parent of the request about to be written.
	NOTE_CALL,
	// By goroutine: the parent of the connection about to be made.
	NOTE_DIAL,
	// By goroutine: the request for which it was started.
	NOTE_SPAWN,
	// By a pointer that is the call's alone: the parent of an HTTP/2 call.
	NOTE_STREAM_CALL,
	// By the writing goroutine and the stream's ID: the same, and the call's path.
	NOTE_STREAM,
	// By goroutine: the stream whose HEADERS frame it is about to write.
	NOTE_FRAME,
	// By a record for Kafka: its parent.
	NOTE_RECORD,
	// By goroutine: the batch of records that it has polled.
	NOTE_POLL,
};

struct note_key {
	u64 id;
	u32 pid;
	enum note_kind kind;
};

struct note {
	struct context parent;
	// For NOTE_SPAWN.
	struct request_id request;
	// For NOTE_STREAM: where the path lies in the program's memory.
	struct path path;
	// For NOTE_CALL: the bufio.Writer. For NOTE_FRAME: where the paths to the frame start. Where the
	// parent is a batch of records: the goroutine that has polled it.
	u64 writer;
	// For NOTE_CALL and NOTE_STREAM: the header is written, and parent holds the call's own context.
	bool prewritten;
	// For NOTE_SPAWN: the program's own code started it, and all between it and the handler.
	bool own;
	// The goroutine is not the handler's, but was started for the request.
	bool started;
	// For NOTE_FRAME: an enum go_stack, and the stream's ID.
	u8 stack;
	u32 stream;
};

MAP(us_notes, LRU_HASH, struct note_key, struct note, 8192);

INLINE struct note *find_note(u32 pid, enum note_kind kind, u64 id)
{
	return bpf_map_lookup_elem(&us_notes, &(struct note_key){ id, pid, kind });
}

INLINE void leave_note(u32 pid, enum note_kind kind, u64 id, const struct note *note)
{
	if (bpf_map_update_elem(&us_notes, &(struct note_key){ id, pid, kind }, note, BPF_ANY))
		count(FAULT_MAP_FULL);
}

// Each kind of context begins with its parent, an interface value.
INLINE u64 parent_context(u64 context)
{
	return user_word(context + 8);
}

// Returns the goroutine that g's thread is running. On a system stack that is not g itself.
INLINE u64 running_g(const struct go_layout *go, u64 g)
{
	return user_word(user_word(g + go->m) + go->curg);
}

// Returns the ID of the goroutine that made the current syscall, or 0 if C code made it.
INLINE u64 calling_goroutine(const struct go_layout *go)
{
	u64 g = REGISTER(GO_G, user_regs());

	return g && running_g(go, g) == g ? user_word(g + go->goid) : 0;
}

// A CancelFunc is a closure over its context.
INLINE u64 context_of_closure(u64 cancel)
{
	return user_word(cancel + 8);
}

INLINE u64 context_of_cancel(u64 field)
{
	return context_of_closure(user_word(field));
}

// Tells a context from another object that later has its address, by its parent's type and address.
INLINE u64 context_mark(u64 context)
{
	u64 parent[2];

	bpf_probe_read_user(parent, sizeof(parent), (void *)context);
	return parent[0] * 0x9e3779b97f4a7c15ULL + parent[1];
}

// The same for the children of a context, and harder to meet by chance.
INLINE u64 children_mark(u64 context)
{
	return (context_mark(context) * 0x9e3779b97f4a7c15ULL + context) | 1;
}

// Whether the program has a client in which a call's context is seen.
INLINE bool calls_with_contexts(const struct go_layout *go)
{
	return go->writer_buf || go->streams[GO_GRPC].call_key.hops ||
	       go->streams[GO_XNET_HTTP2].call_key.hops;
}

// At a read by net/http's server, returns its *conn. (*conn).serve keeps that near the base of the stack.
INLINE u64 find_server_conn(const struct go_layout *go)
{
	u64 g = REGISTER(GO_G, user_regs());

	// Any other goroutine has some other word there. Loading moves code by whole pages.
	if ((user_word(g + go->start_pc) ^ go->serve_pc) & 0xfff)
		return 0;

	u64 conn = user_word(user_word(g + go->stack_hi) - go->conn_depth);

	return user_word(user_word(conn + go->conn_reader) + go->reader_conn) == conn ? conn : 0;
}

// Lets the contexts of a connection's requests, and the goroutine that serves them, be traced back to it. The
// contexts derive from one that lasts as long as the connection, so this is done once and no request needs a
// probe.
GLOBAL int go_adopt_conn(u64 sk, u32 pid, u64 goid)
{
	const struct go_layout *go = go_layout(pid);
	struct conn *conn = find_conn(sk);

	if (!go || !conn || !go->conn_depth)
		return 0;
	go_conn(conn)->searched = true;
	go_conn(conn)->server = find_server_conn(go);
	if (!go_conn(conn)->server)
		return 0;

	go_conn(conn)->context = context_of_cancel(go_conn(conn)->server + go->conn_cancel);
	go_conn(conn)->route =
		(struct route_offsets){ go->conn_cur_req, go->response_request, go->request_pattern,
					go->pattern_text, go->response_cancel };
	go_conn(conn)->mark = calls_with_contexts(go) ? children_mark(go_conn(conn)->context) : 0;
	go_conn(conn)->goroutine = goid;
	go_conn(conn)->g = REGISTER(GO_G, user_regs());

	// One key serves for both, to spare the verifier's stack.
	struct execution execution = { go_conn(conn)->context, pid, EXECUTION_GO_CONTEXT };
	struct workload load = { .count = 1, .sum.sk = sk };

	put_workload(&execution, &load);
	execution.id = goid;
	execution.kind = EXECUTION_GOROUTINE;
	put_workload(&execution, &load);
	return 0;
}

// Whether the running goroutine is the one that the connection was adopted with.
INLINE bool go_is_adopter(const struct conn *conn)
{
	return go_conn(conn)->g && go_conn(conn)->g == REGISTER(GO_G, user_regs());
}

GLOBAL int go_forget_conn(u64 sk)
{
	struct conn *conn = find_conn(sk);

	if (!conn)
		return 0;

	struct execution execution = { go_conn(conn)->context, conn->pid, EXECUTION_GO_CONTEXT };

	execution_drop(&execution, sk, 0);
	execution.id = go_conn(conn)->goroutine;
	execution.kind = EXECUTION_GOROUTINE;
	execution_drop(&execution, sk, 0);
	go_conn(conn)->context = go_conn(conn)->goroutine = go_conn(conn)->g = 0;
	return 0;
}

// A stream's context can be collected once its handler has returned, while its response is still to be seen.
GLOBAL int is_stream_context(u64 sk, u32 stream, u64 context)
{
	struct http2_stream *x = find_http2_stream(sk, stream);

	return x && go_http2_stream(x)->context_mark == context_mark(context);
}

// Walks up from a context, and returns the entry of the first that belongs to a server, with the one below
// it.
INLINE struct workload *find_served_context(u32 pid, u64 context, u64 *child)
{
	*child = 0;
#pragma nounroll
	for (u32 depth = 0; depth < MAX_CONTEXTS && context; depth++) {
		struct workload *load = find_workload(pid, EXECUTION_GO_CONTEXT, context);

		if (load && (!load->sum.stream || is_stream_context(load->sum.sk, load->sum.stream, context)))
			return load;
		*child = context;
		context = parent_context(context);
	}
	return NULL;
}

// Returns whether a context derives from a connection or a stream that is being served.
INLINE bool parent_in_flight(const struct go_layout *go, u32 pid, u64 context, struct note *note)
{
	u64 child;
	struct request_id request = sole_request(find_served_context(pid, context, &child));

	if (!take_parent(request, &note->parent, SOURCE_GO_CONTEXT) || request.stream)
		return request.sk;

	// In HTTP/1 that was the connection's context, and the request's is the one below it.
	struct conn *conn = find_conn(request.sk);

	if (!conn || !child ||
	    child != context_of_cancel(user_word(go_conn(conn)->server + go->conn_cur_req) +
				       go->response_cancel))
		note->parent.source = SOURCE_NONE;
	return true;
}

// Returns whether a context derives from a request that has ended.
INLINE bool parent_ended(u32 pid, u64 context, struct note *note)
{
#pragma nounroll
	for (u32 depth = 0; depth < MAX_CONTEXTS && context; depth++) {
		struct ended_request *ended = find_ended(pid, context, 0);

		context = parent_context(context);
		if (ended && ended->mark == children_mark(context)) {
			take_ended(ended, &note->parent, SOURCE_GO_CONTEXT);
			return true;
		}
	}
	return false;
}

// Returns whether a context derives from a server request, even from one that ended too long ago.
INLINE bool parent_by_context(const struct go_layout *go, u32 pid, u64 context, struct note *note)
{
	bool served = parent_in_flight(go, pid, context, note);

	return note->parent.source || parent_ended(pid, context, note) || served;
}

INLINE struct workload *find_goroutine(u32 pid, u64 goid)
{
	struct execution execution = { goid, pid, EXECUTION_GOROUTINE };

	return bpf_map_lookup_elem(&us_executions, &execution)
		       ?: bpf_map_lookup_elem(&us_readers, &execution);
}

// One that has had two requests in flight is an event loop's.
INLINE struct request_id request_of_goroutine(const struct workload *load)
{
	return sole_request(load && !load->multiplexes ? load : NULL);
}

// Looks for the request that a goroutine serves or was started for. Returns whether there is or was one.
INLINE bool parent_by_goroutine(u32 pid, u64 goid, struct note *note)
{
	struct workload *load = find_goroutine(pid, goid);
	struct note *spawn = load ? NULL : find_note(pid, NOTE_SPAWN, goid);
	u64 spawned_for = 0;

	if (load) {
		note->request = request_of_goroutine(load);
		note->own = true;
	} else if (spawn) {
		note->own = spawn->own;
		note->started = true;
		note->request = spawn->request;
		spawned_for = spawn->parent.id;
	} else {
		return false;
	}
	if (take_parent(note->request, &note->parent, SOURCE_GOROUTINE) && spawned_for &&
	    note->parent.id != spawned_for)
		note->parent.source = SOURCE_NONE;
	return true;
}

// Looks at the goroutine that started g. Returns whether that will do for later requests too.
//
// A goroutine may serve one request after another, so its children are certain to be a request's only if it
// is a stream's own, or during the first request of a net/http connection.
INLINE bool parent_by_creator(const struct go_layout *go, u32 pid, u64 g, struct note *note)
{
	if (!go->parent_goid)
		return false;

	struct request_id request = request_of_goroutine(find_goroutine(pid, user_word(g + go->parent_goid)));

	note->request = request;
	note->started = true;
	if (request.stream) {
		struct http2_stream *x = find_http2_stream(request.sk, request.stream);

		return x && go_http2_stream(x)->own_goroutine &&
		       take_parent(request, &note->parent, SOURCE_GOROUTINE);
	}

	struct conn *conn = find_conn(request.sk);

	if (conn && go_conn(conn)->server && conn->proven)
		note->parent.source =
			copy_served(conn, &note->parent) && conn->asked == 1 ? SOURCE_GOROUTINE : SOURCE_NONE;
	return false;
}

// Takes the note that a probe left, if any.
INLINE bool take_note(struct work *w, enum note_kind kind, u64 id)
{
	struct note_key key = { id, w->pid, kind };
	struct note *note = bpf_map_lookup_elem(&us_notes, &key);

	if (!note)
		return false;
	*found_of(w) = note->parent;
	request_work(w)->prewritten = note->prewritten;
	request_work(w)->path = note->path;
	bpf_map_delete_elem(&us_notes, &key);
	return true;
}

INLINE u64 stream_note_id(u64 goid, u32 stream)
{
	return goid << 32 | stream;
}

INLINE void ask_for_spawn_probe(u32 pid)
{
	struct process *process = find_process(pid);

	if (!process || process->needs_spawn_probe || process->serving <= 0)
		return;
	process->needs_spawn_probe = true;
	report_process(&(struct process_event){ .kind = EVENT_NEEDS_PROBE, .pid = pid });
}

// Returns where in the program's code the go statement lies that started g.
INLINE u64 go_statement(const struct go_layout *go, u64 g)
{
	return user_word(g + go->go_pc) - code_start();
}

INLINE bool in_range(const struct code_range *range, u64 code)
{
	return code - range->start < range->size;
}

// Whether the go statement that started g is one of those whose goroutines work for their creators. A
// library's may start a pool's worker or a connection's writer, for whichever request comes first.
GLOBAL int started_by_own_code(u32 pid, u64 g)
{
	const struct go_layout *go = go_layout(pid);

	if (!go)
		return false;

	u64 statement = go_statement(go, g);

#pragma unroll
	for (u32 i = 0; i < MAX_OWN_CODE; i++)
		if (in_range(&go->own_code[i], statement))
			return true;
	return false;
}

// The ID of the goroutine that runs main.main.
#define MAIN_GOROUTINE 1

// Whether the running goroutine, for which a note has been filled in, may be at work on another request's
// job.
INLINE bool may_run_foreign_job(const struct go_layout *go, const struct note *note)
{
	u32 signs = go->job_sites & (note->started ? JOB_TAKEN | JOB_RUN : JOB_RUN);

	return signs && in_job_loop(go->jobs_key, signs);
}

// Looks for the request of a goroutine that has no context to go by. Returns false if the probe on go
// statements might have found one.
INLINE bool parent_by_ancestry(const struct go_layout *go, u32 pid, u64 g, struct note *note)
{
	bool settled = true;
	u64 goid = user_word(g + go->goid);
	struct note *poll = go->kafka.fetch_size ? find_note(pid, NOTE_POLL, goid) : NULL;

	// A handler that polls has a request of its own.
	if (poll && !find_goroutine(pid, goid)) {
		note->parent = poll->parent;
		note->writer = goid;
		return true;
	}
	if (!parent_by_goroutine(pid, goid, note))
		settled = !started_by_own_code(pid, g) || parent_by_creator(go, pid, g, note) ||
			  (go->parent_goid && user_word(g + go->parent_goid) == MAIN_GOROUTINE);
	else if (!note->own)
		note->parent.source = SOURCE_NONE;
	if (note->parent.source && may_run_foreign_job(go, note))
		note->parent.source = SOURCE_NONE;
	return settled;
}

// Whether the bytes are a request of net/http's transport.
INLINE bool has_call_note(const struct work *w, const struct conn *conn)
{
	return !conn->protocol && w->cursor.base && find_note(w->pid, NOTE_CALL, w->cursor.base);
}

// Refers to the request of a goroutine that writes to a socket itself, as a database's client does, or forks.
GLOBAL int go_refer(u32 slot, u32 dialing)
{
	struct work *w = find_work(slot);
	struct conn *conn = w && !dialing ? find_conn(w->sk) : NULL;

	// These calls go by a probe's note.
	if (!w || (conn && (conn->is_http2 || has_call_note(w, conn))))
		return 0;

	const struct go_layout *go = go_layout(w->pid);
	struct note note = {};

	if (!go || !calling_goroutine(go))
		return 0;
	// The probe is costly, so it takes a fork, or a call in a known protocol.
	if (!parent_by_ancestry(go, w->pid, REGISTER(GO_G, user_regs()), &note) &&
	    (!w->sk || (conn && conn->mode == MODE_FRAMED)))
		ask_for_spawn_probe(w->pid);
	*reference_of(w) = (struct reference){ note.request, note.parent.id, SOURCE_GOROUTINE,
					       note.parent.source, note.writer };
	return 0;
}

// At a write, a connect or a fork. A probe's note comes before the reference, as it has seen the call's
// context.
INLINE bool go_at_call(struct work *w, const struct runtime *runtime, bool dialing)
{
	const struct go_layout *go = &runtime->go;

	// Whoever flushes a multiplexed connection may be writing another goroutine's call.
	if (w->stream_id) {
		take_note(w, NOTE_STREAM, stream_note_id(calling_goroutine(go), w->stream_id));
		return true;
	}

	// A note that was never taken may name a buffer that another protocol's client has by now.
	bool noted = w->sk && (dialing || w->event.protocol != PROTOCOL_TCP) &&
		     take_note(w, dialing ? NOTE_DIAL : NOTE_CALL,
			       dialing ? calling_goroutine(go) : w->first_buffer);

	if (noted || !reference_of(w)->known)
		return true;

	struct note *poll =
		reference_of(w)->name ? find_note(w->pid, NOTE_POLL, reference_of(w)->name) : NULL;

	if (poll)
		*found_of(w) = poll->parent;
	else
		take_referred(reference_of(w), found_of(w));
	return true;
}
