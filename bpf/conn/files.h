// The current process's descriptors.
#pragma once

#include "conn/work.h"

INLINE u64 file_of(u64 fd)
{
	struct files_struct *files = FIELD(task_struct, bpf_get_current_task(), files);
	struct fdtable *table = FIELD(files_struct, files, fdt);

	return fd < FIELD(fdtable, table, max_fds) ? kernel_value((u64)(FIELD(fdtable, table, fd) + fd), 8)
						   : 0;
}

// Sets work.sk and work.generation, and returns the socket's file. Returns 0 if fd is no socket.
INLINE u64 resolve_socket(struct work *w, u32 fd)
{
	u64 file = file_of(fd);
	u64 socket = (u64)FIELD(file, file, private_data);

	// A socket and its inode are one allocation, which no other kind of file can fake.
	if (!socket || (u64)FIELD(file, file, f_inode) != FIELD_ADDRESS(socket_alloc, socket, vfs_inode))
		return 0;
	w->sk = (u64)FIELD(socket, socket, sk);
	w->generation = socket_generation(socket);
	return file;
}
