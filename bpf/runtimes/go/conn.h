// Finds the socket beneath a Go net.Conn.
#pragma once

#include "conn/files.h"

#define MAX_WRAPPERS 6
// Where poll.FD, with which a netFD begins, keeps the descriptor.
#define NET_FD_SYSFD 16

// Takes the data word of a net.Conn, and sets work.sk and work.generation. Returns whether it found them.
//
// A TCPConn or UnixConn begins with a pointer to its netFD. A wrapper begins with the Conn that it wraps, and
// so with an itab, which at that place holds a hash that is far too large to be a descriptor.
GLOBAL int resolve_go_conn(u32 slot, u64 conn)
{
	struct work *w = find_work(slot);

	if (!w)
		return false;
#pragma nounroll
	for (u32 depth = 0; depth < MAX_WRAPPERS && conn; depth++) {
		u64 fd = user_word(user_word(conn) + NET_FD_SYSFD);

		// A failed read gives 0 too.
		if (fd && fd < 1 << 24 && resolve_socket(w, fd))
			return true;
		conn = user_word(conn + 8);
	}
	return false;
}
