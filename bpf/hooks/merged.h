// Several hooks in one program. Each of them holds the whole driver, and verifying that is most of the
// agent's start. From 5.15 a probe can carry a number, so the agent loads these in their place.
#pragma once

#include "hooks/go_tls.h"
#include "hooks/kprobes.h"
#include "hooks/tls.h"

enum merged_hook : u32 {
	HOOK_GO_TLS_READ = 1,
	HOOK_GO_TLS_WRITE,
	HOOK_TLS_WRITE,
	HOOK_TLS_WRITE_EX,
	HOOK_TLS_RETURN,
	HOOK_SENDPAGE,
	HOOK_UNIX_SENT,
	HOOK_UNIX_READ_RET,
	HOOK_WRITE_NULL,
};

// Puts the type into the object's BTF.
const enum merged_hook merged_types SEC(".rodata.types");

UPROBE(us_merged_tls)
{
	u64 hook = bpf_get_attach_cookie(regs);

	if (hook == HOOK_GO_TLS_READ)
		us_go_tls_read_body(regs);
	else if (hook == HOOK_GO_TLS_WRITE)
		us_go_tls_write_body(regs);
	else if (hook == HOOK_TLS_RETURN)
		us_tls_return_body(regs);
	else
		enter_write(regs, hook == HOOK_TLS_WRITE_EX);
}

// The hooks on TCP stay apart, as this is one more call for every process.
SEC("kprobe")
int us_merged_other(struct regs *regs)
{
	switch (bpf_get_attach_cookie(regs)) {
	case HOOK_SENDPAGE:
		return us_sendpage(regs);
	case HOOK_UNIX_SENT:
		return us_unix_sent(regs);
	case HOOK_UNIX_READ_RET:
		return us_unix_read_ret(regs);
	default:
		return us_write_null(regs);
	}
}
