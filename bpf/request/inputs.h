// The pipes and Unix sockets that a program was started with, and whether it may be taking jobs from them.
#pragma once

#include "conn/files.h"

#define O_ACCMODE 3
#define O_WRONLY 1
#define S_IFMT 0170000
#define S_IFIFO 0010000

#define MAX_INPUTS 4
// So many descriptors, squared, are looked at.
#define FDS_PER_SCAN 64

#pragma clang attribute push(__attribute__((preserve_access_index)), apply_to = record)

struct inode___inputs {
	unsigned short i_mode;
	void *i_pipe;
};

struct pipe_inode_info {
	unsigned int head, writers;
};

#pragma clang attribute pop

// These go by their inodes, as a program may move them to other descriptors. The number tells whether an
// inode is still the same.
struct inputs {
	// The server's own standard input, which all of its children share.
	u64 shared;
	u64 inodes[MAX_INPUTS];
	u32 numbers[MAX_INPUTS];
	// There are more than these.
	bool crowded;
};

INLINE u64 inode_of(u64 file)
{
	return (u64)FIELD(file, file, f_inode);
}

INLINE bool is_pipe(u64 inode)
{
	return (FIELD(inode___inputs, inode, i_mode) & S_IFMT) == S_IFIFO;
}

// A socket comes first in the allocation that it shares with its inode.
INLINE u64 socket_of_inode(u64 inode)
{
	return inode - FIELD_OFFSET(socket_alloc, vfs_inode);
}

// Whether a file is the reading end of a pipe, or one of a pair of Unix sockets.
INLINE bool is_input(u64 file)
{
	u64 inode = inode_of(file), socket = (u64)FIELD(file, file, private_data);

	if (is_pipe(inode))
		return (FIELD(file, file, f_flags) & O_ACCMODE) != O_WRONLY;

	u64 sk = socket == socket_of_inode(inode) ? (u64)FIELD(socket, socket, sk) : 0;

	return sk && FIELD(sock_common, sk, skc_family) == AF_UNIX && unix_peer(unix_peer(sk)) == sk;
}

INLINE void add_input(struct inputs *inputs, u64 inode)
{
	if (inode == inputs->shared)
		return;
#pragma unroll
	for (u32 i = 0; i < MAX_INPUTS; i++) {
		if (!inputs->inodes[i] || inputs->inodes[i] == inode) {
			inputs->inodes[i] = inode;
			inputs->numbers[i] = FIELD(inode, inode, i_ino);
			return;
		}
	}
	inputs->crowded = true;
}

// Whether something has come by an input, and more can.
INLINE bool input_is_live(u64 inode)
{
	if (is_pipe(inode)) {
		u64 pipe = (u64)FIELD(inode___inputs, inode, i_pipe);

		// The head counts all buffers that were ever written.
		return FIELD(pipe_inode_info, pipe, head) && FIELD(pipe_inode_info, pipe, writers);
	}

	u64 sk = (u64)FIELD(socket, socket_of_inode(inode), sk);

	if (!sk || (FIELD(sock, sk, sk_shutdown) & RCV_SHUTDOWN))
		return false;
	// No hook sees the reads of other types.
	if (FIELD(sock, sk, sk_type) != SOCK_STREAM)
		return true;

	struct conn *conn = find_conn(sk);

	// One with a role is a connection that the server has failed to close.
	return conn && !conn->role && conn->position[DIR_IN];
}

// A program that is run for one job has no input, or has had all of it.
INLINE bool is_fed(const struct inputs *inputs)
{
#pragma unroll
	for (u32 i = 0; i < MAX_INPUTS; i++) {
		u64 inode = inputs->inodes[i];

		if (inode && (u32)FIELD(inode, inode, i_ino) == inputs->numbers[i] && input_is_live(inode))
			return true;
	}
	return inputs->crowded;
}
