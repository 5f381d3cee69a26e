// What the helpers in Node, the JVM and .NET say. A message names sockets by the writer's own descriptors, so
// it cannot be about another process's.
#pragma once

#include "conn/files.h"
#include "request/operations.h"
#include "request/route.h"
#include "runtimes/helpers/askers.h"
#include "runtimes/helpers/reports.h"
#include "runtimes/runtime.h"

// "USH2". Another layout needs another number, since a helper stays in its process across upgrades.
#define HELPER_MAGIC 0x32485355
// "USH1", whose messages end before their value.
#define FIRST_HELPER_MAGIC 0x31485355

enum helper_verb : u32 {
	HELPER_HELLO = 1,
	// The next call on the socket's stream is made for the request in flight on the served one.
	HELPER_CALL,
	// So is the thread's next connect or child process. With a stream of 1, so are all of its connects
	// and lookups until the next such word. With any above that, so are the lookups of other threads
	// whose first label has that hash.
	HELPER_DIAL,
	// The bytes that follow are plaintext that is about to be encrypted for the socket.
	HELPER_SENDS,
	// They are plaintext that came from it.
	HELPER_RECEIVED,
	// The name of the request that is answered on the socket will always lie at the value, which is an
	// address, or counts from the message's own.
	HELPER_NAMES_AT,
	HELPER_NAMES_BEHIND,
	// The helper has thrown an error, and turned itself off.
	HELPER_FAILED,
	// The helper asks for headers on the socket. Its questions lie at the value or, if that is 0, where
	// this message does.
	HELPER_ASKS,
	// Begins a struct question, which is not written to the channel.
	HELPER_QUESTION,
	// The bytes that follow are the declared route of the request in flight on the served socket.
	HELPER_ROUTE,
	// The bytes that follow these four are items of an operation, whose name takes the places of the
	// socket and the stream. One that produces is begun for a request, as a call is.
	HELPER_PRODUCES,
	HELPER_CONSUMES,
	HELPER_GOES_ON,
	HELPER_ENDS,
};

struct helper_message {
	u32 magic;
	enum helper_verb verb;
	// Descriptors, of which -1 stands for none, and HTTP/2 streams.
	u32 socket, stream;
	u32 served, served_stream;
	// For a call or a connect: the name of its request, or 0 if it counts only while that is in flight.
	u64 value;
};

// Where a call is about to begin: on a socket's stream, which is 0 unless it is HTTP/2's. For a connect, sk
// is 0 and stream is the thread.
struct call_site {
	u64 sk;
	u32 stream, pid;
};

// Stands for sk where stream is the hash of a label.
#define LABEL_SITE 1

// A helper's word on the next call at a site. Without a request, the call is made for none.
struct named_parent {
	struct request_id request;
	u64 span, name;
	u32 generation, lasts;
};

MAP(us_named_parents, LRU_HASH, struct call_site, struct named_parent, 8192);

// Also in probes/internal/runtime/helper.
enum helper_state : u8 {
	HELPER_OF_FIRST_LAYOUT = 1,
	HELPER_AT_WORK,
	HELPER_OFF
};

// The state of each process's helper, once that has announced itself.
MAP(us_helped, HASH, u32, u8, 4096);

struct helper_conn {
	// Where a helper keeps the name of its request.
	u64 name_at;
	// How many reports have come while the protocol was not known.
	u8 early_reports;
};

PART(conn, helper);

INLINE void find_served(struct work *w, const struct helper_message *message, struct named_parent *named)
{
	struct conn *conn = resolve_socket(w, message->served) ? find_conn(w->sk) : NULL;
	struct request_id request = { w->sk, message->served_stream };

	named->name = message->value;
	named->request.stream = request.stream;
	if (conn && conn->generation == w->generation && conn->role == ROLE_SERVER && conn->pid == w->pid &&
	    take_parent(request, found_of(w), SOURCE_HELPER)) {
		named->request = request;
		named->span = found_of(w)->id;
	}
}

// Takes a HELPER_CALL or a HELPER_DIAL.
INLINE void name_parent(struct work *w, const struct helper_message *message)
{
	struct call_site site = { 0, current_thread(), w->pid };
	struct named_parent named = {};

	find_served(w, message, &named);
	if (message->verb == HELPER_CALL) {
		if (!resolve_socket(w, message->socket))
			return;
		site.sk = w->sk;
		site.stream = message->stream;
		named.generation = w->generation;
	} else {
		named.lasts = message->stream != 0;
		if (message->stream > 1)
			site = (struct call_site){ LABEL_SITE, message->stream, w->pid };
	}
	if (bpf_map_update_elem(&us_named_parents, &site, &named, BPF_ANY))
		count(FAULT_MAP_FULL);
}

INLINE void find_names(struct work *w, u32 socket, u64 address)
{
	struct conn *conn = resolve_socket(w, socket) ? find_conn(w->sk) : NULL;

	if (!conn || conn->generation != w->generation)
		return;
	helper_conn(conn)->name_at = address;
	if (conn->is_http2)
		request_conn(conn)->name = user_word(address);
}

// A helper of the first layout cannot be taken out of its process, and speaks for as long as its own agent
// lives.
INLINE bool has_later_helper(u32 pid)
{
	u8 *state = bpf_map_lookup_elem(&us_helped, &pid);

	return state && *state == HELPER_AT_WORK;
}

INLINE void note_helper(u32 pid, u8 state)
{
	if (bpf_map_update_elem(&us_helped, &pid, &state, BPF_ANY))
		count(FAULT_MAP_FULL);
}

