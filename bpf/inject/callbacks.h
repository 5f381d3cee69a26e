// A socket's callbacks are shared by all sockops programs, so they are only ever added to.
#pragma once

#include "lib/base.h"

// Returns those that the kernel does not have.
INLINE u32 add_callbacks(struct bpf_sock_ops *ops, u32 flags)
{
	return bpf_sock_ops_cb_flags_set(ops, ops->bpf_sock_ops_cb_flags | flags);
}
