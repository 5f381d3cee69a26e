// All of Underspan's kernel side, as one object. The agent loads those programs that the kernel can run.
//
// Each folder includes only those that are listed after it.
//
//   hooks/      work out the connection, the direction, the bytes and who is running
//   driver/     runs the parsers, carries out their actions, and asks the runtimes
//   runtimes/   say which request the running code works for
//   inject/     put context on the wire
//   protocols/  find the messages in a stream
//   request/    gives a request its place in a trace, and lets code refer to it
//   conn/       a connection, and the bytes of one operation on it
//   lib/        the kernel's types, and those that the agent shares

#include "hooks/adopt.h"
#include "hooks/agent.h"
#include "hooks/control.h"
#include "hooks/go_tls.h"
#include "hooks/helpers.h"
#include "hooks/kprobes.h"
#include "hooks/merged.h"
#include "hooks/processes.h"
#include "hooks/questions.h"
#include "hooks/signals.h"
#include "hooks/syscalls.h"
#include "hooks/tcp.h"
#include "hooks/tls.h"
#include "inject/header.h"
#include "inject/option.h"

char LICENSE[] SEC("license") = "Dual MIT/GPL";
