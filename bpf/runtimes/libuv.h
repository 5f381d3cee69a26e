// libuv, which is the event loop of Node and of uvloop.
#pragma once

#include "lib/process.h"

// Where a stream has its type and its descriptor.
#define UV_HANDLE_TYPE 16
#define UV_STREAM_FD 184
#define UV_NAMED_PIPE 7
#define UV_TCP 12

// How many words of the stack may hold the registers that libc has saved.
#define UV_SAVED_WORDS 16

GLOBAL int is_uv_stream(u64 address, u32 fd)
{
	return (u32)user_word(address + UV_HANDLE_TYPE) == UV_TCP &&
	       (u32)user_word(address + UV_STREAM_FD) == fd;
}

// Whether the current thread's call of connect is libuv's, which holds the stream across it.
GLOBAL int libuv_connects(void)
{
	struct regs regs;

	bpf_probe_read_kernel(&regs, sizeof(regs), (void *)user_regs());

	u32 fd = SYSCALL_ARG1(&regs);
	u64 stack = regs.sp, kept[] = { KEPT_REGISTERS(&regs) };

#pragma nounroll
	for (u32 i = 0; i < sizeof(kept) / sizeof(*kept); i++) {
		if (is_uv_stream(kept[i], fd))
			return true;
	}
#pragma nounroll
	for (u32 i = 0; i < UV_SAVED_WORDS; i++) {
		if (is_uv_stream(user_word(stack + 8 * i), fd))
			return true;
	}
	return false;
}