// Takes the bytes at work.cursor.
GLOBAL int take_report(u32 slot, u32 verb, u32 socket, u32 stream)
{
	struct work *w = find_work(slot);

	if (!w || !resolve_socket(w, socket))
		return 0;

	// A client may not have used the socket since the agent started.
	struct conn *conn = find_conn(w->sk);

	if (!conn || conn->generation != w->generation ||
	    wants_report(conn, &helper_conn(conn)->early_reports))
		pass_report(w, verb, stream);
	return 0;
}

// The same for a HELPER_ROUTE. In HTTP/1 it is about the request whose turn it is to be answered.
GLOBAL int take_route(u32 slot, u32 socket, u32 stream)
{
	struct work *w = find_work(slot);
	struct conn *conn = w && resolve_socket(w, socket) ? find_conn(w->sk) : NULL;

	if (!w || !conn || conn->generation != w->generation || conn->role != ROLE_SERVER ||
	    conn->is_http2 != (stream != 0) || (!stream && conn->asked == conn->answered))
		return 0;

	u64 len = w->cursor.len;

	if (len <= MAX_ROUTE &&
	    !bpf_probe_read_user(w->event_data, BOUND(len, 2 * MAX_ROUTE - 1), (void *)w->cursor.base))
		report_route(w, stream ?: conn->answered, ROUTE_WHOLE, 0, len);
	return 0;
}

// Reads the message at work.cursor, and returns its length or 0.
INLINE u32 read_message(const struct work *w, struct helper_message *message)
{
	const u32 first_len = offsetof(struct helper_message, value);

	message->value = 0;
	if (w->cursor.len < first_len || bpf_probe_read_user(message, first_len, (void *)w->cursor.base))
		return 0;
	if (message->magic != HELPER_MAGIC || w->cursor.len < sizeof(*message))
		return message->magic == FIRST_HELPER_MAGIC && !has_later_helper(w->pid) ? first_len : 0;
	message->value = user_word(w->cursor.base + first_len);
	return sizeof(*message);
}

// Takes a message about an operation, which is then a request that has a name.
GLOBAL int take_operation(u32 slot)
{
	struct work *w = find_work(slot);
	struct helper_message message;

	if (!w || read_message(w, &message) != sizeof(message))
		return 0;

	u64 len = BOUND(min(w->cursor.len - sizeof(message), MAX_ITEMS), MAX_ITEMS);
	struct request_name *name = &request_work(w)->name;

	if (bpf_probe_read_user(w->event_data, len, (void *)w->cursor.base + sizeof(message))) {
		count(FAULT_UNREADABLE);
		len = 0;
	}
	*name = (struct request_name){ (u64)message.stream << 32 | message.socket, w->pid };
	if (message.verb >= HELPER_GOES_ON) {
		struct ended_request *own =
			message.verb == HELPER_ENDS ? find_ended(w->pid, name->id, 0) : NULL;

		if (own) {
			own->time = bpf_ktime_get_boot_ns();
			own->mark = 0;
		}
		return continue_operation(slot, name->id, message.verb == HELPER_ENDS, len);
	}
	if (message.verb == HELPER_CONSUMES) {
		find_producer(slot, len);
	} else {
		struct named_parent named = {};

		find_served(w, &message, &named);

		struct ended_request *ended = named.span || !named.name
						      ? NULL
						      : find_ended(w->pid, named.name, message.served_stream);

		if (ended)
			take_ended(ended, found_of(w), SOURCE_HELPER);
		else if (!named.span)
			found_of(w)->source = SOURCE_NONE;
	}
	if (open_operation(slot, name->id, message.verb - HELPER_PRODUCES + OPERATION_PRODUCES, len)) {
		request_work(w)->ended = (struct ended_request){ w->event.context, .mark = STILL_OPEN };
		keep_ended(name, &request_work(w)->ended);
	}
	return 0;
}

// Takes the message at work.cursor. If it holds plaintext, returns the direction and leaves work ready for
// the driver. Otherwise returns DIR_NONE.
GLOBAL int hear_helper(u32 slot)
{
	struct work *w = find_work(slot);
	struct helper_message message;
	u32 len = w ? read_message(w, &message) : 0;

	if (!w || !len)
		return DIR_NONE;
	switch ((u32)message.verb) {
	case HELPER_HELLO:
		note_helper(w->pid, message.magic == HELPER_MAGIC ? HELPER_AT_WORK : HELPER_OF_FIRST_LAYOUT);
		return DIR_NONE;
	case HELPER_FAILED:
		note_helper(w->pid, HELPER_OFF);
		return DIR_NONE;
	case HELPER_CALL:
	case HELPER_DIAL:
		name_parent(w, &message);
		return DIR_NONE;
	case HELPER_SENDS:
	case HELPER_RECEIVED:
		if (!resolve_socket(w, message.socket))
			return DIR_NONE;
		w->tls = true;
		w->cursor.base += len;
		w->cursor.len -= len;
		return message.verb == HELPER_SENDS ? DIR_OUT : DIR_IN;
	case HELPER_NAMES_AT:
	case HELPER_NAMES_BEHIND:
		find_names(w, message.socket,
			   message.value + (message.verb == HELPER_NAMES_AT ? 0 : w->cursor.base));
		return DIR_NONE;
	case HELPER_ASKS:
		add_asker(w, message.socket, message.value ?: w->cursor.base);
		return DIR_NONE;
	case HELPER_ROUTE:
		w->cursor.base += len;
		w->cursor.len -= len;
		take_route(slot, message.served, message.served_stream);
		return DIR_NONE;
	case HELPER_PRODUCES ... HELPER_ENDS:
		take_operation(slot);
		return DIR_NONE;
	case HELPER_REQUEST_FIELDS ... HELPER_STATEMENT:
		w->cursor.base += len;
		w->cursor.len -= len;
		take_report(slot, message.verb, message.socket, message.stream);
		return DIR_NONE;
	default:
		return DIR_NONE;
	}
}
