// Registers and syscall numbers. Both layouts are fixed by the architecture's ptrace interface.
#pragma once

#include "lib/base.h"

#if defined(__TARGET_ARCH_x86)

struct regs {
	u64 r15, r14, r13, r12, bp, bx, r11, r10, r9, r8, ax, cx, dx, si, di;
	s32 syscall, syscall_high;
	u64 ip, cs, flags, sp;
};

#define ARG1(r) ((r)->di)
#define ARG2(r) ((r)->si)
#define ARG3(r) ((r)->dx)
#define ARG4(r) ((r)->cx)
#define RESULT(r) ((r)->ax)
// Those that a C function leaves as it found them.
#define KEPT_REGISTERS(r) (r)->bx, (r)->bp, (r)->r12, (r)->r13, (r)->r14, (r)->r15
#define SYSCALL_ARG1(r) ((r)->di)
#define SYSCALL_ARG4(r) ((r)->r10)
#define SYSCALL_ARG5(r) ((r)->r8)
#define CPU_MODE(r) ((r)->cs)
#define IS_32_BIT(r) ((u16)CPU_MODE(r) == 0x23)
#define GO_G(r) ((r)->r14)
#define GO_FRAME(r) ((r)->bp)
#define GO_ARG1(r) ((r)->ax)
#define GO_ARG2(r) ((r)->bx)
#define GO_ARG3(r) ((r)->cx)
#define GO_ARG4(r) ((r)->di)
#define GO_ARG5(r) ((r)->si)
#define GO_ARG6(r) ((r)->r8)
#define GO_ARG7(r) ((r)->r9)
#define INSTRUCTION(r) ((r)->ip)

#define SYS_READ 0
#define SYS_WRITE 1
#define SYS_CLOSE 3
#define SYS_MMAP 9
#define SYS_IOCTL 16
#define SYS_READV 19
#define SYS_WRITEV 20
#define SYS_GETPID 39
#define SYS_SENDFILE 40
#define SYS_CONNECT 42
#define SYS_SENDTO 44
#define SYS_RECVFROM 45
#define SYS_SENDMSG 46
#define SYS_RECVMSG 47
#define SYS_SENDMMSG 307
#define SYS_GETSOCKOPT 55
#define SYS_SPLICE 275
#define SYS_PREADV2 327
#define SYS_PWRITEV2 328

#elif defined(__TARGET_ARCH_arm64)

struct regs {
	u64 x[31], sp, pc, pstate, orig_x0;
	s32 syscall, unused;
};

#define ARG1(r) ((r)->x[0])
#define ARG2(r) ((r)->x[1])
#define ARG3(r) ((r)->x[2])
#define ARG4(r) ((r)->x[3])
#define RESULT(r) ((r)->x[0])
// The first six of ten, which compilers use first.
#define KEPT_REGISTERS(r) (r)->x[19], (r)->x[20], (r)->x[21], (r)->x[22], (r)->x[23], (r)->x[24]
#define SYSCALL_ARG1(r) ((r)->orig_x0)
#define SYSCALL_ARG4(r) ((r)->x[3])
#define SYSCALL_ARG5(r) ((r)->x[4])
#define CPU_MODE(r) ((r)->pstate)
#define IS_32_BIT(r) (CPU_MODE(r) & 0x10)
#define GO_G(r) ((r)->x[28])
#define GO_FRAME(r) ((r)->x[29])
#define GO_ARG1(r) ((r)->x[0])
#define GO_ARG2(r) ((r)->x[1])
#define GO_ARG3(r) ((r)->x[2])
#define GO_ARG4(r) ((r)->x[3])
#define GO_ARG5(r) ((r)->x[4])
#define GO_ARG6(r) ((r)->x[5])
#define GO_ARG7(r) ((r)->x[6])
#define INSTRUCTION(r) ((r)->pc)

#define SYS_IOCTL 29
#define SYS_CLOSE 57
#define SYS_READ 63
#define SYS_WRITE 64
#define SYS_READV 65
#define SYS_WRITEV 66
#define SYS_SENDFILE 71
#define SYS_SPLICE 76
#define SYS_GETPID 172
#define SYS_CONNECT 203
#define SYS_SENDTO 206
#define SYS_RECVFROM 207
#define SYS_GETSOCKOPT 209
#define SYS_SENDMSG 211
#define SYS_RECVMSG 212
#define SYS_SENDMMSG 269
#define SYS_MMAP 222
#define SYS_PREADV2 286
#define SYS_PWRITEV2 287

#else
#error "Only amd64 and arm64 are supported."
#endif
