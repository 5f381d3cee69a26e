// Which HTTP/2 stream a job of grpcio's server is for.
//
// The job is submitted with an event that points to the core's call. The transport's stream lies in the same
// allocation, and has the stream's ID and a pointer to the transport, which names its peer. The core has no
// symbols and its layout changes with each release, so these are searched for, and count only if they name
// exactly one stream that is open.
#pragma once

#include "protocols/heads.h"
#include "runtimes/python/frames.h"

// Where a RequestCallEvent has its tag, its Call and its CallDetails. The last two begin with the core's call
// and with the slice of the method.
#define GRPC_EVENT_TAG 24
#define GRPC_EVENT_CALL 32
#define GRPC_EVENT_DETAILS 40
#define GRPC_WRAPPED 16
// How far into a call its stream may lie, and how far into a transport the name of its peer.
#define GRPC_CALL_SIZE 16384
#define GRPC_PEER_WITHIN 96
// Where a stream's ID may lie, counted from its pointer to the transport.
#define GRPC_ID_FROM 128
#define GRPC_ID_TO 176
#define GRPC_MAX_PEER 64
// After so many searches in vain, a process is left alone.
#define GRPC_MAX_MISSES 32

struct grpc_stream_key {
	u32 pid, peer_port, stream;
};

// The value is the socket, or 0 if two have the key.
MAP(us_grpc_streams, LRU_HASH, struct grpc_stream_key, u64, 8192);

INLINE u32 peer_port(u64 sk)
{
	return bpf_ntohs(FIELD(sock_common, sk, skc_dport));
}

// Returns the open stream that a socket has under a key.
INLINE struct http2_stream *grpc_open_stream(const struct grpc_stream_key *key, const u64 *sk)
{
	struct http2_stream *x = sk ? find_http2_stream(*sk, key->stream) : NULL;

	return x && x->pid == key->pid && peer_port(x->id.sk) == key->peer_port ? x : NULL;
}

GLOBAL int grpc_note_stream(u32 pid, u64 sk, u32 stream)
{
	struct python_process *python = find_python(pid);

	if (!python || !python->grpc)
		return 0;

	struct grpc_stream_key key = { pid, peer_port(sk), stream };
	struct http2_stream *other = grpc_open_stream(&key, bpf_map_lookup_elem(&us_grpc_streams, &key));

	if (other && other->id.sk != sk)
		sk = 0;
	if (bpf_map_update_elem(&us_grpc_streams, &key, &sk, BPF_ANY))
		count(FAULT_MAP_FULL);
	return 0;
}

// Returns the port of a name such as ipv4:10.0.0.1:5000, which ends at a NUL or after len bytes; or 0.
GLOBAL int grpc_port_in(u64 name, u32 len)
{
	u8 text[GRPC_MAX_PEER] __attribute__((aligned(8))) = {};
	u64 port = 0;

	bpf_probe_read_user_str(text, sizeof(text), (void *)name);
	if (!STARTS_WITH(text, "ipv4:") && !STARTS_WITH(text, "ipv6:"))
		return 0;
#pragma nounroll
	for (u32 i = 0; i < GRPC_MAX_PEER && i < len && text[i]; i++)
		port = text[i] == ':' ? 0 : port * 10 + text[i] - '0';
	return port <= 0xffff ? port : 0;
}

// A name is a std::string, or a slice, which has its length just before its bytes or the pointer to them.
GLOBAL int grpc_peer_port(u64 transport)
{
	u32 port = 0;

#pragma nounroll
	for (u32 at = 8; at < GRPC_PEER_WITHIN && !port; at += 8) {
		u64 before = user_word(transport + at - 8), word = user_word(transport + at);

		port = grpc_port_in(transport + at + 1, (u8)word)
			       ?: grpc_port_in(word, before - 1 < GRPC_MAX_PEER ? before : GRPC_MAX_PEER);
	}
	return port;
}

// Makes a stream the current thread's owner, and returns whether it is open.
GLOBAL int grpc_own_stream(u32 pid, u32 port, u32 stream)
{
	struct grpc_stream_key key = { pid, port, stream };
	struct http2_stream *x =
		stream & 1 ? grpc_open_stream(&key, bpf_map_lookup_elem(&us_grpc_streams, &key)) : NULL;
	struct python_thread *thread = x ? find_python_thread(current_thread()) : NULL;

	if (x && thread)
		thread->owner =
			(struct python_label){ x->id.sk, x->context.id, x->generation, .stream = stream };
	return x != NULL;
}

