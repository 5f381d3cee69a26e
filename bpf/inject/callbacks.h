// A socket's callbacks are shared by all sockops programs, so they are only ever added to. They outlast the
// agent, and the next one makes use of them.
#pragma once

#include "lib/kernel.h"

// The callback for header options comes while a request is sent, before the application can wait for the
// answer. It needs 5.10.
#define SEND_CALLBACK BPF_SOCK_OPS_WRITE_HDR_OPT_CB_FLAG
#define CLIENT_CALLBACKS (SEND_CALLBACK | BPF_SOCK_OPS_STATE_CB_FLAG | BPF_SOCK_OPS_RETRANS_CB_FLAG)
#define SERVER_CALLBACKS BPF_SOCK_OPS_PARSE_UNKNOWN_HDR_OPT_CB_FLAG

struct tcp_sock___callbacks {
	u8 bpf_sock_ops_cb_flags;
} __attribute__((preserve_access_index));

INLINE u32 callbacks_of(u64 sk)
{
	return FIELD(tcp_sock___callbacks, sk, bpf_sock_ops_cb_flags);
}

// Returns those that the kernel does not have.
INLINE u32 add_callbacks(struct bpf_sock_ops *ops, u32 flags)
{
	return bpf_sock_ops_cb_flags_set(ops, ops->bpf_sock_ops_cb_flags | flags);
}
