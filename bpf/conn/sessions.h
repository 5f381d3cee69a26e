// Ties the sessions of native TLS libraries to their sockets, without knowing any library's structures.
//
// A library that does its own I/O moves ciphertext during a call. With memory BIOs, the application reads the
// socket and then calls the library. Either way it is the same thread.
#pragma once

#include "conn/work.h"

struct session_key {
	u64 session, pid;
};

// An entry counts only while the connection names the session in turn.
MAP(us_sessions, LRU_HASH, struct session_key, u64, 32768);

// Otherwise the entries of closed connections would push out those of idle ones, which would go unseen.
GLOBAL int forget_session(u64 session, u32 pid)
{
	bpf_map_delete_elem(&us_sessions, &(struct session_key){ session, pid });
	return 0;
}

enum tls_op : u32 {
	TLS_READ,
	TLS_WRITE,
	TLS_HANDSHAKE,
	TLS_OPS
};

struct tls_call {
	// The stack pointer at the call, or 0 if there is none.
	u64 sp;
	u64 session, buffer;
	// Where the count of bytes will be, or 0 if it is the result.
	u64 count;
};

struct tls_thread {
	// A callback may write from inside a read or a handshake.
	struct tls_call calls[TLS_OPS];
	// A socket without a session, from which ciphertext has been read since the last call.
	u64 unbound;
	// The last socket with ciphertext for whose connection there was no room.
	u64 unfollowed;
};

// An entry lasts as long as its thread.
MAP(us_tls_threads, HASH, u32, struct tls_thread, 16384);

INLINE struct tls_thread *find_tls_thread(void)
{
	return bpf_map_lookup_elem(&us_tls_threads, &(u32){ current_thread() });
}

// A function of its own, so that its stack is not held while the driver runs.
GLOBAL int add_tls_thread(void)
{
	if (bpf_map_update_elem(&us_tls_threads, &(u32){ current_thread() }, &(struct tls_thread){},
				BPF_NOEXIST))
		count(FAULT_MAP_FULL);
	return 0;
}

INLINE struct tls_thread *need_tls_thread(void)
{
	struct tls_thread *thread = find_tls_thread();

	if (thread)
		return thread;
	add_tls_thread();
	return find_tls_thread();
}

// Returns the open connection of a session, and its socket in *sk.
INLINE struct conn *session_conn(u32 pid, u64 session, u64 *sk)
{
	u64 *found = bpf_map_lookup_elem(&us_sessions, &(struct session_key){ session, pid });

	if (!found)
		return NULL;
	*sk = *found;

	struct conn *conn = find_conn(*sk);

	return conn && conn->session == session && !conn->finished ? conn : NULL;
}

// If certain is not set, a session that has shown plaintext stays where it is.
GLOBAL int bind_session(u32 pid, u64 session, u64 sk, u32 certain)
{
	u64 old_sk;
	struct conn *conn = find_conn(sk);

	if (!conn || conn->session)
		return 0;

	struct conn *old = session_conn(pid, session, &old_sk);

	if (old && old->tls && !certain)
		return 0;
	// The library has reused the address, or the session was given a socket that was not its own.
	if (old)
		old->session = 0;
	if (bpf_map_update_elem(&us_sessions, &(struct session_key){ session, pid }, &sk, BPF_ANY)) {
		count(FAULT_MAP_FULL);
		return 0;
	}
	conn->session = session;
	conn->session_pid = pid;
	return 0;
}

INLINE void announce_tls(u32 pid)
{
	report_process(&(struct process_event){ .kind = EVENT_USES_TLS, .pid = pid });
}

GLOBAL int note_tls_use(u32 pid)
{
	struct process *process = find_process(pid);

	if (process && !process->uses_tls) {
		process->uses_tls = true;
		announce_tls(pid);
	}
	return 0;
}

#define TLS_APPLICATION_DATA 23

// Returns the type of the record that the bytes start with, or 0.
INLINE u8 record_type(const struct cursor *cursor)
{
	u64 base = cursor->base;
	u8 header[3];

	if (!cursor->len && cursor->vector_len && !cursor->vector_in_kernel)
		base = user_word(cursor->vector);
	bpf_probe_read_user(header, sizeof(header), (void *)base);
	// A type from change_cipher_spec to application_data, and a version up to TLS 1.2's, which 1.3 keeps.
	return (u8)(header[0] - 20) <= 3 && header[1] == 3 && header[2] <= 3 ? header[0] : 0;
}

// Probes can come later than the first request. The first data that goes to the server is the end of the
// handshake or the request whose plaintext is about to be seen. What follows it unread may hide one.
INLINE void note_hidden_record(const struct work *w, struct conn *conn, u8 type)
{
	bool to_server = (w->direction == DIR_OUT) == conn->dialed;

	conn->placed |= conn->proven;
	if (type == TLS_APPLICATION_DATA && (to_server || conn->hidden_records) && conn->hidden_records++)
		conn->placed = false;
}