// Returns whether a stream lies so far into a call. Its second word points back into that.
GLOBAL int grpc_try_stream(u32 pid, u64 call, u32 at)
{
	u64 words[2];

	bpf_probe_read_user(words, sizeof(words), (void *)call + at);
	if (words[1] - call >= at || words[0] - call < GRPC_CALL_SIZE)
		return false;

	u32 port = grpc_peer_port(words[0]), open = 0;
	struct python_thread *thread = find_python_thread(current_thread());

	if (!port || !thread)
		return false;
#pragma nounroll
	for (u32 id = GRPC_ID_FROM; id < GRPC_ID_TO; id += 4)
		open += grpc_own_stream(pid, port, user_word(call + at + id));
	if (open != 1)
		thread->owner = (struct python_label){};
	return true;
}

// Returns the first of 64 places that holds a stream which is open, or 0.
GLOBAL int grpc_search_call(u32 pid, u64 call, u32 from)
{
	struct python_thread *thread = find_python_thread(current_thread());

#pragma nounroll
	for (u32 i = 0; i < 64 && thread; i++) {
		if (grpc_try_stream(pid, call, from + 8 * i) && thread->owner.span)
			return from + 8 * i;
	}
	return 0;
}

// Tells the agent the method of the owner's stream, if the connection's tables are older than the agent.
GLOBAL int grpc_report_method(u32 pid, u64 event)
{
	const struct python_layout *layout = python_layout(find_python(pid));
	struct python_thread *thread = find_python_thread(current_thread());
	struct conn *conn = thread && thread->owner.span ? find_conn(thread->owner.sk) : NULL;

	if (!layout || !thread || !conn || request_conn(conn)->tables_known)
		return 0;

	// A method that was registered is the tag. A slice holds a short text itself, and has no owner then.
	u64 tag = user_word(event + GRPC_EVENT_TAG),
	    slice = user_word(event + GRPC_EVENT_DETAILS) + GRPC_WRAPPED;
	struct path path = { tag + layout->string_text, user_word(tag + PYTHON_OBJECT_SIZE), PROTOCOL_GRPC };

	if ((u8)user_word(path.address) != '/') {
		path.address = user_word(slice) ? user_word(slice + 16) : slice + 9;
		path.len = user_word(slice) ? user_word(slice + 8) : (u8)user_word(slice + 8);
	}

	u32 slot;
	struct work *w = (u8)user_word(path.address) == '/' ? acquire_work(&slot) : NULL;

	if (!w)
		return 0;
	w->sk = thread->owner.sk;
	w->generation = thread->owner.generation;
	w->stream_id = thread->owner.stream;
	request_work(w)->path = path;
	report_path(slot);
	release_work(w);
	return 0;
}

// For a thread that has been located and submits a job. Returns whether that is for a call which grpcio
// serves, and then sets the thread's owner.
GLOBAL int grpc_job_owner(u32 pid)
{
	struct python_process *python = find_python(pid);
	const struct python_layout *layout = python_layout(python);
	struct python_thread *thread = find_python_thread(current_thread());

	if (!python || !layout || !thread || !python->grpc)
		return false;

	// An executor's subclass adds a frame.
	u64 frame = thread->frame, event = 0;

#pragma nounroll
	for (u32 i = 0; i < 3 && !event; i++) {
		frame = user_word(frame + layout->frame_back);
		if (python_type_name(python_local(layout, frame, 0)) == PYTHON_GRPC_EVENT)
			event = python_local(layout, frame, 0);
	}
	if (!event)
		return false;

	u64 call = user_word(user_word(event + GRPC_EVENT_CALL) + GRPC_WRAPPED);
	u32 at = 0;

	thread->owner = (struct python_label){};
	if (!grpc_try_stream(pid, call, python->grpc_stream_at) && python->grpc_misses < GRPC_MAX_MISSES) {
#pragma nounroll
		for (u32 from = 0; from < GRPC_CALL_SIZE && !at; from += 64 * 8)
			at = grpc_search_call(pid, call, from);
		if (at)
			python->grpc_stream_at = at;
		python->grpc_misses = at ? 0 : python->grpc_misses + 1;
	}
	grpc_report_method(pid, event);
	return true;
}
