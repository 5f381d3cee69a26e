// All of Underspan's kernel side, as one object. The agent loads those programs that the kernel can run.
//
//   hooks/      work out the connection, the direction, the bytes and who is running
//   core/       keeps each connection's state, finds parents and reports requests
//   protocols/  find the messages in a stream
//   runtimes/   say which request the running code works for
//   inject/     put context on the wire

#include "hooks/agent.h"
#include "hooks/control.h"
#include "hooks/go.h"
#include "hooks/go_field.h"
#include "hooks/go_streams.h"
#include "hooks/go_tls.h"
#include "hooks/helpers.h"
#include "hooks/kprobes.h"
#include "hooks/merged.h"
#include "hooks/processes.h"
#include "hooks/python.h"
#include "hooks/syscalls.h"
#include "hooks/tcp.h"
#include "hooks/tls.h"
#include "inject/header.h"
#include "inject/option.h"

char LICENSE[] SEC("license") = "Dual MIT/GPL";
