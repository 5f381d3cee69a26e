// Tells which library connects a socket, by the object that its code holds across the call.
#pragma once

#include "conn/work.h"
#include "runtimes/libuv.h"

// Where a Python socket has its descriptor and its family, and then its type.
#define PYTHON_SOCKET_FD 16
#define PYTHON_SOCKET_TYPE 24
// How many words of the stack may hold the registers that libc has saved.
#define SAVED_WORDS 16

enum holder {
	HOLDER_UNKNOWN,
	HOLDER_LIBUV,
	HOLDER_PYTHON,
	HOLDER_UNSEEN
};

GLOBAL int holder_at(u64 address, u32 fd, u32 family)
{
	if ((u32)user_word(address + UV_HANDLE_TYPE) == UV_TCP &&
	    (u32)user_word(address + UV_STREAM_FD) == fd)
		return HOLDER_LIBUV;
	if (user_word(address + PYTHON_SOCKET_FD) == ((u64)family << 32 | fd) &&
	    (u32)user_word(address + PYTHON_SOCKET_TYPE) == SOCK_STREAM)
		return HOLDER_PYTHON;
	return HOLDER_UNKNOWN;
}

// Called during the current thread's call of connect.
GLOBAL int find_holder(u64 sk)
{
	u32 slot;
	struct work *w = acquire_work(&slot);

	if (!w)
		return HOLDER_UNSEEN;
	bpf_probe_read_kernel(&w->regs, sizeof(w->regs), (void *)user_regs());

	u32 fd = SYSCALL_ARG1(&w->regs), family = FIELD(sock_common, sk, skc_family);
	u64 kept[] = { KEPT_REGISTERS(&w->regs) }, stack = w->regs.sp;
	enum holder holder = HOLDER_UNKNOWN;

	release_work(w);
#pragma nounroll
	for (u32 i = 0; i < sizeof(kept) / sizeof(*kept) && !holder; i++)
		holder = holder_at(kept[i], fd, family);
#pragma nounroll
	for (u32 i = 0; i < SAVED_WORDS && !holder; i++)
		holder = holder_at(user_word(stack + 8 * i), fd, family);
	return holder;
}
