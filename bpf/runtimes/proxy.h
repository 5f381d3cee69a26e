// What nginx and HAProxy have in common. Each holds a chain of pointers from an upstream connection to the
// client's. Where a pointer's place depends on the version or the build, it is searched for, and known by a
// pointer that leads back. A chain that does not check out gives no parent.
#pragma once

#include "conn/files.h"
#include "runtimes/runtime.h"

enum link : u32 {
	// ngx_http_request_t.stream
	LINK_NGINX_STREAM,
	// h1c.h1s, stconn.sedesc, stream.scb, connection.handle and h2s.by_id.key
	LINK_HAPROXY_H1S,
	LINK_HAPROXY_SEDESC,
	LINK_HAPROXY_SCB,
	LINK_HAPROXY_HANDLE,
	LINK_HAPROXY_ID,
	LINKS
};

#define MAX_LINK_WORDS 256

struct proxy {
	// Where HAProxy's variable fdtab lies, from the start of the code. The agent sets it.
	u64 fdtab;
	// Where each link was last found.
	u32 offsets[8];
};

_Static_assert(LINKS <= 8, "struct proxy needs more offsets");

// The agent keeps an entry for each proxy in us_exes.
MAP(us_proxies, HASH, struct exe, struct proxy, 4096);

INLINE struct proxy *find_proxy(u32 pid)
{
	struct process *process = find_process(pid);

	return process ? bpf_map_lookup_elem(&us_proxies, &process->exe) : NULL;
}

// Returns the socket that a descriptor of the current process names. For any other file it is no known one.
INLINE u64 socket_of(u32 fd)
{
	return (u64)FIELD(socket, FIELD(file, file_of(fd), private_data), sk);
}

// Returns the connection that has a descriptor, given the address of HAProxy's table.
INLINE u64 haproxy_owner(u64 table, u32 fd)
{
	const u64 entry_size = 64, owner = 40;

	return user_word(table + fd * entry_size + owner);
}

// Whether a link lies at an offset in an object. What known is depends on the link.
GLOBAL int is_link(u32 link, u64 object, u32 offset, u64 known)
{
	u64 word = user_word(object + offset);

	switch (link) {
	case LINK_NGINX_STREAM:
		// A stream begins with its request and its HTTP/2 connection, which begins with the real one.
		return word && user_word(word) == object && user_word(user_word(word + 8)) == known;
	case LINK_HAPROXY_H1S:
		return word && user_word(word) == object;
	case LINK_HAPROXY_HANDLE:
		return haproxy_owner(known, word) == object;
	case LINK_HAPROXY_ID:
		// A tree node ends with its key, and the ID follows. A client's streams are odd.
		return (word >> 32 & 1) && word >> 32 == (u32)user_word(object + offset + 8);
	default:
		return word == known;
	}
}

// Returns the offset of a link among an object's first words, or 0 if it has none. No link comes first.
GLOBAL int find_link(u32 pid, u32 link, u64 object, u32 words, u64 known)
{
	struct proxy *proxy = find_proxy(pid);

	if (!proxy || !object)
		return 0;

	u32 *found = &proxy->offsets[BOUND(link, 7)], last = *found;

	if (last && is_link(link, object, last, known))
		return last;
#pragma nounroll
	for (u32 i = 1; i < MAX_LINK_WORDS && i < words; i++)
		if (is_link(link, object, 8 * i, known))
			return *found = 8 * i;
	return 0;
}

// A proxy also makes calls of its own, such as health checks, so the thread rule is never applied.
INLINE void refer_to_nothing(struct work *w)
{
	*reference_of(w) = (struct reference){ .source = SOURCE_PROXY, .known = true };
}

// Refers to the request on a client's socket. Returns true if it takes a stream's ID to do so.
INLINE bool refer_unless_http2(struct work *w, u64 sk)
{
	struct conn *conn = find_conn(sk);

	if (conn && !conn->is_http2)
		reference_of(w)->request.sk = sk;
	return conn && conn->is_http2;
}
